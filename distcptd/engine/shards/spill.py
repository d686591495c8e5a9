"""Predictors that exceed a worker's memory, kept in a file that has no name.

The system frees such a file however the process ends. Its folder is Python's temporary one,
which ``TMPDIR`` sets.
"""

import os
import tempfile
import threading
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from distcptd.errors import ClusterError


@dataclass(frozen=True)
class Spilled:
    """An array that is mapped into memory only while it is in use."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.memmap(self.file, self.dtype, "r+", self.offset, self.shape).view(np.ndarray)

    def overwritten(self, array: np.ndarray) -> "Spilled":
        """Put an ``array`` that is no larger in this one's place, and return it as spilled."""
        spilled = replace(self, shape=array.shape)
        np.asarray(spilled)[:] = array
        return spilled


class SpillFile:
    """A temporary file that arrays are appended to, from any thread."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="distcptd-")  # noqa: SIM115
        self._lock = threading.Lock()
        self._size = 0

    def put(self, array: np.ndarray) -> Spilled:
        with self._lock:
            offset = self._size
            self._size = self._size + array.nbytes
        rest = array.reshape(-1).view(np.uint8)
        place = offset
        try:
            while len(rest):
                written = os.pwrite(self._file.fileno(), rest.data, place)
                rest = rest[written:]
                place = place + written
        except OSError as error:
            raise ClusterError(
                f"The rows that exceed a worker's memory do not fit in {tempfile.gettempdir()}: "
                f"{error.strerror}. Set TMPDIR to a larger disk, or add workers."
            ) from None
        return Spilled(self._file, offset, array.shape, array.dtype)

    def close(self) -> None:
        self._file.close()
