"""The sums over rows that a solver can ask for.

Each request adds a block's contribution to a flat float64 array of ``size`` numbers.
Whoever holds the blocks adds these arrays up and needs to know nothing else.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from distcptd.kernels import exact
from distcptd.kernels.block import Block, tiled
from distcptd.kernels.draws import Purpose, uniform
from distcptd.kernels.fused import LOSS_SLOTS, n_sums
from distcptd.kernels.jit import read_only

TRAINING = "training"
VALIDATION = "validation"
# The ``n_gradients`` of an E-step that needs the loss and nothing else.
LOSS_ONLY = -1

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(16)])
_MOST_CACHED_RESAMPLES = 16


def _bootstrap_counts(block: Block, seed: int) -> np.ndarray:
    """Return how often each row occurs in the replicate ``seed``, of shape (tiles, T)."""
    cached: dict[int, np.ndarray] = block.cache.setdefault("bootstrap counts", {})
    if seed not in cached:
        if len(cached) >= _MOST_CACHED_RESAMPLES:
            del cached[next(iter(cached))]
        draws = np.searchsorted(_POISSON_CDF, uniform(block.position, seed, Purpose.RESAMPLE))
        cached[seed] = tiled(draws.astype(np.uint8), block.weight.shape[1])
    return cached[seed]


@dataclass(frozen=True)
class Subset:
    """The rows that a sum runs over, and how they are weighted.

    Attributes
    ----------
    table
        ``TRAINING`` or ``VALIDATION``.
    fold, held_out
        The sum leaves out the rows of ``fold``. With ``held_out``, it takes only those.
    normalizer
        Multiplies each sum. It is one over the rows' total weight, once that is known.
    fill : (p,)
        The values that stand in for missing predictors. It is empty if none is missing.
    resample
        The seed of a bootstrap replicate, which counts each row a Poisson(1) number of times.
    """

    table: str = TRAINING
    fold: int | None = None
    held_out: bool = False
    normalizer: float = 1.0
    fill: np.ndarray = field(default_factory=lambda: np.empty(0))
    resample: int | None = None

    def weights(self, block: Block) -> np.ndarray:
        """Return the block's weights (tiles, T), with zero for rows outside the subset."""
        weight = block.weight
        if self.fold is not None:
            weight = weight * ((block.fold == self.fold) == self.held_out)
        if self.resample is not None:
            weight = weight * _bootstrap_counts(block, self.resample)
        return read_only(weight)

    def fill_for(self, block: Block) -> np.ndarray:
        """Return ``fill`` in the block's floating-point type."""
        return read_only(self.fill.astype(block.weight.dtype, copy=False))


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
    """The number of rows (which is not normalized), Σw, Σw², and Σw for each of the C levels."""

    subset: Subset
    n_levels: np.ndarray

    @property
    def size(self) -> int:
        return 3 + int(self.n_levels.sum())

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.subset.weights(block).ravel().astype(np.float64)
        counts = [
            np.bincount(block.y[:, m].ravel() + 1, weight, c + 1)[1:]
            for m, c in enumerate(self.n_levels)
        ]
        totals[0] += np.count_nonzero(weight)
        sums = np.concatenate([[weight.sum(), np.square(weight).sum()], *counts])
        exact.add(totals[1:], sums, self.subset.normalizer)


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
        products = block.x.cross_products(self.columns, self.subset.fill_for(block), weight)
        exact.add(totals, products.ravel(), self.subset.normalizer)


@dataclass(frozen=True)
class EStepTotals:
    """What an E-step returns: weighted means over the rows.

    Attributes
    ----------
    loss, loss_square
        The means of the negative log-likelihood and of its square.
    mean_resp : (R,)
        The mean of the responsibilities π.
    intercept_gradient : (R·(C - M),)
        The loss's gradient for the intercepts: the mean of π·(P - Y).
    curvature : (R·C,)
        The mean of π·P(1 - P), which is the diagonal of the Hessian for the intercepts.
    mean_delta, gate_curvature : (R,)
        The means of δ(x) and of δ(x)(1 - δ(x)), if there is a gate.
    gradient : (columns, logits)
        The loss's gradient for the coefficients: the mean of x·π·(P - Y).
    """

    loss: float
    loss_square: float
    mean_resp: np.ndarray
    intercept_gradient: np.ndarray
    curvature: np.ndarray
    mean_delta: np.ndarray
    gate_curvature: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class KernelParams:
    """A model as the kernels take it: each level has a logit against its response's first level.

    Attributes
    ----------
    n_levels : (M,)
    columns : (q,)
        The columns that have coefficients.
    coef : (logits, q)
        They apply to the predictors as stored. There are R·(C - M) logits, and R more for a gate.
    intercept : (R·(C - M),)
    log_delta : (R,)
        With a gate, these are the gate's intercepts.
    """

    n_levels: np.ndarray
    columns: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    log_delta: np.ndarray

    def totals_size(self, n_gradients: int) -> int:
        """Return the length of an E-step's totals with a gradient on this many columns."""
        sums: int = n_sums(len(self.intercept), len(self.log_delta), len(self.n_levels))
        return LOSS_SLOTS + sums + len(self.coef) * n_gradients

    def unpack(self, totals: np.ndarray) -> EStepTotals:
        """Name the parts of the flat totals of an E-step at these parameters."""
        rank = len(self.log_delta)
        resp_end = LOSS_SLOTS + rank
        intercept_end = resp_end + len(self.intercept)
        sums_end = self.totals_size(0)
        gate_start = sums_end - 2 * rank
        return EStepTotals(
            loss=float(totals[0] + totals[1]),
            loss_square=float(totals[2] + totals[3]),
            mean_resp=totals[LOSS_SLOTS:resp_end],
            intercept_gradient=totals[resp_end:intercept_end],
            curvature=totals[intercept_end:gate_start],
            mean_delta=totals[gate_start : gate_start + rank],
            gate_curvature=totals[gate_start + rank : sums_end],
            gradient=totals[sums_end:].reshape(-1, max(len(self.coef), 1)),
        )


@dataclass(frozen=True)
class EStep:
    """The sums of :class:`EStepTotals`, in one pass over the rows.

    ``n_gradients`` is the number of columns in the gradient: that of ``params.columns``, that of
    all columns, or ``LOSS_ONLY``.
    """

    subset: Subset
    params: KernelParams
    n_gradients: int

    @property
    def size(self) -> int:
        return self.params.totals_size(max(self.n_gradients, 0))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        params = self.params
        arrays = (params.n_levels, params.columns, params.coef, params.intercept, params.log_delta)
        return tuple(map(read_only, arrays))

    def add(self, block: Block, totals: np.ndarray) -> None:
        subset = self.subset
        data = (subset.fill_for(block), read_only(block.y), subset.weights(block))
        block.x.e_step(*data, *self._arrays, subset.normalizer, self.n_gradients, totals)
