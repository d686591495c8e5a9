"""One Parquet file of a snapshot, with the table's names and without its deleted rows."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.batch import Batch
from distcptd.data.formats.columnar import ParquetFragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Metadata, between, kinds_of
from distcptd.data.values.columns import stored as as_stored

FIELD_ID = b"PARQUET:field_id"


def moment_of(snapshot: str) -> datetime.datetime | None:
    """Return the time that a snapshot was asked for by, if it was. Without a zone it is in UTC."""
    try:
        moment = datetime.datetime.fromisoformat(snapshot)
    except ValueError:
        return None
    return None if snapshot.isdecimal() else moment.replace(tzinfo=moment.tzinfo or datetime.UTC)


@dataclass(frozen=True)
class Column:
    """A column of the table. A file has it under its ``field_id``, or else one of its ``names``."""

    type: pa.DataType
    field_id: int | None
    names: tuple[str, ...]


def names_in(stored: pa.Schema, columns: Iterable[Column]) -> list[str | None]:
    """Return the name of each column in a file with the schema ``stored``, or None."""
    ids = {int(f.metadata[FIELD_ID]): f.name for f in stored if FIELD_ID in (f.metadata or {})}
    spellings = {name.lower(): name for name in stored.names} | {n: n for n in stored.names}

    def name_of(column: Column) -> str | None:
        if ids and column.field_id is not None:
            return ids.get(column.field_id)
        found = (spellings.get(name) or spellings.get(name.lower()) for name in column.names)
        return next(filter(None, found), None)

    return list(map(name_of, columns))


@dataclass(frozen=True)
class DeletedKeys:
    """Rows are deleted whose ``columns`` equal a row of ``values``. Null equals null."""

    columns: tuple[Column, ...]
    values: tuple[pa.Array, ...]

    def among(self, keys: Sequence[pa.Array]) -> np.ndarray:
        """Return which of the rows with these keys are deleted."""
        n_deleted = len(self.values[0])
        rows = np.zeros(n_deleted + len(keys[0]), np.int64)
        for values, column in zip(self.values, keys, strict=True):
            both = pa.concat_arrays([values, as_stored(column).cast(values.type)])
            encoded = pc.dictionary_encode(both, "encode")
            joined = rows * len(encoded.dictionary) + encoded.indices.to_numpy()
            rows = pc.dictionary_encode(joined).indices.to_numpy().astype(np.int64)
        return np.isin(rows[n_deleted:], rows[:n_deleted])

    @classmethod
    def joined(cls, parts: Iterable["DeletedKeys"]) -> tuple["DeletedKeys", ...]:
        """Return one for each set of columns, since each takes a pass over the rows."""
        alike: dict[tuple[Column, ...], list[tuple[pa.Array, ...]]] = {}
        for part in parts:
            alike.setdefault(part.columns, []).append(part.values)
        return tuple(
            cls(columns, tuple(map(pa.concat_arrays, zip(*each, strict=True))))
            for columns, each in alike.items()
        )


@dataclass(frozen=True)
class DataFile:
    """What a table's log says of one file.

    Attributes
    ----------
    address
        Its path on the table's file system.
    constants
        The value of each column that the file may lack, such as a partition's. Others are null.
    deleted, deleted_keys
        The positions of its deleted rows, ascending, and the keys of others.
    """

    address: str
    columns: Mapping[str, Column]
    constants: Mapping[str, Any]
    deleted: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    deleted_keys: tuple[DeletedKeys, ...] = ()


@dataclass(frozen=True)
class Snapshot:
    """A table at one moment: its files in the order of writing, and words for which it is."""

    files: list[DataFile]
    name: str


@dataclass(frozen=True)
class LakeFragment:
    """The live rows of a :class:`DataFile`. ``stored_names`` has the columns that it holds."""

    parquet: ParquetFragment
    entry: DataFile
    stored_names: Mapping[str, str]
    metadata: Metadata

    @classmethod
    def of(cls, file: File, entry: DataFile) -> "LakeFragment":
        parquet = ParquetFragment.of(file)
        stored: Any = parquet.metadata.schema
        pairs = zip(entry.columns, names_in(stored, entry.columns.values()), strict=True)
        found = {name: stored_name for name, stored_name in pairs if stored_name}
        types = {name: column.type for name, column in entry.columns.items()}
        schema = pa.schema(types | {name: stored.field(s).type for name, s in found.items()})
        # Only reading can tell which rows have the deleted keys.
        is_known = not entry.deleted_keys
        metadata = replace(
            parquet.metadata,
            kinds=kinds_of(schema, file.name),
            schema=schema,
            n_rows=(parquet.metadata.n_rows or 0) - len(entry.deleted) if is_known else None,
            seekable=is_known and parquet.metadata.seekable,
            row_labels=frozenset(),
        )
        return cls(parquet, entry, found, metadata)

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        deleted = self.entry.deleted
        first = 0 if self.entry.deleted_keys else start
        # So many live rows come before each deleted one.
        position = first + int(np.searchsorted(deleted - np.arange(len(deleted)), first, "right"))
        return between(self._live_rows(columns, position), first, start, stop)

    def _live_rows(self, columns: Sequence[str], position: int) -> Iterator[Batch]:
        entry = self.entry
        stored = self.parquet.metadata
        keys = [names_in(stored.schema, deleted.columns) for deleted in entry.deleted_keys]
        wanted = [*map(self.stored_names.get, columns), *(name for key in keys for name in key)]
        names = list(dict.fromkeys(filter(None, wanted)))
        for batch in self.parquet.batches(names, position, stored.n_rows or 0):
            live = np.ones(batch.n_rows, bool)
            low, high = np.searchsorted(entry.deleted, [position, position + batch.n_rows])
            live[entry.deleted[low:high] - position] = False
            position += batch.n_rows
            for deleted, key in zip(entry.deleted_keys, keys, strict=True):
                live &= ~deleted.among(list(map(partial(self._key, batch), deleted.columns, key)))
            read = {name: self._column(batch, name) for name in columns}
            kept = read if live.all() else {name: c.filter(live) for name, c in read.items()}
            yield Batch(int(live.sum()), kept)

    def _column(self, batch: Batch, name: str) -> pa.Array:
        if name in self.stored_names:
            return batch.column(self.stored_names[name])
        value, kind = self.entry.constants.get(name), self.entry.columns[name].type
        if not isinstance(kind, pa.BaseExtensionType):
            return pa.repeat(pa.scalar(value, kind), batch.n_rows)
        repeated = pa.repeat(pa.scalar(value, kind.storage_type), batch.n_rows)
        return pa.ExtensionArray.from_storage(kind, repeated)

    def _key(self, batch: Batch, column: Column, stored: str | None) -> pa.Array:
        """Return a column by which rows are deleted, and which the table may since have dropped."""
        if stored:
            return batch.column(stored)
        name = next((name for name, c in self.entry.columns.items() if c == column), None)
        return pa.nulls(batch.n_rows, column.type) if name is None else self._column(batch, name)
