"""A mixture of multinomial logistic regressions, as the user gets it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.model.distribution import Distribution
from distcptd.model.e_step import Posterior, normalized
from distcptd.model.ordinal import Ordinal
from distcptd.model.parameterization import Logits, Parameterization
from distcptd.model.params import Params
from distcptd.model.people import transition_matrices

# The δ of an empty component: no row notices it, and its log is finite.
EMPTY = 1e-200
_LEAST_EFFECTIVE_DELTA = 1e-6


def effective_rank(params: Params, delta: np.ndarray) -> int:
    """Count the components that are not empty. People may move to one in which nobody starts."""
    return int(np.count_nonzero(delta > (EMPTY if params.n_matrices else _LEAST_EFFECTIVE_DELTA)))


@dataclass(frozen=True)
class Mixture:
    """The model, in the units of the user's predictors.

    Attributes
    ----------
    params
        They are on all p columns.
    delta : (R,)
        With ``gating``, the mean of δ(x) over the training rows, or over the people's first rows.
    n_levels : (M,)
    """

    params: Params
    delta: np.ndarray
    n_levels: np.ndarray
    gating: bool
    posterior: Posterior = field(default_factory=Posterior)

    @classmethod
    def of(
        cls,
        delta: np.ndarray,
        intercept: np.ndarray,
        coef: np.ndarray,
        n_levels: np.ndarray,
        gate: np.ndarray | None = None,
    ) -> "Mixture":
        """Build from the blocks: ``intercept`` (R, C), ``coef`` (p, R, C), ``gate`` (1 + p, R)."""
        params = Params.zeros(np.arange(len(coef)), *intercept.shape)
        params.intercepts[:] = intercept
        params.slopes[:] = coef
        if gate is None:
            params.gate[0] = np.log(delta)
        else:
            params.gate[:] = gate
        return cls(params, delta, n_levels, gate is not None)

    @property
    def intercept(self) -> np.ndarray:
        return self.params.intercepts

    @property
    def coef(self) -> np.ndarray:
        return self.params.slopes

    @property
    def gate(self) -> np.ndarray:
        return self.params.gate

    @property
    def effective_rank(self) -> int:
        return effective_rank(self.params, self.delta)

    @cached_property
    def selected(self) -> np.ndarray:
        """The columns that have a coefficient other than zero."""
        return np.flatnonzero(self.params.theta[1:].any(axis=1))

    def padded(self, rank: int) -> "Mixture":
        """Return the same model with empty components added, up to ``rank``."""
        own = len(self.delta)
        params = Params.zeros(self.params.columns, rank, self.intercept.shape[1])
        params.coef[:, :own] = self.params.coef
        params.gate[:, :own] = self.gate
        params.gate[0, own:] = -1e300 if self.gating else np.log(EMPTY)
        if n_matrices := self.params.n_matrices:
            n_states = rank + self.params.n_exits
            transitions = np.zeros((len(params.theta), n_matrices, rank, n_states))
            transitions[0] = np.log(EMPTY) * (1 - np.eye(rank, n_states))
            transitions[:, :, :own, np.r_[:own, rank:n_states]] = self.params.transitions
            params = params.with_transitions(transitions)
        delta = np.pad(self.delta, (0, rank - own), constant_values=EMPTY)
        return replace(self, params=params, delta=delta)

    @cached_property
    def acting(self) -> np.ndarray:
        """The columns that have a coefficient other than zero on some response."""
        return np.flatnonzero(self.params.flat_coef[1:].any(axis=1))

    @cached_property
    def logits(self) -> Logits:
        """The model as the kernels take it, for rows that each stand alone."""
        p = len(self.params.columns)
        ordinal = Ordinal(np.zeros(self.n_levels.sum()), self.n_levels)
        roles = ~np.isin(np.arange(p), self.acting), np.zeros(p, bool), None
        plain = Parameterization(
            self.n_levels,
            ordinal,
            np.arange(p),
            np.zeros(p),
            np.ones(p),
            *roles,
            True,
            self.gating,
        )
        return plain.expand(self._without_transitions.on(self.selected))

    @cached_property
    def _without_transitions(self) -> Params:
        return self.params.with_transitions(None)

    def at(self, x: Any, alike: bool = False) -> Distribution:
        """Return the responses' distribution at dense or sparse (n, p) ``x``, which has no NaN.

        Rows that are ``alike`` agree in the ``acting`` columns.
        """
        theta, own = self._without_transitions.theta, x[:1] if alike else x
        logits = np.asarray(own[:, self.selected] @ theta[1 + self.selected]) + theta[0]
        found = Distribution.of_logits(logits, self.n_levels, self.posterior)
        return replace(found, log_delta=self.log_delta_at(x)) if alike else found

    def transitions_at(self, x: Any) -> np.ndarray:
        """Return the transition matrices (n, K, S, S), or (1, K, S, S) if no predictor acts."""
        flat = self.params.flat_transitions
        moving = np.flatnonzero(flat[1:].any(axis=1))
        logits = flat[:1] + (x[:, moving] @ flat[1 + moving] if len(moving) else 0)
        return transition_matrices(logits.reshape(-1, *self.params.transitions.shape[1:]))

    @cached_property
    def with_equal_weights(self) -> "Mixture":
        delta = np.full(len(self.delta), 1 / len(self.delta))
        return replace(self, params=self.params.without_gate(delta), delta=delta, gating=False)

    def log_delta_at(self, x: Any) -> np.ndarray:
        """Return (n, R): the log of the mixing weights at ``x``."""
        return normalized(x[:, self.selected] @ self.gate[1 + self.selected] + self.gate[0])
