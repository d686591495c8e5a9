"""Finding the files that an address names, and opening one."""

import bz2
import glob
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from distcptd import storage
from distcptd.errors import DataWarning, InputError, listing, warn

_DATA_SUFFIX = re.compile(
    r"\.(parquet|parq|pq|feather|arrows?|ipc|csv|tsv|arff)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE
)
_COMPANION_SUFFIX = re.compile(r"\.(cptd|xml|md|json|crc|ya?ml|html|pdf)$", re.IGNORECASE)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    """One file. ``partition`` holds the ``key=value`` folders between the source and it."""

    filesystem: Any = field(repr=False)
    path: str = field(repr=False)
    name: str
    size: int
    stamp: str
    partition: Mapping[str, str | None]

    @property
    def is_local(self) -> bool:
        return storage.is_local(self.filesystem)

    def check_unchanged(self) -> None:
        self.filesystem.invalidate_cache(self.path)
        info = self.filesystem.info(self.path)
        stamps = {self.stamp, _stamp(info)}
        if (info["size"] or 0) != self.size or ("" not in stamps and len(stamps) > 1):
            raise InputError(f"{self.name} changed during the run. Start again when it is at rest.")

    def open(self) -> Any:
        """Open the file for reading at any place."""
        if self.is_local:
            return pa.OSFile(self.path)
        return self.filesystem.open(self.path, "rb", cache_type="none")

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Open the file for reading from its start, undoing any compression."""
        with ExitStack() as stack:
            raw = stack.enter_context(self.filesystem.open(self.path, "rb"))
            magic = raw.read(10)
            raw.seek(0)
            yield stack.enter_context(self._decompressed(raw, magic))

    def _decompressed(self, raw: Any, magic: bytes) -> Any:
        if magic.startswith(b"\x1f\x8b"):
            return gzip.open(raw)
        if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            return bz2.open(raw)
        if magic.startswith(b"\xfd7zXZ"):
            return lzma.open(raw)
        if magic.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.CompressedInputStream(raw, "zstd")
        if not magic.startswith(b"PK\x03\x04"):
            return raw
        archive = zipfile.ZipFile(raw)
        members = [name for name in archive.namelist() if not name.endswith("/")]
        members = [name for name in members if not _is_hidden(name)]
        if len(members) != 1:
            raise InputError(
                f"{self.name} is a spreadsheet or an archive of several files. "
                "Save the table as CSV or Parquet."
            )
        return archive.open(members[0])


def _stamp(info: Mapping[str, Any]) -> str:
    """Return what changes when a file does, in the terms of its file system."""
    keys = (key for key in ("ETag", "etag", "generation", "mtime") if info.get(key))
    return next((str(info[key]).strip('"') for key in keys), "")


def _is_hidden(relative_path: str) -> bool:
    return any(part.startswith(("_", ".")) and "=" not in part for part in relative_path.split("/"))


def _natural_order(path: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path))]


def _partition(relative_path: str) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in relative_path.split("/")[:-1] if "=" in part)
    return {unquote(key): None if raw == _NULL_PARTITION else unquote(raw) for key, raw in pairs}


def _tables_among(paths: list[str], address: str) -> list[str]:
    """Return the files of a folder that hold data."""
    paths = [path for path in paths if not _COMPANION_SUFFIX.search(path)]
    tables = [path for path in paths if _DATA_SUFFIX.search(path)] or paths
    if others := sorted(set(paths) - set(tables)):
        names = listing(path.rpartition("/")[2] for path in others)
        warn(f"In {address}, files without a table's suffix were not read: {names}.", DataWarning)
    return tables


def _listed(filesystem: Any, path: str, shown: str) -> tuple[str, dict[str, Any]]:
    """Return the folder that ``path`` starts from, and the details of each file that it names."""
    filesystem.invalidate_cache()
    if glob.has_magic(path) and not filesystem.exists(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        matches = filesystem.glob(path, detail=True)
    else:
        root, matches = path.rstrip("/"), {path: filesystem.info(path)}
        if matches[path]["type"] != "directory":
            if not matches[path]["size"]:
                raise InputError(f"{shown} has no rows: it is empty, or is no regular file.")
            return root, matches
    found: dict[str, Any] = {}
    for match, info in matches.items():
        if info["type"] == "directory":
            within = filesystem.find(match, detail=True)
            visible = [name for name in within if not _is_hidden(name[len(root) + 1 :])]
            found |= {name: within[name] for name in _tables_among(visible, shown)}
        elif not _is_hidden(match[len(root) + 1 :]) and not _COMPANION_SUFFIX.search(match):
            found[match] = info
    # A listing describes a link itself, and not the file that it leads to.
    return root, {n: filesystem.info(n) if i.get("islink") else i for n, i in found.items()}


def find(address: str, options: storage.Options) -> list[File]:
    """Return the files of a file, folder or glob, in natural order: part-2 before part-10."""
    filesystem, path = storage.locate(address, options)
    shown, files = storage.shown(address), []
    with storage.explained("read", address, options):
        root, found = storage.retried(filesystem, lambda: _listed(filesystem, path, shown))
    for name in sorted(found, key=_natural_order):
        full = name if storage.is_local(filesystem) else filesystem.unstrip_protocol(name)
        label = shown if name == path else storage.shown(full)
        partition = _partition(name[len(root) + 1 :])
        if size := found[name]["size"]:
            files.append(File(filesystem, name, label, size, _stamp(found[name]), partition))
    if not files:
        raise InputError(f"There are no data files in {shown}.")
    return files
