"""Tables and matrices that are already in memory."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.formats.fragment import Kind, Metadata, check_unique, kind_of
from distcptd.errors import InputError

_BATCH_ROWS = 2**16


@dataclass(frozen=True)
class MemoryFragment:
    """A table that is in this process's memory, as one batch."""

    batch: Batch
    metadata: Metadata

    @classmethod
    def of(cls, batch: Batch, name: str, responses: Sequence[str] = ()) -> "MemoryFragment":
        kinds = dict.fromkeys(batch.matrix_columns, Kind.NUMBER)
        kinds |= {column: kind_of(values.type) for column, values in batch.columns.items()}
        sparse = scipy.sparse.issparse(batch.matrix)
        n_values = batch.n_rows * len(batch.columns)
        n_values += 0 if batch.matrix is None else batch.matrix.size
        metadata = Metadata(
            name, kinds, batch.n_rows, 8 * n_values,
            responses=tuple(responses), sparse=sparse, seekable=True, in_memory=True,
        )  # fmt: skip
        return cls(batch, metadata)

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        whole = self.batch
        chosen = {name: whole.columns[name] for name in columns if name in whole.columns}
        matrix = whole.matrix if len(chosen) < len(columns) else None
        whole = replace(whole, columns=chosen, matrix=matrix)
        for first in range(start, min(stop, whole.n_rows), _BATCH_ROWS):
            yield whole.slice(first, min(stop, first + _BATCH_ROWS))

    def excerpt(self, columns: Sequence[str], start: int, stop: int) -> "MemoryFragment":
        """Return a copy of some rows, to send to a worker. A slice would pickle its whole array."""
        batch = self.batch.slice(start, stop)
        rows = pa.array(np.arange(batch.n_rows))
        chosen = {name: batch.columns[name].take(rows) for name in columns if name in batch.columns}
        matrix = batch.matrix if len(chosen) < len(columns) else None
        return replace(self, batch=replace(batch, columns=chosen, matrix=matrix))


def is_pandas(value: Any) -> bool:
    """Whether ``value`` is a pandas data frame. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_table(value: Any) -> bool:
    """Whether ``value`` is a data frame or a table with named columns."""
    streams = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    return is_pandas(value) or streams


def column_names(value: Any) -> list[str]:
    """Return a table's names; none for an array, or for a data frame with numbered columns."""
    if not is_table(value):
        return []
    names = list(
        value.column_names if isinstance(value, pa.Table | pa.RecordBatch) else value.columns
    )
    return names if all(isinstance(name, str) for name in names) else []


def as_column(values: Any, name: str) -> pa.Array:
    """Convert a vector. One that mixes text and numbers becomes text."""
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        items = list(values)
    for item in items:
        if isinstance(item, dict | list | tuple | set | complex):
            raise InputError(
                f"Column {name!r} holds a {type(item).__name__}, not a number or text."
            )
    missing = [item is None or str(item) in ("nan", "<NA>", "NaT") for item in items]
    return pa.array([str(item) for item in items], pa.string(), mask=np.array(missing, bool))


def table_batch(table: Any, what: str) -> Batch:
    """Convert a pandas, Polars or Arrow table, copying as little as possible."""
    if not is_pandas(table):
        table = table if isinstance(table, pa.Table) else pa.table(table)
        check_unique(table.column_names, what)
        views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
        fields = [column.with_type(views.get(column.type, column.type)) for column in table.schema]
        return Batch.of(table.cast(pa.schema(fields)))
    names = [str(name) for name in table.columns]
    check_unique(names, what)
    if names and all(str(dtype).startswith("Sparse[") for dtype in table.dtypes):
        if all(dtype.fill_value == 0 for dtype in table.dtypes):
            return matrix_batch(table.sparse.to_coo(), names)
        table = table.sparse.to_dense()
    if names and all(isinstance(d, np.dtype) and d.kind == "f" for d in table.dtypes):
        return matrix_batch(table.to_numpy(), names)
    columns = {name: as_column(table.iloc[:, k], name) for k, name in enumerate(names)}
    return Batch(len(table), columns)


def matrix_batch(matrix: Any, names: Sequence[str]) -> Batch:
    """Convert a two-dimensional array or a SciPy sparse matrix."""
    if matrix.dtype.kind == "c":
        raise InputError("Complex data not supported.")
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    elif matrix.dtype.kind not in "fiub":
        columns = {name: as_column(matrix[:, k], name) for k, name in enumerate(names)}
        return Batch(len(matrix), columns)
    return Batch(matrix.shape[0], {}, matrix, {name: k for k, name in enumerate(names)})
