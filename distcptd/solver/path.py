"""One point on a path of penalties, fitted from its neighbour and scored on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.sums import Pass
from distcptd.solver import fit, search, starts
from distcptd.solver.descent import Descent
from distcptd.solver.objective import kernel_logits
from distcptd.solver.params import Params
from distcptd.solver.problem import Counts, Problem
from distcptd.solver.protocol import Task, ask, quietly
from distcptd.solver.warm import Warm

_REVIVALS = 2


@dataclass(frozen=True)
class PathPoint:
    """``held_out_loss`` is the mean negative log-likelihood, and NaN if no rows are held out."""

    descent: Descent
    n_best_starts: int
    held_out_loss: float
    held_out_variance: float


def _revived(problem: Problem, warm: Params) -> Task[Params]:
    """Try to bring back the components that a neighbour lost: a start can never regain one."""
    rng = np.random.default_rng(problem.settings.seed)
    field = [starts.grown(problem, warm, rng) for _ in range(_REVIVALS)]
    (revived,) = yield from search.race(problem, field, 1)
    kept = yield from search.roughly(problem, warm)
    return (revived if revived.objective < kept.objective - search.SAME else kept).params


def fit_point(problem: Problem, held_out: Counts | None, warm: Warm | None) -> Task[PathPoint]:
    """Fit from ``warm``, or from a search if there is none."""
    settings, n_best_starts = problem.settings, 0
    if warm is None:
        start = yield from fit.find_start(problem)
        task, n_best_starts = fit.descend(problem, start.params), start.n_best_starts
    elif warm.params.rank < settings.rank:
        task = fit.descend(problem, (yield from _revived(problem, warm.params.pruned())))
    else:
        task = fit.descend(problem, warm.params, warm.screened)
    descent = yield from quietly(task)
    loss = variance = np.nan
    if held_out is not None:
        logits = kernel_logits(problem, descent.params)
        rows = replace(held_out.rows, fill=problem.rows.fill)
        totals = logits.split((yield from ask(Pass(rows, logits, -1))))
        loss, variance = totals.loss, max(totals.mean_square - totals.loss**2, 0.0)
    return PathPoint(descent, n_best_starts, loss, variance)


def challenge(problem: Problem, held_out: Counts | None, holder: PathPoint) -> Task[PathPoint]:
    """Race fresh starts against a point that was reached by warm starts; return the better."""
    fresh = yield from fit.find_start(problem, with_moves=False)
    rough = yield from search.roughly(problem, fresh.params)
    if rough.objective >= holder.descent.objective - search.SAME:
        return holder
    point = yield from fit_point(problem, held_out, Warm(rough.params))
    return replace(point, n_best_starts=fresh.n_best_starts)


def best_start(problem: Problem, others: Sequence[Params]) -> Task[fit.Start]:
    """Search afresh, and let ``others``, the optima of other rows, compete with the result."""
    fresh = yield from fit.find_start(problem)
    (best,) = yield from search.race(problem, others, 1)
    searched = yield from search.roughly(problem, fresh.params)
    if best.objective < searched.objective - search.SAME:
        return fit.Start(best.params, 0)
    return replace(fresh, params=searched.params)
