"""Opening a race: the dependence that rank 1 leaves says how many rows it takes."""

import numpy as np

from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import candidates, sampling, starts
from distcptd.solver.search.dependence import dependence, is_too_wide
from distcptd.solver.search.racing import LEAST_GAIN, Race
from distcptd.solver.search.sampling import Arena

# A latent class model whose rows × rank × levels are this few is searched with more care.
_CHEAP_PASS = 500_000
_CARE_WHERE_CHEAP = 5.0
# Where the dependence is not measured, the gain is guessed to be this share of the loss.
_GAIN_IF_TOO_WIDE = 0.05


def _rank_one(problem: Problem) -> Task[tuple[SolverResult, float]]:
    """Return the optimum of rank 1, and a guess at what more components could gain."""
    start = starts.null(problem)
    result = yield from candidates.rough_fit(problem, StoppingRule(LEAST_GAIN / 100), start, 20)
    if is_too_wide(problem):
        return result, _GAIN_IF_TOO_WIDE * result.loss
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


def rng_at_this_rank(problem: Problem) -> np.random.Generator:
    return np.random.default_rng([problem.settings.random_state, problem.settings.rank])


def new_race(problem: Problem) -> Task[Race]:
    """Begin a race on as few rows as will do."""
    rng = rng_at_this_rank(problem)
    size = sampling.sample_size(problem, 0)
    race, needed = yield from _race_in((yield from sampling.arena_of(problem, size)), rng)
    if (larger := sampling.sample_size(problem, needed)) != size:
        race, _ = yield from _race_in((yield from sampling.arena_of(problem, larger)), rng)
    return race
