"""One start for a mixture of very many components, which the nuclear norm holds together.

At such ranks the optima are countless and all about as good, so there is nothing to search for.
"""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver import mini_batches
from distcptd.solver.e_step import loss_at
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import moves
from distcptd.solver.search.arena import arena_of, sample_size
from distcptd.solver.search.candidates import BRIEF, Effort, rough_fit
from distcptd.solver.search.race import LEAST_GAIN

_MOST_RANK_WITH_MOVES = 32
# Mini-batches take the rows dense, with up to so many columns and later levels.
_MOST_COLUMNS, _MOST_LEVELS = 1024, 256
# They take each row so many times, within these bounds on the rows in all.
_EPOCHS, _LEAST_ROWS, _MOST_ROWS = 12, 150_000, 4_000_000
# With fewer later levels than this, components need a wider scatter, by up to a factor, to part.
_LEVELS_TO_PART, _WIDEST = 32, 2.5
# EM stops once a few iterations add less than this share to the gain over independence.
_LEAST_PROGRESS = 5e-4
# A start that has this share of the components is not split.
_NEARLY_ALL = 0.8
_MOST_ROWS_TO_SORT = 2**18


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


def _evaluated(problem: Problem, params: Params) -> Task[SolverResult]:
    return rough_fit(problem, Effort(StoppingRule(0), iterations=1), params)


def _while_it_gains(problem: Problem, start: Params) -> Task[SolverResult]:
    independent = -float(problem.frequencies @ np.log(problem.frequencies))
    gain = max(independent - (yield from loss_at(problem, start)), LEAST_GAIN)
    return (yield from rough_fit(problem, Effort(StoppingRule(_LEAST_PROGRESS * gain)), start))


def _for_rough_fits(problem: Problem) -> Problem:
    """A small component's gradient is small however far it has to go, so ``tol`` says little."""
    return problem.in_single_precision().having(tol=min(problem.settings.tol, 1e-6))


def _by_batches(problem: Problem, one: Params, rng: np.random.Generator) -> Task[SolverResult]:
    """Scatter all components at once. Only if the batches are of a sample does EM go on."""
    arena = yield from arena_of(problem, sample_size(problem, problem.n_distinct, True), True)
    start = moves.split(problem, one, problem.settings.rank, rng)
    scatter = np.clip(_LEVELS_TO_PART / max((problem.design.n_levels - 1).sum(), 1), 1, _WIDEST)
    start.intercepts[:] += (scatter - 1) * (start.intercepts - start.intercepts.mean(axis=0))
    n_rows = int(np.clip(_EPOCHS * problem.n_rows, _LEAST_ROWS, _MOST_ROWS))
    found = yield from arena.one(
        mini_batches.descend, arena.problem.taken_from(problem, start), n_rows
    )
    found = problem.taken_from(arena.problem, found)
    finish = _evaluated if arena.has_all_rows else _while_it_gains
    return (yield from finish(_for_rough_fits(problem), found))


def by_doubling(problem: Problem, known: Params, rng: np.random.Generator) -> Task[SolverResult]:
    """Split all components in two, again and again, with a brief fit after each."""
    rank, size = problem.settings.rank, known.rank
    problem = _for_rough_fits(problem)
    brief = Effort(StoppingRule(0), iterations=BRIEF)
    while size < _NEARLY_ALL * rank:
        size = rank if 2 * size >= _NEARLY_ALL * rank else 2 * size
        yield from ask(Progress("Searching", f"growing to {size} of {rank} components"))
        known = moves.split(problem, known, size, rng)
        if size < rank:
            known = (yield from rough_fit(problem, brief, known)).params
    return (yield from _while_it_gains(problem, known))


def _in_one_place(problem: Problem, known: Params, rng: np.random.Generator) -> Task[SolverResult]:
    """Gather the rows, which makes one run of each x. As loaded, each block has its own."""
    arena = yield from arena_of(problem, None, for_batches=True)
    result: SolverResult = yield from arena.one(by_doubling, known, rng)
    return result


def with_zeros(problem: Problem, params: Params) -> Task[Params]:
    """Let a few M-steps set to zero what mini-batches can only make small."""
    brief = Effort(StoppingRule(0), iterations=BRIEF // 2)
    return (yield from rough_fit(_for_rough_fits(problem), brief, params)).params


def fit(problem: Problem, known: Params, seed: int = 0) -> Task[SolverResult]:
    """Fit until little is left to gain, from a ``known`` optimum of no higher rank.

    Where the problem :func:`suits_batches`, that must be of rank 1.
    """
    rng = np.random.default_rng([problem.settings.random_state, problem.settings.rank, seed])
    if suits_batches(problem):
        return _by_batches(by_tiles(problem), known, rng)
    if problem.n_columns and problem.has_long_runs and problem.n_distinct <= _MOST_ROWS_TO_SORT:
        return _in_one_place(problem, known, rng)
    return by_doubling(problem, known, rng)
