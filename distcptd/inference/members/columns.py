"""The loaded columns whose means are wanted, and what all ways to estimate those have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distcptd.errors import InputError
from distcptd.inference.evaluator import ModelSum
from distcptd.inference.members.variation import Influence
from distcptd.rows.block import Rows

# A classification table is singular if its least eigenvalue, which is at most 1, is below this.
_SINGULAR = 1e-6


class Column(NamedTuple):
    """One of the rows' ``outcomes``. It has one *value* if it is a number, or one for each level.

    Attributes
    ----------
    n_levels
        It is zero for a number.
    is_share
        Whether its values are all 0 or 1.
    is_own
        Whether the model uses it, as a response or as a predictor.
    """

    name: str
    place: int
    n_levels: int
    is_share: bool
    is_own: bool = False


@dataclass(frozen=True)
class Columns:
    """Some columns, with V values in all."""

    each: Sequence[Column]

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def of_value(self) -> np.ndarray:
        """(V,): the column that each value belongs to."""
        return np.arange(len(self)).repeat([max(column.n_levels, 1) for column in self.each])

    def at(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows have each column (columns, n), and the values (V, n), or else zero."""
        raw = rows.outcomes.T[[column.place for column in self.each]]
        values = [
            own == np.c_[: column.n_levels] if column.n_levels else np.nan_to_num(own)[None]
            for own, column in zip(raw, self.each, strict=True)
        ]
        return ~np.isnan(raw), np.vstack(values, dtype=np.float64)


class SingularTable(InputError):
    """The assignment of the rows that have an outcome does not tell the components apart."""


def inverse_of(table: np.ndarray, column: Column) -> np.ndarray:
    """Invert a classification table Σ a π', or refuse it."""
    chances = table / np.maximum(table.sum(axis=0), 1e-300)
    if np.abs(np.linalg.eigvals(chances)).min() < _SINGULAR:
        raise SingularTable(
            f"The rows that have {column.name!r} do not tell the components apart, so those "
            "have no means of their own. Use a lower rank, or an outcome that more rows have."
        )
    return np.linalg.inv(table)


@dataclass(frozen=True)
class Means(ModelSum):
    """A statistic: the means of some ``columns``. Its sum is that of :attr:`of_one_row`.

    Attributes
    ----------
    values : (V, R + 1)
        The mean in each component, and last overall.
    n_members, sizes : (columns, R)
        The expected members of each component among the rows that count, and their total weight.
    inverses : (columns, R, R)
        The inverse of each column's classification table.
    """

    columns: Columns
    values: np.ndarray
    n_members: np.ndarray
    sizes: np.ndarray
    inverses: np.ndarray

    def known(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """As :meth:`Columns.at`, for the rows that count."""
        return self.columns.at(rows)

    def assigned(self, rows: Rows) -> np.ndarray:
        """Return (columns, R, n): each row's weight in the means, corrected as by BCH."""
        return np.asarray(self.inverses @ rows.outcomes.T[-self.model.rank :])

    def of_components(self, rows: Rows) -> Influence:
        raise NotImplementedError

    def influence(self, rows: Rows) -> Influence:
        is_known, values = self.known(rows)
        of_value, of_components = self.columns.of_value, self.of_components(rows)
        overall = (values - self.values[:, -1:]) * (is_known / self.sizes.sum(1)[:, None])[of_value]
        return lambda resp: np.concatenate([of_components(resp), overall[:, None]], axis=1)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.columns), self.model.rank + 1)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        """Add to what a variance of 1 within a component adds to that of its mean."""
        at, (is_known, _) = self.model.at(rows), self.known(rows)
        is_own = np.array([column.is_own for column in self.columns.each])[:, None, None]
        factors = np.where(is_own, at.resp / self.sizes[..., None], self.assigned(rows))
        squares = is_known * at.weight.astype(np.float64) ** 2 / rows.count
        sums[0][:, :-1] += np.einsum("krn,kn->kr", factors**2 * at.resp, squares)
        sums[0][:, -1] += squares.sum(axis=1) / self.sizes.sum(axis=1) ** 2
