"""Choosing the responses whose pairs are tested, where there are too many to test them all.

For each pair of levels, the rows that have both are compared with the number that the model expects
among the rows that have one of them. That takes a row its labels times the number of levels.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy import special

from distcptd.inference.evaluator import ModelSum, RowEvaluator
from distcptd.model.levels import later_levels, level_starts
from distcptd.rows.block import Block, Rows
from distcptd.rows.tasks import Task

# The most levels, besides first ones, that are screened; that are then tested; and that one
# response may have.
_MOST_SCREENED = 2000
MOST_TESTED = 30
_MOST_OF_ONE = 15
# A pair of levels that is neither seen nor expected in this many rows cannot be tested well.
_LEAST_ROWS = 5


@dataclass(frozen=True)
class _PairCounts(ModelSum):
    """For later levels a and b, Σ y_a·y_b and Σ y_a·P(b | π, x), over rows where b is known."""

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(int((self.model.n_levels - 1).sum()),) * 2] * 2

    def add(self, block: Block, totals: np.ndarray) -> None:
        if len(rows := self.rows_of(block)):
            self.add_chunk(rows, self._split(totals))

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        model, (observed, expected) = self.model, sums
        later, resp = later_levels(model.n_levels), model.responsibilities(rows)
        of_level = np.arange(len(model.n_levels)).repeat(model.n_levels - 1)
        codes_of_levels = (later - level_starts(model.n_levels)[of_level]).astype(np.int16)
        weight = model.weight_factor * rows.weight.astype(np.float64)
        for places, distribution in model.distributions(rows):
            codes = model.codes(rows[places]).take(of_level, axis=1)
            has = scipy.sparse.csr_array(codes == codes_of_levels)
            weighted = scipy.sparse.csr_array(has.T * weight[places])
            given = replace(distribution, log_delta=np.log(resp[places]))
            chances = given.mixed(np.exp(given.log_p[:, :, later]))
            present = np.flatnonzero(np.diff(weighted.indptr))
            expected[present] += weighted[present] @ (chances * (codes >= 0))
            pairs = (weighted @ has).tocoo()
            observed[pairs.row, pairs.col] += pairs.data


def screened(
    n_levels: np.ndarray, frequencies: np.ndarray, most: int = _MOST_SCREENED
) -> np.ndarray:
    """Return the responses that are screened: those that vary most, of those with few levels."""
    variation = 1 - np.maximum.reduceat(frequencies, level_starts(n_levels))
    order = np.argsort(-variation, kind="stable")
    order = order[(n_levels[order] > 1) & (n_levels[order] <= 1 + _MOST_OF_ONE)]
    return np.sort(order[(n_levels[order] - 1).cumsum() <= most])


def worst_responses(model: RowEvaluator, candidates: np.ndarray) -> Task[np.ndarray]:
    """Return some of the ``candidates``, which make up the pairs that seem to fit worst."""
    sizes = model.n_levels[candidates] - 1
    observed, expected = yield from _PairCounts(model.on(candidates)).totals()
    expected = (expected + expected.T) / 2
    can_be_tested = np.maximum(observed, expected) >= _LEAST_ROWS
    deviance = special.kl_div(observed, expected + 1e-9) * can_be_tested
    starts = level_starts(sizes)
    of_pairs = np.maximum.reduceat(np.maximum.reduceat(deviance, starts), starts, axis=1)
    worst = np.argsort(-np.triu(of_pairs, 1), axis=None, kind="stable")[: MOST_TESTED**2]
    members = np.column_stack(np.divmod(worst, len(sizes))).ravel()
    order = np.array(list(dict.fromkeys(members.tolist())))
    return np.sort(candidates[order[sizes[order].cumsum() <= MOST_TESTED]])
