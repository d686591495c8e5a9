"""Where the next optimum on a path of penalties is likely to be, judging by the last ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.solver.descent import Descent
from distcptd.solver.params import Params, moved
from distcptd.solver.problem import Problem
from distcptd.solver.working_set import columns_of

# A path is continued by at most this many of its last step.
_LONGEST_REACH = 1.3
# A coefficient that changes by this much in one step has jumped to another optimum.
_JUMP = 1.0


@dataclass(frozen=True)
class Warm:
    """If ``screened``, the columns of ``params`` include those that are expected to enter."""

    params: Params
    screened: bool = False


def _smooth_end(optima: Sequence[Descent]) -> list[np.ndarray]:
    """Return ``theta`` of the optima since the last jump, latest first, on the latest's columns."""
    last = optima[-1].params
    thetas = [last.theta]
    for optimum in optima[-2::-1]:
        if optimum.params.rank != last.rank:
            break
        theta = moved(optimum.params.theta, optimum.params.columns, last.columns)
        if np.abs(theta - thetas[-1]).max() >= _JUMP:
            break
        thetas.append(theta)
    return thetas


def warm_start(problem: Problem, optima: Sequence[Descent], lams: Sequence[float]) -> Warm:
    """Continue the parabola in log ``lam`` through the last three ``optima``.

    ``lams`` has the penalty of each of them, and then the new one.
    """
    last, thetas = optima[-1].params, _smooth_end(optima[-3:])
    if len(thetas) < 2 or min(lams) == 0:
        return Warm(last)
    steps = np.diff(np.log(lams))[::-1]
    if not steps.all():  # two penalties differ by rounding alone
        return Warm(last)
    reach = min(steps[0] / steps[1], _LONGEST_REACH)
    change = thetas[0] - thetas[1]
    move = reach * change
    if len(thetas) > 2:
        bend = change - (thetas[1] - thetas[2]) * steps[1] / steps[2]
        move += bend * (thetas[2] != 0) * reach * (1 + reach) * steps[1] / (steps[1] + steps[2])
    theta = last.theta + move * (last.theta != 0)
    theta[1:][(theta[1:] * last.theta[1:]).sum(axis=1) <= 0] = 0  # no row passes through zero
    chosen = np.zeros(len(problem.lasso), bool)
    chosen[problem.design.group[last.columns]] = True
    chosen[optima[-1].frontier.continued(optima[-2].frontier, reach)] = True
    return Warm(Params(last.columns, theta, last.rank).on(columns_of(problem, chosen)), True)
