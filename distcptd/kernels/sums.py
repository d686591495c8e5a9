"""The sums over rows that a solver can ask for.

Each request adds a block's contribution to a flat float64 array of ``size`` numbers.
Whoever holds the blocks adds these arrays up and needs to know nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from distcptd.kernels import exact
from distcptd.kernels.block import Block
from distcptd.kernels.evaluator import RowResults, evaluator_for
from distcptd.kernels.subset import Subset
from distcptd.kernels.totals import KernelParams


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
        counts = [
            np.bincount(block.y[:, m].ravel() + 1, weight, c + 1)[1:]
            for m, c in enumerate(self.n_levels)
        ]
        n_rows = len(block.position)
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


@dataclass(frozen=True)
class EStep:
    """The sums of :class:`EStepTotals`, in one pass over the rows.

    ``n_gradients`` is the number of columns in the gradient: that of ``params.columns``, that of
    all columns, or ``LOSS_ONLY``.
    """

    subset: Subset
    params: KernelParams
    n_gradients: int
    _evaluators: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def size(self) -> int:
        return self.params.totals_size(max(self.n_gradients, 0))

    def add(self, block: Block, totals: np.ndarray) -> None:
        self.rows_of(block, totals)

    def rows_of(self, block: Block, totals: np.ndarray) -> RowResults:
        """As :meth:`add`, and return what that leaves for single rows."""
        subset = self.subset
        block = block.in_single_precision() if subset.single else block
        if not self._evaluators:
            evaluator = evaluator_for(self.params, self.n_gradients, subset.fill, block.x)
            self._evaluators.append(evaluator)
        tiles, weight = subset.tiles_and_weights(block)
        return self._evaluators[0].run(block, tiles, weight, subset.normalizer, totals)


@dataclass(frozen=True)
class LossDifferences:
    """For each of the ``others``, Σw·d and Σw·d², where d is a row's loss less the ``reference``'s.

    They must all have one subset.
    """

    reference: EStep
    others: Sequence[EStep]

    @property
    def subset(self) -> Subset:
        return self.reference.subset

    @property
    def size(self) -> int:
        return 2 * len(self.others)

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.subset.weights(block)
        counted = weight > 0

        def log_likelihood(step: EStep) -> np.ndarray:
            return step.rows_of(block, np.zeros(step.size)).log_likelihood[counted].astype(float)

        reference = log_likelihood(self.reference)
        for k, other in enumerate(self.others):
            difference = reference - log_likelihood(other)
            weighted = weight[counted] * difference
            sums = np.array([weighted.sum(), (weighted * difference).sum()])
            totals[2 * k : 2 * k + 2] += exact.snapped(sums, self.subset.normalizer)
