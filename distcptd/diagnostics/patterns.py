"""G² and χ²: the counts of whole response patterns against the model's, in the complete rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from distcptd.inference.evaluator import ModelSum, RowEvaluator, rows_last
from distcptd.model.levels import level_starts, log_softmax, n_outcomes
from distcptd.rows.block import Block, Rows
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange
from distcptd.rows.tasks import Task, ask

# The most cells of a table, and of one whose expected counts take a sum over the rows.
_MOST_CELLS = 10**12
_MOST_SUMMED_CELLS = 2**16
_MOST_PATTERNS = 200_000


class PatternFit(NamedTuple):
    """The likelihood-ratio and Pearson statistics, for ``n_rows`` complete rows in ``n_cells``."""

    g_squared: float
    chi_squared: float
    n_rows: int
    n_cells: int


def _complete(rows: Rows) -> Rows:
    return rows[(rows.codes >= 0).all(axis=1)]


@dataclass(frozen=True)
class _Patterns(GroupSum):
    """The weight and the number of rows of each cell of the table that has any."""

    model: RowEvaluator
    most_groups = _MOST_PATTERNS

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        rows = Rows.joined([_complete(self.model.rows_of(block)) for block in blocks])
        cells = np.zeros(len(rows), np.int64)
        for codes, count in zip(rows.codes.T, self.model.n_levels, strict=True):
            cells = cells * count + codes
        values = np.column_stack([rows.weight, rows.count]).astype(np.float64)
        return GroupTotals.of(cells, cells, values, keys.has(cells))


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray((left[:, None] * right).reshape(-1, left.shape[1]))


@dataclass(frozen=True)
class _Expected(ModelSum):
    """Over the complete rows: Σ w·P(cell | x) if ``by_cell``, and else Σ w·δ(x)."""

    by_cell: bool

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(n_outcomes(self.model.n_levels) if self.by_cell else self.model.rank,)]

    def rows_of(self, block: Block) -> Rows:
        return _complete(self.model.rows_of(block))

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_levels = self.model.n_levels
        found = self.model.distribution(rows)
        delta, p = (rows_last(np.exp(v)).astype(np.float64) for v in (found.log_delta, found.log_p))
        if not self.by_cell:
            sums[0] += delta @ rows.weight
            return
        # The table is a matrix: the first responses' cells by the others'.
        half = int(np.searchsorted(n_levels.cumprod(), np.sqrt(self.size), "right"))
        for weight, own in zip(delta * rows.weight, p, strict=True):
            each = np.split(own, level_starts(n_levels)[1:])
            left = reduce(_outer, each[:half], weight[None])
            right = reduce(_outer, each[half:], np.ones((1, len(rows))))
            sums[0] += (left @ right.T).ravel()


def pattern_fit(model: RowEvaluator) -> Task[PatternFit | None]:
    """Return the statistics, or None if the table is too large or no row is complete.

    With predictors, a cell's expected count is the sum of its probabilities over the rows.
    """
    n_levels = model.n_levels
    n_cells = n_outcomes(n_levels)
    by_cell = bool(model.params.slopes.any())
    if n_cells > (_MOST_SUMMED_CELLS if by_cell else _MOST_CELLS):
        return None
    found = yield from ask(_Patterns(_MOST_PATTERNS, 2, model))
    if not 0 < len(found.keys) <= _MOST_PATTERNS:
        return None
    (totals,) = yield from _Expected(model, by_cell).totals()
    if by_cell:
        expected = totals[found.keys]
    else:
        log_p = log_softmax(model.params.intercepts, n_levels)
        of_cells = np.zeros((model.rank, len(found.keys)))
        rest = found.keys
        for start, count in zip(level_starts(n_levels)[::-1], n_levels[::-1], strict=True):
            rest, codes = np.divmod(rest, count)
            of_cells += log_p[:, start + codes]
        expected = totals @ np.exp(of_cells)
    weight, count = found.values.T
    n_rows = count.sum()
    observed, expected = np.array([weight, expected]) * n_rows / weight.sum()
    expected = np.maximum(expected, 1e-200)
    g_squared = 2 * observed @ np.log(observed / expected)
    # A cell that no row has adds its expected count.
    chi_squared = ((observed - expected) ** 2 / expected).sum() + n_rows - expected.sum()
    return PatternFit(max(float(g_squared), 0), max(float(chi_squared), 0), int(n_rows), n_cells)
