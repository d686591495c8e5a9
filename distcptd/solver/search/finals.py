"""What a sample cannot settle: close optima and weak components, which are tried on all rows."""

from collections.abc import Callable, Sequence

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search import candidates, moves, sampling
from distcptd.solver.search.dependence import is_too_wide
from distcptd.solver.search.opening import rng_at_this_rank
from distcptd.solver.search.racing import LEAST_GAIN, Race
from distcptd.solver.search.sampling import Arena

_MOST_FINALISTS = 3
_MERGERS_TRIED = 3
_ITERATIONS_IN_A_HEAT = 8
_ITERATIONS_OF_BRIEF_GROWTH = 30


def _finalists(race: Race, arena: Arena) -> list[Params]:
    """Return, for ``arena``, the optima that the sample of ``race`` cannot tell from its best."""
    sampled = race.arena.problem
    margin = np.sqrt(race.gain / sampled.effective_rows)
    return [
        arena.problem.taken_from(sampled, result.params)
        for result in race.optima[:_MOST_FINALISTS]
        if result.objective <= race.best.objective + margin
    ]


def _mergers(problem: Problem, params: Params) -> list[Params]:
    """Return the few most promising ways to make one component of two."""
    places = range(min(_MERGERS_TRIED, 2 * params.rank - 3))
    return [moves.merged(problem, params, place) for place in places]


def _best_merger(race: Race) -> Task[SolverResult]:
    """Return the best optimum so far with a component fewer, or itself if it has lost one."""
    problem = race.arena.problem
    params = race.best.params
    if params.rank < problem.settings.rank:
        return race.best
    mergers = yield from race.fit(_mergers(problem, params))
    return min(mergers, key=lambda result: result.objective)


def best_on_all_rows(problem: Problem, race: Race) -> Task[Params]:
    """Let the best optima of a sample race on all rows, and replace components that fitted noise.

    Such a component may have taken the place of one that is too rare for the sample to show.
    """
    if race.arena.has_all_rows:
        return race.best.params
    final = Race(sampling.all_rows(problem), None, race.gain, race.rng)
    finalists = _finalists(race, final.arena)
    n_parameters = sampling.n_parameters(problem, len(race.best.params.columns))
    if is_too_wide(problem):  # that bound would make any component weak: take one's expected gain
        n_parameters = sampling.n_parameters(problem, 0) // (2 * problem.settings.rank)
    gain_from_noise = n_parameters / race.arena.problem.effective_rows
    merger = yield from _best_merger(race)
    has_weak_component = merger.objective < race.best.objective + gain_from_noise
    if len(finalists) == 1 and not has_weak_component:
        return finalists[0]
    yield from ask(Progress("Searching", f"racing {len(finalists)} on all rows"))
    yield from final.heats(finalists, _ITERATIONS_IN_A_HEAT)
    if not has_weak_component:
        return final.best.params
    for _ in range(1, problem.settings.rank):
        before = final.best.objective
        merger = yield from _best_merger(final)
        if merger.objective > before + race.noise:
            break
        grown = yield from grown_on_all_rows(problem, merger.params, [candidates.from_growth])
        final.admit([grown])
        if final.best.objective > before - 3 * final.tie:
            break
    return final.best.params


def merged_on_all_rows(problem: Problem, higher: Params) -> Task[Params]:
    """Return the best of some mergers of ``higher``, or itself if it has no component too many."""
    if higher.rank <= problem.settings.rank:
        return higher
    race = Race(sampling.all_rows(problem), None, LEAST_GAIN, rng_at_this_rank(problem))
    yield from race.heats(_mergers(problem, higher), _ITERATIONS_IN_A_HEAT)
    return race.best.params


def grown_on_all_rows(
    problem: Problem, lower: Params, ways: Sequence[Callable[..., Task[SolverResult]]]
) -> Task[SolverResult]:
    """Return the best of some candidates that add components to ``lower``, after a brief run."""
    brief = problem.having(max_iter=min(problem.settings.max_iter, _ITERATIONS_OF_BRIEF_GROWTH))
    race = Race(sampling.all_rows(brief), None, LEAST_GAIN, rng_at_this_rank(problem))
    yield from race.enter([(way, lower, *race.rng.spawn(1)) for way in ways])
    return race.best
