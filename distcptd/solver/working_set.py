"""Which predictors the iterations between two full gradients work on."""

import numpy as np

from distcptd.solver.objective import Point
from distcptd.solver.problem import Problem

_LEAST_NEWCOMERS = 32
# A variable whose gradient is this near its threshold may well enter before the next look.
_NEAR = 0.9


def choose(problem: Problem, point: Point, current: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Return the columns to work on and the largest violation left outside them.

    ``point`` is on all columns. The ``current`` columns are kept if they still serve.
    """
    group, penalty = problem.design.group, point.penalty
    chosen = np.asarray(point.norms.any(axis=1))
    pull = penalty.norms(point.smooth.gradient)
    near = np.flatnonzero(~chosen & (pull > _NEAR * penalty.lasso).any(axis=1))
    urgency = (pull - penalty.lasso).max(axis=1)[near]
    room = max(_LEAST_NEWCOMERS, int(chosen.sum()))
    if current is not None:
        held = np.zeros_like(chosen)
        held[group[current]] = True
        wanted = np.count_nonzero(chosen) + min(len(near), room)
        if not point.violations[~held].any() and np.count_nonzero(held) <= 2 * wanted + 4:
            return current, 0.0
    chosen[near[np.argsort(-urgency, kind="stable")[:room]]] = True
    if np.count_nonzero(chosen[group]) > 0.7 * len(group):
        return np.arange(len(group)), 0.0
    return np.flatnonzero(chosen[group]), float(point.violations[~chosen].max(initial=0))
