"""The other optima that are nearly as good as the best, but put many rows in other classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from distcptd.kernels.requests import LOSS_ONLY, ClassCrossTable, EStep
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, ask, together
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search.candidates import BRIEF, Effort, rough_fit
from distcptd.solver.search.race import Race

# A runner-up lacks at most the first share of the gain, and moves at least the second of the rows.
_NEARLY_AS_GOOD, _OTHER_CLASSES = 0.01, 0.05
MOST_RUNNERS_UP = 2


class RunnerUp(NamedTuple):
    """Another solution, the share of the gain that it lacks, and that of the rows it moves."""

    result: SolverResult
    lacks: float
    moved: float


def share_moved(problem: Problem, first: Params, second: Params) -> Task[float]:
    """Return the share of the rows whose class differs, once the classes are matched."""
    expand = problem.parameterization.expand
    steps = (EStep(problem.subset, expand(params), LOSS_ONLY) for params in (first, second))
    table = (yield from ask(ClassCrossTable(*steps))).reshape(first.rank, second.rank)
    return float(1 - table[linear_sum_assignment(table, maximize=True)].sum() / table.sum())


def have_other_classes(race: Race, results: Sequence[SolverResult]) -> Task[list[bool]]:
    shares = yield from race.arena.run([(share_moved, race.best.params, r.params) for r in results])
    return [share >= _OTHER_CLASSES for share in shares]


def distinct(race: Race) -> list[SolverResult]:
    """Return the ends of the chains, less those whose objective is all but that of another."""
    gaps = np.diff([result.objective for result in race.optima], prepend=-np.inf)
    return [result for result, gap in zip(race.optima, gaps, strict=True) if gap > race.tie / 4]


def within_reach(race: Race, results: Sequence[SolverResult]) -> list[SolverResult]:
    """Return the rough fits that may yet prove to be the best optimum, or nearly as good."""
    return race.near_best(results, max(_NEARLY_AS_GOOD * race.gain, race.tie))


def contenders(race: Race, problem: Problem) -> Task[tuple[Params, ...]]:
    """Return, for ``problem``, the best few optima that are close but have other classes."""
    close = within_reach(race, distinct(race)[1:])
    differ = yield from have_other_classes(race, close)
    others = [result.params for result, differs in zip(close, differ, strict=True) if differs]
    return tuple(problem.taken_from(race.arena.problem, p) for p in others[:MOST_RUNNERS_UP])


def runners_up(
    problem: Problem, best: SolverResult, others: Sequence[Params], gain: float
) -> Task[list[RunnerUp]]:
    """Fit ``others`` briefly to all rows, and return those that are close and have other classes.

    One may turn out better than the ``best``.
    """
    problem, reach = problem.in_single_precision(), _NEARLY_AS_GOOD * gain
    effort = Effort(StoppingRule(reach / BRIEF, best.objective + reach), iterations=2 * BRIEF)
    ended = yield from together([rough_fit(problem, effort, params) for params in others])
    close = sorted(
        (r for r in ended if r.objective <= best.objective + reach), key=lambda r: r.objective
    )
    shares = yield from together([share_moved(problem, best.params, r.params) for r in close])
    return [
        RunnerUp(result, (result.objective - best.objective) / gain, share)
        for result, share in zip(close, shares, strict=True)
        if share >= _OTHER_CLASSES
    ]
