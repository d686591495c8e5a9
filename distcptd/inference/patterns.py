"""G² and χ²: the counts of whole response patterns against the model's, in the complete rows."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.shard import Shard
from distcptd.inference.rows import CHUNK_ROWS, ModelSum, RowModel
from distcptd.kernels.block import Block
from distcptd.kernels.subset import TRAINING
from distcptd.model.levels import level_starts, log_softmax, n_outcomes

# The most cells of a table, and of one whose expected counts take a sum over the rows.
_MOST_CELLS = 10**12
_MOST_SUMMED_CELLS = 2**16
_MOST_PATTERNS = 200_000


class _Patterns(NamedTuple):
    """Cells of the table, by their flat index, with their weight and their number of rows."""

    cells: np.ndarray
    weight: np.ndarray
    n_rows: np.ndarray

    @classmethod
    def merged(cls, *parts: "_Patterns") -> "_Patterns":
        cells, *sums = map(np.concatenate, zip(np.empty((3, 0), np.int64), *parts, strict=True))
        found, inverse = np.unique(cells, return_inverse=True)
        return cls(found, *(np.bincount(inverse, values, len(found)) for values in sums))


class PatternFit(NamedTuple):
    """The likelihood-ratio and Pearson statistics, for ``n_rows`` complete rows in ``n_cells``."""

    g_squared: float
    chi_squared: float
    n_rows: int
    n_cells: int


def _patterns_on(shard: Shard, model: RowModel) -> _Patterns:
    """Return a worker's patterns, but stop once they are too many."""
    found = _Patterns.merged()
    for block in shard.own.get(TRAINING, ()):
        shard.work_done += 1
        rows = model.rows_of(block)
        rows = rows[(rows.y >= 0).all(axis=1)]
        cells = np.zeros(len(rows), np.int64)
        for codes, count in zip(rows.y.T, model.n_levels, strict=True):
            cells = cells * count + codes
        found = _Patterns.merged(found, _Patterns(cells, rows.weight, rows.count))
        if len(found.cells) > _MOST_PATTERNS:
            break
    return found


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray((left[:, None] * right).reshape(-1, left.shape[1]))


@dataclass(frozen=True)
class _Expected(ModelSum):
    """Over the complete rows: Σ w·P(cell | x) if ``by_cell``, and else Σ w·δ(x)."""

    by_cell: bool

    @property
    def size(self) -> int:
        return n_outcomes(self.model.n_levels) if self.by_cell else self.model.rank

    def add(self, block: Block, totals: np.ndarray) -> None:
        n_levels = self.model.n_levels
        rows = self.model.rows_of(block)
        rows = rows[(rows.y >= 0).all(axis=1)]
        for start in range(0, len(rows), CHUNK_ROWS):
            chunk = rows[start : start + CHUNK_ROWS]
            delta, p = (values.astype(np.float64) for values in self.model.probabilities(chunk))
            if not self.by_cell:
                totals += delta @ chunk.weight
                continue
            # The table is a matrix: the first responses' cells by the others'.
            half = int(np.searchsorted(n_levels.cumprod(), np.sqrt(self.size), "right"))
            for share, own in zip(delta * chunk.weight, p, strict=True):
                each = np.split(own, level_starts(n_levels)[1:])
                left = reduce(_outer, each[:half], share[None])
                right = reduce(_outer, each[half:], np.ones((1, len(chunk))))
                totals += (left @ right.T).ravel()


def pattern_fit(workers: WorkerGroup, model: RowModel) -> PatternFit | None:
    """Return the statistics, or None if the table is too large or no row is complete.

    With predictors, a cell's expected count is the sum of its probabilities over the rows.
    """
    n_levels = model.n_levels
    n_cells = n_outcomes(n_levels)
    by_cell = bool(model.theta[1:, : -model.rank].any())
    if n_cells > (_MOST_SUMMED_CELLS if by_cell else _MOST_CELLS):
        return None
    found = _Patterns.merged(*workers.each(lambda _: (_patterns_on, model)))
    if not 0 < len(found.cells) <= _MOST_PATTERNS:
        return None
    totals = workers.add_up(Shard.add_up, [_Expected(model, by_cell)])
    if by_cell:
        expected = totals[found.cells]
    else:
        log_p = log_softmax(model.theta[0, : -model.rank].reshape(model.rank, -1), n_levels)
        of_cells = np.zeros((model.rank, len(found.cells)))
        rest = found.cells
        for start, count in zip(level_starts(n_levels)[::-1], n_levels[::-1], strict=True):
            rest, codes = np.divmod(rest, count)
            of_cells += log_p[:, start + codes]
        expected = totals @ np.exp(of_cells)
    n_rows = found.n_rows.sum()
    observed, expected = np.array([found.weight, expected]) * n_rows / found.weight.sum()
    expected = np.maximum(expected, 1e-200)
    g_squared = 2 * observed @ np.log(observed / expected)
    # A cell that no row has adds its expected count.
    chi_squared = ((observed - expected) ** 2 / expected).sum() + n_rows - expected.sum()
    return PatternFit(max(float(g_squared), 0), max(float(chi_squared), 0), int(n_rows), n_cells)
