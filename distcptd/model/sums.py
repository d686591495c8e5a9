"""The sums over rows that a solver can ask for.

Each request adds a block's contribution to a flat float64 array of ``size`` numbers.
Whoever holds the blocks adds these arrays up and needs to know nothing else.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from distcptd.model import exact
from distcptd.model.block import Block, tiled
from distcptd.model.draws import Purpose, uniform
from distcptd.model.jit import read_only
from distcptd.model.kernel import LOSS_SLOTS, n_sums

TRAINING = "training"
VALIDATION = "validation"

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(16)])
_MOST_KEPT_RESAMPLES = 16


def _copies(block: Block, seed: int) -> np.ndarray:
    kept: dict[int, np.ndarray] = block.cache.setdefault("copies", {})
    if seed not in kept:
        if len(kept) >= _MOST_KEPT_RESAMPLES:
            del kept[next(iter(kept))]
        draws = np.searchsorted(_POISSON_CDF, uniform(block.position, seed, Purpose.RESAMPLE))
        kept[seed] = tiled(draws.astype(np.uint8), block.weight.shape[1])
    return kept[seed]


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
    resample
        The seed of a bootstrap replicate, which counts each row a Poisson(1) number of times.
    """

    table: str = TRAINING
    fold: int | None = None
    held_out: bool = False
    factor: float = 1.0
    fill: np.ndarray = field(default_factory=lambda: np.empty(0))
    resample: int | None = None

    def weights(self, block: Block) -> np.ndarray:
        weight = block.weight
        if self.fold is not None:
            weight = weight * ((block.fold == self.fold) == self.held_out)
        if self.resample is not None:
            weight = weight * _copies(block, self.resample)
        return read_only(weight)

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

    ``coef`` has shape (R·(C - M), len(columns)) and applies to the stored predictors. A gate
    adds R lines to it, and ``log_delta`` is then the gate's intercept.
    """

    n_levels: np.ndarray
    columns: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    log_delta: np.ndarray

    def totals_size(self, n_gradients: int) -> int:
        sums: int = n_sums(len(self.intercept), len(self.log_delta), len(self.n_levels))
        return LOSS_SLOTS + sums + len(self.coef) * n_gradients

    def split(self, totals: np.ndarray) -> "PassTotals":
        """Name the parts of what a :class:`Pass` of these logits returned."""
        rank, end = len(self.log_delta), self.totals_size(0)
        first = LOSS_SLOTS + rank
        second, third = first + len(self.intercept), end - 2 * rank
        return PassTotals(
            loss=float(totals[0] + totals[1]),
            mean_square=float(totals[2] + totals[3]),
            mass=totals[LOSS_SLOTS:first],
            intercept_gradient=totals[first:second],
            curvature=totals[second:third],
            prior=totals[third : third + rank],
            prior_curvature=totals[third + rank : end],
            gradient=totals[end:].reshape(-1, max(len(self.coef), 1)),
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
    prior, prior_curvature : (R,)
        Of δ(x) and δ(x)(1 - δ(x)), if there is a gate.
    gradient : (columns, lines)
    """

    loss: float
    mean_square: float
    mass: np.ndarray
    intercept_gradient: np.ndarray
    curvature: np.ndarray
    prior: np.ndarray
    prior_curvature: np.ndarray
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

    @cached_property
    def _model(self) -> tuple[np.ndarray, ...]:
        model = self.logits
        arrays = (model.n_levels, model.columns, model.coef, model.intercept, model.log_delta)
        return tuple(map(read_only, arrays))

    def add(self, block: Block, totals: np.ndarray) -> None:
        rows = self.rows
        fill, y, weight = rows.fill_for(block), read_only(block.y), rows.weights(block)
        block.x.fused_pass(fill, y, weight, *self._model, rows.factor, self.n_gradients, totals)
