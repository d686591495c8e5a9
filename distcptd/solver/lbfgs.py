"""Limited-memory BFGS around the M-step.

The M-step stands in for BFGS's initial inverse Hessian, between the two loops of the two-loop
recursion. The last few steps correct it for what it leaves out: the information lost in not
knowing a row's component, and curvature that varies between rows.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from distcptd.solver.e_step import Iterate
from distcptd.solver.params import on_columns

MEMORY = 10
_LEAST_SMOOTH_FRACTION = 1e-6


class _Pair(NamedTuple):
    """A step s, the change y of the subgradient along it, and the curvature s'y."""

    step: np.ndarray
    gradient_change: np.ndarray
    curvature: float


class LBFGS:
    """The memory of the last steps. Call `correct_gradient`, the M-step and `correct_step`."""

    def __init__(self) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=MEMORY)
        self._alphas: list[float] = []

    @property
    def has_memory(self) -> bool:
        return bool(self._pairs)

    def correct_gradient(self, current: Iterate) -> np.ndarray:
        """Run the first loop, and return the gradient that the M-step should use."""
        corrected = current.subgradient.flatten()
        self._alphas = []
        for step, gradient_change, curvature in reversed(self._pairs):
            self._alphas.append(step @ corrected / curvature)
            corrected = daxpy(gradient_change, corrected, a=-self._alphas[-1])
        correction = corrected.reshape(current.subgradient.shape) - current.subgradient
        current.penalty.scale_groups(correction, current.norms > 0)
        return np.asarray(current.smooth.gradient + correction)

    def correct_step(self, current: Iterate, m_step: np.ndarray) -> np.ndarray:
        """Run the second loop on the ``theta`` that the M-step gave, and return the next one."""
        if not self._pairs:
            return m_step
        theta = current.params.theta
        penalty = current.penalty
        direction = (m_step - theta).ravel()
        for pair, alpha in zip(self._pairs, reversed(self._alphas), strict=True):
            beta = pair.gradient_change @ direction / pair.curvature
            direction = daxpy(pair.step, direction, a=-alpha - beta)
        proposal = theta + direction.reshape(theta.shape)
        # A group that the M-step set to zero, or that would pass through zero, stays there.
        same_side = penalty.inner_products(proposal, m_step) > 0
        penalty.scale_groups(proposal, same_side | (penalty.lasso == 0))
        return np.asarray(proposal)

    def update(self, before: Iterate, after: Iterate) -> None:
        """Learn from a step, in the groups where the objective is smooth all along it."""
        step = after.params.theta - before.params.theta
        gradient_change = after.subgradient - before.subgradient
        downhill = -before.subgradient
        decrease = abs(np.vdot(step, downhill))
        smooth = (before.norms > 0) & (after.norms > 0)
        if not smooth.all():
            for matrix in (step, gradient_change, downhill):
                before.penalty.scale_groups(matrix, smooth)
        expected = np.vdot(step, downhill)
        if abs(expected) <= _LEAST_SMOOTH_FRACTION * decrease:
            return  # what is left of the step is rounding noise
        # Powell's damping: where the curvature is small or negative, as it is near a saddle,
        # let the next step be five times as long rather than learn nothing.
        curvature = np.vdot(step, gradient_change)
        if curvature < 0.2 * expected and expected > 0:
            mix = 0.8 * expected / (expected - curvature)
            gradient_change = mix * gradient_change + (1 - mix) * downhill
        self._remember(step, gradient_change)

    def change_columns(self, old: np.ndarray, new: np.ndarray) -> None:
        """Carry the memory from the working set ``old`` to ``new``."""
        pairs = list(self._pairs)
        self.clear()
        for pair in pairs:
            self._remember(*(on_columns(v.reshape(1 + len(old), -1), old, new) for v in pair[:2]))

    def clear(self) -> None:
        self._pairs.clear()

    def _remember(self, step: np.ndarray, gradient_change: np.ndarray) -> None:
        curvature = float(np.vdot(step, gradient_change))
        if curvature > 0:
            self._pairs.append(_Pair(step.ravel(), gradient_change.ravel(), curvature))
