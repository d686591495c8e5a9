"""The M-step's objective with the responsibilities held fixed, for the solver ``rowwise``."""

from dataclasses import dataclass

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import compiled_as_written, read_only
from distcptd.kernels.posteriors import bayes_rule
from distcptd.kernels.softmax import Workspace, residuals, softmax
from distcptd.kernels.totals import EStepTotals, Sums, add_sums
from distcptd.model.parameterization import Logits
from distcptd.rows.block import Block
from distcptd.rows.subset import Subset

_COLUMNS_AT_ONCE = 256


@compiled_as_written
def _responsibilities(
    logits: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    log_delta: np.ndarray,
    log_likelihood: np.ndarray,
    work: Workspace,
    weighted_resp: np.ndarray,
) -> None:
    for t in range(len(weight)):
        softmax(logits[t], y[t], n_levels, logits.shape[1], work)
        for r in range(len(log_delta)):
            for i in range(weight.shape[1]):
                weighted_resp[t, r, i] = work.log_density[r, i]
        bayes_rule(weighted_resp[t], log_delta, weight, t, log_likelihood)


@compiled_as_written
def _add_q_function(
    logits: np.ndarray,
    y: np.ndarray,
    weighted_resp: np.ndarray,
    n_levels: np.ndarray,
    normalizer: float,
    work: Workspace,
    sums: Sums,
    totals: np.ndarray,
) -> None:
    """Add all but the gradient to ``totals``, and leave the residuals in ``logits``."""
    n_tiles, rank, size = weighted_resp.shape
    for t in range(n_tiles):
        loss = 0.0
        softmax(logits[t], y[t], n_levels, logits.shape[1], work)
        for r in range(rank):
            for i in range(size):
                loss -= weighted_resp[t, r, i] * work.log_density[r, i]
        exact.add_large(totals, 0, loss * normalizer)
        residuals(logits[t], weighted_resp[t], n_levels, size, work.scratch, sums)
        add_sums(sums, normalizer, totals)


@dataclass
class _Cached:
    """A block's weighted responsibilities at ``theta``, and its products X·``coef``."""

    theta: np.ndarray
    fold: int | None
    weighted_resp: np.ndarray
    products: np.ndarray
    coef: np.ndarray


@dataclass(frozen=True)
class QFunction:
    """The negative Q-function (eq. 13) at ``logits``, without its term in δ, and its gradient.

    The responsibilities are those at ``e_step_at``. Both models have all columns, in float64.
    The gradient is on ``columns``. A block caches its responsibilities and X·B, so a call costs
    only the rows of B that changed. The answer does not depend on what was cached.
    """

    subset: Subset
    e_step_at: Logits
    logits: Logits
    columns: np.ndarray

    @property
    def size(self) -> int:
        return EStepTotals.size(self.logits, len(self.columns))

    def add(self, block: Block, totals: np.ndarray) -> None:
        cached = block.cache.get("q function")
        if cached is None or not self._is_for(cached):
            cached = block.cache["q function"] = self._e_step(block)
        logits = self._logits(block, cached, self.logits)
        _add_q_function(
            logits,
            block.tiled_y,
            cached.weighted_resp,
            read_only(self.logits.n_levels),
            self.subset.normalizer,
            self._workspace(block),
            Sums.of(np.zeros(Sums.size(self.logits)), self.logits),
            totals,
        )
        gradients = block.x.columns(self.columns, self.subset.fill) @ logits.transpose(0, 2, 1)
        gradient = exact.snapped(gradients, self.subset.normalizer).sum(axis=0)
        totals[len(totals) - gradient.size :] += gradient.ravel()

    def _workspace(self, block: Block) -> Workspace:
        return Workspace.of(np.empty((2 * self.logits.params.rank + 2, block.weight.shape[1])))

    def _is_for(self, cached: _Cached) -> bool:
        theta = self.e_step_at.params.theta
        return cached.fold == self.subset.fold and np.array_equal(cached.theta, theta)

    def _e_step(self, block: Block) -> _Cached:
        params = self.e_step_at.params
        n_tiles, size = block.weight.shape
        weighted_resp = np.empty((n_tiles, params.rank, size))
        products = np.zeros((n_tiles, self.e_step_at.n_of_responses, size))
        no_slopes = np.zeros_like(params.flat_coef[1:])
        cached = _Cached(params.theta, self.subset.fold, weighted_resp, products, no_slopes)
        _responsibilities(
            self._logits(block, cached, self.e_step_at),
            block.tiled_y,
            self.subset.weights(block),
            read_only(self.e_step_at.n_levels),
            params.gate[0].copy(),
            np.empty((n_tiles, size)),
            self._workspace(block),
            weighted_resp,
        )
        return cached

    def _logits(self, block: Block, cached: _Cached, at: Logits) -> np.ndarray:
        """Bring the cached products up to date, and return the logits (tiles, R·L, T)."""
        flat = at.params.flat_coef
        intercepts, coef = flat[0], flat[1:]
        changed = np.flatnonzero((coef != cached.coef).any(axis=1))
        for start in range(0, len(changed), _COLUMNS_AT_ONCE):
            columns = changed[start : start + _COLUMNS_AT_ONCE]
            change = (coef[columns] - cached.coef[columns]).T
            cached.products += change @ block.x.columns(columns, self.subset.fill)
        cached.coef = coef
        return np.asarray(cached.products + intercepts[:, None])
