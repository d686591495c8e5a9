"""Compiled loops between θ, which has every level, and logits against the first levels.

``sizes`` holds the number of levels of each response, once for each component.
"""

import numpy as np

from distcptd.compiled.jit import compiled


@compiled
def against_first_level(
    theta: np.ndarray, scale: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """Write each level's coefficient less the first level's, times the row's ``scale``."""
    for j in range(len(theta)):
        first = 0
        logit = 0
        for size in sizes:
            for k in range(1, size):
                out[j, logit] = (theta[j, first + k] - theta[j, first]) * scale[j]
                logit += 1
            first += size


@compiled
def gradient_for_all_levels(
    gradient: np.ndarray, scale: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """Write the kernels' gradient times ``scale``. A first level gets minus the others' sum."""
    for j in range(len(gradient)):
        first = 0
        logit = 0
        for size in sizes:
            for k in range(1, size):
                out[j, first + k] = gradient[j, logit] * scale[j]
                out[j, first] -= gradient[j, logit] * scale[j]
                logit += 1
            first += size


@compiled
def centre_levels(theta: np.ndarray, sizes: np.ndarray) -> None:
    """Shift each run of ``sizes`` columns to sum to zero, in place. No probability changes."""
    for j in range(len(theta)):
        first = 0
        for size in sizes:
            mean = 0.0
            for k in range(first, first + size):
                mean += theta[j, k]
            for k in range(first, first + size):
                theta[j, k] -= mean / size
            first += size
