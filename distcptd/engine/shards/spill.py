"""Predictors and responses that exceed a worker's memory, kept in a file that has no name.

The system frees such a file however the process ends. Its folder is Python's temporary one,
which ``TMPDIR`` sets.
"""

import tempfile
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.errors import ClusterError
from distcptd.responses import Responses, SparseCodes
from distcptd.rows.block import Block


@dataclass(frozen=True)
class Spilled:
    """An array that is mapped into memory only while it is in use. It is sent as a plain one."""

    file: "SpillFile"
    offset: int
    shape: tuple[int, ...]
    dtype: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.file.mapped(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.array(self.file.mapped(self)),)

    def overwritten(self, array: np.ndarray) -> "Spilled":
        """Put an ``array`` that is no larger in this one's place, and return it as spilled."""
        spilled = replace(self, shape=array.shape)
        np.asarray(spilled)[:] = array
        return spilled


@dataclass(frozen=True)
class SpilledMatrix:
    """A CSR matrix whose entries are spilled. The starts of its rows stay in memory."""

    data: Spilled
    indices: Spilled
    indptr: np.ndarray
    n_columns: int

    def tocsr(self) -> scipy.sparse.csr_array:
        parts = np.asarray(self.data), np.asarray(self.indices), self.indptr
        return scipy.sparse.csr_array(parts, shape=(len(self.indptr) - 1, self.n_columns))

    def __getitem__(self, rows: Any) -> scipy.sparse.csr_array:
        return self.tocsr()[rows]

    def overwritten(self, matrix: scipy.sparse.csr_array) -> "SpilledMatrix":
        """Put a ``matrix`` that has its entries at the same places in this one's place."""
        return replace(self, data=self.data.overwritten(matrix.data), indptr=matrix.indptr)


def is_spilled(y: Responses) -> bool:
    return isinstance(y, SparseCodes) and isinstance(y.entries, SpilledMatrix)


def has_spilled_parts(block: Block) -> bool:
    x = block.x
    return (
        isinstance(x.dense, Spilled) or isinstance(x.others, SpilledMatrix) or is_spilled(block.y)
    )


class SpillFile:
    """A temporary file that arrays are appended to, from any thread. The first one makes it."""

    def __init__(self) -> None:
        self._file: Any = None
        self._lock = threading.Lock()  # writing and mapping both move the file's position
        self._size = 0

    def put(self, array: np.ndarray) -> Spilled:
        rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        with self._lock:
            offset = self._size
            self._size += array.nbytes + -array.nbytes % 8
            try:
                self._file = self._file or tempfile.TemporaryFile(buffering=0, prefix="distcptd-")  # noqa: SIM115
                self._file.seek(offset)
                while len(rest):
                    rest = rest[self._file.write(rest.data) :]
            except OSError as error:
                raise ClusterError(
                    f"The rows beyond a worker's memory do not fit in {tempfile.gettempdir()}: "
                    f"{error.strerror}. Set TMPDIR to a larger disk, or add workers."
                ) from None
        return Spilled(self, offset, array.shape, array.dtype)

    def put_matrix(self, matrix: scipy.sparse.csr_array) -> Any:
        """Spill a CSR matrix, unless it has no entries."""
        if not matrix.nnz:
            return matrix
        indices, indptr = (part.astype(np.int32) for part in (matrix.indices, matrix.indptr))
        return SpilledMatrix(self.put(matrix.data), self.put(indices), indptr, matrix.shape[1])

    def put_like(self, block: Block, *sources: Block) -> Block:
        """Spill those parts of a ``block`` that were spilled in the ``sources`` of its rows."""
        x, y = block.x, block.y
        if any(isinstance(source.x.dense, Spilled) for source in sources):
            x = x if isinstance(x.dense, Spilled) else replace(x, dense=self.put(x.dense))
        if any(isinstance(source.x.others, SpilledMatrix) for source in sources):
            x = replace(x, others=self.put_matrix(x.others))
        if any(is_spilled(source.y) for source in sources):
            y = SparseCodes(self.put_matrix(SparseCodes.of(block.y_of()).entries))
        return replace(block, x=x, y=y)

    def mapped(self, array: Spilled) -> np.ndarray:
        with self._lock:
            mapping = np.memmap(self._file, array.dtype, "r+", array.offset, array.shape)
        return mapping.view(np.ndarray)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
