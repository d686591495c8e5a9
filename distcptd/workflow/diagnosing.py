"""A model against data: the association between responses, and calibration."""

from dataclasses import dataclass

import numpy as np

from distcptd.engine.backends import Where
from distcptd.model.levels import level_starts
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input

MOST_RESPONSES = 60
_MOST_LEVELS = 2000
_N_BINS = 20


@dataclass(frozen=True)
class Diagnosis:
    """
    Attributes
    ----------
    observed, fitted : (m, m)
        Cramér's V of each pair among the first m responses, over the rows that have both.
    predicted, frequency, mass : (bins,)
        For bins of a level's predicted probability: its mean, how often the level occurred,
        and the bin's weight.
    """

    observed: np.ndarray
    fitted: np.ndarray
    predicted: np.ndarray
    frequency: np.ndarray
    mass: np.ndarray


def _n_paired(n_levels: np.ndarray) -> int:
    return min(MOST_RESPONSES, int(np.count_nonzero(np.cumsum(n_levels) <= _MOST_LEVELS)))


def _sums(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    distribution, y, weight = chunk.distribution, chunk.y, chunk.weight
    n_levels, m = distribution.n_levels, _n_paired(distribution.n_levels)
    codes = y.repeat(n_levels, axis=1)
    occurred = codes == np.arange(n_levels.sum()) - level_starts(n_levels).repeat(n_levels)
    indicators = occurred[:, : n_levels[:m].sum()] * np.sqrt(weight)[:, None]
    pairs = [indicators.T @ indicators, distribution.of(range(m)).pairs(weight, y[:, :m] >= 0)]
    p, counted = distribution.marginals().ravel(), (weight[:, None] * (codes >= 0)).ravel()
    bins = np.minimum(p * _N_BINS, _N_BINS - 1).astype(int)
    terms = (counted * p, counted * occurred.ravel(), counted)
    return np.array(pairs), np.array([np.bincount(bins, term, _N_BINS) for term in terms])


def _cramers_v(pairs: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    parts = np.split(np.arange(n_levels.sum()), level_starts(n_levels)[1:])
    result = np.full((len(parts), len(parts)), np.nan)
    for a, b in zip(*np.triu_indices(len(parts), 1), strict=True):
        table = pairs[np.ix_(parts[a], parts[b])]
        table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
        if min(table.shape) > 1:
            phi_squared = (table**2 / np.outer(table.sum(axis=1), table.sum(axis=0))).sum() - 1
            result[a, b] = result[b, a] = np.sqrt(max(phi_squared, 0) / (min(table.shape) - 1))
    return result


def diagnose(fitted: Fitted, data: Input, where: Where) -> Diagnosis:
    parts = scan(fitted, data, _sums, where, weighted=True)
    pairs, bins = next(parts)
    for more_pairs, more_bins in parts:
        pairs, bins = pairs + more_pairs, bins + more_bins
    n_levels = fitted.mixture.n_levels[: _n_paired(fitted.mixture.n_levels)]
    predicted, occurred, mass = bins[:, bins[2] > 0]
    observed, expected = (_cramers_v(table, n_levels) for table in pairs)
    return Diagnosis(observed, expected, predicted / mass, occurred / mass, mass)
