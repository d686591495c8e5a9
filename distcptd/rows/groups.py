"""A request for a sum over groups of rows, such as clusters, which may span workers.

Each group's totals are brought together on one worker, a range of keys at a time. The driver sees
only what is then made of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from distcptd.rows.block import Block
from distcptd.rows.subset import TRAINING


class KeyRange(NamedTuple):
    """One of ``n_ranges`` equal parts of all keys."""

    place: int
    n_ranges: int

    def has(self, keys: np.ndarray) -> np.ndarray:
        return np.asarray((keys.view(np.uint64) >> 8) % self.n_ranges == self.place)


@dataclass(frozen=True)
class GroupTotals:
    """The totals of some groups. Adding two gives those of their rows together.

    Attributes
    ----------
    keys, labels : (G,)
        Each group's key, ascending, and a number that all its rows have.
    values : (G, K)
    ungrouped
        A sum to which rows add directly.
    """

    keys: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    ungrouped: Any = 0.0

    @classmethod
    def of(
        cls, keys: np.ndarray, labels: np.ndarray, values: np.ndarray, weight: Any = 1.0
    ) -> "GroupTotals":
        """Add up the weighted ``values`` (n, K) by key. A weight of zero leaves a row out."""
        weight = np.broadcast_to(weight, keys.shape).astype(values.dtype)
        (chosen,) = np.nonzero(weight)
        found, first, inverse = np.unique(keys[chosen], return_index=True, return_inverse=True)
        entries = weight[chosen], (inverse, chosen)
        adding = scipy.sparse.csr_array(entries, (len(found), len(values)))
        return cls(found, labels[chosen[first]], adding @ values)

    @classmethod
    def merged(cls, parts: Sequence["GroupTotals"], width: int) -> "GroupTotals":
        keys = np.concatenate([np.empty(0, np.int64), *(part.keys for part in parts)])
        labels = np.concatenate([np.empty(0, np.int64), *(part.labels for part in parts)])
        values = np.concatenate([np.empty((0, width)), *(part.values for part in parts)])
        merged = cls.of(keys, labels, values)
        return cls(merged.keys, merged.labels, merged.values, sum(p.ungrouped for p in parts))

    def __add__(self, other: "GroupTotals") -> "GroupTotals":
        return GroupTotals.merged([self, other], self.values.shape[1])


@dataclass(frozen=True)
class GroupSum(ABC):
    """The answer is the sum, over all ranges of keys, of what :meth:`finish` makes of each.

    Attributes
    ----------
    n_groups, width
        A bound on the number of groups, which decides that of the ranges, and the K of the totals.
    most_groups
        A worker may stop once it has more groups than this.
    """

    n_groups: int
    width: int
    tables: ClassVar[tuple[str, ...]] = (TRAINING,)
    most_groups: ClassVar[float] = np.inf

    @abstractmethod
    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        """Return the totals, over ``blocks``, of the groups in a range of ``keys``."""

    def finish(self, totals: GroupTotals) -> Any:
        """Return the contribution of groups whose totals are complete."""
        return totals
