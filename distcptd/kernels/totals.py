"""A model as the kernels take it, and the totals that an E-step returns for it."""

from dataclasses import dataclass

import numpy as np

from distcptd.kernels.fused import LOSS_SLOTS, n_sums

# The ``n_gradients`` of an E-step that needs the loss and nothing else.
LOSS_ONLY = -1


@dataclass(frozen=True)
class EStepTotals:
    """What an E-step returns: weighted means over the rows.

    Attributes
    ----------
    loss, loss_square
        The means of the negative log-likelihood and of its square.
    mean_resp : (R,)
        The mean of the responsibilities π.
    intercept_gradient : (R·(C - M),)
        The loss's gradient for the intercepts: the mean of π·(P - Y).
    curvature : (R·C,)
        The mean of π·P(1 - P), which is the diagonal of the Hessian for the intercepts.
    mean_delta, gate_curvature : (R,)
        The means of δ(x) and of δ(x)(1 - δ(x)), if there is a gate.
    gradient : (columns, logits)
        The loss's gradient for the coefficients: the mean of x·π·(P - Y).
    """

    loss: float
    loss_square: float
    mean_resp: np.ndarray
    intercept_gradient: np.ndarray
    curvature: np.ndarray
    mean_delta: np.ndarray
    gate_curvature: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class KernelParams:
    """A model as the kernels take it: each level has a logit against its response's first level.

    Attributes
    ----------
    n_levels : (M,)
    columns : (q,)
        The columns that have coefficients.
    coef : (q, logits)
        They apply to the predictors as stored. There are R·(C - M) logits, and R more for a gate.
    intercept : (R·(C - M),)
    log_delta : (R,)
        With a gate, these are the gate's intercepts.
    """

    n_levels: np.ndarray
    columns: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    log_delta: np.ndarray

    def totals_size(self, n_gradients: int) -> int:
        """Return the length of an E-step's totals with a gradient on this many columns."""
        sums = n_sums(len(self.intercept), len(self.log_delta), len(self.n_levels))
        return LOSS_SLOTS + sums + self.coef.shape[1] * n_gradients

    def unpack(self, totals: np.ndarray) -> EStepTotals:
        """Name the parts of the flat totals of an E-step at these parameters."""
        rank = len(self.log_delta)
        resp_end = LOSS_SLOTS + rank
        intercept_end = resp_end + len(self.intercept)
        sums_end = self.totals_size(0)
        gate_start = sums_end - 2 * rank
        return EStepTotals(
            loss=float(totals[0] + totals[1]),
            loss_square=float(totals[2] + totals[3]),
            mean_resp=totals[LOSS_SLOTS:resp_end],
            intercept_gradient=totals[resp_end:intercept_end],
            curvature=totals[intercept_end:gate_start],
            mean_delta=totals[gate_start : gate_start + rank],
            gate_curvature=totals[gate_start + rank : sums_end],
            gradient=totals[sums_end:].reshape(-1, max(self.coef.shape[1], 1)),
        )
