"""Limited-memory BFGS around the M-step.

The M-step stands in for BFGS's initial inverse Hessian. The last few steps correct it for
what it leaves out: the information lost in not knowing a row's component, and curvature that
varies between rows.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from distcptd.solver.objective import Point
from distcptd.solver.params import moved

MEMORY = 10
_LEAST_SHARE = 1e-6


class Extrapolation:
    """The last steps, each with the change of slope along it."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=MEMORY)

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def forget(self) -> None:
        self._pairs.clear()

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        bend = float(np.vdot(step, change))
        if bend > 0:
            self._pairs.append((step.ravel(), change.ravel(), bend))

    def carry(self, old: np.ndarray, new: np.ndarray) -> None:
        """Follow the working set from the columns ``old`` to ``new``."""
        pairs = list(self._pairs)
        self.forget()
        for step, change, _ in pairs:
            self._remember(*(moved(v.reshape(1 + len(old), -1), old, new) for v in (step, change)))

    def observe(self, before: Point, after: Point) -> None:
        """Learn from a step, in the cells where the objective is smooth all along it."""
        smooth = (before.norms > 0) & (after.norms > 0)
        step, change = after.params.theta - before.params.theta, after.slope - before.slope
        descent = -before.slope
        whole = abs(np.vdot(step, descent))
        if not smooth.all():
            for matrix in (step, change, descent):
                before.penalty.scale(matrix, smooth)
        # Powell's damping: where the objective bends little or the wrong way, as it does near
        # a saddle, let the next step be five times as long rather than learn nothing.
        expected, bend = np.vdot(step, descent), np.vdot(step, change)
        if abs(expected) <= _LEAST_SHARE * whole:
            return  # what is left of the step is rounding noise
        if bend < 0.2 * expected and expected > 0:
            mix = 0.8 * expected / (expected - bend)
            change = mix * change + (1 - mix) * descent
        self._remember(step, change)

    def propose(self, point: Point, m_step: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the next ``theta``; ``m_step`` maps a gradient to the plain next ``theta``."""
        theta, penalty = point.params.theta, point.penalty
        slope, weights = point.slope.flatten(), []
        for step, change, bend in reversed(self._pairs):
            weights.append(step @ slope / bend)
            slope = daxpy(change, slope, a=-weights[-1])
        correction = slope.reshape(theta.shape) - point.slope
        penalty.scale(correction, point.norms > 0)
        plain = m_step(point.smooth.gradient + correction)
        if not self._pairs:
            return plain
        move = (plain - theta).ravel()
        for (step, change, bend), weight in zip(self._pairs, reversed(weights), strict=True):
            move = daxpy(step, move, a=-weight - change @ move / bend)
        proposal = theta + move.reshape(theta.shape)
        # A cell that the M-step set to zero, or that would pass through zero, stays there.
        penalty.scale(proposal, (penalty.products(proposal, plain) > 0) | (penalty.lasso == 0))
        return np.asarray(proposal)
