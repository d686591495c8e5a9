"""The parameters θ as the solvers hold them."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.levels import log_sum_exp


@dataclass(frozen=True)
class Params:
    """All parameters in one matrix, so that a step is one vector.

    Attributes
    ----------
    columns : (q,)
        The predictors' columns whose coefficients may be other than zero, ascending.
    theta : (1 + q, R·C + R)
        It has a row for each *term*: the intercept, and then each of ``columns``. The first R·C
        entries of a row are the paper's B_j, and sum to zero within each response. The last R are
        for log δ. Without gating, only the intercept's row uses them.
    """

    columns: np.ndarray
    theta: np.ndarray
    rank: int

    @classmethod
    def of(cls, columns: np.ndarray, coef: np.ndarray, gate: np.ndarray) -> "Params":
        """Build from ``coef`` (1 + q, R, C), and ``gate`` (1 + q, R) or just log δ (R,)."""
        gate = np.atleast_2d(gate)
        rank = gate.shape[1]
        theta = np.zeros((len(coef), coef[0].size + rank))
        theta[:, :-rank] = coef.reshape(len(coef), -1)
        theta[0, -rank:] = gate[0] - log_sum_exp(gate[0])
        theta[1 : len(gate), -rank:] = gate[1:] - gate[1:].mean(axis=1, keepdims=True)
        return cls(columns, theta, rank)

    @property
    def coef(self) -> np.ndarray:
        """The responses' intercepts and coefficients, of shape (1 + q, R, C)."""
        return self.theta[:, : -self.rank].reshape(len(self.theta), self.rank, -1)

    @property
    def gate(self) -> np.ndarray:
        """The intercepts and coefficients of log δ, of shape (1 + q, R)."""
        return self.theta[:, -self.rank :]

    @property
    def log_delta(self) -> np.ndarray:
        """The log of the mixing weights. With gating, they are those at the predictors' mean."""
        gate = self.theta[0, -self.rank :]
        return np.asarray(gate - np.logaddexp.reduce(gate))

    @property
    def delta(self) -> np.ndarray:
        return np.asarray(np.exp(self.log_delta))

    def on(self, columns: np.ndarray) -> "Params":
        """Return the same model on other ``columns``, which must hold all that are not zero."""
        return replace(self, columns=columns, theta=on_columns(self.theta, self.columns, columns))

    def combined(self) -> "Params":
        """Return the same model with no shared part held apart, as all but EM itself need it."""
        return self

    def pruned(self) -> "Params":
        """Return the same model on only the columns that are not zero."""
        return self.on(self.columns[self.theta[1:].any(axis=1)])

    def components(self, chosen: np.ndarray) -> "Params":
        """Return the mixture of the ``chosen`` components."""
        return Params.of(self.columns, self.coef[:, chosen], self.gate[:, chosen])


def on_columns(matrix: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Carry a matrix shaped like ``theta`` from the sorted columns ``old`` to ``new``."""
    result = np.zeros((1 + len(new), matrix.shape[1]))
    result[0] = matrix[0]
    source, target = common_indices(old, new)
    result[1 + target] = matrix[1 + source]
    return result


def common_indices(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices, into each of two sorted arrays, of the values that are in both."""
    if len(first) > len(second):
        return common_indices(second, first)[::-1]
    places = np.searchsorted(second, first)
    found = np.flatnonzero(second.take(places, mode="clip") == first)
    return found, places[found]
