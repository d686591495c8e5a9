"""The responses' joint distribution at some rows, and what can be asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.errors import InputError, byte_size
from distcptd.model.levels import level_starts, log_sum_exp, n_outcomes

LARGEST_TENSOR_BYTES = 4 * 10**9
_MOST_TENSOR_AXES = 63  # NumPy's limit, less the row axis
# The log of a probability that is zero. Being finite, it adds and subtracts without NaN.
_IMPOSSIBLE = -1e300


def check_tensor_size(n_levels: np.ndarray, n_rows: int) -> None:
    """Refuse a full tensor for ``n_rows`` rows if it cannot be held."""
    cells = n_outcomes(n_levels)
    if 8 * cells * n_rows <= LARGEST_TENSOR_BYTES and len(n_levels) <= _MOST_TENSOR_AXES:
        return
    if cells > 10**15:
        need = f"about 10^{math.log10(cells):.0f} cells a row"
    else:
        need = f"{cells:,} cells a row, {byte_size(8 * cells * n_rows)} for {n_rows:,} rows"
    raise InputError(
        f"The full tensor of {len(n_levels)} responses is too large to hold: {need}. "
        f"The limits are {byte_size(LARGEST_TENSOR_BYTES)} and {_MOST_TENSOR_AXES} responses. "
        "Pass fewer rows or responses, or use predict, predict_proba or log_likelihood, "
        "which never build it."
    )


@dataclass(frozen=True)
class Distribution:
    """The distribution of the responses at each of n rows: a mixture of R independent ones.

    Methods take outcomes ``y`` as (n, M) level codes, which are negative where missing.

    Attributes
    ----------
    log_delta : (n, R)
    log_p : (n, R, C)
        log P(level | component).
    """

    log_delta: np.ndarray
    log_p: np.ndarray
    n_levels: np.ndarray

    def _log_joint(self, y: np.ndarray) -> np.ndarray:
        levels = (level_starts(self.n_levels) + np.maximum(y, 0))[:, None, :]
        picked = np.take_along_axis(self.log_p, levels, axis=2)
        return np.asarray(self.log_delta + picked.sum(axis=2, where=(y >= 0)[:, None, :]))

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Return log P(y), of shape (n,)."""
        return np.where((y >= 0).any(axis=1), log_sum_exp(self._log_joint(y)), 0.0)

    def given(self, y: np.ndarray) -> "Distribution":
        """Condition on the observed part of ``y``. Then δ becomes the responsibilities π."""
        joint = self._log_joint(y)
        starts = level_starts(self.n_levels)
        codes = y.repeat(self.n_levels, axis=1)
        level = np.arange(codes.shape[1]) - starts.repeat(self.n_levels)
        certain = np.where(codes == level, 0.0, _IMPOSSIBLE)
        log_p = np.where((codes >= 0)[:, None], certain[:, None], self.log_p)
        return Distribution(joint - log_sum_exp(joint)[:, None], log_p, self.n_levels)

    def of(self, responses: Sequence[int]) -> "Distribution":
        """Return the distribution of some responses, in the order given."""
        starts = level_starts(self.n_levels)[list(responses)]
        sizes = self.n_levels[list(responses)]
        levels = np.concatenate([np.arange(a, a + c) for a, c in zip(starts, sizes, strict=True)])
        return Distribution(self.log_delta, self.log_p[:, :, levels], sizes)

    def marginals(self) -> np.ndarray:
        """Return P(level), of shape (n, C)."""
        return np.asarray(np.einsum("nr,nrc->nc", np.exp(self.log_delta), np.exp(self.log_p)))

    def pairs(self, weight: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return (C, C): Σ weight·P(two levels), over rows with both responses ``observed``."""
        scale = np.sqrt(weight)[:, None] * observed.repeat(self.n_levels, axis=1)
        factors = np.exp(self.log_p + self.log_delta[:, :, None] / 2) * scale[:, None]
        flat = factors.reshape(-1, factors.shape[2])
        return np.asarray(flat.T @ flat)

    def log_odds_ratios(self, references: Sequence[int] = (0, 0)) -> np.ndarray:
        """Return (n, c_1 - 1, c_2 - 1) for the first two responses.

        Each pair of their other levels is compared with the two ``references``.
        """
        a, b = (
            self.of([m]).log_p.transpose(0, 2, 1)[:, [k, *np.delete(range(self.n_levels[m]), k)]]
            for m, k in enumerate(references)
        )
        table = log_sum_exp(a[:, :, None] + b[:, None] + self.log_delta[:, None, None])
        return np.asarray(table[:, 1:, 1:] - table[:, 1:, :1] - table[:, :1, 1:] + table[:, :1, :1])

    def joint(self) -> np.ndarray:
        """Return each row's probability tensor, flattened: (n, c_1 · ... · c_M)."""
        n_rows, rank = self.log_delta.shape
        total = np.zeros((n_rows, n_outcomes(self.n_levels)))
        for r in range(rank):
            outer = np.exp(self.log_delta[:, [r]])
            for factor in np.split(
                np.exp(self.log_p[:, r]), level_starts(self.n_levels)[1:], axis=1
            ):
                outer = (outer[:, :, None] * factor[:, None, :]).reshape(n_rows, -1)
            total += outer
        return total

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Turn (n, 1 + M) uniform numbers into one outcome a row."""

        def drawn(log_p: np.ndarray, u: np.ndarray) -> np.ndarray:
            return np.asarray((np.exp(log_p).cumsum(axis=1)[:, :-1] <= u[:, None]).sum(axis=1))

        log_p = self.log_p[np.arange(len(uniform)), drawn(self.log_delta, uniform[:, 0])]
        parts = np.split(log_p, level_starts(self.n_levels)[1:], axis=1)
        return np.stack(list(map(drawn, parts, uniform[:, 1:].T)), axis=1)
