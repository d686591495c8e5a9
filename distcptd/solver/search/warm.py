"""Where the next optimum on a path of penalties is likely to be, judging by the last ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.model.params import Params, on_columns
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.working_set import columns_of

# A parabola takes this many optima.
N_OPTIMA = 3
# A path is extrapolated by at most this multiple of its last step.
_MOST_STEPS = 1.3
# A coefficient that changes by this much in one step has jumped to another optimum.
_JUMP = 1.0


@dataclass(frozen=True)
class WarmStart:
    """A start near an optimum. If ``screened``, its columns include those expected to enter."""

    params: Params
    screened: bool = False


def _since_last_jump(optima: Sequence[SolverResult]) -> list[np.ndarray]:
    """Return ``theta`` of the optima since the last jump, latest first, on the latest's columns."""
    last = optima[-1].params
    thetas = [last.theta]
    for optimum in optima[-2::-1]:
        if optimum.params.rank != last.rank:
            break
        theta = on_columns(optimum.params.theta, optimum.params.columns, last.columns)
        if np.abs(theta - thetas[-1]).max() >= _JUMP:
            break
        thetas.append(theta)
    return thetas


def warm_start(
    problem: Problem, optima: Sequence[SolverResult], lams: Sequence[float]
) -> WarmStart:
    """Extrapolate the last ``optima`` of a path, up to ``N_OPTIMA``, as a parabola in log ``lam``.

    ``lams`` has the penalty of each of them, and then the new one.
    """
    last = optima[-1].params
    thetas = _since_last_jump(optima)
    if len(thetas) < 2 or min(lams) == 0:
        return WarmStart(last)
    steps = np.diff(np.log(lams))[::-1]
    if not steps.all():  # two penalties differ by rounding alone
        return WarmStart(last)
    n_steps = min(steps[0] / steps[1], _MOST_STEPS)
    change = thetas[0] - thetas[1]
    move = n_steps * change
    if len(thetas) > 2:
        second_difference = change - (thetas[1] - thetas[2]) * steps[1] / steps[2]
        move += (
            second_difference
            * (thetas[2] != 0)
            * n_steps
            * (1 + n_steps)
            * steps[1]
            / (steps[1] + steps[2])
        )
    theta = last.theta + move * (last.theta != 0)
    theta[1:][(theta[1:] * last.theta[1:]).sum(axis=1) <= 0] = 0  # no row passes through zero
    chosen = np.zeros(len(problem.lasso), bool)
    chosen[problem.design.predictor_of_column[last.columns]] = True
    latest, before = (optimum.screening for optimum in (optima[-1], optima[-2]))
    assert latest is not None
    assert before is not None
    chosen[latest.expected_to_enter(before, n_steps)] = True
    return WarmStart(last.like(theta).on(columns_of(problem, chosen)), True)
