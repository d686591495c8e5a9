"""Opening a race: a brief fit to a small sample says how many rows it takes, and which method."""

import numpy as np

from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import candidates, starts
from distcptd.solver.search.arena import Arena, arena_of, sample_size
from distcptd.solver.search.candidates import Effort
from distcptd.solver.search.race import LEAST_GAIN, Race

# A sample should hold this much gain in log-likelihood, and at least 1 for each parameter.
LEAST_GAIN_IN_A_SAMPLE = 2000
# Among many rare outcomes, few parameters have cases to fit. Each intercept gets so many rows.
_ROWS_FOR_A_RARE_INTERCEPT = 2
# For each parameter, a candidate's mini-batches hold this much gain, and their sample the second.
_GAIN_IN_BATCHES, _GAIN_IN_THEIR_SAMPLE = 80, 8
# EM fits a candidate in about this many passes, so mini-batches must take fewer.
_PASSES_OF_EM = 40
_LEAST_ROWS_FOR_BATCHES, _MOST_COLUMNS_IN_BATCHES = 12_000, 256


def rng_at_this_rank(problem: Problem) -> np.random.Generator:
    return np.random.default_rng([problem.settings.random_state, problem.settings.rank])


def _rank_one(problem: Problem) -> Task[SolverResult]:
    effort = Effort(StoppingRule(LEAST_GAIN / 100), iterations=20)
    return candidates.rough_fit(problem, effort, starts.null(problem))


def _guess(arena: Arena, one: SolverResult, rng: np.random.Generator) -> Task[tuple[float, int]]:
    """Guess the best optimum's gain over the ``one`` of rank 1, and its number of parameters."""
    brief = Effort(StoppingRule(LEAST_GAIN / 10), iterations=candidates.BRIEF)
    ways = (candidates.from_split, candidates.from_slopes)[: 1 + bool(len(one.params.columns))]
    pilots = yield from arena.run([(way, brief, one.params, *rng.spawn(1)) for way in ways])
    size = arena.problem.size_on(len(one.params.columns))
    gain = one.objective - min(pilot.objective for pilot in pilots)
    # Each parameter would gain a half from noise alone, but a brief fit does not get that far.
    return max(gain - size / 2 / arena.problem.n_rows, gain / 4, LEAST_GAIN), size


def _suits_batches(problem: Problem) -> bool:
    """Whether a row costs a mini-batch about what it costs a pass."""
    return 0 < problem.n_columns <= _MOST_COLUMNS_IN_BATCHES and not problem.subset.by_runs


def new_race(problem: Problem) -> Task[Race]:
    """Begin a race on as few rows as will tell optima apart.

    Where those are many, and predictors act on each, candidates are fitted by mini-batches.
    """
    rng = rng_at_this_rank(problem)
    least = sample_size(problem)
    arena = yield from arena_of(problem, least)
    baseline = yield from arena.one(_rank_one)
    if least is None:
        return Race(arena, rng, baseline)
    gain, size = yield from _guess(arena, baseline, rng)
    needed = max(LEAST_GAIN_IN_A_SAMPLE, size) / gain
    if problem.has_rare_outcomes and problem.has_too_many_pairs:
        needed = max(LEAST_GAIN_IN_A_SAMPLE / gain, _ROWS_FOR_A_RARE_INTERCEPT * problem.size_on(0))
    larger, batch_rows = sample_size(problem, needed), 0
    if needed > _LEAST_ROWS_FOR_BATCHES and _suits_batches(problem):
        drawn_from = sample_size(problem, max(needed, _GAIN_IN_THEIR_SAMPLE * size / gain), True)
        n_rows = int(_GAIN_IN_BATCHES * size / gain)
        if n_rows <= _PASSES_OF_EM * (drawn_from or problem.n_distinct):
            larger, batch_rows = drawn_from, n_rows
    if larger != least:
        arena = yield from arena_of(problem, larger, for_batches=batch_rows > 0)
        baseline = yield from arena.one(_rank_one)
    return Race(arena, rng, baseline, gain, batch_rows)
