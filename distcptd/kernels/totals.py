"""The layout of an E-step's totals: the loss, the sums over rows, and the slopes' gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import inlined
from distcptd.model.parameterization import Logits
from distcptd.model.params import Params
from distcptd.model.people import People, transition_matrices

# The totals begin with the loss and its square, each in two parts.
LOSS_SLOTS = 4


class Sums(NamedTuple):
    """Weighted sums over rows. Each is a view of ``flat``.

    Attributes
    ----------
    resp, delta, gate_curvature : (R,)
        Those of π, and with a gate those of δ(x) and of δ(x)(1 - δ(x)).
    curvature : (R·C,)
        That of π·P(1 - P), which is the diagonal of the Hessian for the intercepts.
    residuals : (varying logits,)
        That of π·(P - Y), and then of δ(x) - π: the loss's gradient for the intercepts.
    """

    flat: np.ndarray
    resp: np.ndarray
    delta: np.ndarray
    gate_curvature: np.ndarray
    curvature: np.ndarray
    residuals: np.ndarray

    @staticmethod
    def size(logits: Logits) -> int:
        n_first_levels = logits.params.rank * len(logits.n_levels)
        return 3 * logits.params.rank + logits.n_of_responses + n_first_levels + logits.n_varying

    @classmethod
    def of(cls, flat: np.ndarray, logits: Logits) -> "Sums":
        r, end = logits.params.rank, len(flat) - logits.n_varying
        return cls(
            flat, flat[:r], flat[r : 2 * r], flat[2 * r : 3 * r], flat[3 * r : end], flat[end:]
        )


@inlined
def add_sums(sums: Sums, normalizer: float, totals: np.ndarray) -> None:
    for k in range(len(sums.flat)):
        exact.add(totals, LOSS_SLOTS + k, sums.flat[k] * normalizer)


class PeopleTotals(NamedTuple):
    """The sums over people, and over their steps. They end an E-step's totals.

    Attributes
    ----------
    delta, gate_curvature, gate_residuals : (R,)
        Those of δ, of δ(1 - δ) and of δ - π, at the start of each chain.
    expected : (K, R, S)
        The transitions that the model expects of those who are in each component.
    gradient : (1 + q, K, R, S)
        The loss's: those less the ones that the rows point to, times each term.
    """

    delta: np.ndarray
    gate_curvature: np.ndarray
    gate_residuals: np.ndarray
    expected: np.ndarray
    gradient: np.ndarray

    @staticmethod
    def size(logits: Logits) -> int:
        """With predictors, the kernel sums the gradient and then ``expected``.

        Without any it only subtracts the transitions that the rows point to, which give both.
        """
        if not isinstance(logits.posterior, People):
            return 0
        coef = logits.transitions
        return 3 * logits.params.rank + coef.size + coef[0].size * (len(coef) > 1)

    @classmethod
    def of(cls, flat: np.ndarray, logits: Logits) -> "PeopleTotals":
        coef, rank = logits.transitions, logits.params.rank
        delta, curvature, residuals = flat[: 3 * rank].reshape(3, rank).copy()
        if not coef.size:
            return cls(delta, curvature, residuals, coef[0], coef)
        sums = flat[3 * rank :].reshape(-1, *coef.shape[1:]).copy()
        if len(coef) > 1:
            return cls(delta, curvature, residuals, sums[-1], sums[:-1])
        expected = -sums[0].sum(axis=2, keepdims=True) * transition_matrices(coef[0])[:, :rank]
        return cls(delta, curvature, residuals, expected, sums + expected)


@dataclass(frozen=True)
class EStepTotals:
    """What an E-step returns: weighted means over the rows.

    Attributes
    ----------
    loss, loss_square
        The means of the negative log-likelihood and of its square.
    slopes_gradient
        The mean of x times the residuals, flat: for each column, that of each varying logit.
        The blocks of the Hessian follow it, if they were asked for, and then any sums over people.
    n_sloped
        The number of logits that it has for a column. With shared slopes, these may be only those
        of one component, which has the gradient of all, and the gate's.
    """

    loss: float
    loss_square: float
    means: Sums
    slopes_gradient: np.ndarray
    logits: Logits
    n_sloped: int

    @staticmethod
    def size(logits: Logits, n_columns: int) -> int:
        """Return the length of the totals, with a gradient on this many columns."""
        return LOSS_SLOTS + Sums.size(logits) + logits.n_varying * n_columns

    @classmethod
    def of(cls, totals: np.ndarray, logits: Logits, n_sloped: int = 0) -> "EStepTotals":
        """Name the parts of flat ``totals``."""
        end = cls.size(logits, 0)
        loss, square = float(totals[0] + totals[1]), float(totals[2] + totals[3])
        means = Sums.of(totals[LOSS_SLOTS:end], logits)
        return cls(loss, square, means, totals[end:], logits, n_sloped or logits.n_varying)

    @property
    def of_people(self) -> PeopleTotals | None:
        size = PeopleTotals.size(self.logits)
        return PeopleTotals.of(self.slopes_gradient[-size:], self.logits) if size else None

    def gradient(self, columns: np.ndarray, of_log_delta: np.ndarray) -> Params:
        """Return the loss's gradient for the logits' coefficients, on these ``columns``."""
        gradient = self.logits.params.zeros_on(columns)
        varying = gradient.theta[:, : self.logits.n_varying]
        varying[0] = self.means.residuals
        slopes = self.slopes_gradient[: len(columns) * self.n_sloped]
        slopes = slopes.reshape(len(columns), self.n_sloped)
        n_own = self.n_sloped - (self.logits.n_varying - self.logits.n_of_responses)
        varying[1:, :n_own] = slopes[:, :n_own]
        varying[1:, self.logits.n_of_responses :] = slopes[:, n_own:]
        gradient.gate[0] = of_log_delta
        return gradient
