"""A model against data: the association between responses, and calibration."""

from dataclasses import dataclass

import numpy as np

from distcptd.data.sources.input_table import InputTable
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.scan import Chunk, scan
from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel

MOST_RESPONSES = 60
_MOST_LEVELS = 2000
_N_BINS = 20


@dataclass(frozen=True)
class Association:
    """The figures behind the association and calibration plots.

    Attributes
    ----------
    observed, expected : (m, m)
        Cramér's V in the data and under the model, for each pair among the first m responses,
        over the rows that have both.
    predicted, frequency, bin_weight : (bins,)
        For bins of a level's predicted probability: its mean, how often the level occurred,
        and the bin's weight.
    rows
        Says how the rows were weighted, counted or filtered, if they were.
    """

    observed: np.ndarray
    expected: np.ndarray
    predicted: np.ndarray
    frequency: np.ndarray
    bin_weight: np.ndarray
    rows: str


def _n_paired(n_levels: np.ndarray) -> int:
    """Return how many of the first responses are few enough to be compared in pairs."""
    return min(MOST_RESPONSES, int(np.count_nonzero(np.cumsum(n_levels) <= _MOST_LEVELS)))


def _sums(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    distribution = chunk.distribution
    y = chunk.y
    weight = chunk.weight
    n_levels = distribution.n_levels
    m = _n_paired(distribution.n_levels)
    codes = y.repeat(n_levels, axis=1)
    occurred = codes == np.arange(n_levels.sum()) - level_starts(n_levels).repeat(n_levels)
    indicators = occurred[:, : n_levels[:m].sum()] * np.sqrt(weight)[:, None]
    pairs = [indicators.T @ indicators, distribution.of(range(m)).pairs(weight, y[:, :m] >= 0)]
    p = distribution.marginals().ravel()
    counted = (weight[:, None] * (codes >= 0)).ravel()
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


def association(model: FittedModel, data: InputTable, execution: Execution) -> Association:
    """Read ``data`` once, and compare its associations and frequencies with the model's."""
    parts = scan(model, data, _sums, execution, weighted=True)
    pairs, bins = next(parts)
    for more_pairs, more_bins in parts:
        pairs = pairs + more_pairs
        bins = bins + more_bins
    n_levels = model.mixture.n_levels[: _n_paired(model.mixture.n_levels)]
    predicted, occurred, bin_weight = bins[:, bins[2] > 0]
    observed, expected = (_cramers_v(table, n_levels) for table in pairs)
    calibration = predicted / bin_weight, occurred / bin_weight, bin_weight
    return Association(observed, expected, *calibration, data.rows.described())
