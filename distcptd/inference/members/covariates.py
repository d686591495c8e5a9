"""The columns that means are standardized over, as the terms of a regression."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcptd.errors import InputError
from distcptd.inference.evaluator import ModelSum, RowEvaluator
from distcptd.inference.members.columns import Columns
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# A number acts through its square and a natural spline with these knots, in standard deviations, if
# there are so many rows for each term.
_KNOTS = np.array([-1.5, -0.5, 0.5, 1.5])
_ROWS_FOR_A_TERM = 100
_MOST_TERMS = 200


@dataclass(frozen=True)
class Covariates:
    """The columns to standardize over. ``centre`` and ``scale`` (V,) are those of their values."""

    columns: Columns
    centre: np.ndarray
    scale: np.ndarray
    is_curved: np.ndarray

    @cached_property
    def _has_term(self) -> np.ndarray:
        """A category's first level is the reference."""
        of_value = self.columns.of_value
        is_number = np.array([not column.n_levels for column in self.columns.each])[of_value]
        return np.asarray(is_number | (np.diff(of_value, prepend=-1) == 0))

    @property
    def n_linear(self) -> int:
        """The number of the first terms, which are all but those of curves."""
        return int(1 + self._has_term.sum())

    def is_complete(self, rows: Rows) -> np.ndarray:
        return np.asarray(self.columns.at(rows)[0].all(axis=0))

    @property
    def n_terms(self) -> int:
        return int(self.n_linear + (len(_KNOTS) - 1) * self.is_curved.sum())

    def terms(self, rows: Rows) -> np.ndarray:
        """Return (T, n): ones, and the covariates' terms. All are zero if one is missing."""
        is_known, values = self.columns.at(rows)
        z = (values - self.centre[:, None]) * self.scale[:, None]
        cubes = np.maximum(z[self.is_curved] - _KNOTS[:, None, None], 0) ** 3
        slopes = (cubes[:-1] - cubes[-1]) / (_KNOTS[-1] - _KNOTS[:-1, None, None])
        curves = (slopes[:-1] - slopes[-1]).reshape(-1, len(rows))
        return np.vstack(
            [np.ones(len(rows)), z[self._has_term], z[self.is_curved] ** 2, curves]
        ) * is_known.all(axis=0)


@dataclass(frozen=True)
class _Moments(ModelSum):
    """The number of rows that have all ``columns``, and their Σ 1, Σ v and Σ v² of each value."""

    columns: Columns

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(1,), (3, len(self.columns.of_value))]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        is_known, values = self.columns.at(rows)
        sums[0] += rows.count @ is_known.all(axis=0)
        sums[1] += np.array([values**0, values, values**2]) @ (rows.weight * is_known.all(axis=0))


def covariates_of(model: RowEvaluator, columns: Columns) -> Task[Covariates]:
    """Measure the ``columns``, and decide whether numbers get curves."""
    (n_rows,), (weight, first, second) = yield from _Moments(model, columns).totals()
    if not weight[0]:
        raise InputError("No row has all the columns of adjust.")
    centre = first / weight
    variance = second / weight - centre**2
    varies = variance > 1e-12 * centre**2 + 1e-300
    is_number = (
        np.array([not column.is_share for column in columns.each])[columns.of_value] & varies
    )
    scale = np.where(is_number, np.maximum(variance, 1e-300) ** -0.5, varies)
    found = Covariates(columns, centre, scale, is_number)
    if found.n_terms > min(n_rows / _ROWS_FOR_A_TERM, _MOST_TERMS):
        found = replace(found, is_curved=np.zeros_like(is_number))
    if found.n_terms > _MOST_TERMS:
        raise InputError(f"adjust makes {found.n_terms:,} terms, and the limit is {_MOST_TERMS}.")
    return found
