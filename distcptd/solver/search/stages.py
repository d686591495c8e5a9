"""The search for the best optimum of one rank, from a sample up to all rows.

The dependence that rank 1 leaves says how many rows it takes to tell optima apart. On a sample of
that many, fresh starts are fitted, and rounds of moves improve them. The best race on all rows.
"""

from collections.abc import Callable, Sequence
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

# A latent class model whose rows × rank × levels are this few is searched with more care.
_CHEAP_PASS = 500_000
_CARE_WHERE_CHEAP = 5.0
_MOST_FINALISTS = 3
_MERGERS_TRIED = 3
_ITERATIONS_IN_A_HEAT = 8
_ITERATIONS_OF_BRIEF_GROWTH = 30


@dataclass(frozen=True)
class Start:
    """Where EM begins, and how many of the search's fresh starts reached its optimum."""

    params: Params
    n_best_starts: int


def _rank_one(problem: Problem) -> Task[tuple[SolverResult, float]]:
    """Return the optimum of rank 1, and a guess at what more components could gain."""
    start = starts.null(problem)
    result = yield from candidates.rough_fit(problem, Patience(LEAST_GAIN / 100), start, 20)
    left = yield from dependence(problem, result.params)
    return result, max(left.gain(0) if left else 0, LEAST_GAIN)


def _race_in(arena: Arena, rng: np.random.Generator) -> Task[tuple[Race, float]]:
    """Begin a race in ``arena``. Also return how many rows it would take to tell optima apart."""
    problem = arena.problem
    baseline, gain = yield from arena.one(_rank_one)
    work = problem.n_distinct * problem.settings.rank * problem.design.n_levels.sum()
    cheap = arena.has_all_rows and problem.n_columns == 0 and work <= _CHEAP_PASS
    needed = sampling.rows_needed(problem, gain, len(baseline.params.columns))
    return Race(arena, baseline, gain, rng, _CARE_WHERE_CHEAP if cheap else 1.0), needed


def _rng_at_this_rank(problem: Problem) -> np.random.Generator:
    return np.random.default_rng([problem.settings.random_state, problem.settings.rank])


def _new_race(problem: Problem) -> Task[Race]:
    """Begin a race on as few rows as will do."""
    rng = _rng_at_this_rank(problem)
    size = sampling.sample_size(problem, 0)
    race, needed = yield from _race_in((yield from sampling.arena_of(problem, size)), rng)
    if (larger := sampling.sample_size(problem, needed)) != size:
        race, _ = yield from _race_in((yield from sampling.arena_of(problem, larger)), rng)
    return race


def _finalists(race: Race, arena: Arena) -> list[Params]:
    """Return, for ``arena``, the optima that the sample of ``race`` cannot tell from its best."""
    sampled = race.arena.problem
    margin = np.sqrt(race.gain / sampled.effective_rows)
    return [
        arena.taken_from(sampled, result.params)
        for result in race.optima[:_MOST_FINALISTS]
        if result.objective <= race.best.objective + margin
    ]


def _best_merger(race: Race) -> Task[SolverResult]:
    """Return the best optimum so far with a component fewer, or itself if it has lost one."""
    problem = race.arena.problem
    params = race.best.params
    if params.rank < problem.settings.rank:
        return race.best
    places = range(min(_MERGERS_TRIED, 2 * params.rank - 3))
    mergers = yield from race.fit(moves.merged(problem, params, place) for place in places)
    return min(mergers, key=lambda result: result.objective)


def _best_on_all_rows(problem: Problem, race: Race) -> Task[Params]:
    """Let the best optima of a sample race on all rows, and replace components that fitted noise.

    Such a component may have taken the place of one that is too rare for the sample to show.
    """
    if race.arena.has_all_rows:
        return race.best.params
    final = Race(sampling.all_rows(problem), None, race.gain, race.rng)
    finalists = _finalists(race, final.arena)
    n_parameters = sampling.n_parameters(problem, len(race.best.params.columns))
    gain_from_noise = n_parameters / race.arena.problem.effective_rows
    merger = yield from _best_merger(race)
    has_weak_component = merger.objective < race.best.objective + gain_from_noise
    if len(finalists) == 1 and not has_weak_component:
        return finalists[0]
    yield from ask(Progress("Searching", f"racing {len(finalists)} on all rows"))
    yield from final.heats(finalists, _ITERATIONS_IN_A_HEAT)
    for _ in range(1, problem.settings.rank * has_weak_component):
        before = final.best.objective
        merger = yield from _best_merger(final)
        if merger.objective > before + race.noise:
            break
        grown = yield from _grown_on_all_rows(problem, merger.params, [candidates.from_growth])
        final.admit([grown])
        if final.best.objective > before - 3 * final.tie:
            break
    return final.best.params


