"""One start for a mixture of very many components, which the nuclear norm holds together.

At such ranks the optima are countless and all about as good, so there is nothing to search for.
"""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver import mini_batches
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import moves
from distcptd.solver.search.arena import arena_of, sample_size
from distcptd.solver.search.candidates import BRIEF, Effort, rough_fit, without_the_norm
from distcptd.solver.search.race import LEAST_GAIN

_MOST_RANK_WITH_MOVES = 32
# Mini-batches take the rows dense, with up to so many columns and later levels.
_MOST_COLUMNS, _MOST_LEVELS = 1024, 256
# They take each row so many times, within these bounds on the rows in all.
_EPOCHS, _LEAST_ROWS, _MOST_ROWS = 12, 150_000, 3_000_000
# EM stops once a few iterations add less than this share to the gain over independence.
_LEAST_PROGRESS = 5e-4
# A start that has this share of the components is not split.
_NEARLY_ALL = 0.8


def needs_no_search(problem: Problem) -> bool:
    """Whether a fit takes only the starts of this module, with no race and no moves."""
    settings = problem.settings
    is_high = settings.rank > (_MOST_RANK_WITH_MOVES if settings.n_init > 1 else 1)
    return is_high and settings.profile_lam > 0


def suits_batches(problem: Problem) -> bool:
    n_later = (problem.design.n_levels - 1).sum()
    return bool(0 < problem.n_columns <= _MOST_COLUMNS and n_later <= _MOST_LEVELS)


def by_tiles(problem: Problem) -> Problem:
    """Return the problem with the kernel that is faster at high ranks, for few levels."""
    return replace(problem, subset=replace(problem.subset, by_runs=False))


def _effort(problem: Problem, objective: float) -> Effort:
    independent = -float(problem.frequencies @ np.log(problem.frequencies))
    return Effort(StoppingRule(_LEAST_PROGRESS * max(independent - objective, LEAST_GAIN)))


def _by_batches(problem: Problem, one: Params, rng: np.random.Generator) -> Task[SolverResult]:
    """Scatter all components at once. Only if the batches are of a sample does EM go on."""
    arena = yield from arena_of(problem, sample_size(problem, problem.n_distinct, True), True)
    start = moves.split(problem, one, problem.settings.rank, rng)
    n_rows = int(np.clip(_EPOCHS * problem.n_rows, _LEAST_ROWS, _MOST_ROWS))
    found = yield from arena.one(
        mini_batches.descend, arena.problem.taken_from(problem, start), n_rows
    )
    found = problem.taken_from(arena.problem, found)
    single = problem.in_single_precision()
    result = yield from rough_fit(single, Effort(StoppingRule(0), iterations=1), found)
    if arena.has_all_rows:
        return result
    return (yield from rough_fit(single, _effort(problem, result.objective), found))


def by_doubling(problem: Problem, known: Params, rng: np.random.Generator) -> Task[SolverResult]:
    """Split all components in two, again and again, with a brief fit after each."""
    rank, size = problem.settings.rank, known.rank
    problem = problem.in_single_precision()
    brief = Effort(StoppingRule(0), iterations=BRIEF)
    while size < _NEARLY_ALL * rank:
        size = rank if 2 * size >= _NEARLY_ALL * rank else 2 * size
        yield from ask(Progress("Searching", f"growing to {size} of {rank} components"))
        known = yield from without_the_norm(problem, moves.split(problem, known, size, rng))
        if size < rank:
            known = (yield from rough_fit(problem, brief, known)).params
    first = yield from rough_fit(problem, replace(brief, iterations=1), known)
    effort = _effort(problem, first.loss)
    return (yield from rough_fit(problem, effort, known))


def fit(problem: Problem, known: Params, seed: int = 0) -> Task[SolverResult]:
    """Fit until little is left to gain, from a ``known`` optimum of no higher rank.

    Where the problem :func:`suits_batches`, that must be of rank 1.
    """
    rng = np.random.default_rng([problem.settings.random_state, problem.settings.rank, seed])
    if suits_batches(problem):
        return _by_batches(by_tiles(problem), known, rng)
    return by_doubling(problem, known, rng)
