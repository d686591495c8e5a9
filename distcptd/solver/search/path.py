"""One point on a path of penalties, fitted from its neighbour and scored on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcptd.kernels.sums import EStep
from distcptd.kernels.totals import LOSS_ONLY
from distcptd.solver.e_step import kernel_params
from distcptd.solver.methods import SOLVERS
from distcptd.solver.params import Params
from distcptd.solver.problem import CountedSubset, Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search import racing, starts
from distcptd.solver.search.sampling import Start, find_start
from distcptd.solver.search.warm import WarmStart
from distcptd.solver.tasks import Task, ask, quietly

_TRIES_TO_REGAIN_COMPONENTS = 2


@dataclass(frozen=True)
class PathPoint:
    """The fit at one point of a path, on one split of the rows.

    Attributes
    ----------
    n_best_starts
        How many of a search's finalists reached this optimum. It is 0 after a warm start.
    held_out_loss, held_out_variance
        The mean and the variance of the held-out rows' negative log-likelihood, or NaN without any.
    """

    result: SolverResult
    n_best_starts: int
    held_out_loss: float
    held_out_variance: float


def _with_lost_components(problem: Problem, warm: Params) -> Task[Params]:
    """Split components until the rank is full again, if that helps. EM alone never adds one."""
    rng = np.random.default_rng(problem.settings.random_state)
    candidates = [
        starts.split_up_to_rank(problem, warm, rng) for _ in range(_TRIES_TO_REGAIN_COMPONENTS)
    ]
    (revived,) = yield from racing.race(problem, candidates, 1)
    kept = yield from racing.rough_fit(problem, warm)
    return (revived if revived.objective < kept.objective - racing.SAME_OPTIMUM else kept).params


def fit_point(
    problem: Problem, held_out: CountedSubset | None, warm: WarmStart | None
) -> Task[PathPoint]:
    """Fit from ``warm``, or from a search if there is none, and score the fit on ``held_out``."""
    n_best_starts = 0
    if warm is None:
        start = yield from find_start(problem)
        warm = WarmStart(start.params)
        n_best_starts = start.n_best_starts
    elif warm.params.rank < problem.settings.rank:
        warm = WarmStart((yield from _with_lost_components(problem, warm.params.pruned())))
    minimize = SOLVERS[problem.settings.solver]
    result = yield from quietly(minimize(problem, warm.params, warm.screened, keep_screening=True))
    if held_out is None:
        return PathPoint(result, n_best_starts, np.nan, np.nan)
    at = kernel_params(problem, result.params)
    subset = replace(held_out.subset, fill=problem.subset.fill)
    totals = at.unpack((yield from ask(EStep(subset, at, LOSS_ONLY))))
    variance = max(totals.loss_square - totals.loss**2, 0.0)
    return PathPoint(result, n_best_starts, totals.loss, variance)


def restart_point(
    problem: Problem, held_out: CountedSubset | None, incumbent: PathPoint
) -> Task[PathPoint]:
    """Race fresh starts against a point that warm starts reached, and return the better fit."""
    fresh = yield from find_start(problem, with_moves=False)
    rough = yield from racing.rough_fit(problem, fresh.params)
    if rough.objective >= incumbent.result.objective - racing.SAME_OPTIMUM:
        return incumbent
    point = yield from fit_point(problem, held_out, WarmStart(rough.params))
    return replace(point, n_best_starts=fresh.n_best_starts)


def best_start(problem: Problem, others: Sequence[Params]) -> Task[Start]:
    """Search afresh, and let ``others``, the optima of other rows, compete with the result."""
    fresh = yield from find_start(problem)
    (best,) = yield from racing.race(problem, others, 1)
    searched = yield from racing.rough_fit(problem, fresh.params)
    if best.objective < searched.objective - racing.SAME_OPTIMUM:
        return Start(best.params, 0)
    return replace(fresh, params=searched.params)
