"""Folders that belong to a table format. Their Parquet files may be superseded or deleted."""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distcptd import storage
from distcptd.data.formats.lake import delta
from distcptd.data.formats.lake.data_file import Snapshot
from distcptd.errors import DataWarning, InputError, optional_import, warn

DELTA = "Delta"
ICEBERG = "Iceberg"
_SPARK_JOB = "Spark"
METADATA_FILE = re.compile(r"\.metadata\.json(\.gz)?$")
# What a folder of each format holds. One that has several logs is read by the first.
_MARKS = {
    DELTA: rf"{delta.LOG}(/|$)",
    ICEBERG: rf"metadata/[^/]*{METADATA_FILE.pattern}",
    "Hudi": r"\.hoodie",
    "Paimon": r"snapshot/snapshot-\d+$",
    "Lance": r"_versions/[^/]*\.manifest$",
    "Hive ACID": r"_orc_acid_version|((delete_)?delta_\d{7}|base)_\d{7}(_\w+)?(/|$)",
    "DuckLake": r"ducklake-[-0-9a-f]{36}",
    _SPARK_JOB: r"_spark_metadata(/|$)|_committed_\d+$",
}
_FOLDERS_TO_LOOK_INTO = ("metadata", "snapshot", "_versions")
# The folders that table formats put between their root and their files.
_INNER_FOLDER = re.compile(r".*=.*|data|metadata|\d+|\w\w|bucket-\d+")
_log = logging.getLogger("distcptd")


def format_of(names: Sequence[str]) -> str | None:
    """Return the table format of a folder that holds these relative paths, if it has one."""
    found = (kind for kind, mark in _MARKS.items() if any(re.match(mark, n) for n in names))
    return next(found, None)


def refusal(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is a table in the {kind} format, which cannot be read. Its files may hold old and "
        "deleted rows. Export it as Parquet, Delta or Iceberg."
    )


def refuse_in_archive(names: Iterable[str], archive: str) -> None:
    """Refuse an archive whose members, at any depth, belong to a table format."""
    parts = (name.split("/") for name in names)
    kind = format_of(["/".join(path[k:]) for path in parts for k in range(len(path))])
    if kind in (DELTA, ICEBERG):
        raise InputError(f"{archive} holds a table in the {kind} format. Unpack it first.")
    if kind not in (None, _SPARK_JOB):
        raise refusal(archive, str(kind))


@dataclass(frozen=True)
class Lake:
    """A table in the folder ``root``. ``metadata_file`` is an Iceberg table's, if it was named."""

    filesystem: Any
    root: str
    kind: str
    metadata_file: str | None = None

    @property
    def name(self) -> str:
        return storage.shown(storage.address_of(self.filesystem, self.root))

    def snapshot(self, asked: str | None) -> Snapshot:
        arguments = self.filesystem, self.root, self.name, asked
        if self.kind == DELTA:
            found = delta.read_snapshot(*arguments)
        elif self.kind == ICEBERG:
            module = "distcptd.data.formats.lake.iceberg"
            needed_by = f"The Iceberg table {self.name}"
            iceberg = optional_import(module, needed_by, "iceberg", "pyiceberg")
            found = iceberg.read_snapshot(*arguments, self.metadata_file)
        else:
            raise refusal(self.name, self.kind)
        if not found.files:
            raise InputError(f"There are no rows in {found.name}.")
        _log.info("Reading %s.", found.name)
        return found


def _names_in(filesystem: Any, folder: str) -> list[str]:
    try:
        paths = filesystem.ls(folder or "/", detail=False)
    except (FileNotFoundError, PermissionError, NotADirectoryError):
        return []
    except Exception as error:  # a user's rights may end at the folder that holds the data
        if re.search("forbidden|authoriz", str(error), re.IGNORECASE):
            return []
        raise
    return [path.rstrip("/").rpartition("/")[2] for path in paths]


def _format_at(filesystem: Any, folder: str) -> str | None:
    names = _names_in(filesystem, folder)
    for inner in set(names).intersection(_FOLDERS_TO_LOOK_INTO):
        names += [f"{inner}/{name}" for name in _names_in(filesystem, f"{folder}/{inner}")]
    return format_of(names)


def lake_at(filesystem: Any, folder: str) -> Lake | None:
    """Return the table whose root is ``folder``, if there is one."""
    kind = _format_at(filesystem, folder)
    return None if kind in (None, _SPARK_JOB) else Lake(filesystem, folder, str(kind))


def lakes_around(filesystem: Any, root: str | None, paths: Iterable[str]) -> list[Lake]:
    """Return the tables that hold any of ``paths``, which were found from ``root``, if any.

    Above that, the search goes on only through folders that are named as those within a table are.
    """
    folders = set()
    for folder in {path.rpartition("/")[0] for path in paths}:
        while folder and folder not in folders:
            folders.add(folder)
            above, _, name = folder.rpartition("/")
            is_below = root is not None and len(folder) > len(root)
            folder = above if is_below or _INNER_FOLDER.fullmatch(name) else ""
    is_local = storage.is_local(filesystem)
    kinds = storage.side_by_side(partial(_format_at, filesystem), sorted(folders), is_local)
    lakes = [Lake(filesystem, f, k) for f, k in zip(sorted(folders), kinds, strict=True) if k]
    for lake in [lake for lake in lakes if lake.kind == _SPARK_JOB][:1]:
        warn(
            f"{lake.name} has a log of Spark's commits, which is not read. Any files that a failed "
            "or an overwritten job left there count as data.",
            DataWarning,
        )
    return [lake for lake in lakes if lake.kind != _SPARK_JOB]


def lakes_behind_links(
    filesystem: Any, paths: Iterable[str]
) -> Iterator[tuple[Lake, dict[str, list[str]]]]:
    """Yield each table that links among local ``paths`` lead into, with its files' other paths."""
    links: dict[str, list[str]] = {}
    for path in paths:
        if (real := os.path.realpath(path).replace(os.sep, "/")) != path:
            links.setdefault(real, []).append(path)
    for lake in lakes_around(filesystem, None, links):
        yield lake, {real: links[real] for real in links if real.startswith(f"{lake.root}/")}
