"""The M-step on a quadratic model of the loss, which needs no pass over the data.

The model's Hessian is (X'WX / Σw) ⊗ diag(curvature). The paper's blockwise proximal row
updates run on it, and δ has its usual update.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.model.jit import compiled
from distcptd.model.products import inner_products
from distcptd.solver.objective import Point
from distcptd.solver.penalty import Penalty, shrink
from distcptd.solver.problem import Problem
from distcptd.solver.protocol import Task

# Above this many working columns the model keeps only the Gram matrix's diagonal.
MOST_GRAM_COLUMNS = 1500
# Where a probability is near 0 or 1 so is the curvature, and a Newton step would overshoot.
_LONGEST_STEP = 3.0
_LEAST_CURVATURE = 1e-12
_MOST_DOUBLE_CELLS = 20_000


@compiled
def _update_rows(
    theta: np.ndarray,
    gradient: np.ndarray,
    gram: np.ndarray,
    bound: np.ndarray,
    curvature: np.ndarray,
    starts: np.ndarray,
    segments: np.ndarray,
    lasso: np.ndarray,
    ridge: np.ndarray,
    n_sweeps: int,
) -> None:
    """Update the rows of ``theta`` in place, forwards and backwards in turn."""
    width, n_variables = len(curvature), len(bound)
    change = np.zeros((width, len(theta) - 1), gram.dtype)
    most_rows = 1
    for g in range(n_variables):
        most_rows = max(most_rows, starts[g + 1] - starts[g])
    coupling = np.zeros((most_rows, width), gram.dtype)
    pull, stiffness = np.empty(most_rows * width), np.empty(most_rows * width)
    first_move = 0.0
    for sweep in range(n_sweeps):
        move = 0.0
        for visit in range(n_variables):
            g = visit if sweep % 2 == 0 else n_variables - 1 - visit
            start, n_rows = starts[g], starts[g + 1] - starts[g]
            if len(gram):
                inner_products(gram[start - 1 : start - 1 + n_rows], change, coupling[:n_rows])
            for s in range(len(segments) - 1):
                low, high = segments[s], segments[s + 1]
                size, bend = high - low, curvature[low:high]
                for a in range(n_rows):
                    old, slope = theta[start + a, low:high], gradient[start + a, low:high]
                    coupled = coupling[a, low:high]
                    pulls, stiffnesses = pull[a * size :], stiffness[a * size :]
                    for k in range(size):
                        pulls[k] = bend[k] * (bound[g] * old[k] - coupled[k]) - slope[k]
                        stiffnesses[k] = bend[k] * bound[g] + ridge[g, s]
                shrink(pull[: n_rows * size], stiffness[: n_rows * size], lasso[g, s])
                for a in range(n_rows):
                    old, new = theta[start + a, low:high], pull[a * size :]
                    changes = change[low:high, start + a - 1]
                    for k in range(size):
                        step = new[k] - old[k]
                        move += bend[k] * step * step
                        changes[k] += step
                        old[k] = new[k]
        first_move = max(first_move, move)
        if sweep % 2 == 1 and move <= 1e-4 * first_move:
            break


@compiled
def _recentre(theta: np.ndarray, sizes: np.ndarray) -> None:
    """Make each response's logits sum to zero: the same loss, and no more penalty."""
    for j in range(len(theta)):
        column = 0
        for size in sizes:
            mean = 0.0
            for k in range(column, column + size):
                mean += theta[j, k]
            for k in range(column, column + size):
                theta[j, k] -= mean / size
            column += size


def _bounds(gram: np.ndarray, penalty: Penalty) -> np.ndarray:
    """Return the largest eigenvalue of each variable's block of ``gram``."""
    starts, stops = penalty.starts[:-1] - 1, penalty.starts[1:] - 1
    if not len(gram):
        return np.where(stops - starts > 1, 2.0, 1.0)
    bounds = gram[starts, starts].astype(np.float64)
    for g in np.flatnonzero(stops - starts > 1):
        rows = slice(starts[g], stops[g])
        bounds[g] = np.linalg.eigvalsh(gram[rows, rows])[-1]
    return np.asarray(np.maximum(bounds, _LEAST_CURVATURE))


@dataclass(frozen=True)
class QuadraticModel:
    """What stays fixed while the working set does.

    ``gram`` is empty if only its diagonal is used. It only shapes steps, so where it is large,
    single precision is enough.
    """

    penalty: Penalty
    gram: np.ndarray
    bounds: np.ndarray
    sizes: np.ndarray
    level_factor: np.ndarray
    n_sweeps: int
    recentred_rows: int

    @classmethod
    def on(cls, problem: Problem, columns: np.ndarray, rank: int) -> Task["QuadraticModel"]:
        penalty, sizes = Penalty.on(problem, columns, rank), np.tile(problem.design.n_levels, rank)
        if problem.settings.gating:
            sizes = np.append(sizes, rank)
        if 0 < len(columns) <= MOST_GRAM_COLUMNS:
            large = len(columns) * (len(columns) + sizes.sum()) > _MOST_DOUBLE_CELLS
            gram = (yield from problem.gram(columns)).astype(np.float32 if large else np.float64)
            # A sweep costs about what a pass over len(columns) rows does.
            n_sweeps = 2 * int(np.clip(problem.n_rows / (16 * len(columns)), 1, 25))
        else:
            gram, n_sweeps = np.zeros((0, 0)), 1
        # Along directions that sum to zero, the softmax bends c / (c - 1) times its diagonal.
        level_factor = (sizes / np.maximum(sizes - 1, 1)).repeat(sizes)
        # The entrywise penalty is least where the median is zero, and finds that itself.
        n_rows = 1 if problem.settings.penalty == "entrywise" else 1 + len(columns)
        return cls(penalty, gram, _bounds(gram, penalty), sizes, level_factor, n_sweeps, n_rows)

    def step(self, point: Point, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the ``theta`` that minimizes the model around ``point`` with this gradient."""
        params, smooth, penalty = point.params, point.smooth, self.penalty
        theta, rank, width = params.theta.copy(), params.rank, len(smooth.curvature)
        floor = np.abs(point.slope[:, :width]).max(axis=0) / _LONGEST_STEP + _LEAST_CURVATURE
        curvature = damping * np.maximum(smooth.curvature * self.level_factor, floor)
        pseudo_curvature = damping * smooth.pseudo_curvature * self.level_factor
        theta[0, :width] -= gradient[0, :width] / (curvature + pseudo_curvature)
        _update_rows(
            theta, gradient, self.gram, self.bounds, curvature, penalty.starts,
            penalty.segments, penalty.lasso, penalty.ridge, self.n_sweeps,
        )  # fmt: skip
        log_delta = theta[0, -rank:].copy()  # it has no penalty, so centring would be a false step
        _recentre(theta[: self.recentred_rows], self.sizes)
        theta[0, -rank:] = log_delta
        if width == theta.shape[1]:  # a gate, which has had its step with the other logits
            return theta
        # With the true gradient and no damping, this sets δ to the mean responsibility.
        growth = 1 - gradient[0, -rank:] / np.maximum(params.delta, _LEAST_CURVATURE)
        limit = np.exp(_LONGEST_STEP)
        theta[0, -rank:] += np.log(np.clip(growth, 1 / limit, limit)) / damping
        return theta
