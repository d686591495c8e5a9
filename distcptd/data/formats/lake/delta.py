"""Delta Lake tables, through deltalake.

That library has storage clients, options and a spelling of paths of its own. So it is given a
temporary copy of the log, and all else is read through fsspec, as any other file is.
"""

import base64
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data.formats.lake.data_file import Column, DataFile, Snapshot, moment_of
from distcptd.errors import InputError, listing, optional_import

LOG = "_delta_log"
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantShredding"),
}
# Deletion vectors are named in Z85, which is Python's base 85 with another alphabet.
_LETTERS = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
_FROM_Z85 = str.maketrans(
    _LETTERS + ".-:+=^!/*?&<>()[]{}@%$#", _LETTERS.swapcase() + "!#$%&()*+-;<=>?@^_`{|}~"
)


def _copy(filesystem: Any, root: str, names: Iterable[str], folder: str) -> None:
    """Copy files of the table, by their relative paths, into a local ``folder``."""
    inside = [name for name in names if ".." not in name.split("/")]
    for name in inside:
        os.makedirs(os.path.dirname(f"{folder}/{name}"), exist_ok=True)
        if storage.is_local(filesystem):  # get would take a folder's brackets for a pattern
            shutil.copyfile(f"{root}/{name}", f"{folder}/{name}")
    if inside and not storage.is_local(filesystem):
        filesystem.get([f"{root}/{n}" for n in inside], [f"{folder}/{n}" for n in inside])


def _log_files(filesystem: Any, root: str, all_versions: bool) -> list[str]:
    """Return the log's files: all, or those from its last checkpoint on."""
    first = 0
    names = [path[len(root) + 1 :] for path in filesystem.find(f"{root}/{LOG}")]
    if not all_versions and (pointer := f"{LOG}/_last_checkpoint") in names:
        with suppress(ValueError, TypeError, KeyError):  # it is only a hint
            hint = json.loads(filesystem.cat_file(f"{root}/{pointer}"))["version"]
            if any(name.startswith(f"{LOG}/{hint:020d}.checkpoint") for name in names):
                first = hint
    versions = {name: re.match(rf"{LOG}/(\d{{20}})\.", name) for name in names}
    return [
        name
        for name, version in versions.items()
        if name.endswith((".json", ".parquet")) and (not version or int(version[1]) >= first)
    ]


def _vector_files(actions: list[dict[str, Any]], table: str, is_local: bool) -> Iterator[str]:
    for vector in filter(None, (action.get("deletion_vector") for action in actions)):
        kind, name = list(vector.values())[:2]
        if kind == "u":
            number = uuid.UUID(bytes=base64.b85decode(name[-20:].translate(_FROM_Z85)))
            yield f"{name[:-20]}/deletion_vector_{number}.bin".lstrip("/")
        elif kind == "p" and not (is_local and name.startswith("file:///")):
            raise InputError(
                f"The Delta table {table} has deletion vectors at absolute paths, as a shallow "
                "clone does, and those cannot be read. Make a deep clone, or read the original."
            )


def _version_at(filesystem: Any, root: str, folder: str, limit: float, name: str) -> int | None:
    """Return the last version that was committed by ``limit``, in milliseconds.

    A commit's own time is optional, but survives a copy of the table, as that of its file does not.
    """
    times = {}
    for file in filter(re.compile(r"\d{20}\.json").fullmatch, os.listdir(f"{folder}/{LOG}")):
        with open(f"{folder}/{LOG}/{file}", "rb") as lines:
            infos = (
                json.loads(line).get("commitInfo") for line in lines if b'"commitInfo"' in line
            )
            info: dict[str, Any] = next(filter(None, infos), {})
        own = info.get("inCommitTimestamp") or info.get("timestamp")
        times[int(file[:20])] = (
            own or 1000 * filesystem.modified(f"{root}/{LOG}/{file}").timestamp()
        )
    version = max((v for v, written in times.items() if written <= limit), default=None)
    later = [times[v] for v in sorted(times) if version is not None and v > version]
    if later and later[0] > min(later):
        raise InputError(
            f"The commits of the Delta table {name} do not tell which version it had at that time. "
            "Give the version's number."
        )
    return version


