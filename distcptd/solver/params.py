"""The parameters as the solvers hold them."""

from dataclasses import dataclass

import numpy as np

from distcptd.model.mixture import log_sum_exp

# The log δ of a component that has been dropped: no row notices it, and its log is finite.
DROPPED = -60.0


@dataclass(frozen=True)
class Params:
    """One matrix, so that a step is one vector.

    ``theta`` has a row of intercepts and then a row for each of ``columns``, the predictors
    that may be other than zero. Its first R·C columns are the responses' logits, summing to
    zero within a response. Its last R are the logits of δ, which only the intercept row uses.
    """

    columns: np.ndarray
    theta: np.ndarray
    rank: int

    @classmethod
    def of(cls, columns: np.ndarray, logits: np.ndarray, log_delta: np.ndarray) -> "Params":
        """Build from ``logits`` of shape (1 + len(columns), R, C)."""
        rank = len(log_delta)
        theta = np.zeros((len(logits), logits[0].size + rank))
        theta[:, :-rank] = logits.reshape(len(logits), -1)
        theta[0, -rank:] = np.maximum(log_delta - log_sum_exp(log_delta), DROPPED)
        return cls(columns, theta, rank)

    @property
    def logits(self) -> np.ndarray:
        """Intercepts and coefficients, of shape (1 + len(columns), R, C)."""
        return self.theta[:, : -self.rank].reshape(len(self.theta), self.rank, -1)

    @property
    def log_delta(self) -> np.ndarray:
        gate = self.theta[0, -self.rank :]
        return np.asarray(gate - np.logaddexp.reduce(gate))

    @property
    def delta(self) -> np.ndarray:
        return np.asarray(np.exp(self.log_delta))

    @property
    def alive(self) -> np.ndarray:
        """The components that have not been dropped."""
        return np.flatnonzero(self.log_delta > DROPPED / 2)

    def on(self, columns: np.ndarray) -> "Params":
        """Return the same model on other ``columns``, which must hold all that are not zero."""
        return Params(columns, moved(self.theta, self.columns, columns), self.rank)

    def pruned(self) -> "Params":
        """Return the same model on only the columns that are not zero."""
        return self.on(self.columns[self.theta[1:].any(axis=1)])

    def components(self, chosen: np.ndarray) -> "Params":
        """Return the mixture of the ``chosen`` components."""
        return Params.of(self.columns, self.logits[:, chosen], self.log_delta[chosen])


def moved(matrix: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Carry a matrix shaped like ``theta`` from the sorted columns ``old`` to ``new``."""
    _, source, target = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    result = np.zeros((1 + len(new), matrix.shape[1]))
    result[0], result[1 + target] = matrix[0], matrix[1 + source]
    return result
