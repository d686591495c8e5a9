"""The parameters of a mixture of multinomial logistic regressions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.model.distribution import Distribution
from distcptd.model.levels import log_softmax, log_sum_exp

# The δ of an empty component: no row notices it, and its log is finite.
EMPTY = 1e-200
_LEAST_EFFECTIVE_DELTA = 1e-6


def effective_rank(delta: np.ndarray) -> int:
    """Count the components that are not empty."""
    return int(np.count_nonzero(delta > _LEAST_EFFECTIVE_DELTA))


@dataclass(frozen=True)
class Mixture:
    """The model, in the units of the user's predictors.

    Attributes
    ----------
    delta : (R,)
        With a gate, the mean of δ(x) over the training rows.
    intercept : (R, C)
    coef : (p, R, C)
    n_levels : (M,)
    gate : (1 + p, R) or None
        The intercepts and coefficients of log δ(x).
    """

    delta: np.ndarray
    intercept: np.ndarray
    coef: np.ndarray
    n_levels: np.ndarray
    gate: np.ndarray | None = None

    @property
    def effective_rank(self) -> int:
        return effective_rank(self.delta)

    @cached_property
    def selected(self) -> np.ndarray:
        """The columns that have a coefficient other than zero."""
        in_gate = False if self.gate is None else self.gate[1:].any(axis=1)
        return np.flatnonzero(self.coef.any(axis=(1, 2)) | in_gate)

    def padded(self, rank: int) -> "Mixture":
        """Return the same model with empty components added, up to ``rank``."""
        extra = (0, rank - len(self.delta))
        gate = None if self.gate is None else np.pad(self.gate, ((0, 0), extra))
        if gate is not None:
            gate[0, len(self.delta) :] = -1e300
        return Mixture(
            np.pad(self.delta, extra, constant_values=EMPTY),
            np.pad(self.intercept, (extra, (0, 0))),
            np.pad(self.coef, ((0, 0), extra, (0, 0))),
            self.n_levels,
            gate,
        )

    def at(self, x: Any) -> Distribution:
        """Return the responses' distribution at dense or sparse (n, p) ``x``, which has no NaN."""
        n_rows = x.shape[0]
        chosen = x[:, self.selected]
        coef = self.coef[self.selected].reshape(len(self.selected), self.intercept.size)
        logits = np.asarray(chosen @ coef).reshape(n_rows, *self.intercept.shape) + self.intercept
        if self.gate is None:
            log_delta = np.tile(np.log(self.delta), (n_rows, 1))
        else:
            log_delta = np.asarray(chosen @ self.gate[1 + self.selected]) + self.gate[0]
            log_delta -= log_sum_exp(log_delta)[:, None]
        return Distribution(log_delta, log_softmax(logits, self.n_levels), self.n_levels)
