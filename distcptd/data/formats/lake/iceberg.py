"""Iceberg tables. pyiceberg parses the metadata and the manifests, which come through fsspec."""

import datetime
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.io import FileIO
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform, VoidTransform
from pyiceberg.types import UUIDType

from distcptd.data.formats.lake.data_file import (
    Column,
    DataFile,
    DeletedKeys,
    Snapshot,
    moment_of,
    names_in,
)
from distcptd.data.formats.lake.iceberg_metadata import current, parsed, without_protocol
from distcptd.data.values.columns import stored
from distcptd.errors import DataWarning, InputError, listing, warn


class _TableFiles(FileIO):
    """Reads a table's files. Its metadata has absolute paths, from ``location`` if it has moved."""

    def __init__(self, filesystem: Any, root: str | None, location: str) -> None:
        super().__init__()
        self._filesystem = filesystem
        self._root = root
        self._prefix = f"{without_protocol(location)}/"

    def path_of(self, location: str) -> str:
        path = without_protocol(location)
        if self._root is not None and path.startswith(self._prefix):
            return f"{self._root}/{path.removeprefix(self._prefix)}"
        return str(self._filesystem._strip_protocol(location))

    def content(self, location: str) -> bytes:
        return bytes(self._filesystem.cat_file(self.path_of(location)))

    def new_input(self, location: str) -> Any:
        return FsspecInputFile(self.path_of(location), self._filesystem)

    def new_output(self, location: str) -> Any:
        raise PermissionError("the table is only read")

    def delete(self, location: Any) -> None:
        raise PermissionError("the table is only read")


def _chosen_snapshot(table: Any, snapshot: str, name: str) -> Any:
    number = table.refs[snapshot].snapshot_id if snapshot in table.refs else None
    if number is None and (moment := moment_of(snapshot)):
        earlier = [e for e in table.snapshot_log if e.timestamp_ms <= 1000 * moment.timestamp()]
        number = earlier[-1].snapshot_id if earlier else None
    elif number is None and snapshot.isdecimal():
        number = int(snapshot)
    if found := number is not None and table.snapshot_by_id(number):
        return found
    known = [*table.refs, *(other.snapshot_id for other in reversed(table.snapshots))]
    raise InputError(
        f"The Iceberg table {name} has no snapshot {snapshot!r}. Give a time such as "
        f"2026-01-31T12:00, or one of: {listing(known)}."
    )


@dataclass
class _Reader:
    """Turns the entries of a snapshot's manifests into data files."""

    table: Any
    schema: Any
    files: _TableFiles
    name: str
    positions: dict[str, list[np.ndarray]] = field(default_factory=dict)
    keys: list[tuple[Any, DeletedKeys]] = field(default_factory=list)
    read_paths: set[str] = field(default_factory=set)
    joined_keys: dict[tuple[int, ...], tuple[DeletedKeys, ...]] = field(default_factory=dict)

    @cached_property
    def _mapped_names(self) -> dict[int, list[str]]:
        return {mapped.field_id: mapped.names for mapped in self.table.name_mapping() or ()}

    def _column(self, item: Any) -> Column:
        kind = schema_to_pyarrow(item.field_type, include_field_ids=False)
        names = self._mapped_names.get(item.field_id, [] if self._mapped_names else [item.name])
        return Column(kind, item.field_id, tuple(names))

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return {item.name: self._column(item) for item in self.schema.fields}

    def add_deletes(self, entry: Any) -> None:
        file = entry.data_file
        if file.content == DataFileContent.EQUALITY_DELETES:
            rows = pq.read_table(pa.BufferReader(self.files.content(file.file_path)))
            # The table may since have dropped a column, or not yet have had it.
            known = {f.field_id: f for s in (*self.table.schemas, self.schema) for f in s.fields}
            if not all(k in known and known[k].field_type.is_primitive for k in file.equality_ids):
                raise InputError(
                    f"The Iceberg table {self.name} deletes rows by a nested key, which cannot be "
                    "read. Compact it first."
                )
            columns = tuple(self._column(known[number]) for number in file.equality_ids)
            pairs = zip(names_in(rows.schema, columns), columns, strict=True)
            values = tuple(
                stored(rows[name].combine_chunks()).cast(getattr(c.type, "storage_type", c.type))
                for name, c in pairs
            )
            self.keys.append((entry, DeletedKeys(columns, values)))
        elif file.file_path not in self.read_paths:  # each vector of a Puffin file has an entry
            self.read_paths.add(file.file_path)
            raw = self.files.content(file.file_path)
            for location, rows in _deleted_positions(raw, file.file_format):
                self.positions.setdefault(self.files.path_of(location), []).append(np.asarray(rows))

    def _applies(self, deletes: Any, entry: Any) -> bool:
        a, b = deletes.data_file, entry.data_file
        parts = self.table.specs()[a.spec_id].fields
        is_global = all(isinstance(part.transform, VoidTransform) for part in parts)
        is_near = is_global or (a.spec_id, a.partition) == (b.spec_id, b.partition)
        return bool(is_near and (entry.sequence_number or 0) < deletes.sequence_number)

    def data_file(self, entry: Any) -> DataFile:
        file = entry.data_file
        constants = {item.name: item.initial_default for item in self.schema.fields}
        for place, part in enumerate(self.table.specs()[file.spec_id].fields):
            if isinstance(part.transform, IdentityTransform):
                constants[self.schema.find_column_name(part.source_id)] = file.partition[place]
        for item in self.schema.fields:
            if isinstance(item.field_type, UUIDType):
                constants[item.name] = _uuid_bytes(constants[item.name])
        path = self.files.path_of(file.file_path)
        deleted = np.unique(np.concatenate([np.empty(0, np.int64), *self.positions.get(path, ())]))
        own = tuple(k for k, (deletes, _) in enumerate(self.keys) if self._applies(deletes, entry))
        if own not in self.joined_keys:
            self.joined_keys[own] = DeletedKeys.joined(self.keys[k][1] for k in own)
        return DataFile(path, self._columns, constants, deleted, self.joined_keys[own])


