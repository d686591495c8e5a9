"""One file: opening it, undoing its compression, and noticing if it changes."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import pyarrow as pa

from distcptd import storage
from distcptd.errors import InputError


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
        stamps = {self.stamp, stamp_of(info)}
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
        members = [name for name in members if not is_hidden(name)]
        if len(members) != 1:
            raise InputError(
                f"{self.name} is a spreadsheet or an archive of several files. "
                "Save the table as CSV or Parquet."
            )
        return archive.open(members[0])


def stamp_of(info: Mapping[str, Any]) -> str:
    """Return what changes when a file does, in the terms of its file system."""
    keys = (key for key in ("ETag", "etag", "generation", "mtime") if info.get(key))
    return next((str(info[key]).strip('"') for key in keys), "")


def is_hidden(relative_path: str) -> bool:
    """Whether a path is one that Spark or an operating system leaves beside the data."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in relative_path.split("/"))
