"""One point on a path of penalties, fitted from its neighbour and scored on held-out rows."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.kernels.requests import LOSS_ONLY, EStep
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, ask, quietly
from distcptd.solver import em
from distcptd.solver.methods import SOLVERS
from distcptd.solver.problem import CountedSubset, Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import high_rank, onward, stages
from distcptd.solver.search.arena import all_rows
from distcptd.solver.search.warm import WarmStart

# A rough point stops once a few iterations gain less than this, times tol / √rows. The noise in a
# difference of held-out losses falls with the rows in the same way.
_ENOUGH_PROGRESS = 2500
_COMPONENTS_FOR_A_SPARE = 5


@dataclass(frozen=True)
class Split:
    """Training rows, and the rows that judge a fit to them. With BIC, none are held out.

    Fits to a ``rough`` split serve only to be compared, so they stop short of ``tol``.
    """

    problem: Problem
    held_out: CountedSubset | None
    rough: bool = False

    def held_out_loss(self, params: Params) -> EStep:
        """Return the request for the loss of ``params`` on the held-out rows."""
        assert self.held_out is not None
        subset = replace(self.held_out.subset, fill=self.problem.subset.fill)
        return EStep(subset, self.problem.parameterization.expand(params), LOSS_ONLY)


@dataclass(frozen=True)
class PathPoint:
    """The fit at one point of a path, on one split of the rows.

    Attributes
    ----------
    n_best_starts
        ``n_init`` at the first point of rank 1. A sweep does not count its starts otherwise.
    held_out_loss, held_out_variance
        The mean and the variance of the held-out rows' negative log-likelihood, or NaN without any.
    """

    result: SolverResult
    n_best_starts: int
    held_out_loss: float
    held_out_variance: float


def _solve(split: Split, warm: WarmStart) -> Task[SolverResult]:
    problem = split.problem
    settings = problem.settings
    if not split.rough:
        minimize = SOLVERS[settings.solver]
        return (yield from quietly(minimize(problem, warm.params, warm.screened, True)))
    stopping = StoppingRule(_ENOUGH_PROGRESS * settings.tol / np.sqrt(problem.effective_rows))
    arena = all_rows(problem)
    result = yield from arena.one(em.minimize, warm.params, warm.screened, True, stopping)
    return replace(result, converged=result.converged or len(result.history) < settings.max_iter)


def _scored(split: Split, result: SolverResult, n_best_starts: int) -> Task[PathPoint]:
    if split.held_out is None:
        return PathPoint(result, n_best_starts, np.nan, np.nan)
    request = split.held_out_loss(result.params)
    totals = request.unpack((yield from ask(request)))
    variance = max(totals.loss_square - totals.loss**2, 0.0)
    return PathPoint(result, n_best_starts, totals.loss, variance)


def first_point(split: Split, lower: Params | None) -> Task[PathPoint]:
    """Begin a path, from a search. That is short if the optimum of a ``lower`` rank is known."""
    problem = split.problem
    search = onward.grow(problem, lower) if lower else stages.find_start(problem, with_rivals=False)
    start = yield from search
    result = yield from _solve(split, WarmStart(start.params))
    return (yield from _scored(split, result, start.n_best_starts))


def next_point(split: Split, warm: WarmStart) -> Task[PathPoint]:
    """Fit from ``warm``. EM never adds a component, so any that it has lost are offered again."""
    settings = split.problem.settings
    # Among many shrunk components, a few more are not worth a search at each rough point.
    spare = settings.rank // _COMPONENTS_FOR_A_SPARE if split.rough else 0
    if warm.params.rank < settings.rank - spare * bool(settings.deviation_factor):
        n_moves = 1 if split.rough else 2
        warm = WarmStart((yield from onward.regain(split.problem, warm.params.pruned(), n_moves)))
    return (yield from _scored(split, (yield from _solve(split, warm)), 0))


def point_of_high_rank(split: Split, known: Params) -> Task[PathPoint]:
    """Fit from one start, which :func:`high_rank.fit` makes of a ``known`` optimum."""
    result = yield from high_rank.fit(split.problem, known)
    return (yield from _scored(split, replace(result, converged=True), 0))


def point_from_above(split: Split, higher: Params) -> Task[PathPoint]:
    """Fit from the optimum of the next ``higher`` rank, with two of its components merged."""
    start = yield from onward.shrink(split.problem, higher)
    return (yield from _scored(split, (yield from _solve(split, WarmStart(start))), 0))


def searched_point(split: Split, incumbent: PathPoint) -> Task[PathPoint]:
    """Search around a point that warm starts reached, and return a better one if there is any."""
    start = yield from onward.challenge(split.problem, incumbent.result.params, not split.rough)
    if start is None:
        return incumbent
    return (yield from _scored(split, (yield from _solve(split, WarmStart(start))), 0))
