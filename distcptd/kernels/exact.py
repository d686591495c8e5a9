"""Sums whose value does not depend on the order of their terms.

Each tile's contribution to a mean is rounded to a multiple of 2**-48. Such numbers add
without rounding as long as the total stays below 32, which holds for means of standardized
values. So threads, workers and file boundaries cannot change a single bit of a fit.
"""

import numpy as np

from distcptd.kernels.jit import compiled

_STEPS = 2.0**48
# A loss may be far above 32, so it is kept in two parts.
_COARSE_STEPS = 2.0**24


@compiled
def snap(value: float) -> float:
    """Round ``value`` to the grid on which addition is exact."""
    return np.rint(value * _STEPS) / _STEPS


@compiled
def add(totals: np.ndarray, values: np.ndarray, normalizer: float) -> None:
    """Add ``normalizer * values`` to ``totals``; both are flat."""
    for k in range(len(values)):
        totals[k] += np.rint(values[k] * normalizer * _STEPS) / _STEPS


@compiled
def add_large(pair: np.ndarray, value: float) -> None:
    """Add ``value`` to the number ``pair[0] + pair[1]``."""
    coarse = np.rint(value * _COARSE_STEPS) / _COARSE_STEPS
    pair[0] += coarse
    pair[1] += snap((value - coarse) * 1024.0) / 1024.0
