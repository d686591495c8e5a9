"""Iceberg tables. pyiceberg parses the metadata and the manifests, which come through fsspec."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg.io import FileIO
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from distcptd.data.formats.lake.data_file import (
    Column,
    DataFile,
    DeletedKeys,
    Snapshot,
    moment_of,
    names_in,
)
from distcptd.errors import InputError, listing


class _TableFiles(FileIO):
    """Reads a table's files. Its metadata has absolute paths, from ``location`` if it has moved."""

    def __init__(self, filesystem: Any, root: str, location: str) -> None:
        super().__init__()
        self._filesystem = filesystem
        self._root = root
        self._prefix = re.sub(r"^\w+:/+|^/+", "", location).rstrip("/") + "/"

    def path_of(self, location: str) -> str:
        path = re.sub(r"^\w+:/+|^/+", "", location)
        if path.startswith(self._prefix):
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


def _parsed(filesystem: Any, path: str) -> Any:
    raw = filesystem.cat_file(path)
    raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
    return TableMetadataUtil.parse_raw(raw.decode())


def _current_metadata(filesystem: Any, root: str, name: str) -> str:
    """Return the metadata file that is current, as far as the folder can tell without a catalog."""
    by_version: dict[int, list[str]] = {}
    paths = filesystem.ls(f"{root}/metadata", detail=False)
    for path in paths:
        if found := re.search(r"/v?(\d+)(-[^/]*|\.gz)?\.metadata\.json(\.gz)?$", path):
            by_version.setdefault(int(found[1]), []).append(path)
    if (pointer := f"{root}/metadata/version-hint.text") in paths:
        hint = filesystem.cat_file(pointer).decode().strip().removesuffix(".metadata.json")
        if (hinted := f"{root}/metadata/{hint}.metadata.json") in paths:
            return hinted
    latest = by_version[max(by_version)] if by_version else []
    # A table that was dropped and made again counts its versions anew.
    tied = [path for alike in by_version.values() if len(alike) > 1 for path in alike]
    if len(latest) != 1 or len({_parsed(filesystem, path).table_uuid for path in tied}) > 1:
        raise InputError(
            f"Only its catalog knows which metadata of the Iceberg table {name} is current. "
            "Name that .metadata.json file as the source."
        )
    return latest[0]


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
    positions: dict[str, list[np.ndarray]] = field(default_factory=dict)
    keys: list[tuple[Any, DeletedKeys]] = field(default_factory=list)

    @cached_property
    def _mapped_names(self) -> dict[int, list[str]]:
        return {mapped.field_id: mapped.names for mapped in self.table.name_mapping() or ()}

    def _column(self, item: Any) -> Column:
        kind = schema_to_pyarrow(item.field_type, include_field_ids=False)
        names = self._mapped_names.get(item.field_id, [item.name])
        return Column(kind, item.field_id, tuple(names))

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return {item.name: self._column(item) for item in self.schema.fields}

    def add_deletes(self, entry: Any) -> None:
        file = entry.data_file
        raw = self.files.content(file.file_path)
        if file.content == DataFileContent.EQUALITY_DELETES:
            rows = pq.read_table(pa.BufferReader(raw))
            # The table may since have dropped a column, or not yet have had it.
            known = {f.field_id: f for s in (*self.table.schemas, self.schema) for f in s.fields}
            columns = tuple(self._column(known[number]) for number in file.equality_ids)
            pairs = zip(names_in(rows.schema, columns), columns, strict=True)
            values = tuple(rows[name].combine_chunks().cast(c.type) for name, c in pairs)
            self.keys.append((entry, DeletedKeys(columns, values)))
            return
        for location, rows in _deleted_positions(raw, file.file_format):
            self.positions.setdefault(self.files.path_of(location), []).append(np.asarray(rows))

    def _applies(self, deletes: Any, entry: Any) -> bool:
        a, b = deletes.data_file, entry.data_file
        is_global = self.table.specs()[a.spec_id].is_unpartitioned()
        is_near = is_global or (a.spec_id, a.partition) == (b.spec_id, b.partition)
        return bool(is_near and (entry.sequence_number or 0) < deletes.sequence_number)

    def data_file(self, entry: Any) -> DataFile:
        file = entry.data_file
        constants = {item.name: item.initial_default for item in self.schema.fields}
        for place, part in enumerate(self.table.specs()[file.spec_id].fields):
            if isinstance(part.transform, IdentityTransform):
                constants[self.schema.find_column_name(part.source_id)] = file.partition[place]
        path = self.files.path_of(file.file_path)
        deleted = np.unique(np.concatenate([np.empty(0, np.int64), *self.positions.get(path, ())]))
        keys = tuple(keys for deletes, keys in self.keys if self._applies(deletes, entry))
        return DataFile(path, self._columns, constants, deleted, keys)


def _deleted_positions(raw: bytes, kind: FileFormat) -> Iterator[tuple[str, Any]]:
    """Yield each data file that a file of position deletes names, with its deleted rows."""
    if kind == FileFormat.PUFFIN:
        for vector in deletion_vectors_from_puffin_file(PuffinFile(raw)):
            yield vector.referenced_data_file, vector.to_vector()
        return
    rows = pq.read_table(pa.BufferReader(raw), columns=["file_path", "pos"])
    for location in pc.unique(rows["file_path"]).to_pylist():
        yield location, rows.filter(pc.field("file_path") == location)["pos"]


def read_snapshot(
    filesystem: Any, root: str, name: str, snapshot: str | None, metadata_file: str | None = None
) -> Snapshot:
    """Return the current snapshot of the table at ``root``, or that of an ID, a tag or a time."""
    table = _parsed(filesystem, metadata_file or _current_metadata(filesystem, root, name))
    chosen = (
        table.current_snapshot() if snapshot is None else _chosen_snapshot(table, snapshot, name)
    )
    if chosen is None:
        raise InputError(f"The Iceberg table {name} has no rows.")
    schemas = {schema.schema_id: schema for schema in table.schemas if snapshot is not None}
    files = _TableFiles(filesystem, root, table.location)
    reader = _Reader(table, schemas.get(chosen.schema_id, table.schema()), files)
    entries = []
    for manifest in chosen.manifests(files):
        for entry in manifest.fetch_manifest_entry(files, discard_deleted=True):
            file = entry.data_file
            if file.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
                raise InputError(
                    f"The Iceberg table {name} has {file.file_format.name} files, but only those "
                    "in Parquet can be read."
                )
            if file.content == DataFileContent.DATA:
                entries.append(entry)
            else:
                reader.add_deletes(entry)
    times = {other.snapshot_id: other.timestamp_ms for other in table.snapshots}
    entries.sort(key=lambda entry: (entry.sequence_number or 0, times.get(entry.snapshot_id, 0)))
    described = f"snapshot {chosen.snapshot_id} of the Iceberg table {name}"
    return Snapshot(list(map(reader.data_file, entries)), described)