def _go_to(table: Any, version: int | None, snapshot: str, name: str) -> None:
    latest = table.version()
    if version is None or version > latest:
        raise InputError(
            f"The Delta table {name} has no snapshot {snapshot!r}. Give a version up to {latest}, "
            "or a time after its first commit, such as 2026-01-31T12:00."
        )
    table.load_as_version(version)


def _columns(table: Any) -> dict[str, Column]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    columns = {}
    for field in pa.schema(table.schema().to_arrow()):
        mapping = (field.metadata or {}) if mode != "none" else {}
        stored = mapping.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
        number = int(mapping[b"delta.columnMapping.id"]) if mode == "id" else None
        is_partition = field.name in table.metadata().partition_columns
        columns[field.name] = (
            Column(field.type, None, ()) if is_partition else Column(field.type, number, (stored,))
        )
    return columns


def _deleted_rows(table: Any, actions: list[dict[str, Any]], name: str) -> dict[str, np.ndarray]:
    """Return the positions of the deleted rows of each file that has some, by its path."""
    paths = [action["path"] for action in actions if action.get("deletion_vector")]
    if not paths:
        return {}
    by_base_name: dict[str, list[str]] = {}
    for path in paths:
        by_base_name.setdefault(unquote(path).rpartition("/")[2], []).append(path)
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for address, mask in zip(
            batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
        ):
            full = unquote(address)
            alike = by_base_name.get(full.rpartition("/")[2], ())
            if matching := [path for path in alike if full.endswith(unquote(path))]:
                found[max(matching, key=len)] = np.flatnonzero(~np.asarray(mask.values))
    if len(found) < len(paths):
        raise InputError(f"The deletion vectors of the Delta table {name} cannot be read.")
    return found


def read_snapshot(filesystem: Any, root: str, name: str, snapshot: str | None) -> Snapshot:
    """Return the current snapshot of the table at ``root``, or that of a version or a time."""
    library = optional_import("deltalake", f"The Delta table {name}", "delta", "deltalake")
    with tempfile.TemporaryDirectory(prefix="distcptd-") as folder:
        _copy(filesystem, root, _log_files(filesystem, root, snapshot is not None), folder)
        table = library.DeltaTable(folder)
        if snapshot is not None:
            version = int(snapshot) if snapshot.isdecimal() else None
            if moment := moment_of(snapshot):
                version = _version_at(filesystem, root, folder, 1000 * moment.timestamp(), name)
            _go_to(table, version, snapshot, name)
        features = {f.removesuffix("-preview") for f in table.protocol().reader_features or ()}
        if unknown := sorted(features - _READER_FEATURES):
            raise InputError(
                f"The Delta table {name} has features that cannot be read: {listing(unknown)}."
            )
        added = pa.table(table.get_add_actions())
        wanted = ("path", "modification_time", "partition", "deletion_vector")
        actions = added.select([key for key in wanted if key in added.schema.names]).to_pylist()
        vectors = _vector_files(actions, name, storage.is_local(filesystem))
        _copy(filesystem, root, set(vectors), folder)
        deleted = _deleted_rows(table, actions, name)
        columns = _columns(table)
        version = table.version()
    files = []
    for action in sorted(actions, key=lambda action: (action["modification_time"], action["path"])):
        path = unquote(action["path"])
        is_absolute = re.match(r"\w+:/|/", path)
        address = filesystem._strip_protocol(path) if is_absolute else f"{root}/{path}"
        rows = deleted.get(action["path"], np.empty(0, np.int64))
        files.append(DataFile(address, columns, action.get("partition") or {}, rows))
    return Snapshot(files, f"version {version} of the Delta table {name}")
