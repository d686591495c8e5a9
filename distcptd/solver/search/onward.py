"""Shorter searches that go on from a known optimum: of another rank, penalty, fold or table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.search import high_rank, moves, rivals
from distcptd.solver.search.arena import all_rows
from distcptd.solver.search.candidates import BRIEF, Effort, from_slopes, from_surplus, rough_fit
from distcptd.solver.search.opening import LEAST_GAIN_IN_A_SAMPLE, new_race, rng_at_this_rank
from distcptd.solver.search.race import Race
from distcptd.solver.search.stages import Start, find_start

_MERGERS_TRIED = 3


def _enter_grown(race: Race, problem: Problem, lower: Params, effort: Effort) -> Task[Params]:
    """Add components to ``lower`` in the best ways. Return it on the race's scale."""
    lower = race.arena.problem.taken_from(problem, lower)
    count = max(problem.settings.n_init // 4, 1)
    ways = [(race.kinds_of_move[0], lower), (from_surplus, lower)]
    yield from race.enter(race.calls(ways, count), effort)
    return lower


def grow(problem: Problem, lower: Params) -> Task[Start]:
    """Return a start from a short search, which adds components to ``lower``."""
    if high_rank.needs_no_search(problem):
        return (yield from find_start(problem))
    race = yield from new_race(problem)
    race.batch_rows //= 2  # most components are in place already
    effort = race.effort
    origin = yield from _enter_grown(race, problem, lower, effort)
    if not (race.arena.has_all_rows or race.batch_rows):
        (before,) = yield from race.run([(rough_fit, origin)], effort)
        if (before.objective - race.best.objective) * problem.n_distinct < LEAST_GAIN_IN_A_SAMPLE:
            # What the new components gain is too little to show in any sample.
            race = Race(all_rows(problem), race.rng)
            effort = replace(race.effort, iterations=3 * BRIEF)
            origin = yield from _enter_grown(race, problem, lower, effort)
    if problem.settings.n_init > 1:
        ways = [(from_slopes, origin), (race.kinds_of_move[0], race.best.params)]
        yield from race.enter(race.calls(ways, 2), replace(effort, stopping=race.effort.stopping))
    return Start(race.best_for(problem))


def shrink(problem: Problem, higher: Params) -> Task[Params]:
    """Return the best of some mergers of ``higher``, or itself if it has no component too many."""
    if higher.rank <= (rank := problem.settings.rank):
        return higher
    race = Race(all_rows(problem), rng_at_this_rank(problem))
    places = range(min(_MERGERS_TRIED, 2 * higher.rank - 3))
    mergers = (moves.merged(problem, higher, rank, higher.delta, place) for place in places)
    brief = replace(race.effort, iterations=BRIEF)
    yield from race.enter([(rough_fit, start) for start in mergers], brief)
    return race.best.params


def regain(problem: Problem, params: Params, n_moves: int = 2) -> Task[Params]:
    """Return ``params`` grown to the full rank if a move shows that it helps, else as they are."""
    if high_rank.needs_no_search(problem):
        return params
    seeds = [problem.settings.random_state, np.float32(problem.settings.lam).view(np.uint32)]
    race = Race(all_rows(problem), np.random.default_rng(seeds))
    (kept,) = yield from race.fit([params])
    yield from race.enter(race.moves([kept.params] * n_moves))
    return (race.best if race.best.objective < kept.objective - race.tie else kept).params


def _contest(race: Race, n_init: int, with_moves: bool = True) -> Task[None]:
    """Let some fresh starts take over from the known optima, and then try a round of moves.

    No move leads from components that differ in their intercepts to ones that differ in slopes.
    """
    n_known = len(race.optima)
    yield from race.enter(race.fresh(n_init // 2))
    race.keep(race.optima[:n_known])
    if with_moves:
        yield from race.improve(n_init)


def challenge(problem: Problem, params: Params, with_moves: bool) -> Task[Params | None]:
    """Return a start that beats the optimum ``params``, if a short search finds one."""
    if high_rank.needs_no_search(problem):
        return None
    race = yield from new_race(problem)
    (incumbent,) = yield from race.fit([race.arena.problem.taken_from(problem, params)])
    yield from _contest(race, problem.settings.n_init, with_moves)
    return race.best_for(problem) if race.best.objective < incumbent.objective - race.tie else None


def refine(problem: Problem, known: Sequence[Params]) -> Task[Start]:
    """Search on from ``known``, the optima of much the same rows."""
    if problem.settings.rank == 1:
        return (yield from find_start(problem))
    if len(known) == 1 or high_rank.needs_no_search(problem):
        return Start(known[0])
    race = yield from new_race(problem)
    results = yield from race.fit(race.arena.problem.taken_from(problem, p) for p in known)
    if not race.is_exact:
        return Start(known[int(np.argmin([result.objective for result in results]))])
    yield from _contest(race, problem.settings.n_init)
    contenders = yield from rivals.contenders(race, problem)
    return Start(race.best.params, contenders=contenders, gain=race.gain)


def resume(problem: Problem, params: Params) -> Task[Start]:
    """Return the earlier model ``params``, with as many components as are now wanted."""
    rank = problem.settings.rank
    if params.rank < rank and high_rank.needs_no_search(problem):
        return Start(
            (yield from high_rank.by_doubling(problem, params, rng_at_this_rank(problem))).params
        )
    if params.rank < rank:
        return Start((yield from regain(problem, params)))
    return Start(
        moves.merged(problem, params, rank, params.delta) if params.rank > rank else params
    )
