"""A model in the form that the E-step's kernels take, and the room that they work in."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd.kernels import fused, gather, latent_class
from distcptd.kernels.block import Block
from distcptd.kernels.jit import read_only
from distcptd.kernels.predictors import Predictors
from distcptd.kernels.products import PADDING
from distcptd.kernels.simd import whole_vectors
from distcptd.kernels.totals import LOSS_ONLY, KernelParams

_of_thread = threading.local()


def aligned_rows(n_rows: int, size: int, dtype: Any) -> np.ndarray:
    """Return this thread's room for rows of ``size`` numbers, which begin on cache lines.

    Each row has one vector to spare, since rows a power of two apart would evict each other. The
    next call for this ``dtype`` returns the same memory.
    """
    width = whole_vectors(size + 1, dtype)
    room = vars(_of_thread).get(dtype)
    if room is None or len(room) < n_rows * width:
        room = np.zeros(n_rows * width + 64, dtype)
        room = vars(_of_thread)[dtype] = room[-room.ctypes.data % 64 // room.itemsize :]
    return room[: n_rows * width].reshape(n_rows, width)


@dataclass(frozen=True)
class RowResults:
    """What an E-step leaves for single rows.

    Attributes
    ----------
    log_likelihood : (tiles, T)
        It is zero in the tiles that were left out.
    residuals, weighted_resp : (logits, T) and (R, T)
        Weight·π·(P - Y) and weight·π in the last tile. The thread's next E-step overwrites them.
    """

    log_likelihood: np.ndarray
    residuals: np.ndarray
    weighted_resp: np.ndarray


class Evaluator:
    """Runs the E-step at ``params``, on any block whose predictors are laid out ``like`` these.

    ``n_gradients`` is as for :class:`EStep`, and ``fill`` stands in for missing predictors.
    """

    def __init__(
        self, params: KernelParams, n_gradients: int, fill: np.ndarray, like: Predictors
    ) -> None:
        self._dtype = dtype = like.dense.dtype.type
        n_terms, self._n_logits = params.coef.shape
        self._rank = len(params.log_delta)
        self._n_sums = params.totals_size(0) - fused.LOSS_SLOTS
        coef = np.zeros((n_terms + 2, whole_vectors(self._n_logits, dtype)), dtype)
        coef[:n_terms, : self._n_logits] = params.coef
        gate_start = len(params.intercept)
        coef[n_terms, :gate_start] = params.intercept
        log_delta = params.log_delta.astype(dtype)
        if gated := self._n_logits > gate_start:
            coef[n_terms, gate_start : self._n_logits] = log_delta
            log_delta[:] = 0
        coef_rows = np.full(like.n_columns, -1)
        coef_rows[params.columns] = np.arange(n_terms)
        everywhere = n_gradients > n_terms
        has_coef = coef_rows[like.dense_columns] >= 0
        dense_rows = has_coef.nonzero()[0]
        self._n_dense_terms = len(dense_rows)
        if everywhere:
            dense_rows = np.concatenate([dense_rows, (~has_coef).nonzero()[0]])
        self._n_other_columns = max(n_gradients, n_terms) - len(dense_rows)
        self._model = (
            fill.astype(dtype),
            read_only(params.n_levels),
            np.array([dense_rows, like.dense_columns[dense_rows]]),
            self._n_dense_terms,
            coef_rows,
            np.arange(like.n_columns) if everywhere else coef_rows,
            coef,
            log_delta,
            gate_start if gated else None,
            self._n_logits,
            n_gradients == LOSS_ONLY,
        )

    def run(
        self,
        block: Block,
        tiles: np.ndarray,
        weight: np.ndarray,
        normalizer: float,
        totals: np.ndarray,
    ) -> RowResults:
        """Add the sums over ``tiles`` of ``block``, whose rows have ``weight``, to ``totals``."""
        dtype = self._dtype
        size = weight.shape[1]
        entries = block.x.entries()
        n_taken = self._n_dense_terms
        if entries is not None:
            starts = entries[2][::size]
            most_entries = int((starts[1:] - starts[:-1]).max())
            n_taken += min(self._n_other_columns, most_entries * gather.ROWS_FOR_AN_ENTRY // size)
        n_taken = max(n_taken, fused.COLUMNS_AT_ONCE) + PADDING
        logits_end = n_taken + self._n_logits + PADDING
        rows = aligned_rows(logits_end + 2 * self._rank + 2, size, dtype)
        weighted_resp = rows[logits_end : logits_end + self._rank]
        logits = rows[n_taken:logits_end]
        log_likelihood = np.zeros(weight.shape, dtype)
        fused.e_step_on_tiles(
            tiles,
            read_only(np.asarray(block.x.dense).reshape(-1, size)),
            entries,
            read_only(block.y),
            weight,
            normalizer,
            *self._model,
            rows[:n_taken],
            logits,
            weighted_resp,
            rows[logits_end:],
            np.zeros((4, max(size, whole_vectors(self._n_logits, dtype))), dtype),
            np.empty((3, n_taken), np.intp),
            np.empty(n_taken, dtype),
            np.zeros(0 if entries is None else block.x.n_columns, np.int32),
            np.zeros(self._n_sums, dtype),
            log_likelihood,
            totals,
        )
        return RowResults(log_likelihood, logits[: self._n_logits, :size], weighted_resp[:, :size])


class LatentClassEvaluator:
    """As :class:`Evaluator`, for blocks without predictors. It leaves no residuals."""

    def __init__(self, params: KernelParams, n_gradients: int) -> None:
        self._rank = len(params.log_delta)
        width = whole_vectors(self._rank, np.float64)
        self._log_p = latent_class.lookup_table(
            params.intercept, params.n_levels, self._rank, width
        )
        self._model = (
            read_only(params.n_levels),
            self._log_p,
            np.exp(self._log_p),
            params.log_delta.astype(np.float64),
            n_gradients == LOSS_ONLY,
        )

    def run(
        self,
        block: Block,
        tiles: np.ndarray,
        weight: np.ndarray,
        normalizer: float,
        totals: np.ndarray,
    ) -> RowResults:
        size = weight.shape[1]
        weighted_resp = aligned_rows(self._rank, size, np.float64)
        log_likelihood = np.zeros(weight.shape)
        latent_class.e_step_on_tiles(
            tiles,
            read_only(block.y),
            read_only(weight.astype(np.float64, copy=False)),
            normalizer,
            *self._model,
            np.empty((size, self._log_p.shape[1])),
            weighted_resp,
            np.zeros(self._log_p.shape),
            log_likelihood,
            totals,
        )
        return RowResults(log_likelihood, weighted_resp[:0], weighted_resp[:, :size])


def evaluator_for(
    params: KernelParams, n_gradients: int, fill: np.ndarray, like: Predictors
) -> Evaluator | LatentClassEvaluator:
    """Return the fastest evaluator that serves."""
    if like.n_columns or params.coef.shape[1] > len(params.intercept):
        return Evaluator(params, n_gradients, fill, like)
    return LatentClassEvaluator(params, n_gradients)
