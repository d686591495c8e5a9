"""Runs: neighbouring rows with equal values in the predictors that act on the responses.

The rows of a run share their probabilities, so an E-step need compute those only once.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.rows.block import Block
from distcptd.rows.predictors import Categories
from distcptd.rows.subset import Subset

# Once this fraction of the rows begin a run, the rest are not worth looking for.
_NEARLY_ALL = 0.9


def begins_a_run(block: Block, acting: np.ndarray) -> np.ndarray:
    """Return (tiles·T,): whether each row differs from the one before in the ``acting`` columns."""
    x = block.x
    begins = np.arange(block.weight.size) == 0
    if isinstance(x.others, Categories):
        codes = x.others.codes[:, np.isin(x.others.first_columns, acting)]
        begins[1:] = (codes[1:] != codes[:-1]).any(axis=1)
    elif x.others is not None and len(acting):
        return np.ones_like(begins)
    for place in np.flatnonzero(np.isin(x.dense_columns, acting)):
        values = np.asarray(x.dense)[:, place].ravel()
        bits = values.view(f"i{values.itemsize}")  # by these, NaN equals NaN
        begins[1:] |= bits[1:] != bits[:-1]
        if begins[: len(block.position)].mean() > _NEARLY_ALL:
            return np.ones_like(begins)
    return begins


@dataclass(frozen=True)
class RunCount:
    """The number of runs that have rows of the subset (not normalized)."""

    subset: Subset
    acting: np.ndarray
    size: int = 1

    def add(self, block: Block, totals: np.ndarray) -> None:
        runs = begins_a_run(block, self.acting).cumsum()[self.subset.weights(block).ravel() > 0]
        totals[0] += np.count_nonzero(np.diff(runs, prepend=0))
