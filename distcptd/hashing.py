"""Hashes that are the same on every machine."""

import numpy as np


def scrambled(bits: np.ndarray) -> np.ndarray:
    """Map 64-bit integers one to one to others that look random, by the SplitMix64 finalizer."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
