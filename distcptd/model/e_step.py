"""The E-step in plain NumPy, as three steps: log-densities, posterior and gradient.

This is the one statement of the model. Prediction and inference use it, and the kernels are tested
against it. Equation numbers are those of Molstad and Zhang. Each function keeps the floating-point
type and the memory order of its arguments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcptd.model.levels import by_size, has_many_levels, later_levels, level_starts, log_softmax


def normalized(logits: np.ndarray) -> np.ndarray:
    """Return the log of the softmax over the last axis."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return np.asarray(shifted)


def log_probabilities(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Return log P(level | component, x) from the ``logits`` (n, R, C), by eq. 7."""
    if has_many_levels(n_levels):
        return log_softmax(logits, n_levels)
    log_p = np.empty_like(logits)
    for _, places in by_size(n_levels):
        log_p[:, :, places] = normalized(logits[:, :, places])
    return log_p


def indicators(y: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Return Y (n, C), which marks the level of each response in ``y`` that is not missing."""
    codes = np.arange(n_levels.sum()) - level_starts(n_levels).repeat(n_levels)
    return np.asarray(y.T.repeat(n_levels, axis=0) == codes[:, None]).T


def log_densities(log_p: np.ndarray, has_level: np.ndarray) -> np.ndarray:
    """The first step. Return log f_r(y | x) = Σ_c Y_c log P_rc, of shape (n, R)."""
    return np.asarray(np.einsum("nrc,nc->nr", log_p, has_level.astype(log_p.dtype)))


class Responsibilities(NamedTuple):
    """The log of π (n, R), and each row's part (n,) of the log-likelihood."""

    log_resp: np.ndarray
    log_likelihood: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """The second step, where each row has a component of its own.

    It knows nothing of the responses but their log-densities. A model that ties the components of
    several rows together is a subclass, as ``People`` is, and has a kernel of its own.
    """

    def __call__(self, log_density: np.ndarray, log_delta: np.ndarray) -> Responsibilities:
        """Apply eq. 12:  π_r = δ_r f_r(y | x) / Σ_s δ_s f_s(y | x)."""
        joint = log_delta + log_density
        log_resp = normalized(joint)
        return Responsibilities(log_resp, joint.max(axis=1) - log_resp.max(axis=1))

    def gate_score(self, resp: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """Return the log-likelihood's derivative by the logits of δ, of rows or of their mean."""
        return np.asarray(resp - delta)


class Errors(NamedTuple):
    """P and Y - P (n, R, L), for the levels that are not a response's first.

    Both are zero where the response is missing.
    """

    p: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, log_p: np.ndarray, has_level: np.ndarray, n_levels: np.ndarray) -> "Errors":
        later = later_levels(n_levels)
        observed = np.empty_like(has_level)
        for _, places in by_size(n_levels):
            observed[:, places] = has_level[:, places].any(axis=2, keepdims=True)
        p = probabilities(log_p[:, :, later]) * observed[:, None, later]
        return cls(p, has_level[:, None, later].astype(p.dtype) - p)


def scores(errors: np.ndarray, resp: np.ndarray, gate_score: np.ndarray) -> np.ndarray:
    """The third step. Return the derivative of each row's log-likelihood by its free logits.

    It has the shape (n, R, L + 1): π_r (Y - P_r) for the later levels, and then the gate's logit.
    The gradient for a term's coefficients is the sum over rows of the term times this.
    """
    return np.concatenate([errors * resp[:, :, None], gate_score[:, :, None]], axis=2)


def probabilities(logs: np.ndarray) -> np.ndarray:
    """Return exp(``logs``), with zero for what no sum notices, since subnormals are very slow."""
    values = np.exp(logs)
    values *= values > np.finfo(values.dtype).tiny ** (1 / 4)
    return np.asarray(values)
