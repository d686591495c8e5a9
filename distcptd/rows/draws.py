"""Random numbers that depend on a seed and a row's position alone, not on who holds the row."""

from enum import IntEnum

import numpy as np
from scipy import special

from distcptd.hashing import scrambled

_POISSON_CDF = special.pdtr(np.arange(16), 1)
# Beyond this mean SciPy's inverse is slow or fails, and the Cornish-Fisher expansion serves.
_LARGE_MEAN = 1e6


class Purpose(IntEnum):
    """What a draw is for. Draws of one seed for different purposes are independent."""

    SAMPLE = 1
    FOLD = 2
    RESAMPLE = 3
    PERTURBATION = 4
    PATH = 5


def uniform(keys: np.ndarray, seed: int, purpose: Purpose) -> np.ndarray:
    """Return a number in [0, 1) for each integer key."""
    (salt,) = np.random.SeedSequence([seed, int(purpose)]).generate_state(1, np.uint64)
    bits = scrambled(keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + salt)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)


def poisson(draws: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Turn uniform ``draws`` into Poisson counts, by the inverse of the distribution function."""
    counts = np.searchsorted(_POISSON_CDF, draws)
    large = means > _LARGE_MEAN
    others = (means != 1) & ~large
    counts[others] = np.nan_to_num(np.ceil(special.pdtrik(draws[others], means[others])))
    z = special.ndtri(np.maximum(draws[large], 2.0**-53))
    counts[large] = np.rint(means[large] + z * np.sqrt(means[large]) + (z**2 - 1) / 6)
    return counts
