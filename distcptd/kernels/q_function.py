"""The M-step's objective with the responsibilities held fixed, for the solver ``rowwise``."""

from dataclasses import dataclass

import numpy as np

from distcptd.kernels import exact, per_tile
from distcptd.kernels.block import Block
from distcptd.kernels.fused import LOSS_SLOTS
from distcptd.kernels.jit import compiled_as_written, read_only
from distcptd.kernels.subset import Subset
from distcptd.kernels.totals import KernelParams

_COLUMNS_AT_ONCE = 256


@compiled_as_written
def _responsibilities(
    logits: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    log_delta: np.ndarray,
    log_likelihood: np.ndarray,
    work: np.ndarray,
    weighted_resp: np.ndarray,
) -> None:
    for t in range(len(weight)):
        per_tile.softmax(logits[t], y[t], n_levels, logits.shape[1], work)
        for r in range(len(log_delta)):
            for i in range(weight.shape[1]):
                weighted_resp[t, r, i] = work[r, i]
        per_tile.responsibilities(weighted_resp[t], log_delta, weight, t, log_likelihood)


@compiled_as_written
def _add_q_function(
    logits: np.ndarray,
    y: np.ndarray,
    weighted_resp: np.ndarray,
    n_levels: np.ndarray,
    normalizer: float,
    room: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add all but the gradient to ``totals``, and leave the residuals in ``logits``."""
    n_tiles, rank, size = weighted_resp.shape
    for t in range(n_tiles):
        loss = 0.0
        per_tile.softmax(logits[t], y[t], n_levels, logits.shape[1], room)
        for r in range(rank):
            for i in range(size):
                loss -= weighted_resp[t, r, i] * room[r, i]
        exact.add_large(totals, 0, loss * normalizer)
        per_tile.residuals(logits[t], weighted_resp[t], n_levels, logits.shape[1], size, room, sums)
        for k in range(len(sums)):
            exact.add(totals, LOSS_SLOTS + k, sums[k] * normalizer)


@dataclass
class _Cached:
    """A block's weighted responsibilities at ``e_step_at``, and its products X·``coef``."""

    e_step_at: KernelParams
    fold: int | None
    weighted_resp: np.ndarray
    products: np.ndarray
    coef: np.ndarray


@dataclass(frozen=True)
class QFunction:
    """The negative Q-function (eq. 13) at ``params``, without its term in δ, and its gradient.

    The responsibilities are those at ``e_step_at``. Both models have all columns, in float64.
    The gradient is on ``columns``. A block caches its responsibilities and X·B, so a call costs
    only the rows of B that changed. The answer does not depend on what was cached.
    """

    subset: Subset
    e_step_at: KernelParams
    params: KernelParams
    columns: np.ndarray

    @property
    def size(self) -> int:
        return self.params.totals_size(len(self.columns))

    def add(self, block: Block, totals: np.ndarray) -> None:
        cached = block.cache.get("q function")
        if cached is None or not self._is_for(cached):
            cached = block.cache["q function"] = self._e_step(block)
        self._update_products(block, cached, self.params.coef)
        logits = cached.products + self.params.intercept[:, None]
        gradient_start = self.params.totals_size(0)
        _add_q_function(
            logits,
            read_only(block.y),
            cached.weighted_resp,
            read_only(self.params.n_levels),
            self.subset.normalizer,
            np.empty((2 * len(self.params.log_delta) + 2, block.weight.shape[1])),
            np.zeros(gradient_start - LOSS_SLOTS),
            totals,
        )
        gradients = block.x.columns(self.columns, self.subset.fill) @ logits.transpose(0, 2, 1)
        totals[gradient_start:] += exact.snapped(gradients, self.subset.normalizer).sum(0).ravel()

    def _is_for(self, cached: _Cached) -> bool:
        return cached.fold == self.subset.fold and all(
            np.array_equal(getattr(cached.e_step_at, name), getattr(self.e_step_at, name))
            for name in ("intercept", "log_delta", "coef")
        )

    def _e_step(self, block: Block) -> _Cached:
        e_step_at = self.e_step_at
        n_tiles, size = block.weight.shape
        weighted_resp = np.empty((n_tiles, len(e_step_at.log_delta), size))
        products = np.zeros((n_tiles, len(e_step_at.intercept), size))
        cached = _Cached(
            e_step_at, self.subset.fold, weighted_resp, products, np.zeros_like(e_step_at.coef)
        )
        self._update_products(block, cached, e_step_at.coef)
        _responsibilities(
            products + e_step_at.intercept[:, None],
            read_only(block.y),
            self.subset.weights(block),
            read_only(e_step_at.n_levels),
            e_step_at.log_delta.copy(),
            np.empty((n_tiles, size)),
            np.empty((2 * len(e_step_at.log_delta) + 2, size)),
            weighted_resp,
        )
        return cached

    def _update_products(self, block: Block, cached: _Cached, coef: np.ndarray) -> None:
        changed = np.flatnonzero((coef != cached.coef).any(axis=1))
        for start in range(0, len(changed), _COLUMNS_AT_ONCE):
            columns = changed[start : start + _COLUMNS_AT_ONCE]
            change = (coef[columns] - cached.coef[columns]).T
            cached.products += change @ block.x.columns(columns, self.subset.fill)
        cached.coef = coef