def _grown_on_all_rows(
    problem: Problem, lower: Params, ways: Sequence[Callable[..., Task[SolverResult]]]
) -> Task[SolverResult]:
    """Return the best of some candidates that add components to ``lower``, after a brief run."""
    brief = problem.having(max_iter=min(problem.settings.max_iter, _ITERATIONS_OF_BRIEF_GROWTH))
    race = Race(sampling.all_rows(brief), None, LEAST_GAIN, _rng_at_this_rank(problem))
    yield from race.enter([(way, lower, *race.rng.spawn(1)) for way in ways])
    return race.best


def _start_of_rank_one(problem: Problem) -> Task[Params]:
    """Return the optimum of a sample, which is near the one optimum there is."""
    size = sampling.sample_size(problem, 4 * sampling.LEAST_ROWS)
    if size is None or not problem.n_columns:
        return starts.null(problem)
    arena = yield from sampling.arena_of(problem, size)
    result = yield from arena.one(candidates.rough_fit, Patience(1e-5), starts.null(problem))
    return problem.from_stored(arena.problem.to_stored(result.params))


def _most_failures(race: Race, starts_agree: bool) -> int:
    """Return how many rounds of moves in a row may bring nothing. Cheap rounds get more."""
    if starts_agree:
        return int(race.arena.has_all_rows)
    return 8 if race.care > 1 else 4 if race.arena.has_all_rows else 2


def find_start(problem: Problem) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` fresh starts, and moves, lead to."""
    settings = problem.settings
    if settings.rank == 1:
        return Start((yield from _start_of_rank_one(problem)), settings.n_init)
    if settings.n_init == 1 and (
        settings.solver == "rowwise" or not sampling.sample_size(problem, 0)
    ):
        rng = np.random.default_rng(settings.random_state)
        return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    race = yield from _new_race(problem)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    fresh = yield from race.enter(race.fresh(range(settings.n_init)))
    if settings.n_init == 1:
        return Start(_best_of(problem, race), 1)
    agreed = race.count_near_best(fresh, n_ties=2) >= max(3, len(fresh) / 2)
    yield from race.improve(settings.n_init, _most_failures(race, agreed))
    n_best_starts = race.count_near_best(fresh)
    if race.care > 1:  # rough fits leave close optima in any order
        race.care *= _CARE_WHERE_CHEAP**2
        yield from race.fit([result.params for result in race.optima[:_MOST_FINALISTS]])
    return Start((yield from _best_on_all_rows(problem, race)), n_best_starts)


def _best_of(problem: Problem, race: Race) -> Params:
    return problem.from_stored(race.arena.problem.to_stored(race.best.params))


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
        return (yield from find_start(problem))
    count = -(-settings.n_init // 2)
    ways = [candidates.from_growth, *[candidates.from_move] * (count - 2)]
    if (yield from _needs_all_rows(problem, lower)):
        ways += [candidates.from_slopes] * bool(len(lower.columns))
        return Start((yield from _grown_on_all_rows(problem, lower, ways)).params, 0)
    race = yield from _new_race(problem)
    lower = race.arena.taken_from(problem, lower)
    grown = [(way, lower, *race.rng.spawn(1)) for way in ways]
    results = yield from race.enter([*grown, *race.fresh([1] * (settings.n_init > 1))])
    return Start(_best_of(problem, race), race.count_near_best(results[len(grown) :]))


def regain(problem: Problem, params: Params) -> Task[Params]:
    """Return ``params`` grown to the full rank if that helps, and else as they are."""
    race = Race(sampling.all_rows(problem), None, LEAST_GAIN, _rng_at_this_lam(problem))
    (kept,) = yield from race.fit([params])
    ways = (candidates.from_growth, candidates.from_move)
    yield from race.enter([(way, kept.params, *race.rng.spawn(1)) for way in ways])
    return (race.best if race.best.objective < kept.objective - race.tie else kept).params


def _rng_at_this_lam(problem: Problem) -> np.random.Generator:
    settings = problem.settings
    return np.random.default_rng([settings.random_state, np.float32(settings.lam).view(np.uint32)])


def challenge(problem: Problem, params: Params) -> Task[Params | None]:
    """Return a start that beats the optimum ``params``, if a round of moves finds one."""
    race = yield from _new_race(problem)
    (incumbent,) = yield from race.fit([race.arena.taken_from(problem, params)])
    yield from race.improve(problem.settings.n_init, most_failures=1)
    return _best_of(problem, race) if race.best.objective < incumbent.objective - race.tie else None


def refine(problem: Problem, known: Sequence[Params]) -> Task[Start]:
    """Search on from ``known``, the optima of much the same rows."""
    if problem.settings.rank == 1:
        return (yield from find_start(problem))
    race = yield from _new_race(problem)
    results = yield from race.fit(race.arena.taken_from(problem, params) for params in known)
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
