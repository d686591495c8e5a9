"""Limited-memory BFGS around the M-step.

The M-step stands in for BFGS's initial inverse Hessian, between the two loops of the two-loop
recursion. The last steps correct it for what it leaves out: the information lost in not knowing a
row's component, and curvature that varies between rows. Where components overlap, that is much,
and a long memory saves a third of the passes. So each loop is written as products with the matrices
of all steps s and all changes y of the subgradient (Byrd, Nocedal and Schnabel 1994).
"""

import numpy as np

from distcptd.model.params import common_indices
from distcptd.solver.e_step import Iterate

_LEAST_MEMORY = 10
_MOST_MEMORY = 80
_ROWS_FOR_A_STEP = 200
_CHEAP_CELLS = 100_000
_MOST_CELLS = 2**22
_LEAST_SMOOTH_FRACTION = 1e-6


def memory_for(n_rows: int, n_parameters: int) -> int:
    """Return as long a memory as costs little beside a pass over the rows."""
    cheap = max(n_rows // _ROWS_FOR_A_STEP, _CHEAP_CELLS // n_parameters)
    return max(_LEAST_MEMORY, min(cheap, _MOST_MEMORY, _MOST_CELLS // n_parameters))


class LBFGS:
    """The last steps of a ``theta`` of this ``shape``, in a fit to ``n_rows`` rows.

    Call `correct_gradient`, the M-step and `correct_step`. The memory is held as ``dtype``.
    """

    def __init__(self, shape: tuple[int, ...], n_rows: int, dtype: type[np.floating]) -> None:
        self._dtype = dtype
        self._memory = memory = memory_for(n_rows, shape[0] * shape[1])
        self._width = shape[1]
        self._steps, self._changes = np.empty((2, memory, shape[0] * shape[1]), self._dtype)
        self._curvatures = np.empty(memory)
        # The inverse of the triangular matrix that has s_i'y_j wherever step i is not after j.
        self._inverse = np.zeros((memory, memory))
        self._alphas = np.empty(0)
        self._n_remembered = 0

    def __len__(self) -> int:
        return min(self._n_remembered, self._memory)

    def correct_gradient(self, current: Iterate) -> np.ndarray:
        """Run the first loop, and return the gradient that the M-step should use."""
        if not (n := len(self)):
            return current.smooth.gradient
        along_steps = self._steps[:n] @ current.subgradient.astype(self._dtype).ravel()
        self._alphas = self._inverse[:n, :n] @ along_steps
        correction = self._alphas.astype(self._dtype) @ self._changes[:n]
        correction = correction.astype(np.float64).reshape(-1, self._width)
        if not current.is_smooth:
            current.penalty.scale_groups(correction, current.norms > 0)
        if norm := current.smooth.nuclear_norm:
            of_intercepts = current.params.like(correction).intercepts
            of_intercepts[:] = norm.along(of_intercepts)
        return np.asarray(current.smooth.gradient - correction)

    def correct_step(self, current: Iterate, m_step: np.ndarray) -> np.ndarray:
        """Run the second loop on the ``theta`` that the M-step gave, and return the next one."""
        if not (n := len(self)):
            return m_step
        direction = (m_step - current.params.theta).astype(self._dtype).ravel()
        along_changes = self._changes[:n] @ direction + self._curvatures[:n] * self._alphas
        weights = (along_changes @ self._inverse[:n, :n]).astype(self._dtype)
        proposal = m_step - (weights @ self._steps[:n]).reshape(m_step.shape)
        return current.penalty.not_through_zero(proposal, m_step)

    def update(self, before: Iterate, after: Iterate) -> None:
        """Learn from a step, in the groups where the objective is smooth all along it."""
        step = after.params.theta - before.params.theta
        change = after.subgradient - before.subgradient
        uphill = before.subgradient
        expected = -np.vdot(step, uphill)
        if not (before.is_smooth and after.is_smooth):
            smooth = (before.norms > 0) & (after.norms > 0)
            uphill = uphill.copy()
            for matrix in (step, change, uphill):
                before.penalty.scale_groups(matrix, smooth)
            whole, expected = expected, -np.vdot(step, uphill)
            if abs(expected) <= _LEAST_SMOOTH_FRACTION * abs(whole):
                return  # what is left of the step is rounding noise
        # Powell's damping: where the curvature is small or negative, as it is near a saddle,
        # let the next step be five times as long rather than learn nothing.
        curvature = np.vdot(step, change)
        if curvature < 0.2 * expected and expected > 0:
            mix = 0.8 * expected / (expected - curvature)
            change = mix * change - (1 - mix) * uphill
        self._remember(step, change)

    def take_over(self, other: "LBFGS", old: np.ndarray, new: np.ndarray) -> None:
        """Remember the steps of ``other`` on the working set ``old``, but on ``new``."""
        source, target = (np.append(0, 1 + rows) for rows in common_indices(old, new))
        pair = np.zeros((2, 1 + len(new), self._width), self._dtype)
        for age in range(min(len(other), self._memory), 0, -1):
            slot = (other._n_remembered - age) % other._memory
            for vector, vectors in zip(pair, (other._steps, other._changes), strict=True):
                vector[target] = vectors[slot].reshape(-1, self._width)[source]
            self._remember(*pair)

    def clear(self) -> None:
        self._n_remembered = 0
        self._inverse[:] = 0

    def _remember(self, step: np.ndarray, change: np.ndarray) -> None:
        curvature = float(np.vdot(step, change))
        if not curvature > 1e-30:
            return
        slot = self._n_remembered % self._memory
        self._n_remembered += 1
        n = len(self)
        self._steps[slot] = step.ravel()
        self._changes[slot] = change.ravel()
        self._curvatures[slot] = curvature
        # The oldest step's column has only its diagonal, so clearing its row forgets it.
        inverse = self._inverse[:n, :n]
        inverse[slot] = 0
        inverse[:, slot] = inverse @ (self._steps[:n] @ self._changes[slot]) / -curvature
        inverse[slot, slot] = 1 / curvature
