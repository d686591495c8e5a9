"""The solvers by name."""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.settings.fit import FitSettings
from distcptd.solver import em, rowwise, subsampled_descent
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult


def _gram(
    problem: Problem, start: Params, screened: bool = False, keep_screening: bool = False
) -> Task[SolverResult]:
    """Run :func:`em.minimize`, after steps on a part of the rows or in single precision."""
    settings = problem.settings
    single = problem.in_single_precision()
    if not screened and (stride := subsampled_descent.stride_for(problem, start)) > 1:
        first = yield from subsampled_descent.approach(problem, start, stride, keep_screening)
        if first.converged:
            return first
    elif single.dtype == problem.dtype or settings.rank == 1 or needs_float64(settings):
        return (yield from em.minimize(problem, start, screened, keep_screening))
    else:
        first = yield from em.minimize(single, start, screened, keep_shared=True)
    remaining = problem.having(max_iter=settings.max_iter + 1 - len(first.history))
    last = yield from em.minimize(remaining, first.params, False, keep_screening)
    # Both runs have the point where they meet, which shows how far rounding had shifted the first.
    earlier, later = first.history[:-1].copy(), last.history.copy()
    earlier["objective"] += later["objective"][0] - first.objective
    later["seconds"] += first.history["seconds"][-1]
    return replace(last, history=np.concatenate([earlier, later]))


SOLVERS = {"gram": _gram, "rowwise": rowwise.minimize}


def needs_float64(settings: FitSettings) -> bool:
    """Whether the predictors must be held in double precision.

    In single precision, the KKT residual can fall to about 1e-7.
    """
    return settings.solver == "rowwise" or settings.tol < 1e-6
