"""The best optimum beside the others: how many starts agree, and which others come close."""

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

# Two log-likelihoods are the same if they are this close, or as close as tol can bring them.
_SAME, _SAME_IN_TOLS = 0.05, 3
# EM has arrived once a few iterations gain less than this share of that margin.
_LEAST_PROGRESS = 0.03
# A runner-up lacks at most the first share of the gain, and moves at least the second of the rows.
_NEARLY_AS_GOOD, _OTHER_CLASSES = 0.01, 0.05
_MOST_RUNNERS_UP = 2


class RunnerUp(NamedTuple):
    """Another solution, the share of the gain that it lacks, and that of the rows it moves."""

    result: SolverResult
    lacks: float
    moved: float


def margin(problem: Problem) -> float:
    """Return the difference of two objectives that counts as none."""
    return max(_SAME / problem.n_rows, _SAME_IN_TOLS * problem.settings.tol)


def share_moved(problem: Problem, first: Params, second: Params) -> Task[float]:
    """Return the share of the rows whose class differs, once the classes are matched."""
    expand = problem.parameterization.expand
    steps = (EStep(problem.subset, expand(params), LOSS_ONLY) for params in (first, second))
    table = (yield from ask(ClassCrossTable(*steps))).reshape(first.rank, second.rank)
    return float(1 - table[linear_sum_assignment(table, maximize=True)].sum() / table.sum())


def _have_other_classes(race: Race, results: Sequence[SolverResult]) -> Task[list[bool]]:
    shares = yield from race.arena.run([(share_moved, race.best.params, r.params) for r in results])
    return [share >= _OTHER_CLASSES for share in shares]


def _distinct(race: Race) -> list[SolverResult]:
    """Return the ends of the chains, less those whose objective is all but that of another."""
    gaps = np.diff([result.objective for result in race.optima], prepend=-np.inf)
    return [result for result, gap in zip(race.optima, gaps, strict=True) if gap > race.tie / 4]


def polish(race: Race) -> Task[None]:
    """Take the best few of an exact race to their optima, which rough fits leave in any order."""
    stopping = StoppingRule(_LEAST_PROGRESS * margin(race.arena.problem))
    leaders = race.near_best(_distinct(race)[: 1 + _MOST_RUNNERS_UP], race.tie * 2)
    polished = yield from race.run([(rough_fit, one.params) for one in leaders], Effort(stopping))
    race.keep(polished + _distinct(race)[len(leaders) :])


def within_reach(race: Race, results: Sequence[SolverResult]) -> list[SolverResult]:
    """Return the rough fits that may yet prove to be the best optimum, or nearly as good."""
    return race.near_best(results, max(_NEARLY_AS_GOOD * race.gain, race.tie))


def n_agreeing(race: Race, fresh: Sequence[SolverResult]) -> Task[int]:
    """Count the ``fresh`` fits that are at the best optimum.

    In an exact race, each goes on until it has that objective or its pace is too slow. In any
    other, objectives are rough, so it must tie with the best and have the same classes.
    """
    if not race.is_exact:
        return (yield from _have_other_classes(race, race.near_best(fresh, race.tie))).count(False)
    width = margin(race.arena.problem)
    goal = race.best.objective + width
    stopping = StoppingRule(_LEAST_PROGRESS * width, rival=goal, goal=goal)
    unsettled = [fit for fit in fresh if not stopping.is_met(fit.history["objective"])]
    ended = yield from race.arena.run([(rough_fit, Effort(stopping), f.params) for f in unsettled])
    return sum(fit.objective <= goal for fit in (*fresh, *ended))


def contenders(race: Race, problem: Problem) -> Task[tuple[Params, ...]]:
    """Return, for ``problem``, the best few optima that are close but have other classes."""
    close = within_reach(race, _distinct(race)[1:])
    differ = yield from _have_other_classes(race, close)
    others = [result.params for result, differs in zip(close, differ, strict=True) if differs]
    return tuple(problem.taken_from(race.arena.problem, p) for p in others[:_MOST_RUNNERS_UP])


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
