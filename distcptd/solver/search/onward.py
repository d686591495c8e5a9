"""Shorter searches that go on from a known optimum: of another rank, penalty, fold or table."""

from collections.abc import Sequence

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.search import candidates, moves, sampling
from distcptd.solver.search.dependence import dependence
from distcptd.solver.search.finals import grown_on_all_rows
from distcptd.solver.search.opening import new_race
from distcptd.solver.search.racing import LEAST_GAIN, Race
from distcptd.solver.search.stages import Start, find_start


def _needs_all_rows(problem: Problem, lower: Params) -> Task[bool]:
    """Whether there are samples, but what ``lower`` leaves to gain is too little to show in any."""
    if not sampling.sample_size(problem, 0):
        return False
    left = yield from dependence(problem, lower)
    if left is None:
        return False
    gain = sum(left.gain(component, 1) for component in range(lower.rank))
    return sampling.rows_needed(problem, gain + 1e-12, 0) > problem.n_distinct


def grow(problem: Problem, lower: Params) -> Task[Start]:
    """Return a start from a short search, most of which adds components to ``lower``."""
    settings = problem.settings
    if settings.rank > 2 * max(lower.rank, 2):
        return (yield from find_start(problem, counting=False))
    count = -(-settings.n_init // 2)
    ways = [candidates.from_growth, *[candidates.from_move] * (count - 2)]
    if (yield from _needs_all_rows(problem, lower)):
        ways += [candidates.from_slopes] * bool(len(lower.columns))
        return Start((yield from grown_on_all_rows(problem, lower, ways)).params, 0)
    race = yield from new_race(problem)
    lower = race.arena.problem.taken_from(problem, lower)
    grown = [(way, lower, *race.rng.spawn(1)) for way in ways]
    yield from race.enter([*grown, *race.fresh([1] * (settings.n_init > 1))])
    return Start(race.best_for(problem), 0)


def _rng_at_this_lam(problem: Problem) -> np.random.Generator:
    settings = problem.settings
    return np.random.default_rng([settings.random_state, np.float32(settings.lam).view(np.uint32)])


def regain(problem: Problem, params: Params) -> Task[Params]:
    """Return ``params`` grown to the full rank if that helps, and else as they are."""
    race = Race(sampling.all_rows(problem), None, LEAST_GAIN, _rng_at_this_lam(problem))
    (kept,) = yield from race.fit([params])
    ways = (candidates.from_growth, candidates.from_move)
    yield from race.enter([(way, kept.params, *race.rng.spawn(1)) for way in ways])
    return (race.best if race.best.objective < kept.objective - race.tie else kept).params


def challenge(problem: Problem, params: Params) -> Task[Params | None]:
    """Return a start that beats the optimum ``params``, if a round of moves finds one."""
    race = yield from new_race(problem)
    (incumbent,) = yield from race.fit([race.arena.problem.taken_from(problem, params)])
    yield from race.improve(problem.settings.n_init, most_failures=1)
    return race.best_for(problem) if race.best.objective < incumbent.objective - race.tie else None


def refine(problem: Problem, known: Sequence[Params]) -> Task[Start]:
    """Search on from ``known``, the optima of much the same rows."""
    if problem.settings.rank == 1:
        return (yield from find_start(problem))
    race = yield from new_race(problem)
    results = yield from race.fit(
        race.arena.problem.taken_from(problem, params) for params in known
    )
    if not race.arena.has_all_rows:
        return Start(known[int(np.argmin([result.objective for result in results]))], 0)
    yield from race.improve(problem.settings.n_init, most_failures=1)
    return Start(race.best.params, 0)


def resume(problem: Problem, params: Params) -> Task[Start]:
    """Return the earlier model ``params``, with as many components as are now wanted."""
    rank = problem.settings.rank
    while params.rank > rank:
        params = moves.merged(problem, params, 0)
    return Start((yield from regain(problem, params)) if params.rank < rank else params, 0)
