"""Which rows count: those that meet the condition, have a weight and are complete enough."""

from dataclasses import dataclass

import numpy as np

from distcptd.data import values
from distcptd.data.batch import Batch
from distcptd.data.sources.condition import Condition
from distcptd.errors import InputError


@dataclass(frozen=True)
class RowFilter:
    """The rows that count.

    Attributes
    ----------
    weight
        The column of weights. A row counts only if its weight is above zero.
    where
        A condition that a row must meet.
    complete
        The columns in which a row must have no missing value.
    """

    weight: str | None = None
    where: Condition | None = None
    complete: tuple[str, ...] = ()
    date_format: str | None = None

    @property
    def columns(self) -> list[str]:
        compared = self.where.columns if self.where else []
        return [*([self.weight] if self.weight else []), *compared, *self.complete]

    def apply(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, int]:
        """Return which rows count, their weights, and how many fail only by being incomplete."""
        kept = np.ones(batch.n_rows, bool)
        weight = np.ones(batch.n_rows)
        if self.where is not None:
            kept &= np.asarray(self.where.test(batch, self.date_format).fill_null(False))
        if self.weight is not None:
            column = batch.column(self.weight)
            weight = values.as_numbers(column)
            if len(bad := np.flatnonzero(kept & ~(np.isfinite(weight) & (weight >= 0)))):
                value = column[int(bad[0])].as_py()
                fault = "negative" if weight[bad[0]] < 0 else "missing" if value is None else "bad"
                raise InputError(
                    f"The weights ({self.weight!r}) must be finite and not negative, but "
                    f"{batch.place(int(bad[0]))} has a {fault} weight: {value!r}."
                )
            kept &= weight > 0
        n_eligible = np.count_nonzero(kept)
        for name in self.complete:
            if name in batch.columns:
                kept &= ~values.is_missing(batch.column(name))
        if matrix_columns := [
            batch.matrix_columns[name] for name in self.complete if name not in batch.columns
        ]:
            part = batch.matrix[:, matrix_columns]
            kept &= ~np.isnan(part.sum(axis=1))
        return kept, weight[kept], int(n_eligible - np.count_nonzero(kept))
