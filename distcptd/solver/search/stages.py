"""The search for the best optimum of one rank, from a small sample up to all rows.

Fresh starts are fitted on a small sample. What they gain over rank 1 says how many rows it takes to
tell optima apart. On that many, rounds of moves improve them. The best then race on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.result import Patience, SolverResult
from distcptd.solver.search import candidates, moves, sampling, starts
from distcptd.solver.search.dependence import dependence
from distcptd.solver.search.racing import LEAST_GAIN, Race
from distcptd.solver.search.sampling import Arena
from distcptd.solver.tasks import Progress, Task, ask

KNOB = dict(fail=4, fin=4, heat=10, agree=4e-3, care=5, pilot=4, full=1, n0=1)
_CHEAP_PASS = 500_000


@dataclass(frozen=True)
class Start:
    """Where EM begins, and how many of the search's fresh starts reached its optimum."""

    params: Params
    n_best_starts: int


def _rank_one(problem: Problem, start: Params) -> Task[tuple[SolverResult, float]]:
    """Return the optimum of rank 1, and a guess at what more components could gain."""
    result = yield from candidates.rough_fit(problem, Patience(LEAST_GAIN / 100), start, 20)
    left = yield from dependence(problem, result.params)
    return result, max(left.gain(0) if left else 0, LEAST_GAIN)


def new_race(arena: Arena, rng: np.random.Generator, before: Race | None = None) -> Task[Race]:
    """Begin a race in ``arena``, with what a race ``before`` it in another one knew of rank 1."""
    problem = arena.problem
    start = starts.null(problem)
    if before:
        start = arena.taken_from(before.arena, before.baseline.params)
    baseline, gain = yield from arena.one(_rank_one, start)
    n_logits = problem.settings.rank * problem.design.n_levels.sum()
    cheap = arena.has_all_rows and problem.n_columns == 0 and problem.n_distinct * n_logits <= _CHEAP_PASS
    return Race(arena, baseline, gain, rng, KNOB["care"] if cheap else 1.0)


def _carried(race: Race, arena: Arena, results: Sequence[SolverResult]) -> list[Params]:
    return [arena.taken_from(race.arena, result.params) for result in results]


def find_start(problem: Problem) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` fresh starts, and moves, lead to."""
    settings = problem.settings
    rng = np.random.default_rng(settings.random_state)
    size = sampling.sample_size(problem, 0)
    if size is None or settings.solver == "rowwise":
        if settings.rank == 1:
            return Start(starts.null(problem), settings.n_init)
        if settings.n_init == 1:
            return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    race = yield from new_race((yield from sampling.arena_of(problem, size)), rng)
    needed = sampling.rows_needed(problem, race.gain, len(race.baseline.params.columns))
    if (larger := sampling.sample_size(problem, needed / KNOB["pilot"])) != size:
        size = larger
        race = yield from new_race((yield from sampling.arena_of(problem, size)), rng, race)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    fresh = yield from race.enter(race.fresh(range(settings.n_init)))
    needed = sampling.rows_needed(problem, race.gain, len(race.best.params.columns))
    if size and ((larger := sampling.sample_size(problem, needed)) is None or larger > size):
        pilot = race
        race = yield from new_race((yield from sampling.arena_of(problem, larger)), rng, pilot)
        fresh = yield from race.fit(_carried(pilot, race.arena, fresh))
    agreeing = sum(r.objective <= race.best.objective + KNOB["agree"] / 2e-3 * race.tie for r in fresh)
    yield from race.improve(settings.n_init, 1 if 2 * agreeing >= len(fresh) else KNOB["fail"])
    n_best = sum(r.objective <= race.best.objective + race.tie for r in fresh)
    if not race.arena.has_all_rows:
        sampled = race
        race = yield from new_race(sampling.all_rows(problem), rng, sampled)
        margin = np.sqrt(sampled.gain / sampled.arena.problem.effective_rows)
        close = [r for r in sampled.optima[: KNOB["fin"]] if r.objective <= sampled.best.objective + margin]
        yield from race.heats(_carried(sampled, race.arena, close), KNOB["heat"])
        for _ in range(KNOB["full"]):
            params = race.best.params
            params = moves.merged(problem, params, 0) if params.rank == settings.rank else params
            yield from race.enter([(candidates.from_growth, params, rng)])
    return Start(race.best.params, n_best)
