"""The group penalty: its value, its distance to optimality and its proximal row update.

A *cell* is what one norm runs over: the rows of one variable, by one segment of the columns
of ``theta``. The global penalty has one segment and the local penalty one for each component;
the entrywise penalty has one for each column, and a gate is one more.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.model.jit import compiled
from distcptd.solver.problem import Problem

# A weight that keeps a cell at zero. Infinity would make its penalty NaN.
BARRED = 1e30


@compiled
def _cell_products(
    left: np.ndarray, right: np.ndarray, starts: np.ndarray, segments: np.ndarray
) -> np.ndarray:
    products = np.zeros((len(starts) - 1, len(segments) - 1))
    for g in range(len(starts) - 1):
        for j in range(starts[g], starts[g + 1]):
            for s in range(len(segments) - 1):
                a = left[j, segments[s] : segments[s + 1]]
                b = right[j, segments[s] : segments[s + 1]]
                total = 0.0
                for k in range(len(a)):
                    total += a[k] * b[k]
                products[g, s] += total
    return products


@compiled
def _scale_cells(
    matrix: np.ndarray, factors: np.ndarray, starts: np.ndarray, segments: np.ndarray
) -> None:
    for g in range(len(starts) - 1):
        for j in range(starts[g], starts[g + 1]):
            for s in range(len(segments) - 1):
                values, factor = matrix[j, segments[s] : segments[s + 1]], factors[g, s]
                for k in range(len(values)):
                    values[k] *= factor


@compiled
def shrink(pull: np.ndarray, stiffness: np.ndarray, threshold: float) -> None:
    """Overwrite ``pull`` with the b that minimizes Σ (stiffness·b²/2 - pull·b) + threshold·‖b‖.

    That is b = pull·ν / (stiffness·ν + threshold), where ν = ‖b‖ solves one scalar equation.
    Newton's method on its reciprocal form rises to the root in a few steps.
    """
    square, weighted = 0.0, 0.0
    for k in range(len(pull)):
        square += pull[k] * pull[k]
        weighted += pull[k] * pull[k] * stiffness[k]
    if square <= threshold * threshold or weighted <= 0:
        pull.fill(0)
        return
    norm = (np.sqrt(square) - threshold) * square / weighted
    for _ in range(50 if threshold > 0 else 0):
        value, slope = 0.0, 0.0
        for k in range(len(pull)):
            inverse = 1 / (stiffness[k] * norm + threshold)
            term = (pull[k] * inverse) ** 2
            value += term
            slope += term * stiffness[k] * inverse
        step = value * (np.sqrt(value) - 1) / slope
        norm += step
        if step <= 1e-7 * norm:  # convergence is quadratic: the error is now about 1e-14
            break
    for k in range(len(pull)):
        pull[k] *= norm / (stiffness[k] * norm + threshold)


@dataclass(frozen=True)
class Penalty:
    """Σ over cells of lasso·‖b‖ + ridge·‖b‖²/2, on some whole variables.

    Attributes
    ----------
    starts : (variables + 1,)
        The rows of ``theta`` at which the variables begin.
    segments
        The columns of ``theta`` at which the segments begin, and where the last one ends.
    lasso, ridge : (variables, segments)
    """

    starts: np.ndarray
    segments: np.ndarray
    lasso: np.ndarray
    ridge: np.ndarray

    @classmethod
    def on(cls, problem: Problem, columns: np.ndarray, rank: int) -> "Penalty":
        settings, size = problem.settings, int(problem.design.n_levels.sum())
        group = problem.design.group[columns]
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        variables = group[firsts]
        width = {"global": rank * size, "local": size, "entrywise": 1}[settings.penalty]
        segments = np.arange(0, rank * size + 1, width)
        n_for_responses = len(segments) - 1
        lams = np.full(n_for_responses, settings.lam)
        if settings.gating:
            segments = np.append(segments, segments[-1] + rank)
            lams = np.append(lams, settings.lam if settings.gate_lam is None else settings.gate_lam)
        lasso = np.outer(settings.l1_ratio * problem.lasso[variables], lams)
        lasso[problem.design.gate_only[variables], :n_for_responses] = BARRED
        ridge = np.outer((1 - settings.l1_ratio) * problem.ridge[variables], lams)
        return cls(1 + np.append(firsts, len(columns)), segments, lasso, ridge)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the inner product in each cell, of shape (variables, segments)."""
        return _cell_products(left, right, self.starts, self.segments)

    def norms(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(self.products(matrix, matrix)))

    def scale(self, matrix: np.ndarray, factors: np.ndarray) -> None:
        """Multiply each cell of ``matrix`` by its factor, in place."""
        _scale_cells(matrix, factors.astype(np.float64, copy=False), self.starts, self.segments)

    def value(self, norms: np.ndarray) -> float:
        return float((norms * (self.lasso + self.ridge / 2 * norms)).sum())

    def slope(self, theta: np.ndarray, norms: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the objective's subgradient of least norm; it is zero at an optimum."""
        active = norms > 0
        slope = theta.copy()
        slope[0] = 0
        self.scale(slope, self.lasso / np.where(active, norms, np.inf) + self.ridge)
        slope += gradient
        pull = np.maximum(self.norms(gradient), 1e-300)
        self.scale(slope, np.where(active, 1, np.maximum(pull - self.lasso, 0) / pull))
        return slope
