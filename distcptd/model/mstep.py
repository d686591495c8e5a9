"""The M-step's objective with responsibilities held fixed, for the row-by-row solver."""

from dataclasses import dataclass

import numpy as np

from distcptd.model import estep, exact
from distcptd.model.block import Block
from distcptd.model.jit import compiled, read_only
from distcptd.model.kernel import LOSS_SLOTS, n_sums
from distcptd.model.sums import Logits, Rows

_COLUMNS_AT_ONCE = 256


@compiled
def _find_shares(
    products: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    shares: np.ndarray,
) -> None:
    work = np.empty((4, weight.shape[1]))
    for t in range(len(weight)):
        estep.softmax(products[t].copy(), intercept, y[t], n_levels, shares[t], work)
        estep.responsibilities(shares[t], log_delta, True, weight[t], work[3], work)


@compiled
def _expected_loss(
    products: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    shares: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    factor: float,
    totals: np.ndarray,
) -> None:
    n_tiles, rank, size = shares.shape
    work, log_density = np.empty((4, size)), np.empty((rank, size))
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)))
    for t in range(n_tiles):
        logits, loss = products[t].copy(), 0.0
        estep.softmax(logits, intercept, y[t], n_levels, log_density, work)
        for r in range(rank):
            for i in range(size):
                loss -= shares[t, r, i] * log_density[r, i]
        exact.add_large(totals, loss * factor)
        estep.residuals(logits, shares[t], y[t], n_levels, sums, work)
        exact.add(totals[LOSS_SLOTS:], sums, factor)
        exact.add(totals[LOSS_SLOTS + len(sums) :], np.dot(x[t], logits.T).ravel(), factor)


@dataclass
class _Kept:
    """A block's responsibilities at ``anchor``, and its products X·``coef``."""

    anchor: Logits
    fold: int | None
    shares: np.ndarray
    products: np.ndarray
    coef: np.ndarray


@dataclass(frozen=True)
class ExpectedLoss:
    """The loss of ``logits`` under the responsibilities of ``anchor``, and its gradient.

    Both models have all columns, in float64. The gradient is on ``columns``. A block keeps
    its responsibilities and X·B between calls, so a call costs only the rows of B that
    changed; the answer does not depend on what was kept.
    """

    rows: Rows
    anchor: Logits
    logits: Logits
    columns: np.ndarray

    @property
    def size(self) -> int:
        return self.logits.totals_size(len(self.columns))

    def add(self, block: Block, totals: np.ndarray) -> None:
        kept = block.cache.get("mstep")
        if kept is None or not self._is_for(kept):
            kept = block.cache["mstep"] = self._e_step(block)
        self._move(block, kept, self.logits.coef)
        _expected_loss(
            kept.products,
            block.x.columns(self.columns, self.rows.fill),
            read_only(block.y),
            kept.shares,
            read_only(self.logits.n_levels),
            read_only(self.logits.intercept),
            self.rows.factor,
            totals,
        )

    def _is_for(self, kept: _Kept) -> bool:
        return kept.fold == self.rows.fold and all(
            np.array_equal(getattr(kept.anchor, name), getattr(self.anchor, name))
            for name in ("intercept", "log_delta", "coef")
        )

    def _e_step(self, block: Block) -> _Kept:
        anchor, (n_tiles, size) = self.anchor, block.weight.shape
        shares = np.empty((n_tiles, len(anchor.log_delta), size))
        products = np.zeros((n_tiles, len(anchor.intercept), size))
        kept = _Kept(anchor, self.rows.fold, shares, products, np.zeros_like(anchor.coef))
        self._move(block, kept, anchor.coef)
        n_levels, intercept, log_delta = map(
            read_only, (anchor.n_levels, anchor.intercept, anchor.log_delta)
        )
        weight = self.rows.weights(block)
        _find_shares(products, read_only(block.y), weight, n_levels, intercept, log_delta, shares)
        return kept

    def _move(self, block: Block, kept: _Kept, coef: np.ndarray) -> None:
        changed = np.flatnonzero((coef != kept.coef).any(axis=0))
        for start in range(0, len(changed), _COLUMNS_AT_ONCE):
            columns = changed[start : start + _COLUMNS_AT_ONCE]
            change = coef[:, columns] - kept.coef[:, columns]
            kept.products += change @ block.x.columns(columns, self.rows.fill)
        kept.coef = coef
