"""Random numbers that depend on a seed and a row's position alone, not on who holds the row."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a draw is for. Draws of one seed for different purposes are independent."""

    SAMPLE = 1
    FOLD = 2
    RESAMPLE = 3


def uniform(keys: np.ndarray, seed: int, purpose: Purpose) -> np.ndarray:
    """Return a number in [0, 1) for each integer key, by the SplitMix64 finalizer."""
    (salt,) = np.random.SeedSequence([seed, int(purpose)]).generate_state(1, np.uint64)
    bits = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)
