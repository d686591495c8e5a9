"""How far two fits put the same rows together, each row in its most likely component."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from distcptd.inference.evaluator import ModelSum, RowEvaluator
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# By Hennig (2007), a class has come back from this overlap on, and below the second it is lost.
RECOVERED, DISSOLVED = 0.75, 0.5


@dataclass(frozen=True)
class _CrossTable(ModelSum):
    other: RowEvaluator

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.model.rank, self.other.rank)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        places = (model.responsibilities(rows).argmax(axis=1) for model in (self.model, self.other))
        np.add.at(sums[0], tuple(places), self.model.weight_factor * rows.weight.astype(float))


def cross_table(model: RowEvaluator, other: RowEvaluator) -> Task[np.ndarray]:
    """Return (R, R'): the rows of ``model`` by their component in both, weighted."""
    (table,) = yield from _CrossTable(model.on([]), other).totals()
    return table


def overlaps(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Match the components one to one. Return each first one's partner, or -1, and their overlap.

    That is Jaccard's: the rows in both, over those in either. It is NaN for one that has no rows.
    """
    sizes = table.sum(axis=1)
    jaccard = table / np.maximum(sizes[:, None] + table.sum(axis=0) - table, 1e-300)
    ours, theirs = linear_sum_assignment(jaccard, maximize=True)
    partners, found = np.full(len(table), -1), np.zeros(len(table))
    partners[ours], found[ours] = theirs, jaccard[ours, theirs]
    return partners, np.where(sizes > 0, found, np.nan)


def adjusted_rand_index(table: np.ndarray) -> float:
    """Return Hubert and Arabie's index, which is 1 for the same classes and 0 by chance."""
    both, first, second, pairs = (
        float((counts * (counts - 1)).sum())
        for counts in (table, table.sum(axis=1), table.sum(axis=0), table.sum(keepdims=True))
    )
    expected = first * second / pairs
    most = (first + second) / 2 - expected
    return (both - expected) / most if most > 1e-9 * pairs else np.nan
