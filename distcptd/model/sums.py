"""The sums over rows that a solver can ask for.

Each request adds a block's contribution to a flat float64 array of ``size`` numbers.
Whoever holds the blocks adds these arrays up and needs to know nothing else.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from distcptd.model import exact
from distcptd.model.block import Block
from distcptd.model.jit import read_only
from distcptd.model.kernel import LOSS_SLOTS

TRAINING = "training"
VALIDATION = "validation"


@dataclass(frozen=True)
class Rows:
    """Which rows a sum runs over.

    Attributes
    ----------
    fold, held_out
        All rows but those of ``fold``; or, with ``held_out``, those alone.
    factor
        Multiplies each sum: one over the rows' total weight, once that is known.
    fill
        The values that stand in for missing predictors; empty if none is missing.
    """

    table: str = TRAINING
    fold: int | None = None
    held_out: bool = False
    factor: float = 1.0
    fill: np.ndarray = field(default_factory=lambda: np.empty(0))

    def weights(self, block: Block) -> np.ndarray:
        if self.fold is None:
            return read_only(block.weight)
        return read_only(block.weight * ((block.fold == self.fold) == self.held_out))

    def fill_for(self, block: Block) -> np.ndarray:
        return read_only(self.fill.astype(block.weight.dtype, copy=False))


class Sum(Protocol):
    """A sum over rows."""

    @property
    def rows(self) -> Rows: ...

    @property
    def size(self) -> int: ...

    def add(self, block: Block, totals: np.ndarray) -> None: ...


@dataclass(frozen=True)
class Census:
    """The row count (not scaled by ``factor``), Σw, Σw² and each level's Σw."""

    rows: Rows
    n_levels: np.ndarray

    @property
    def size(self) -> int:
        return 3 + int(self.n_levels.sum())

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.rows.weights(block).ravel().astype(np.float64)
        counts = [
            np.bincount(block.y[:, m].ravel() + 1, weight, c + 1)[1:]
            for m, c in enumerate(self.n_levels)
        ]
        totals[0] += np.count_nonzero(weight)
        sums = np.concatenate([[weight.sum(), np.square(weight).sum()], *counts])
        exact.add(totals[1:], sums, self.rows.factor)


@dataclass(frozen=True)
class Moments:
    """For each predictor: Σw·x and Σw·x² where it is known, and Σw where it is missing."""

    rows: Rows
    n_columns: int

    @property
    def size(self) -> int:
        return 3 * self.n_columns

    def add(self, block: Block, totals: np.ndarray) -> None:
        block.x.add_moments(self.rows.weights(block), self.rows.factor, totals)


@dataclass(frozen=True)
class CrossProducts:
    """X'WX for some columns."""

    rows: Rows
    columns: np.ndarray

    @property
    def size(self) -> int:
        return len(self.columns) ** 2

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight, fill = self.rows.weights(block), self.rows.fill_for(block)
        products = block.x.cross_products(self.columns, fill, weight)
        exact.add(totals, products.ravel(), self.rows.factor)


@dataclass(frozen=True)
class Logits:
    """A model as the kernels take it: each response's first level has logit zero.

    ``coef`` has shape (R·(C - M), len(columns)) and applies to the stored predictors.
    """

    n_levels: np.ndarray
    columns: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    log_delta: np.ndarray

    def totals_size(self, n_gradients: int) -> int:
        rank, lines = len(self.log_delta), len(self.intercept)
        return LOSS_SLOTS + rank * (1 + len(self.n_levels)) + lines * (2 + n_gradients)

    def split(self, totals: np.ndarray) -> "PassTotals":
        """Name the parts of what a :class:`Pass` of these logits returned."""
        rank, lines = len(self.log_delta), len(self.intercept)
        first = LOSS_SLOTS + rank
        second, third = first + lines, self.totals_size(0)
        return PassTotals(
            loss=float(totals[0] + totals[1]),
            mean_square=float(totals[2] + totals[3]),
            mass=totals[LOSS_SLOTS:first],
            intercept_gradient=totals[first:second],
            curvature=totals[second:third],
            gradient=totals[third:].reshape(-1, max(lines, 1)),
        )


@dataclass(frozen=True)
class PassTotals:
    """Weighted means over rows.

    Attributes
    ----------
    loss, mean_square
        Of the negative log-likelihood.
    mass : (R,)
        Of the responsibilities π.
    intercept_gradient : (R·(C - M),)
    curvature : (R·C,)
        Of π·P(1 - P).
    gradient : (columns, R·(C - M))
    """

    loss: float
    mean_square: float
    mass: np.ndarray
    intercept_gradient: np.ndarray
    curvature: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class Pass:
    """One fused pass. See :func:`kernel.dense_pass` for ``n_gradients``."""

    rows: Rows
    logits: Logits
    n_gradients: int

    @property
    def size(self) -> int:
        return self.logits.totals_size(max(self.n_gradients, 0))

    def add(self, block: Block, totals: np.ndarray) -> None:
        model = self.logits
        arrays = (model.n_levels, model.columns, model.coef, model.intercept, model.log_delta)
        block.x.fused_pass(
            self.rows.fill_for(block),
            read_only(block.y),
            self.rows.weights(block),
            *map(read_only, arrays),
            self.rows.factor,
            self.n_gradients,
            totals,
        )
