"""The totals that a task was sent, from which it can be run again without a pass over the rows.

A task is deterministic. Sent the same totals, it comes to the same state, with its working set and
its L-BFGS memory, and so goes on to the same result.
"""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

_MOST_NUMBERS = 2**23


def _checksum(value: Any, running: int = 0) -> int:
    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).tobytes(), running)
    if dataclasses.is_dataclass(value):
        # A field that is not compared is a cache.
        value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if not isinstance(value, list | tuple):
        return zlib.crc32(repr(value).encode(), running)
    for item in value:
        running = _checksum(item, running)
    return running


class Transcript:
    """For each round, a checksum of its requests for sums and then their totals, in one array.

    It ends at the first round that is not as ``stored``, since another release or another kind of
    processor may ask for other sums. Recording ends when the array is full.
    """

    def __init__(self, stored: np.ndarray | None = None) -> None:
        self._stored = np.empty(0) if stored is None else stored
        self._numbers = np.empty(_MOST_NUMBERS)
        self._size = 0
        self._is_full = False

    @property
    def numbers(self) -> np.ndarray:
        """What to store."""
        return self._stored if len(self._stored) > self._size else self._numbers[: self._size]

    def replay(self, sums: Sequence[Any]) -> list[np.ndarray] | None:
        """Return the stored totals of the next round, if it asked for these ``sums``."""
        edges = self._size + 1 + np.cumsum([0, *(request.size for request in sums)])
        if edges[-1] > len(self._stored) or self._stored[self._size] != _checksum(sums):
            self._stored = np.empty(0)
            return None
        totals = np.split(self._stored[: edges[-1]], edges[:-1])[1:]
        self.record(sums, totals)
        return [part.copy() for part in totals]

    def record(self, sums: Sequence[Any], totals: Sequence[np.ndarray]) -> None:
        end = self._size + 1 + sum(map(len, totals))
        self._is_full |= end > len(self._numbers)
        if not self._is_full:
            self._numbers[self._size : end] = np.concatenate([[_checksum(sums)], *totals])
            self._size = end
