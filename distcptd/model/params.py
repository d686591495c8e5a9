"""The parameters θ: one matrix with named blocks. It is the only layout that they have."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.levels import log_sum_exp


@dataclass(frozen=True)
class Params:
    """All parameters in one matrix, so that a step is one vector. The blocks are views of it.

    Attributes
    ----------
    columns : (q,)
        The predictors' columns whose coefficients may be other than zero, ascending.
    theta : (1 + q, R·C + n_shared + K·R·S + R)
        It has a row for each *term*: the intercept, and then each of ``columns``. A row holds
        :attr:`coef`, :attr:`shared`, :attr:`transitions` and :attr:`gate`, in this order.
    n_shared
        C while EM holds a shared part apart from the components' deviations, and else 0.
    n_matrices, n_exits
        The number K of transition matrices, and that of the absorbing states, S - R.
    """

    columns: np.ndarray
    theta: np.ndarray
    rank: int
    n_shared: int = 0
    n_matrices: int = 0
    n_exits: int = 0

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        coef: np.ndarray,
        gate: np.ndarray,
        shared: np.ndarray | None = None,
    ) -> "Params":
        """Build from blocks. ``gate`` may be just log δ (R,), and is normalized."""
        gate = np.atleast_2d(gate)
        _, rank, n_levels = coef.shape
        params = cls.zeros(columns, rank, n_levels, 0 if shared is None else shared.shape[1])
        params.coef[:] = coef
        params.shared[:] = shared if params.n_shared else 0
        params.gate[0] = gate[0] - log_sum_exp(gate[0])
        params.gate[1 : len(gate)] = gate[1:] - gate[1:].mean(axis=1, keepdims=True)
        return params

    @classmethod
    def zeros(cls, columns: np.ndarray, rank: int, n_levels: int, n_shared: int = 0) -> "Params":
        theta = np.zeros((1 + len(columns), rank * n_levels + n_shared + rank))
        return cls(columns, theta, rank, n_shared)

    def zeros_on(self, columns: np.ndarray) -> "Params":
        """Return zeros with the same blocks, on these ``columns``."""
        theta = np.zeros((1 + len(columns), self.theta.shape[1]))
        return self._with(columns, theta)

    def _with(self, columns: np.ndarray, theta: np.ndarray) -> "Params":
        return Params(columns, theta, self.rank, self.n_shared, self.n_matrices, self.n_exits)

    def like(self, matrix: np.ndarray) -> "Params":
        """Name the blocks of another matrix of this layout, such as a gradient or a step."""
        return self._with(self.columns, matrix)

    @property
    def n_transitions(self) -> int:
        return self.n_matrices * self.rank * (self.rank + self.n_exits)

    @property
    def flat_coef(self) -> np.ndarray:
        """(1 + q, R·C): a predictor's rows are the paper's B_j."""
        return self.theta[:, : -self.rank - self.n_transitions - self.n_shared]

    @property
    def coef(self) -> np.ndarray:
        """(1 + q, R, C): the responses' intercepts and slopes, which sum to zero in a response."""
        flat = self.flat_coef
        return flat.reshape(len(flat), self.rank, flat.shape[1] // self.rank)

    @property
    def intercepts(self) -> np.ndarray:
        """(R, C)"""
        return np.asarray(self.coef[0])

    @property
    def slopes(self) -> np.ndarray:
        """(q, R, C): beside a shared part, these are each component's deviations from it."""
        return self.coef[1:]

    @property
    def shared(self) -> np.ndarray:
        """(1 + q, n_shared): what is added to every component's slopes. Its intercepts are zero."""
        stop = -self.rank - self.n_transitions
        return self.theta[:, stop - self.n_shared : stop]

    @property
    def flat_transitions(self) -> np.ndarray:
        return self.theta[:, -self.rank - self.n_transitions : -self.rank]

    @property
    def transitions(self) -> np.ndarray:
        """(1 + q, K, R, S): the log odds of moving from a component to a state, against staying."""
        shape = len(self.theta), self.n_matrices, self.rank, self.rank + self.n_exits
        return self.flat_transitions.reshape(shape)

    @property
    def gate(self) -> np.ndarray:
        """(1 + q, R): the intercepts and slopes of log δ. Without gating, the slopes are zero."""
        return self.theta[:, -self.rank :]

    @property
    def log_delta(self) -> np.ndarray:
        """The log of the mixing weights. With gating, they are those at the predictors' mean."""
        return np.asarray(self.gate[0] - np.logaddexp.reduce(self.gate[0]))

    @property
    def delta(self) -> np.ndarray:
        return np.asarray(np.exp(self.log_delta))

    def on(self, columns: np.ndarray) -> "Params":
        """Return the same model on other ``columns``, which must hold all that are not zero."""
        return self._with(columns, on_columns(self.theta, self.columns, columns))

    def pruned(self) -> "Params":
        """Return the same model on only the columns that are not zero."""
        return self.on(self.columns[self.theta[1:].any(axis=1)])

    def combined(self) -> "Params":
        """Return the same model with any shared part added to the components' slopes."""
        if not self.n_shared:
            return self
        coef = self.coef + self.shared[:, None]
        theta = np.hstack([coef.reshape(len(coef), -1), self.flat_transitions, self.gate])
        return replace(self, theta=theta, n_shared=0)

    def with_transitions(self, transitions: np.ndarray | None) -> "Params":
        """Return the same components with other ``transitions``, or with none."""
        if transitions is None or not transitions.size:
            if not self.n_matrices:
                return self
            transitions = self.transitions[:, :0, :, : self.rank]
        _, n_matrices, rank, n_states = transitions.shape
        flat = transitions.reshape(len(self.theta), n_matrices * rank * n_states)
        theta = np.hstack([self.flat_coef, self.shared, flat, self.gate])
        return replace(self, theta=theta, n_matrices=n_matrices, n_exits=n_states - rank)

    def without_gate(self, delta: np.ndarray) -> "Params":
        """Return the same components with mixing weights that do not depend on x."""
        params = self.like(self.theta.copy())
        params.gate[:] = 0
        params.gate[0] = np.log(delta)
        return params

    def components(self, chosen: np.ndarray) -> "Params":
        """Return the mixture of the ``chosen`` components."""
        params = Params.of(self.columns, self.coef[:, chosen], self.gate[:, chosen], self.shared)
        if not self.n_matrices:
            return params
        states = np.append(chosen, np.arange(self.rank, self.rank + self.n_exits))
        return params.with_transitions(self.transitions[:, :, chosen][..., states])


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
