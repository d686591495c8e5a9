"""Each level's own block of the Q-function's Hessian, Σ w·π·P(1 - P)·z z', over few terms z.

An E-step sums it for the stored columns, as rows of totals: for a pair of terms, either one row
for each component, or one for all together. The gate's blocks have δ(1 - δ) in place of π·P(1 - P).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distcptd.model.levels import own_curvatures


class Hessian(NamedTuple):
    """The blocks. Of the T terms, the responses have the a ``own`` ones and then the s ``shared``.

    Attributes
    ----------
    of_components : (a, a + s, R, C)
    pooled : (a + s, a + s, C)
        The sum over all components.
    gate : (T, T, R)
        It is empty without a gate.
    """

    own: np.ndarray
    shared: np.ndarray
    of_components: np.ndarray
    pooled: np.ndarray
    gate: np.ndarray

    @property
    def acting(self) -> np.ndarray:
        return np.append(self.own, self.shared)


def _numbered(is_wanted: np.ndarray) -> np.ndarray:
    """Number the pairs of a symmetric mask from 0. The others get -1."""
    upper = np.triu(is_wanted)
    numbers = upper.cumsum().reshape(upper.shape) * upper
    return np.asarray(np.maximum(numbers, numbers.T) - 1)


@dataclass(frozen=True)
class HessianLayout:
    """Which products of terms an E-step sums, and where it puts them.

    Attributes
    ----------
    is_own, is_shared : (T,)
        The terms that act on each component's responses apart, and those that act on all alike.
    stride
        If it is 0, the blocks are exact. Else the only own term is the intercept, and all
        components are taken to weight the shared terms as they do together in one of so many runs.
        One more row then has the intercepts' pair in those runs.
    """

    is_own: tuple[bool, ...]
    is_shared: tuple[bool, ...]
    stride: int
    gating: bool
    rank: int

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        own, shared = np.array(self.is_own), np.array(self.is_shared)
        across = np.outer(own, shared) | np.outer(shared, own)
        apart = np.outer(own, own) | (across & (not self.stride))
        return _numbered(apart), _numbered(np.outer(own | shared, own | shared) & ~apart)

    @property
    def n_own_rows(self) -> int:
        """The number of rows that belong to single components. They come first."""
        return int(self._pairs[0].max() + 1) * self.rank

    @cached_property
    def n_rows(self) -> int:
        return self.n_own_rows + int(self._pairs[1].max() + 1) + bool(self.stride)

    @cached_property
    def rows(self) -> np.ndarray:
        """(T, T): each pair's first row, or -1."""
        apart, pooled = self._pairs
        of_pooled = np.where(pooled >= 0, self.n_own_rows + pooled, -1)
        return np.where(apart >= 0, apart * self.rank, of_pooled)

    @property
    def gate_rows(self) -> np.ndarray:
        """(T, T): each pair's row of R numbers. They follow all rows of the responses."""
        return _numbered(np.full(self.rows.shape, self.gating))

    def size(self, n_levels: np.ndarray) -> int:
        n_terms = len(self.is_own)
        n_of_gate = self.gating * n_terms * (n_terms + 1) // 2 * self.rank
        return self.n_rows * int(own_curvatures(n_levels).sum()) + n_of_gate

    def unpack(self, totals: np.ndarray, n_levels: np.ndarray) -> Hessian:
        is_own = own_curvatures(n_levels)
        end = self.n_rows * is_own.sum()
        sums = totals[:end].reshape(self.n_rows, -1).take(is_own.cumsum() - is_own, axis=1)
        own, shared = np.flatnonzero(self.is_own), np.flatnonzero(self.is_shared)
        acting = np.append(own, shared)
        rows = self.rows[np.ix_(acting, acting)]
        apart = rows[: len(own), : len(own if self.stride else acting), None]
        of_components = sums[apart + np.arange(self.rank)]
        pooled = sums[rows]
        pooled[: len(own), : apart.shape[1]] = of_components.sum(axis=2)
        pooled[len(own) :, : len(own)] = pooled[: len(own), len(own) :].transpose(1, 0, 2)
        if self.stride:
            whole, pooled[0, 0] = pooled[0, 0].copy(), sums[-1]
            pooled /= np.maximum(sums[-1], np.finfo(float).tiny)
            pooled[0, 0] = 1
            of_components = of_components * pooled[:1, :, None]
            pooled *= whole
        gate = totals[end:].reshape(-1, self.rank).copy()
        return Hessian(
            own, shared, of_components, pooled, gate[self.gate_rows] if self.gating else gate
        )
