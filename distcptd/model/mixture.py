"""A mixture of multinomial logistic regressions, and the probabilities that it gives."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.errors import InputError, byte_size

LARGEST_TENSOR_BYTES = 4 * 10**9
_MOST_TENSOR_AXES = 63  # NumPy's limit, less the row axis
_EMPTY_DELTA = 1e-6


def level_starts(n_levels: np.ndarray) -> np.ndarray:
    """Return where each response begins on the axis of all C levels."""
    return np.cumsum(n_levels) - n_levels


def log_softmax(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Normalize the last axis, of length C, within each response."""
    starts = level_starts(n_levels)
    shifted = logits - np.maximum.reduceat(logits, starts, axis=-1).repeat(n_levels, axis=-1)
    totals = np.add.reduceat(np.exp(shifted), starts, axis=-1)
    return np.asarray(shifted - np.log(totals).repeat(n_levels, axis=-1))


def centred(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Shift the last axis, of length C, to sum to zero within each response."""
    means = np.add.reduceat(logits, level_starts(n_levels), axis=-1) / n_levels
    return np.asarray(logits - means.repeat(n_levels, axis=-1))


def log_sum_exp(values: np.ndarray) -> np.ndarray:
    """Return log Σ exp over the last axis."""
    top = values.max(axis=-1, keepdims=True)
    return np.asarray(top[..., 0] + np.log(np.exp(values - top).sum(axis=-1)))


@dataclass(frozen=True)
class Mixture:
    """The model's parameters, in the units of the user's predictors.

    Methods take ``x`` as a dense or sparse (n, p) matrix without missing values, and ``y``
    as (n, M) level codes with -1 where missing.

    Attributes
    ----------
    delta : (R,)
    intercept : (R, C)
    coef : (p, R, C)
    n_levels : (M,)
    """

    delta: np.ndarray
    intercept: np.ndarray
    coef: np.ndarray
    n_levels: np.ndarray

    @property
    def effective_rank(self) -> int:
        return int(np.count_nonzero(self.delta > _EMPTY_DELTA))

    @cached_property
    def selected(self) -> np.ndarray:
        """The columns that have a coefficient other than zero."""
        return np.flatnonzero(self.coef.any(axis=(1, 2)))

    def log_probabilities(self, x: Any) -> np.ndarray:
        """Return log P(level | x, component), of shape (n, R, C)."""
        coef = self.coef[self.selected].reshape(len(self.selected), self.intercept.size)
        products = np.asarray(x[:, self.selected] @ coef).reshape(-1, *self.intercept.shape)
        return log_softmax(products + self.intercept, self.n_levels)

    def _log_joint(self, x: Any, y: np.ndarray) -> np.ndarray:
        levels = (level_starts(self.n_levels) + np.maximum(y, 0))[:, None, :]
        picked = np.take_along_axis(self.log_probabilities(x), levels, axis=2)
        return np.asarray(np.log(self.delta) + picked.sum(axis=2, where=(y >= 0)[:, None, :]))

    def log_likelihood(self, x: Any, y: np.ndarray) -> np.ndarray:
        """Return log P(y | x), of shape (n,)."""
        return log_sum_exp(self._log_joint(x, y))

    def responsibilities(self, x: Any, y: np.ndarray) -> np.ndarray:
        """Return P(component | x, y), of shape (n, R)."""
        joint = self._log_joint(x, y)
        return np.asarray(np.exp(joint - log_sum_exp(joint)[:, None]))

    def marginals(self, x: Any) -> np.ndarray:
        """Return P(level | x), of shape (n, C)."""
        return np.asarray(self.delta @ np.exp(self.log_probabilities(x)))

    def check_tensor_size(self, n_rows: int) -> None:
        """Refuse a full tensor for ``n_rows`` rows if it cannot be held."""
        cells = math.prod(int(c) for c in self.n_levels)
        if 8 * cells * n_rows <= LARGEST_TENSOR_BYTES and len(self.n_levels) <= _MOST_TENSOR_AXES:
            return
        if cells > 10**15:
            need = f"about 10^{math.log10(cells):.0f} cells a row"
        else:
            need = f"{cells:,} cells a row, {byte_size(8 * cells * n_rows)} for {n_rows:,} rows"
        raise InputError(
            f"The full tensor of {len(self.n_levels)} responses is too large to hold: {need}. "
            f"The limits are {byte_size(LARGEST_TENSOR_BYTES)} and {_MOST_TENSOR_AXES} responses. "
            "Pass fewer rows, or use predict, predict_proba or log_likelihood, "
            "which never build it."
        )

    def tensor(self, x: Any) -> np.ndarray:
        """Return the joint distribution, of shape (n, c_1, ..., c_M)."""
        n_rows = x.shape[0]
        self.check_tensor_size(n_rows)
        probabilities = np.exp(self.log_probabilities(x))
        total = np.zeros((n_rows, math.prod(self.n_levels)))
        for r, delta in enumerate(self.delta):
            outer = np.full((n_rows, 1), delta)
            for factor in np.split(probabilities[:, r], level_starts(self.n_levels)[1:], axis=1):
                outer = (outer[:, :, None] * factor[:, None, :]).reshape(n_rows, -1)
            total += outer
        return total.reshape(n_rows, *self.n_levels)

    def sample(self, x: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw one outcome a row, as (n, M) level codes."""
        n_rows, starts = x.shape[0], level_starts(self.n_levels)
        component = rng.choice(len(self.delta), n_rows, p=self.delta)
        scores = self.log_probabilities(x)[np.arange(n_rows), component]
        scores += rng.gumbel(size=scores.shape)
        parts = np.split(scores, starts[1:], axis=1)
        return np.stack([part.argmax(axis=1) for part in parts], axis=1)
