"""A model against data: the association between responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.inference.evaluator import ModelSum
from distcptd.model.distribution import Distribution
from distcptd.model.e_step import indicators
from distcptd.model.levels import level_starts
from distcptd.rows.block import Rows

MOST_RESPONSES = 60
_MOST_LEVELS = 2000


@dataclass(frozen=True)
class Association:
    """The figures behind the plot of association.

    Attributes
    ----------
    responses : (m,)
        The responses that are compared in pairs: the first ones, or some that were chosen.
    observed, expected : (m, m)
        Cramér's V in the data and under the model, for each pair, over the rows that have both.
    rows
        Says how the rows were weighted, counted or filtered, if they were.
    """

    responses: list[int]
    observed: np.ndarray
    expected: np.ndarray
    rows: str

    @classmethod
    def of(
        cls, sums: Sequence[np.ndarray], n_levels: np.ndarray, chosen: list[int] | None, rows: str
    ) -> "Association":
        """Finish the totals of :func:`association_sums`, of the ``chosen`` responses or of all."""
        responses = list(range(len(n_levels))) if chosen is None else chosen
        n_levels = n_levels[responses]
        observed, expected = (_cramers_v(table, n_levels[: _n_paired(n_levels)]) for table in sums)
        return cls(responses[: len(observed)], observed, expected, rows)


def _n_paired(n_levels: np.ndarray) -> int:
    """Return how many of the first responses are few enough to be compared in pairs."""
    return min(MOST_RESPONSES, int(np.count_nonzero(np.cumsum(n_levels) <= _MOST_LEVELS)))


def association_sums(
    distribution: Distribution, y: np.ndarray, weight: np.ndarray
) -> list[np.ndarray]:
    """Return the observed and expected tables of pairs, over some rows."""
    n_levels = distribution.n_levels
    m = _n_paired(n_levels)
    paired = indicators(y[:, :m], n_levels[:m]) * np.sqrt(weight)[:, None]
    return [paired.T @ paired, distribution.of(range(m)).pairs(weight, y[:, :m] >= 0)]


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


class AssociationSum(ModelSum):
    """The :func:`association_sums` of loaded rows."""

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        n_levels = self.model.n_levels
        width = int(n_levels[: _n_paired(n_levels)].sum())
        return [(width, width)] * 2

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        weight = self.model.weight_factor * rows.weight.astype(np.float64)
        found = association_sums(self.model.distribution(rows), self.model.codes(rows), weight)
        for total, part in zip(sums, found, strict=True):
            total += part
