"""Storing predictors near zero and near unit spread, in one reading of the data.

A block is first stored less an origin of its own, which is all that float32 needs. Once every
block's moments are in, all move to one origin and unit. Those two are rounded, so they do not
depend on the order in which the moments were added.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from distcptd.compiled.jit import compiled

LARGEST_VALUE = 1e30
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Scaling:
    """Column j is stored as ``(x - origin[j]) / unit[j]``, and a weight as ``w / weight_unit``."""

    origin: np.ndarray
    unit: np.ndarray
    weight_unit: float


@compiled
def store(x: np.ndarray, tiles: np.ndarray, first: int, moments: np.ndarray) -> None:
    """Write (n, q) ``x`` to q columns of ``tiles``, from ``first`` on.

    ``moments`` (6, q) receives the origin; the count, sum and sum of squares about it; and the
    least and the greatest value.
    """
    n_rows, width = x.shape
    size = tiles.shape[2]
    for j in range(width):
        a = b = c = 0.0
        found = i = 0
        while found < 3 and i < n_rows:
            if np.isfinite(x[i, j]):
                a, b, c = np.float64(x[i, j]), a, b
                found += 1
            i += 1
        low, high = (a, b) if a < b else (b, a)
        median = low if c < low else high if c > high else c  # an outlier must not be the origin
        moments[0, j] = median if found == 3 else b if found == 2 else a
        moments[4, j] = moments[5, j] = a
    for t in range(len(tiles)):
        for j in range(width):
            origin = moments[0, j]
            count = total = square = 0.0
            least, greatest = moments[4, j] - origin, moments[5, j] - origin
            for i in range(size):
                row = t * size + i
                value = x[row, j] - origin if row < n_rows else np.nan
                tiles[t, first + j, i] = value if row < n_rows else 0.0
                if value == value:
                    count += 1
                    total += value
                    square += value * value
                    least = value if value < least else least
                    greatest = value if value > greatest else greatest
            moments[1, j] += count
            moments[2, j] += total
            moments[3, j] += square
            moments[4, j], moments[5, j] = least + origin, greatest + origin


@compiled
def rescale(tiles: np.ndarray, n_rows: int, shift: np.ndarray, factor: np.ndarray) -> None:
    """Replace x by (x + shift)·factor in the first ``n_rows`` rows."""
    size = tiles.shape[2]
    for t in range(len(tiles)):
        for j in range(tiles.shape[1]):
            column = tiles[t, j]
            add = shift[j]
            times = factor[j]
            for i in range(min(size, n_rows - t * size)):
                column[i] = (column[i] + add) * times


@dataclass(frozen=True)
class ColumnStatistics:
    """Statistics of each column. Adding two gives those of their rows together.

    Attributes
    ----------
    count, mean, squares : (p,)
        The number of known values, their mean, and their sum of squares about it.
    zeros : (p,)
        The number of zeros that a sparse matrix does not store.
    missing : (p,)
        The number of rows that lack a value, each as often as its count says.
    least, greatest : (p,)
        The extremes, which are NaN if no value is known.
    """

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    zeros: np.ndarray
    missing: np.ndarray
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of_moments(cls, moments: np.ndarray, n_rows: int) -> "ColumnStatistics":
        """Convert what :func:`store` wrote of ``n_rows`` rows."""
        origin, count, total, square = moments[:4]
        offset = total / np.maximum(count, 1)
        squares = np.maximum(square - total * offset, 0)
        extremes = np.where(count > 0, moments[4:], np.nan)
        return cls(count, origin + offset, squares, 0 * count, n_rows - count, *extremes)

    @classmethod
    def of_sparse(cls, matrix: scipy.sparse.csr_array) -> "ColumnStatistics":
        n_rows, p = matrix.shape
        known = ~np.isnan(matrix.data)
        columns = matrix.indices[known]
        data = matrix.data[known]
        zeros = n_rows - np.bincount(matrix.indices, minlength=p)
        count = np.bincount(columns, minlength=p) + zeros
        mean = np.bincount(columns, data, p) / np.maximum(count, 1)
        squares = np.bincount(columns, (data - mean[columns]) ** 2, p) + zeros * mean**2
        least, greatest = np.tile(np.where(zeros > 0, 0, np.nan), (2, 1))
        np.fmin.at(least, columns, data)
        np.fmax.at(greatest, columns, data)
        return cls(count, mean, squares, zeros, n_rows - count, least, greatest)

    @classmethod
    def of_codes(cls, codes: np.ndarray, widths: np.ndarray) -> "ColumnStatistics":
        """Return those of the indicators that ``codes`` (n, categories) stand for."""
        pairs = zip(codes.T, widths, strict=True)
        ones = [np.bincount(column[column >= 0], minlength=width) for column, width in pairs]
        count = np.repeat([float(of_levels.sum()) for of_levels in ones], widths)
        mean = np.concatenate(ones) / np.maximum(count, 1)
        zeros = 0 * count
        return cls(
            count, mean, count * mean * (1 - mean), zeros, len(codes) - count, zeros, zeros + 1
        )

    def __getitem__(self, columns: np.ndarray) -> "ColumnStatistics":
        return ColumnStatistics(*(values[columns] for values in vars(self).values()))

    @classmethod
    def side_by_side(cls, parts: Sequence["ColumnStatistics"]) -> "ColumnStatistics":
        """Join the statistics of different columns of the same rows."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __add__(self, other: "ColumnStatistics") -> "ColumnStatistics":
        count = self.count + other.count
        gap = other.mean - self.mean
        fraction = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * fraction
        return ColumnStatistics(
            count,
            self.mean + gap * fraction,
            squares,
            self.zeros + other.zeros,
            self.missing + other.missing,
            np.fmin(self.least, other.least),
            np.fmax(self.greatest, other.greatest),
        )

    @property
    def deviation(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.squares / np.maximum(self.count, 1)))

    @property
    def constants(self) -> np.ndarray:
        """The value of each column that has only one, and zero for any other column."""
        return np.where(self.deviation <= _ROUNDING * np.abs(self.mean), self.mean, 0)

    def origin_and_unit(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a rounded mean and standard deviation for each column.

        A sparse column must keep its zeros, so its origin is zero unless it has none.
        """
        movable = self.zeros == 0
        size = np.where(movable, self.deviation, np.hypot(self.deviation, self.mean))
        # What is left of a constant after rounding errors is no signal to magnify.
        varies = size > _ROUNDING * np.abs(self.mean)
        unit = power_of_two(np.where(varies, size, np.maximum(np.abs(self.mean), 1)))
        origin = np.where(varies, _rounded(16 * self.mean / unit) / 16 * unit, self.mean)
        return np.where(movable, origin, 0), unit


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round, but not at the halves, where designed data often sits to the last bit."""
    return np.asarray(np.floor(values + 0.4871))


def power_of_two(values: np.ndarray) -> np.ndarray:
    """Return the nearest power of two, by which a division is exact."""
    return np.asarray(2.0 ** _rounded(np.log2(values)))
