"""What every format offers: a fragment of the table, such as one file, that is read in batches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.values.clocks import Clock
from distcptd.data.values.columns import INTERVAL, PERIOD, extension
from distcptd.data.values.lists import holds_labels
from distcptd.errors import InputError


class Kind(StrEnum):
    """What a fragment knows of a column's type before it is read."""

    NUMBER = "number"
    DATE = "date"
    LABEL = "label"
    TEXT = "text"  # from a file without types: it may turn out to be any of the above
    EMPTY = "empty"
    LIST = "list"  # of labels
    NESTED = "nested"


def kind_of(arrow_type: pa.DataType) -> Kind:
    """Return the kind of column that an Arrow type stands for."""
    types = pa.types
    if name := extension(arrow_type):
        of_pandas = {PERIOD: Kind.DATE, INTERVAL: Kind.LABEL}
        return of_pandas.get(name) or kind_of(arrow_type.storage_type)
    if types.is_run_end_encoded(arrow_type):
        return kind_of(arrow_type.value_type)
    if types.is_dictionary(arrow_type) and types.is_nested(arrow_type.value_type):
        return Kind.NESTED
    if holds_labels(arrow_type):
        return Kind.LIST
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
    return Kind.DATE if types.is_temporal(arrow_type) else Kind.LABEL


def check_unique(names: Sequence[str], where: str) -> None:
    """Refuse two columns of one name. ``where`` names the table in the message."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{where} has two columns named {name!r}. Rename one of them.")
        seen.add(name)


def kinds_of(schema: pa.Schema, where: str) -> dict[str, Kind]:
    """Return each column's kind. ``where`` names the table in a message."""
    check_unique(schema.names, where)
    return {column.name: kind_of(column.type) for column in schema}


def index_columns(schema: pa.Schema) -> frozenset[str]:
    """Return the columns in which pandas stored a data frame's index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", ())
    return frozenset(name for name in stored if isinstance(name, str))


@dataclass(frozen=True)
class Metadata:
    """What is known of a fragment without reading its rows.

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
    schema
        The columns' types, unless all are text.
    decimal
        The decimal sign that its text seems to have.
    value_labels
        For each column of codes that has any, the label of each code.
    clocks
        What the numbers count, in each column that is shown as dates or times.
    if_not_found
        Advice for a column that it lacks, where its names were guessed.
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
    schema: pa.Schema | None = None
    decimal: str = "."
    value_labels: Mapping[str, Mapping[float | str, str]] = field(default_factory=dict)
    clocks: Mapping[str, Clock] = field(default_factory=dict)
    if_not_found: str = ""


class Fragment(Protocol):
    """One part of a table: a file, or a table in memory."""

    @property
    def metadata(self) -> Metadata: ...

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        """Yield at least ``columns`` of rows ``start`` to ``stop``, or to the fragment's end."""


def between(batches: Iterator[Batch], first: int, start: int, stop: int) -> Iterator[Batch]:
    """Yield rows ``start`` to ``stop`` of ``batches``, which begin at row ``first``."""
    for batch in batches:
        if batch.n_rows and first + batch.n_rows > start:
            yield batch.slice(max(start - first, 0), stop - first)
        first += batch.n_rows
        if first >= stop:
            return
