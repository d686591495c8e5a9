"""Streams of bytes: a part of one, a copy that can seek, and one with its compression undone."""

import bz2
import gzip
import io
import lzma
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

_MOST_BYTES_IN_MEMORY = 2**25


class Window(io.RawIOBase):
    """The bytes of a ``stream`` up to ``stop``. A read is short only at the end.

    ``fault`` is the last error, for callers in C that would take it for the end of the file.
    """

    def __init__(self, stream: Any, stop: int | None = None) -> None:
        self.fault: Exception | None = None
        self._stream = stream
        self._position = 0
        self._stop = sys.maxsize if stop is None else stop

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(offset, whence)
        self._position = self._stream.tell()
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), self._stop - self._position)
        filled = 0
        try:
            while filled < wanted and (part := self._stream.read(wanted - filled)):
                buffer[filled : filled + len(part)] = part
                filled += len(part)
        except Exception as error:
            self.fault = error
            raise
        self._position += filled
        return filled


def decompressor(start: bytes) -> Callable[[Any], Any] | None:
    """Return what opens a compressed stream with this ``start``, or None if it is not one."""
    if start.startswith(b"\x1f\x8b"):
        return gzip.open
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return lambda stream: pa.CompressedInputStream(stream, "zstd")
    return None


@contextmanager
def spooled(stream: Any) -> Iterator[Any]:
    """Yield a copy of a stream in which one can seek. A long one is in a file without a name."""
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY, prefix="distcptd-") as copy:
        shutil.copyfileobj(stream, copy, 2**20)
        copy.seek(0)
        yield copy
