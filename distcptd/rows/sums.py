"""A request for sums over rows, and those that need no model.

Each request adds a block's contribution to a flat float64 array of ``size`` numbers.
Whoever holds the blocks adds these arrays up and needs to know nothing else.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distcptd.compiled import exact
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block
from distcptd.rows.subset import Subset


class Sum(Protocol):
    """A request for ``size`` sums over the rows of ``subset``."""

    @property
    def subset(self) -> Subset: ...

    @property
    def size(self) -> int: ...

    def add(self, block: Block, totals: np.ndarray) -> None:
        """Add the block's contribution to ``totals``."""


@dataclass(frozen=True)
class LevelCounts:
    """The numbers of rows and of distinct ones (not normalized), Σw, Σw², and each level's Σw."""

    subset: Subset
    n_levels: np.ndarray

    @property
    def size(self) -> int:
        return 4 + int(self.n_levels.sum())

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.subset.weights(block).ravel().astype(np.float64)
        n_rows = len(block.position)
        if isinstance(block.y, SparseCodes):
            counts = [block.y.level_totals(weight[:n_rows, None], self.n_levels)[:, 0]]
        else:
            counts = [
                np.bincount(block.y[:, m].ravel() + 1, weight, c + 1)[1:]
                for m, c in enumerate(self.n_levels)
            ]
        totals[0] += block.counts[weight[:n_rows] > 0].sum()
        totals[1] += np.count_nonzero(weight)
        squares = (np.square(weight[:n_rows]) / block.counts).sum()
        sums = np.concatenate([[weight.sum(), squares], *counts])
        totals[2:] += exact.snapped(sums, self.subset.normalizer)


@dataclass(frozen=True)
class Moments:
    """For each column: Σw·x and Σw·x² where it is known, and Σw where it is missing."""

    subset: Subset
    n_columns: int

    @property
    def size(self) -> int:
        return 3 * self.n_columns

    def add(self, block: Block, totals: np.ndarray) -> None:
        block.x.add_moments(self.subset.weights(block), self.subset.normalizer, totals)


@dataclass(frozen=True)
class CrossProducts:
    """X'WX for some columns."""

    subset: Subset
    columns: np.ndarray

    @property
    def size(self) -> int:
        return len(self.columns) ** 2

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.subset.weights(block)
        products = block.x.cross_products(self.columns, self.subset.fill, weight)
        totals += exact.snapped(products.ravel(), self.subset.normalizer)
