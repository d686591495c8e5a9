"""Many columns that are mostly zero, held as one matrix, so that a row costs its other values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from distcptd.data.values.columns import is_text

_LEAST_PACKED = 16


@dataclass(frozen=True)
class SparseColumns:
    """Columns of one Arrow type, ``kind``.

    Attributes
    ----------
    matrix : (n, k)
        A CSR matrix of numbers, with NaN for a missing value.
    places
        The column of ``matrix`` that each name stands for.
    is_missing : (n,)
        The rows in which all values are missing. They have no entries.
    """

    matrix: Any
    places: Mapping[str, int]
    kind: pa.DataType
    is_missing: np.ndarray

    @classmethod
    def of(cls, matrix: Any, places: Mapping[str, int]) -> "SparseColumns":
        kind = pa.from_numpy_dtype(matrix.dtype)
        return cls(matrix, places, kind, np.zeros(matrix.shape[0], bool))

    def __getitem__(self, rows: Any) -> "SparseColumns":
        return replace(self, matrix=self.matrix[rows], is_missing=self.is_missing[rows])

    @cached_property
    def _by_column(self) -> Any:
        return self.matrix.tocsc()

    def typed(self, numbers: np.ndarray) -> pa.Array:
        """Return some of the matrix's ``numbers`` as the values that they stand for."""
        return pa.array(numbers, from_pandas=True).cast(self.kind)

    def all_missing(self, places: list[int]) -> np.ndarray:
        """Return which rows have no value in any of the matrix's columns ``places``."""
        if self.matrix.dtype.kind != "f" or not np.isnan(self.matrix.data).any():
            return self.is_missing
        part = self.matrix[:, places].tocoo()
        n_missing = np.bincount(part.row[np.isnan(part.data)], minlength=part.shape[0])
        return np.asarray(self.is_missing | (n_missing == len(places)))

    def column(self, name: str) -> pa.Array:
        matrix, place = self._by_column, self.places[name]
        own = slice(*matrix.indptr[place : place + 2])
        numbers = np.zeros(len(self.is_missing), matrix.dtype)
        numbers[matrix.indices[own]] = matrix.data[own]
        if not self.is_missing.any():
            return self.typed(numbers)
        return pc.if_else(self.is_missing, None, self.typed(numbers))


def _zeros_and_ones(values: pa.Array) -> np.ndarray:
    """Return 0 for a zero, 1 for a one, -1 for null or NaN, and 2 for any other value."""
    if is_text(values):
        found = pc.index_in(values, pa.array([None, "0", "1"], values.type)).fill_null(3)
        return np.asarray(found.to_numpy() - 1, np.int8)
    is_one = np.asarray(pc.equal(values, pa.scalar(1).cast(values.type)).fill_null(False))
    is_zero = np.asarray(pc.equal(values, pa.scalar(0).cast(values.type)).fill_null(False))
    found = 2 - is_one.view(np.int8) - 2 * is_zero.view(np.int8)
    if values.null_count or pa.types.is_floating(values.type):
        found[np.asarray(pc.is_null(values, nan_is_null=True))] = -1
    return np.asarray(found)


def _may_be_packed(kind: pa.DataType) -> bool:
    types = pa.types
    tests = (types.is_integer, types.is_boolean, types.is_float32, types.is_float64)
    return any(test(kind) for test in (*tests, types.is_string, types.is_large_string))


def packed(columns: Mapping[str, pa.Array]) -> Iterator[SparseColumns]:
    """Yield those ``columns`` that hold only 0 and 1, where many of one type do.

    A batch of a wide file has too few rows to pay for a call for each column.
    """
    alike: dict[pa.DataType, dict[str, pa.Array]] = {}
    for name, column in columns.items():
        alike.setdefault(column.type, {})[name] = column
    for kind, group in alike.items():
        if len(group) < _LEAST_PACKED or not _may_be_packed(kind):
            continue
        values = _zeros_and_ones(pa.concat_arrays(list(group.values()))).reshape(len(group), -1)
        is_binary = values.max(axis=1, initial=0) < 2
        values[~is_binary] = 0
        cells = np.flatnonzero(values.view(np.uint8) > 0)
        data = np.where(values.ravel()[cells] > 0, np.float32(1), np.float32(np.nan))
        shape = values.shape[::-1]
        matrix = scipy.sparse.csr_array((data, np.divmod(cells, shape[0])[::-1]), shape)
        places = {name: k for k, name in enumerate(group) if is_binary[k]}
        yield SparseColumns(matrix, places, kind, np.zeros(shape[0], bool))
