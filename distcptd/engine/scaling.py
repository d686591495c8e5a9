"""Storing predictors near zero and near unit spread, in one reading of the data.

A block is first stored less an origin of its own, which is all that float32 needs. Once every
block's moments are in, all move to one origin and unit. Those two are rounded, so they do not
depend on the order in which the moments were added.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from distcptd.model.jit import compiled

LARGEST_VALUE = 1e30


@compiled
def store(x: np.ndarray, tiles: np.ndarray, first: int, moments: np.ndarray) -> None:
    """Write (n, q) ``x`` to q columns of ``tiles``, from ``first`` on.

    ``moments`` (4, q) receives the origin, and the count, sum and sum of squares about it.
    """
    n_rows, width = x.shape
    size = tiles.shape[2]
    early = np.empty(3)
    for j in range(width):
        found, i = 0, 0
        while found < 3 and i < n_rows:
            early[found] = x[i, j]
            found, i = found + np.isfinite(x[i, j]), i + 1
        a, b, c = early[0], early[1], early[2]
        median = max(min(a, b), min(max(a, b), c))  # one outlier must not become the origin
        moments[0, j] = median if found == 3 else a if found else 0.0
    line = np.empty(size)
    for t in range(len(tiles)):
        rows = x[t * size : (t + 1) * size]
        n = len(rows)
        for j in range(width):
            origin, target = moments[0, j], tiles[t, first + j]
            for i in range(n):
                line[i] = rows[i, j] - origin
            count, total, square = 0.0, 0.0, 0.0
            for i in range(n):
                value = line[i]
                target[i] = value
                known = value == value
                value = value if known else 0.0
                count += 1.0 if known else 0.0
                total += value
                square += value * value
            for i in range(n, size):
                target[i] = 0
            moments[1, j] += count
            moments[2, j] += total
            moments[3, j] += square


@compiled
def rescale(tiles: np.ndarray, n_rows: int, shift: np.ndarray, factor: np.ndarray) -> None:
    """Replace x by (x + shift)·factor in the first ``n_rows`` rows."""
    size = tiles.shape[2]
    for t in range(len(tiles)):
        for j in range(tiles.shape[1]):
            line, add, times = tiles[t, j], shift[j], factor[j]
            for i in range(min(size, n_rows - t * size)):
                line[i] = (line[i] + add) * times


@dataclass(frozen=True)
class Spread:
    """For each column: known values, their mean, their squares about it, and implicit zeros."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    zeros: np.ndarray

    @classmethod
    def about(cls, moments: np.ndarray) -> "Spread":
        """Convert what :func:`store` wrote."""
        origin, count, total, square = moments
        offset = total / np.maximum(count, 1)
        return cls(count, origin + offset, np.maximum(square - total * offset, 0), 0 * count)

    @classmethod
    def of_sparse(cls, matrix: scipy.sparse.csr_array) -> "Spread":
        n_rows, p = matrix.shape
        known = ~np.isnan(matrix.data)
        columns, data = matrix.indices[known], matrix.data[known]
        zeros = n_rows - np.bincount(matrix.indices, minlength=p)
        count = np.bincount(columns, minlength=p) + zeros
        mean = np.bincount(columns, data, p) / np.maximum(count, 1)
        squares = np.bincount(columns, (data - mean[columns]) ** 2, p) + zeros * mean**2
        return cls(count, mean, squares, zeros)

    def __add__(self, other: "Spread") -> "Spread":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Spread(count, self.mean + gap * share, squares, self.zeros + other.zeros)

    @property
    def deviation(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.squares / np.maximum(self.count, 1)))

    def origin_and_unit(self) -> tuple[np.ndarray, np.ndarray]:
        """A sparse column keeps its zeros, so it can move only if it has none."""
        movable = self.zeros == 0
        size = np.where(movable, self.deviation, np.hypot(self.deviation, self.mean))
        # What is left of a constant after rounding errors is no signal to magnify.
        varies = size > 1e-15 * np.abs(self.mean)
        unit = power_of_two(np.where(varies, size, np.maximum(np.abs(self.mean), 1)))
        origin = np.where(varies, _rounded(16 * self.mean / unit) / 16 * unit, self.mean)
        return np.where(movable, origin, 0), unit


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round, but not at the halves, where designed data often sits to the last bit."""
    return np.asarray(np.floor(values + 0.4871))


def power_of_two(values: np.ndarray) -> np.ndarray:
    return np.asarray(2.0 ** _rounded(np.log2(values)))
