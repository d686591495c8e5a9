"""Finding the coefficients that have no finite estimate, because a predictor separates the levels.

The gradient vanishes as such a coefficient runs off, so a fit converges wherever ``tol`` stops
it. That is also the test: asked for more precision, a finite estimate stays and this one runs on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcptd.model.levels import level_starts
from distcptd.solver import em
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.tasks import Task, quietly

# Only a log odds ratio of this size, over a column's typical step, is worth the test.
_SUSPECT = 4.0
_LOOSE_TOL = 1e-6
_TIGHT_TOL = 1e-10
_ITERATIONS = 80
# It runs on if it grows by this much, and by this share.
_LEAST_GROWTH = 1.0
_LEAST_SHARE = 0.1
# Or it has come to rest where the loss rounds to zero, at this many times its fitted size.
_LEAP = 10.0
# A weaker penalty than this holds a coefficient only far beyond where a fit stops.
_NO_PENALTY = 1e-6
GATE = -1


class Runaway(NamedTuple):
    """The indices of a predictor, and of the response whose levels it separates or ``GATE``."""

    predictor: int
    response: int


def _log_odds_ratios(problem: Problem, params: Params) -> np.ndarray:
    """Return the largest over each predictor's typical step, of shape (predictors, M + 1).

    The step is a standard deviation, or for indicators that from one level to another.
    """
    design = problem.design
    columns = params.columns
    starts = level_starts(design.n_levels)
    coef = params.coef[1:]
    spans = np.maximum.reduceat(coef, starts, axis=2) - np.minimum.reduceat(coef, starts, axis=2)
    spans = np.column_stack([spans.max(axis=1), np.ptp(params.gate[1:], axis=1)])
    mean = design.origin + design.unit * problem.mean
    deviation = design.unit * problem.deviation
    is_indicator = np.isclose(deviation**2, mean * (1 - mean), rtol=1e-3)
    step = np.where(is_indicator, 1, deviation) / design.unit * problem.scale
    largest = np.zeros((len(problem.lasso), spans.shape[1]))
    np.maximum.at(largest, design.predictor_of_column[columns], spans * step[columns, None])
    return largest


def runaways(problem: Problem, params: Params) -> Task[list[Runaway]]:
    """Return the predictors that separate levels or components, the steepest first."""
    settings = problem.settings
    lams = np.full(len(problem.design.n_levels) + 1, settings.lam)
    lams[GATE] = settings.lam if settings.gate_lam is None else settings.gate_lam
    is_free = np.outer(problem.design.penalty_factor, lams) <= _NO_PENALTY
    if not len(params.columns) or not is_free.any():
        return []
    fitted = _log_odds_ratios(problem, params)
    if not (suspect := is_free & (fitted > _SUSPECT)).any():
        return []
    # The pseudo-rows would hold some such coefficients, at a size that the data have no say in.
    bare = replace(problem, smoothing=0.0).having(max_iter=_ITERATIONS)
    if settings.tol < _LOOSE_TOL:  # they may have run as far as they can
        params = replace(params, theta=params.theta / 2)
    sizes = []
    for tol in (_LOOSE_TOL, _TIGHT_TOL):
        params = (yield from quietly(em.minimize(bare.having(tol=tol), params))).params
        sizes.append(_log_odds_ratios(problem, params))
    before, after = sizes
    growing = after - before > np.maximum(_LEAST_GROWTH, _LEAST_SHARE * before)
    running = suspect & (growing | (after > _LEAP * fitted))
    found = sorted(np.argwhere(running).tolist(), key=lambda at: -fitted[tuple(at)])
    return [Runaway(j, m if m < len(lams) - 1 else GATE) for j, m in found]
