"""A histogram of a column that is the same however its rows are divided or ordered.

A bin holds the floating-point numbers that agree in all but their last bits. As few bits are
dropped as keep the occupied bins within a limit. A column of fewer distinct values is held exactly.
"""

from dataclasses import dataclass

import numpy as np

_MOST_BINS = 2**14
# Weights are rounded to this many bits, so that their sums do not depend on the order.
_WEIGHT_BITS = 16


def _sort_keys(values: np.ndarray) -> np.ndarray:
    """Return unsigned integers that are in the order of the float64 ``values``."""
    signed = (values + 0.0).view(np.int64)  # the sum makes -0.0 zero
    return np.asarray((signed ^ (signed >> 63 | np.int64(-(2**63)))).view(np.uint64))


@dataclass(frozen=True)
class Histogram:
    """The occupied bins, ascending. Adding two histograms gives that of their rows together.

    Attributes
    ----------
    low, high, weight : (bins,)
        The least and the greatest value in each bin, and the total weight of its rows.
    dropped_bits
        The number of last bits in which the values of one bin may differ.
    """

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    dropped_bits: int = 0

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray, count: np.ndarray) -> "Histogram":
        """Count the ``values`` that are not NaN. Each stands for ``count`` rows of ``weight``."""
        known = ~np.isnan(values)
        fraction, exponent = np.frexp(weight[known])
        rounded = np.ldexp(np.rint(fraction * 2**_WEIGHT_BITS), exponent - _WEIGHT_BITS)
        values = values[known].astype(np.float64) + 0.0
        return cls(values, values, rounded * count[known])._merged()

    @classmethod
    def empty(cls) -> "Histogram":
        return cls(*np.empty((3, 0)))

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(
            np.append(self.low, other.low),
            np.append(self.high, other.high),
            np.append(self.weight, other.weight),
            max(self.dropped_bits, other.dropped_bits),
        )._merged()

    def _merged(self) -> "Histogram":
        if not len(self.low):
            return self
        order = np.argsort(self.low)
        keys = _sort_keys(self.low[order])
        differences = keys[1:] ^ keys[:-1]
        bits = self.dropped_bits
        if len(differences) >= _MOST_BINS:
            bits = max(bits, int(np.partition(differences, -_MOST_BINS)[-_MOST_BINS]).bit_length())
        starts = np.append(0, 1 + np.flatnonzero(differences >> np.uint64(bits)))
        return Histogram(
            self.low[order[starts]],
            np.maximum.reduceat(self.high[order], starts),
            np.add.reduceat(self.weight[order], starts),
            bits,
        )

    @property
    def middle(self) -> np.ndarray:
        return np.asarray(self.low + (self.high - self.low) / 2)

    @property
    def share(self) -> np.ndarray:
        """Each bin's fraction of the total weight."""
        return np.asarray(self.weight / self.weight.sum())

    def knots(self, count: int) -> np.ndarray:
        """Return ``count`` distinct values of the column, or all that it has, at even quantiles.

        The outer ones are 1 / (4·``count``) from the ends. No one value counts for more than
        1 / ``count`` of the rows, or else a common one, such as zero, would take several knots.
        """
        if len(self.low) <= count:
            return self.low
        share = self.share
        descending = np.sort(share)[::-1]
        caps = np.cumsum(descending[::-1])[::-1][:count] / np.arange(count, 0, -1)
        cap = caps[np.argmax(descending[:count] <= caps)]
        cumulative = np.cumsum(np.minimum(share, cap))
        # A quantile that falls exactly between two values is the lower, whatever the rounding.
        quantiles = np.linspace(1 / (4 * count), 1 - 1 / (4 * count), count) - 1e-12
        return np.unique(self.low[np.searchsorted(cumulative, quantiles * cumulative[-1])])
