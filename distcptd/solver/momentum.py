"""Nesterov's momentum on the M-step, for models of many rare outcomes.

There, the curvature of single coefficients changes a thousandfold from one iteration to another,
and half of the steps of L-BFGS fail. Momentum uses no curvature but the M-step's own.
"""

import numpy as np

from distcptd.solver.e_step import Iterate

# No intercept is carried on by more than this.
_LONGEST_STEP = 0.5


class Momentum:
    """Call the M-step, `correct_step` and, if the step is taken, `update`."""

    def __init__(self) -> None:
        self._n_steps = 0
        self._m_step = np.empty(0)

    def __len__(self) -> int:
        return self._n_steps

    def correct_step(self, current: Iterate, m_step: np.ndarray) -> np.ndarray:
        """Go on from the ``theta`` that the M-step gave, away from the one that it gave before."""
        before, self._m_step = self._m_step, m_step
        if not self._n_steps:
            return m_step
        change = m_step - before
        excess = np.maximum(np.abs(change[0]) / _LONGEST_STEP, 1)
        change *= self._n_steps / (self._n_steps + 3) / excess
        change += m_step
        return current.penalty.not_through_zero(change, m_step)

    def update(self, before: Iterate, after: Iterate) -> None:
        self._n_steps += 1

    def clear(self) -> None:
        self._n_steps = 0
