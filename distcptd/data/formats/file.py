"""One file, or one member of an archive: opening it, and noticing if it changes."""

import io
import re
import tarfile
import zipfile
from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any

import pyarrow as pa

from distcptd import storage
from distcptd.data.formats.streams import Window, decompressor, spooled
from distcptd.errors import InputError

ZIP_SIGNATURE = b"PK\x03\x04"
HEAD_BYTES = 2**16
_REMOTE_READ_BYTES = 2**22
_GUESSED_BYTES = 2**24


@dataclass(frozen=True)
class Member:
    """A file within a zip or tar archive."""

    name: str
    size: int
    in_zip: bool


@dataclass(frozen=True)
class File:
    """One file.

    Attributes
    ----------
    name
        Its name in messages, which has no secret and so need not be unique.
    size, stamp
        What changes with the file at ``path``. A web server may not tell the size.
    partition
        The columns that its ``key=value`` folders stand for.
    members
        The way to it through the archive at ``path``, and through any archive in that.
    has_ranges, is_compressed
        Whether the storage serves parts of a file, and whether :meth:`sniffed` found it compressed.
    """

    filesystem: Any = field(repr=False)
    path: str = field(repr=False)
    name: str
    size: int | None
    stamp: str
    partition: Mapping[str, str | None] = field(default_factory=dict)
    members: tuple[Member, ...] = ()
    has_ranges: bool = True
    is_compressed: bool = False

    @classmethod
    def listed(cls, filesystem: Any, path: str, info: Mapping[str, Any]) -> "File":
        """Return the file that a file system's ``info`` describes."""
        name = storage.shown(storage.address_of(filesystem, path))
        has_ranges = info.get("has_ranges", True)
        return cls(filesystem, path, name, info["size"], stamp_of(info), has_ranges=has_ranges)

    @property
    def address(self) -> str:
        """Where it is, or the archive that holds it. This may hold a secret."""
        return storage.address_of(self.filesystem, self.path)

    @property
    def is_local(self) -> bool:
        return storage.is_local(self.filesystem)

    @property
    def is_direct(self) -> bool:
        """Whether a part of its content can be read without all that comes before."""
        return self.has_ranges and not (self.members or self.is_compressed)

    @property
    def n_bytes(self) -> int:
        return self.members[-1].size if self.members else self.size or _GUESSED_BYTES

    @property
    def _without_query(self) -> str:
        if not storage.is_web(self.filesystem):
            return self.path
        return re.sub("%3[dD]", "=", self.path.partition("?")[0])

    @property
    def plain_path(self) -> str:
        """Its path without any query, with archives as if they were folders."""
        return "/".join([self._without_query, *(member.name for member in self.members)])

    @property
    def base_name(self) -> str:
        return self.plain_path.rpartition("/")[2]

    @property
    def identity(self) -> Hashable:
        """What all names of one file have in common, and no two files do."""
        return storage.identity(self.filesystem, self.path), self.members

    def check_unchanged(self) -> None:
        # Some file systems answer from the listing of the folder, and forget only what is named.
        for path in (self.path, self.path.rpartition("/")[0]):
            self.filesystem.invalidate_cache(path)
        info = self.filesystem.info(self.path)
        for before, now in ((self.size, info["size"]), (self.stamp, stamp_of(info))):
            if before != now and not {before, now} & {None, ""}:
                raise InputError(
                    f"{self.name} changed during the run. Start again when it is at rest."
                )

    def _stored(self) -> Any:
        """Open the file at ``path``, so that each read is one request."""
        if self.is_local:
            return open(self.path, "rb", buffering=0)
        if storage.is_web(self.filesystem):
            return self.filesystem.open_listed(self.path, self.size if self.has_ranges else None)
        return self.filesystem.open(self.path, "rb", cache_type="none")

    def _buffered(self, stream: Any, stop: int | None = None) -> Any:
        size = HEAD_BYTES if self.is_local else _REMOTE_READ_BYTES
        return io.BufferedReader(Window(stream, stop), size)

    @contextmanager
    def _as_stored(self) -> Iterator[Any]:
        """Open the file or the member, with its compression still on."""
        with ExitStack() as stack:
            if not self.members:
                yield self._buffered(stack.enter_context(self._stored()))
                return
            *outer, member = self.members
            archive = replace(self, members=tuple(outer), is_compressed=False).sniffed()
            if member.in_zip:
                zipped = zipfile.ZipFile(stack.enter_context(archive.open(buffered=True)))
                stream: Any = stack.enter_context(zipped.open(member.name))
            else:
                tar = stack.enter_context(archive._as_tar())
                stream = tar.extractfile(next(item for item in tar if item.name == member.name))
            yield io.BufferedReader(Window(stream), HEAD_BYTES)

    @contextmanager
    def _as_tar(self) -> Iterator[tarfile.TarFile]:
        with (
            self.open(buffered=True) if self.is_direct else self.stream() as stream,
            tarfile.open(fileobj=stream, mode="r:" if self.is_direct else "r|") as tar,
        ):
            yield tar

    def _first_bytes(self, count: int) -> bytes:
        if self.members:
            with self._as_stored() as stream:
                return bytes(stream.read(count))
        with self._stored() as stream:
            return Window(stream).read(count) or b""

    def sniffed(self) -> "File":
        """Return this file, knowing whether it is compressed."""
        return replace(self, is_compressed=decompressor(self._first_bytes(10)) is not None)

    def with_head(self) -> tuple["File", bytes]:
        """Return what :meth:`sniffed` does, and the first bytes of its content."""
        head = self._first_bytes(HEAD_BYTES)
        if decompressor(head) is None:
            return replace(self, is_compressed=False), head
        with self.stream() as stream:
            return replace(self, is_compressed=True), stream.read(HEAD_BYTES)

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Open the file for reading from its start, undoing any compression."""
        with self._as_stored() as stream:
            undo = decompressor(stream.peek(10))
            with undo(stream) if undo else stream as content:
                yield content

    @contextmanager
    def part(self, start: int, stop: int) -> Iterator[IO[bytes]]:
        """Open some bytes of a file that :attr:`is_direct`."""
        with self._stored() as stored:
            stream = self._buffered(stored, stop)
            stream.seek(start)
            yield stream

    @contextmanager
    def open(self, buffered: bool = False) -> Iterator[Any]:
        """Open its content for reading at any place, ``buffered`` if the reads will be small."""
        if not self.is_direct:
            with self.stream() as stream, spooled(stream) as copy:
                yield copy
            return
        with pa.OSFile(self.path) if self.is_local and not buffered else self._stored() as stored:
            yield self._buffered(stored) if buffered else stored

    def contents(self, head: bytes) -> list["File"] | None:
        """Return the members of a zip or tar archive that are not empty, or None if it is none."""
        if head.startswith(ZIP_SIGNATURE):
            with self.open(buffered=True) as stream:
                items = zipfile.ZipFile(stream).infolist()
            members = [Member(item.filename, item.file_size, True) for item in items]
        elif head[257:262] == b"ustar" and b"\0" in head[:257]:
            with self._as_tar() as tar:
                members = [Member(item.name, item.size, False) for item in tar if item.isfile()]
        else:
            return None
        return [
            replace(
                self,
                name=f"{member.name} in {self.name}",
                members=(*self.members, member),
                is_compressed=False,
            )
            for member in members
            if member.size
        ]

    def beside(self, name: str) -> "File | None":
        """Return the file of this name in the same folder, if there is one."""
        if self.members:
            path = f"{self.plain_path.rpartition('/')[0]}/{name}"
            return next((f for f in self._others_in_archive() if f.plain_path == path), None)
        path = f"{self._without_query.rpartition('/')[0]}/{name}"
        if not self.filesystem.exists(path):
            return None
        return File.listed(self.filesystem, path, self.filesystem.info(path))

    def names_beside(self) -> list[str]:
        """Return the names of the files in the same folder, as far as they can be listed."""
        folder = self.plain_path.rpartition("/")[0]
        paths = []
        if self.members:
            paths = [other.plain_path for other in self._others_in_archive()]
        elif not storage.is_web(self.filesystem):
            with suppress(PermissionError):
                paths = self.filesystem.ls(folder or "/", detail=False)
        return [name for above, _, name in (p.rpartition("/") for p in paths) if above == folder]

    def _others_in_archive(self) -> list["File"]:
        archive, head = replace(self, members=self.members[:-1]).with_head()
        return archive.contents(head) or []

    def read_bytes(self) -> bytes:
        with self.stream() as stream:
            return stream.read()


def stamp_of(info: Mapping[str, Any]) -> str:
    """Return what changes when a file does, in the terms of its file system."""
    keys = (key for key in ("ETag", "etag", "generation", "mtime") if info.get(key))
    return next((str(info[key]).strip('"') for key in keys), "")