def _uuid_bytes(value: Any) -> bytes | None:
    return value if value is None or isinstance(value, bytes) else uuid.UUID(str(value)).bytes


def _deleted_positions(raw: bytes, kind: FileFormat) -> Iterator[tuple[str, Any]]:
    """Yield each data file that a file of position deletes names, with its deleted rows."""
    if kind == FileFormat.PUFFIN:
        for vector in deletion_vectors_from_puffin_file(PuffinFile(raw)):
            yield vector.referenced_data_file, vector.to_vector()
        return
    rows = pq.read_table(pa.BufferReader(raw), columns=["file_path", "pos"])
    by_file = rows.group_by("file_path").aggregate([("pos", "list")])
    for location, positions in zip(by_file["file_path"], by_file["pos_list"], strict=True):
        yield location.as_py(), positions.values


def _files_of(table: Any, snapshot: Any, filesystem: Any, root: str) -> _TableFiles:
    """A table has moved to ``root`` if its manifests are there. Metadata may be kept anywhere."""
    moved = _TableFiles(filesystem, root, table.location)
    is_inside = without_protocol(snapshot.manifest_list).startswith(
        without_protocol(table.location)
    )
    if is_inside and filesystem.exists(moved.path_of(snapshot.manifest_list)):
        return moved
    return _TableFiles(filesystem, None, table.location)


def _modified(info: Any) -> float:
    """Return the time of a listed file, under whichever name its file system has it, or 0."""
    time = next(filter(None, map(info.get, ("mtime", "LastModified", "last_modified"))), 0)
    return float(time.timestamp() if isinstance(time, datetime.datetime) else time)


def _warn_of_later_files(table: Any, files: _TableFiles, unread: dict[str, Any], name: str) -> None:
    """Point out data that no snapshot has, and that is newer than all: a catalog may know more."""
    later = {
        path for path, info in unread.items() if 1000 * _modified(info) > table.last_updated_ms
    }
    for manifest in {m for each in table.snapshots if later for m in each.manifests(files)}:
        entries = manifest.fetch_manifest_entry(files, discard_deleted=False)
        later -= {files.path_of(entry.data_file.file_path) for entry in entries}
    if later:
        warn(
            f"The Iceberg table {name} has files that are newer than the metadata in its folder, "
            "and were not read. If they are of no failed or running job, its metadata has moved: "
            "name the .metadata.json file that its catalog has.",
            DataWarning,
        )


def read_snapshot(
    filesystem: Any, root: str, name: str, snapshot: str | None, metadata_file: str | None = None
) -> Snapshot:
    """Return the current snapshot of the table at ``root``, or that of an ID, a tag or a time."""
    present = {} if metadata_file else filesystem.find(root, detail=True)
    if metadata_file:
        table = parsed(filesystem, metadata_file, name)
    else:
        table = current(filesystem, root, list(present), name)
    chosen = (
        table.current_snapshot() if snapshot is None else _chosen_snapshot(table, snapshot, name)
    )
    if chosen is None:
        raise InputError(f"The Iceberg table {name} has no rows.")
    # A branch follows the table's schema. Only a tag, an ID or a time goes back to an earlier one.
    is_branch = snapshot in table.refs and table.refs[snapshot].snapshot_ref_type == "branch"
    schemas = {} if snapshot is None or is_branch else {s.schema_id: s for s in table.schemas}
    files = _files_of(table, chosen, filesystem, root)
    reader = _Reader(table, schemas.get(chosen.schema_id, table.schema()), files, name)
    entries = []
    unread = {path: info for path, info in present.items() if path.endswith(".parquet")}
    for manifest in chosen.manifests(files):
        for entry in manifest.fetch_manifest_entry(files, discard_deleted=True):
            file = entry.data_file
            unread.pop(files.path_of(file.file_path), None)
            if file.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
                raise InputError(
                    f"The Iceberg table {name} has {file.file_format.name} files, but only those "
                    "in Parquet can be read."
                )
            if file.content == DataFileContent.DATA:
                entries.append(entry)
            else:
                reader.add_deletes(entry)
    if snapshot is None or is_branch:
        _warn_of_later_files(table, files, unread, name)
    times = {other.snapshot_id: other.timestamp_ms for other in table.snapshots}
    entries.sort(key=lambda entry: (entry.sequence_number or 0, times.get(entry.snapshot_id, 0)))
    described = f"snapshot {chosen.snapshot_id} of the Iceberg table {name}"
    return Snapshot(list(map(reader.data_file, entries)), described)
