"""The M-step's objective with the responsibilities held fixed, for the solver ``rowwise``."""

from dataclasses import dataclass

import numpy as np

from distcptd.kernels import exact, per_tile
from distcptd.kernels.block import Block
from distcptd.kernels.fused import LOSS_SLOTS, n_sums
from distcptd.kernels.jit import compiled, read_only
from distcptd.kernels.sums import KernelParams, Subset

_COLUMNS_AT_ONCE = 256


@compiled
def _responsibilities(
    products: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    weighted_resp: np.ndarray,
) -> None:
    scratch = np.empty((4, weight.shape[1]))
    for t in range(len(weight)):
        per_tile.softmax(products[t].copy(), intercept, y[t], n_levels, weighted_resp[t], scratch)
        per_tile.responsibilities(weighted_resp[t], log_delta, True, weight[t], scratch[3], scratch)


@compiled
def _add_q_function(
    products: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    weighted_resp: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    normalizer: float,
    totals: np.ndarray,
) -> None:
    n_tiles, rank, size = weighted_resp.shape
    scratch = np.empty((4, size))
    log_density = np.empty((rank, size))
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)))
    for t in range(n_tiles):
        logits = products[t].copy()
        loss = 0.0
        per_tile.softmax(logits, intercept, y[t], n_levels, log_density, scratch)
        for r in range(rank):
            for i in range(size):
                loss -= weighted_resp[t, r, i] * log_density[r, i]
        exact.add_large(totals, loss * normalizer)
        per_tile.residuals(logits, weighted_resp[t], y[t], n_levels, sums, scratch)
        exact.add(totals[LOSS_SLOTS:], sums, normalizer)
        exact.add(totals[LOSS_SLOTS + len(sums) :], np.dot(x[t], logits.T).ravel(), normalizer)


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
        _add_q_function(
            cached.products,
            block.x.columns(self.columns, self.subset.fill),
            read_only(block.y),
            cached.weighted_resp,
            read_only(self.params.n_levels),
            read_only(self.params.intercept),
            self.subset.normalizer,
            totals,
        )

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
        n_levels, intercept, log_delta = map(
            read_only, (e_step_at.n_levels, e_step_at.intercept, e_step_at.log_delta)
        )
        weight = self.subset.weights(block)
        _responsibilities(
            products, read_only(block.y), weight, n_levels, intercept, log_delta, weighted_resp
        )
        return cached

    def _update_products(self, block: Block, cached: _Cached, coef: np.ndarray) -> None:
        changed = np.flatnonzero((coef != cached.coef).any(axis=0))
        for start in range(0, len(changed), _COLUMNS_AT_ONCE):
            columns = changed[start : start + _COLUMNS_AT_ONCE]
            change = coef[:, columns] - cached.coef[:, columns]
            cached.products += change @ block.x.columns(columns, self.subset.fill)
        cached.coef = coef
