"""Which predictors the iterations between two full gradients work on."""

from dataclasses import dataclass

import numpy as np

from distcptd.solver.objective import Point
from distcptd.solver.params import common
from distcptd.solver.problem import Problem

_LEAST_NEWCOMERS = 32
# A variable whose gradient is this near its threshold may well enter before the next look.
_NEAR = 0.9
# And one that is expected this near at the next penalty of a path may well enter there.
_FORESEEN = 0.95


@dataclass(frozen=True)
class Frontier:
    """The variables in the model or nearest to it, with their gradients over their thresholds."""

    variables: np.ndarray
    nearness: np.ndarray

    @classmethod
    def at(cls, point: Point) -> "Frontier":
        """``point`` is on all columns."""
        pull, lasso = point.penalty.norms(point.smooth.gradient), point.penalty.lasso
        nearness = np.clip((pull / np.maximum(lasso, 1e-100)).max(axis=1), 1e-6, 1e6)
        size = 2 * _LEAST_NEWCOMERS + 3 * np.count_nonzero(point.norms.any(axis=1))
        variables = np.arange(len(nearness))
        if size < len(nearness):
            variables = np.sort(np.argpartition(-nearness, size)[:size])
        return cls(variables, nearness[variables])

    def continued(self, before: "Frontier", reach: float) -> np.ndarray:
        """Return the variables that would be near after ``reach`` more such steps."""
        earlier = np.full(len(self.variables), before.nearness.min(initial=1))
        ours, theirs = common(self.variables, before.variables)
        earlier[ours] = before.nearness[theirs]
        nearness = self.nearness * (self.nearness / earlier) ** reach
        return self.variables[nearness > _FORESEEN]


def columns_of(problem: Problem, chosen: np.ndarray) -> np.ndarray:
    """Return the columns of the ``chosen`` variables, or all if that is not many more."""
    columns = np.flatnonzero(chosen[problem.design.group])
    return np.arange(problem.n_columns) if len(columns) > 0.7 * problem.n_columns else columns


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
    columns = columns_of(problem, chosen)
    chosen[group[columns]] = True
    return columns, float(point.violations[~chosen].max(initial=0))
