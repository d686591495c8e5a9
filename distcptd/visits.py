"""What a row of a panel says beside its values: whose it is, of when, and whether it is the end."""

import numpy as np

# A row's person as a hash, its time as a number and as its place among all times, and its status.
VISIT = np.dtype([("person", "i8"), ("time", "f8"), ("step", "i4"), ("status", "i1")])
# The status says whether the row is known to be in a component, or in the absorbing state.
UNKNOWN, PRESENT, ABSORBED = range(3)


def is_first(visits: np.ndarray) -> np.ndarray:
    """Mark each person's first row, among rows that are sorted by person and time."""
    marks = np.ones(len(visits), bool)
    marks[1:] = visits["person"][1:] != visits["person"][:-1]
    return marks


def is_last(visits: np.ndarray) -> np.ndarray:
    return np.roll(is_first(visits), -1)
