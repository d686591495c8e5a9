"""The predictors of a block: dense columns, and either categories or a sparse matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.compiled import exact
from distcptd.compiled.jit import compiled, read_only


@dataclass(frozen=True)
class Categories:
    """Categorical predictors as their codes. Each level stands for a column of zeros and ones.

    Attributes
    ----------
    codes : (n, categories) int16
        They are negative where the level is unknown, which makes all its columns NaN.
    first_columns, widths : (categories,)
        The column of each one's first level, and the number of its levels.
    """

    codes: np.ndarray
    first_columns: np.ndarray
    widths: np.ndarray

    def __getitem__(self, rows: Any) -> "Categories":
        return Categories(self.codes[rows], self.first_columns, self.widths)

    def matrix(self, n_columns: int) -> scipy.sparse.csr_array:
        """Return the indicators, among ``n_columns`` columns."""
        unknown = self.codes < 0
        counts = np.where(unknown, self.widths, 1)
        ends = counts.cumsum()
        first = (self.first_columns + np.maximum(self.codes, 0)).ravel()
        indices = (first - ends + counts.ravel()).repeat(counts.ravel()) + np.arange(counts.sum())
        data = np.where(unknown, np.nan, 1).repeat(counts.ravel())
        starts = np.append(0, counts.sum(axis=1).cumsum())
        return scipy.sparse.csr_array((data, indices, starts), shape=(len(counts), n_columns))


@compiled
def _add_dense_moments(
    x: np.ndarray, columns: np.ndarray, weight: np.ndarray, normalizer: float, totals: np.ndarray
) -> None:
    p = len(totals) // 3
    for t in range(len(x)):
        for j in range(len(columns)):
            first = second = missing = 0.0
            for i in range(x.shape[2]):
                known = x[t, j, i] == x[t, j, i]
                value = np.float64(x[t, j, i]) if known else 0.0
                of_row = np.float64(weight[t, i])
                first += of_row * value
                second += of_row * value * value
                missing += 0.0 if known else of_row
            exact.add(totals, columns[j], first * normalizer)
            exact.add(totals, p + columns[j], second * normalizer)
            exact.add(totals, 2 * p + columns[j], missing * normalizer)


@dataclass(frozen=True)
class Predictors:
    """The p columns of a block's tiles·T rows.

    Attributes
    ----------
    dense : (tiles, d, T)
        An array, or one that is spilled to disk. Its floating-point type is the block's.
    dense_columns : (d,)
        Which columns those are, ascending.
    others
        The other columns: None, ``Categories``, or a CSR matrix of all p, which may be spilled.
    """

    dense: Any
    dense_columns: np.ndarray
    others: Any
    n_columns: int

    def _matrix(self) -> scipy.sparse.csr_array | None:
        others = self.others
        if isinstance(others, Categories):
            return others.matrix(self.n_columns)
        return None if others is None else others.tocsr()

    def entries(self) -> tuple[np.ndarray, ...] | None:
        """Return the data, indices and starts of ``others``. Data of all ones is left empty."""
        others = self.others
        if isinstance(others, Categories) and others.codes.min() >= 0:
            indices = np.add(others.codes, others.first_columns, dtype=np.int32).ravel()
            starts = np.arange(0, len(indices) + 1, len(others.widths), dtype=np.int32)
            return tuple(map(read_only, (np.empty(0, self.dense.dtype), indices, starts)))
        if (matrix := self._matrix()) is None:
            return None
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        kinds = (self.dense.dtype, np.int32, np.int32)
        return tuple(read_only(a.astype(k, copy=False)) for a, k in zip(arrays, kinds, strict=True))

    def _split(self, columns: np.ndarray, fill: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return which ``columns`` are dense, a copy of those (q, n), and a matrix of the rest."""
        is_dense = np.isin(columns, self.dense_columns, kind="table")
        own = np.searchsorted(self.dense_columns, columns[is_dense])
        n_tiles, _, size = self.dense.shape
        dense = np.asarray(self.dense).transpose(1, 0, 2)[own].reshape(len(own), n_tiles * size)
        if len(fill):
            np.copyto(dense, fill[columns[is_dense], None], where=np.isnan(dense))
        matrix = None if is_dense.all() else self._matrix()
        if matrix is not None:
            rest = columns[~is_dense]
            matrix = matrix[:, rest]
            if len(fill):
                unknown = np.isnan(matrix.data)
                matrix.data[unknown] = fill[rest][matrix.indices[unknown]]
        return is_dense, dense, matrix

    def columns(self, columns: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """Return a copy of shape (tiles, len(columns), T), with ``fill`` in place of NaN."""
        is_dense, dense, matrix = self._split(columns, fill)
        n_tiles, _, size = self.dense.shape
        chosen = np.empty((len(columns), n_tiles * size), dense.dtype)
        chosen[is_dense] = dense
        if matrix is not None:
            chosen[~is_dense] = matrix.T.toarray()
        return np.ascontiguousarray(chosen.reshape(len(columns), n_tiles, size).transpose(1, 0, 2))

    def add_moments(self, weight: np.ndarray, normalizer: float, totals: np.ndarray) -> None:
        """Add, end to end, Σw·x and Σw·x² over known values and Σw over missing ones."""
        if len(self.dense_columns):
            dense = read_only(np.asarray(self.dense))
            _add_dense_moments(dense, read_only(self.dense_columns), weight, normalizer, totals)
        if (matrix := self._matrix()) is not None:
            weights = np.repeat(weight.ravel().astype(np.float64), np.diff(matrix.indptr))
            values = np.nan_to_num(matrix.data)
            terms = (values, values**2, np.isnan(matrix.data))
            sums = [np.bincount(matrix.indices, weights * term, self.n_columns) for term in terms]
            totals += exact.snapped(np.concatenate(sums), normalizer)

    def cross_products(
        self, columns: np.ndarray, fill: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Return X'WX for ``columns``."""
        is_dense, dense, matrix = self._split(columns, fill)
        root = np.sqrt(weight).ravel()
        dense *= root
        if matrix is None:
            return np.asarray(dense @ dense.T)
        matrix.data *= root.repeat(np.diff(matrix.indptr))
        products = np.empty((len(columns), len(columns)))
        between = matrix.T @ dense.T
        products[np.ix_(is_dense, is_dense)] = dense @ dense.T
        products[np.ix_(~is_dense, is_dense)] = between
        products[np.ix_(is_dense, ~is_dense)] = between.T
        products[np.ix_(~is_dense, ~is_dense)] = (matrix.T @ matrix).toarray()
        return products
