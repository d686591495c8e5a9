"""What every format offers: a piece of the table, read in batches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.errors import InputError


class Kind(StrEnum):
    """What a piece knows of a column before reading it."""

    NUMBER = "number"
    DATE = "date"
    LABEL = "label"
    TEXT = "text"  # from a file without types: it may turn out to be any of the above
    EMPTY = "empty"
    NESTED = "nested"


def kind_of(arrow_type: pa.DataType) -> Kind:
    types = pa.types
    if types.is_null(arrow_type):
        return Kind.EMPTY
    if (
        types.is_integer(arrow_type)
        or types.is_floating(arrow_type)
        or types.is_decimal(arrow_type)
    ):
        return Kind.NUMBER
    if types.is_interval(arrow_type) or types.is_nested(arrow_type):
        return Kind.NESTED
    if isinstance(arrow_type, pa.BaseExtensionType):
        return kind_of(arrow_type.storage_type)
    return Kind.DATE if types.is_temporal(arrow_type) else Kind.LABEL


def check_unique(names: Sequence[str], where: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{where} has two columns named {name!r}. Rename one of them.")
        seen.add(name)


def kinds_of(schema: pa.Schema, where: str) -> dict[str, Kind]:
    check_unique(schema.names, where)
    return {column.name: kind_of(column.type) for column in schema}


def index_columns(schema: pa.Schema) -> frozenset[str]:
    """Return the columns in which pandas stored a data frame's index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", ())
    return frozenset(name for name in stored if isinstance(name, str))


@dataclass(frozen=True)
class Batch:
    """Consecutive rows.

    Attributes
    ----------
    matrix, slots
        Numeric columns that came as a dense or CSR matrix, and where each name is in it.
    source, first_row
        Where the rows came from, for messages.
    """

    n_rows: int
    columns: Mapping[str, Any]
    matrix: Any = None
    slots: Mapping[str, int] = field(default_factory=dict)
    source: str = ""
    first_row: int = 0

    @classmethod
    def of(cls, table: pa.Table | pa.RecordBatch) -> "Batch":
        return cls(table.num_rows, dict(zip(table.column_names, table.columns, strict=True)))

    def column(self, name: str) -> pa.Array:
        if name in self.columns:
            column = self.columns[name]
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        values = self.matrix[:, [self.slots[name]]]
        values = values.toarray() if scipy.sparse.issparse(values) else values
        return pa.array(np.ravel(values), from_pandas=True)

    def slice(self, start: int, stop: int) -> "Batch":
        stop = min(stop, self.n_rows)
        if (start, stop) == (0, self.n_rows):
            return self
        return replace(
            self,
            n_rows=stop - start,
            columns={name: values[start:stop] for name, values in self.columns.items()},
            matrix=None if self.matrix is None else self.matrix[start:stop],
            first_row=self.first_row + start,
        )

    def place(self, row: int) -> str:
        """Say where one of these rows is, counting from 1."""
        return f"row {self.first_row + row + 1:,} of {self.source}"


@dataclass(frozen=True)
class Facts:
    """What is known of a piece without reading its rows.

    Attributes
    ----------
    n_rows
        None if only reading can tell.
    row_labels
        Columns that hold row names or an index, and are no predictors unless asked for.
    responses
        The columns that the file itself calls labels.
    seekable
        Whether some rows, or some columns, cost less to read than all of them.
    """

    name: str
    kinds: Mapping[str, Kind]
    n_rows: int | None
    n_bytes: int
    row_labels: frozenset[str] = frozenset()
    responses: tuple[str, ...] = ()
    sparse: bool = False
    seekable: bool = False
    in_memory: bool = False


class Piece(Protocol):
    """A file, or a table in memory."""

    @property
    def facts(self) -> Facts: ...

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        """Yield at least ``columns`` of rows ``start`` to ``stop``, or to the piece's end."""


def between(batches: Iterator[Batch], first: int, start: int, stop: int) -> Iterator[Batch]:
    """Yield rows ``start`` to ``stop`` of ``batches``, which begin at row ``first``."""
    for batch in batches:
        if batch.n_rows and first + batch.n_rows > start:
            yield batch.slice(max(start - first, 0), stop - first)
        first += batch.n_rows
        if first >= stop:
            return
