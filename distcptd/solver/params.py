"""The parameters as the solvers hold them."""

from dataclasses import dataclass

import numpy as np

from distcptd.model.levels import log_sum_exp


@dataclass(frozen=True)
class Params:
    """One matrix, so that a step is one vector.

    ``theta`` has a row of intercepts and then a row for each of ``columns``, the predictors
    that may be other than zero. Its first R·C columns are the responses' logits, summing to
    zero within a response. Its last R are the logits of δ; without gating, only the
    intercept row uses them.
    """

    columns: np.ndarray
    theta: np.ndarray
    rank: int

    @classmethod
    def of(cls, columns: np.ndarray, logits: np.ndarray, gate: np.ndarray) -> "Params":
        """Build from ``logits`` (1 + len(columns), R, C) and ``gate``, or its first row alone."""
        gate = np.atleast_2d(gate)
        rank = gate.shape[1]
        theta = np.zeros((len(logits), logits[0].size + rank))
        theta[:, :-rank] = logits.reshape(len(logits), -1)
        theta[0, -rank:] = gate[0] - log_sum_exp(gate[0])
        theta[1 : len(gate), -rank:] = gate[1:] - gate[1:].mean(axis=1, keepdims=True)
        return cls(columns, theta, rank)

    @property
    def gate(self) -> np.ndarray:
        """The logits of δ, of shape (1 + len(columns), R)."""
        return self.theta[:, -self.rank :]

    @property
    def logits(self) -> np.ndarray:
        """Intercepts and coefficients, of shape (1 + len(columns), R, C)."""
        return self.theta[:, : -self.rank].reshape(len(self.theta), self.rank, -1)

    @property
    def log_delta(self) -> np.ndarray:
        """With gating, this is at the predictors' mean."""
        gate = self.theta[0, -self.rank :]
        return np.asarray(gate - np.logaddexp.reduce(gate))

    @property
    def delta(self) -> np.ndarray:
        return np.asarray(np.exp(self.log_delta))

    def on(self, columns: np.ndarray) -> "Params":
        """Return the same model on other ``columns``, which must hold all that are not zero."""
        return Params(columns, moved(self.theta, self.columns, columns), self.rank)

    def pruned(self) -> "Params":
        """Return the same model on only the columns that are not zero."""
        return self.on(self.columns[self.theta[1:].any(axis=1)])

    def components(self, chosen: np.ndarray) -> "Params":
        """Return the mixture of the ``chosen`` components."""
        return Params.of(self.columns, self.logits[:, chosen], self.gate[:, chosen])


def moved(matrix: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Carry a matrix shaped like ``theta`` from the sorted columns ``old`` to ``new``."""
    result = np.zeros((1 + len(new), matrix.shape[1]))
    result[0] = matrix[0]
    source, target = common(old, new)
    result[1 + target] = matrix[1 + source]
    return result


def common(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the values that two sorted arrays share are in each."""
    if len(first) > len(second):
        return common(second, first)[::-1]
    places = np.searchsorted(second, first)
    found = np.flatnonzero(second.take(places, mode="clip") == first)
    return found, places[found]
