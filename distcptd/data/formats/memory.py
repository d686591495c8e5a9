"""Tables and matrices that are already in memory."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.formats.fragment import Kind, Metadata, check_unique, kind_of
from distcptd.data.values.columns import without_views
from distcptd.errors import InputError
from distcptd.settings.checks import label_text

_BATCH_ROWS = 2**16
_NOT_IN_ARROW = ("Int128", "UInt128", "Object")


@dataclass(frozen=True)
class MemoryFragment:
    """A table that is in this process's memory, as one batch."""

    batch: Batch
    metadata: Metadata

    @classmethod
    def of(cls, batch: Batch, name: str, responses: Sequence[str] = ()) -> "MemoryFragment":
        kinds = dict.fromkeys(batch.matrix_columns, Kind.NUMBER)
        kinds |= {column: kind_of(values.type) for column, values in batch.columns.items()}
        n_values = batch.n_rows * len(batch.columns)
        for held in batch.sparse:
            kinds |= dict.fromkeys(held.places, kind_of(held.kind))
            n_values += held.matrix.nnz
        sparse = scipy.sparse.issparse(batch.matrix)
        n_values += 0 if batch.matrix is None else batch.matrix.size
        metadata = Metadata(
            name, kinds, batch.n_rows, 8 * n_values,
            responses=tuple(responses), sparse=sparse, seekable=True, in_memory=True,
        )  # fmt: skip
        return cls(batch, metadata)

    def _with_only(self, columns: Sequence[str]) -> Batch:
        whole = self.batch
        return replace(
            whole,
            columns={name: whole.columns[name] for name in columns if name in whole.columns},
            matrix=whole.matrix if any(map(whole.is_in_matrix, columns)) else None,
            sparse=tuple(s for s in whole.sparse if not s.places.keys().isdisjoint(columns)),
        )

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        whole = self._with_only(columns)
        for first in range(start, min(stop, whole.n_rows), _BATCH_ROWS):
            yield whole.slice(first, min(stop, first + _BATCH_ROWS))

    def excerpt(self, columns: Sequence[str], start: int, stop: int) -> "MemoryFragment":
        """Return a copy of some rows, to send to a worker. A slice would pickle its whole array."""
        batch = self._with_only(columns).slice(start, stop)
        rows = pa.array(np.arange(batch.n_rows))
        copies = {name: column.take(rows) for name, column in batch.columns.items()}
        return replace(self, batch=replace(batch, columns=copies))


def is_pandas(value: Any) -> bool:
    """Whether ``value`` is a pandas data frame. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_table(value: Any) -> bool:
    """Whether ``value`` is a data frame or a table with named columns."""
    streams = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    return is_pandas(value) or streams


def is_dictionary(value: Any) -> bool:
    """Whether ``value`` maps names to values. One kind of sparse matrix is a mapping too."""
    return isinstance(value, Mapping) and not scipy.sparse.issparse(value)


def is_series(value: Any) -> bool:
    """Whether ``value`` is a vector with a type of its own, from pandas, Polars or Arrow."""
    library = type(value).__module__.partition(".")[0]
    return library in ("pandas", "polars", "pyarrow") and not is_table(value)


def column_labels(value: Any) -> list[Any]:
    """Return the labels of a table's columns, of whatever type. An array has none."""
    if not is_table(value):
        return []
    is_arrow = isinstance(value, pa.Table | pa.RecordBatch)
    return list(value.column_names if is_arrow else value.columns)


def label_texts(value: Any) -> list[str]:
    """Return the labels of a table's columns, or the one of a series that has one, as text."""
    name = getattr(value, "name", None) if is_series(value) else None
    return list(map(label_text, column_labels(value) if name is None else [name]))


def _is_null(item: Any) -> bool:
    return item is None or (not isinstance(item, str) and str(item) in ("nan", "<NA>", "NaT"))


def _from_polars(series: Any) -> Any:
    """Return a Polars series as something that Arrow takes without rounding it."""
    return series.to_list() if str(series.dtype) in _NOT_IN_ARROW else series.to_arrow()


def _converted(values: Any) -> pa.Array:
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    elif str(getattr(values, "dtype", "")).startswith("Sparse["):
        values = np.asarray(values)
    elif isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = pa.array(values, from_pandas=True)
    column = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return without_views(column)


def as_column(values: Any, name: str) -> pa.Array:
    """Convert a vector, and round nothing. One that mixes text and numbers becomes text."""
    try:
        return _converted(values)
    except UnicodeEncodeError as error:
        raise InputError(
            f"Column {name!r} holds {error.object!r:.60}, which is not valid Unicode."
        ) from None
    except (pa.ArrowException, OverflowError, TypeError):
        items = [None if _is_null(item) else item for item in values]
    if all(isinstance(item, list | tuple | set | frozenset | None) for item in items):
        texts = [item and [str(label) for label in item if not _is_null(label)] for item in items]
        return pa.array([None if item is None else list(item) for item in texts])
    for item in items:
        if isinstance(item, dict | list | tuple | set | complex | np.ndarray):
            raise InputError(
                f"Column {name!r} holds a {type(item).__name__}, not a number or text."
            )
    known = [item for item in items if item is not None]
    if all(isinstance(item, Integral | float | Decimal) for item in known):
        with suppress(pa.ArrowException, ArithmeticError, TypeError):
            return pa.array([None if item is None else Decimal(str(item)) for item in items])
    return pa.array([None if item is None else str(item) for item in items], pa.string())


def table_batch(table: Any, what: str) -> Batch:
    """Convert a pandas, Polars or Arrow table, copying as little as possible."""
    if type(table).__module__.startswith("polars"):
        return Batch(len(table), {c.name: as_column(c, c.name) for c in table.get_columns()})
    if not is_pandas(table):
        table = table if isinstance(table, pa.Table) else pa.table(table)
        check_unique(table.column_names, what)
        pairs = zip(table.column_names, table.columns, strict=True)
        return Batch(table.num_rows, {name: without_views(column) for name, column in pairs})
    names = label_texts(table)
    check_unique(names, what)
    # One matrix has one type, to which columns of another would have to be converted.
    dtype, *others = set(table.dtypes) or [object()]
    if not others and isinstance(dtype, np.dtype) and dtype.kind == "f":
        return matrix_batch(table.to_numpy(), names)
    is_sparse = (
        str(d).startswith("Sparse[") and getattr(d, "fill_value", None) == 0
        for d in (dtype, *others)
    )
    if all(is_sparse):
        return matrix_batch(table.sparse.to_coo(), names)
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
