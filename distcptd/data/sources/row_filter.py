"""Which rows count: those that meet the condition, have a weight and are complete enough."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcptd.data.batch import Batch
from distcptd.data.sources.condition import Condition
from distcptd.data.values.columns import is_missing
from distcptd.errors import InputError

MOST_COUNT = 10**12


class KeptRows(NamedTuple):
    """The rows of a batch that count.

    Attributes
    ----------
    kept : (batch.n_rows,)
    weight, count : (n,)
        Each one's sampling weight, and the number of identical rows that it stands for.
    n_incomplete, n_unanswered
        The numbers of rows that were left out only for a missing predictor, or for having no
        response.
    """

    kept: np.ndarray
    weight: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    n_incomplete: int
    n_unanswered: int


def _refuse(batch: Batch, name: str, bad: np.ndarray, what: str, rule: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        value = batch.column(name)[row].as_py()
        is_negative = batch.numbers([name])[0, row] < 0
        fault = "negative" if is_negative else "missing" if value is None else "bad"
        raise InputError(
            f"The {what}s ({name!r}) must be {rule}, but {batch.place(row)} has a {fault} {what}: "
            f"{value!r:.60}."
        )


def _all_missing(batch: Batch, names: Sequence[str], among: np.ndarray) -> np.ndarray:
    """Return those of the rows ``among`` that have a value in none of the columns ``names``."""
    found = among.copy()
    rest = dict.fromkeys(names)
    for held in batch.sparse:
        if places := [held.places[name] for name in names if name in held.places]:
            found &= held.all_missing(places)
            rest = {name: None for name in rest if name not in held.places}
    for name in rest:
        if not found.any():
            break
        found &= is_missing(batch.column(name))
    return found


@dataclass(frozen=True)
class RowFilter:
    """The rows that count.

    Attributes
    ----------
    weight, count
        The columns of sampling weights and of counts. A row counts only if both are above zero.
    where
        A condition that a row must meet.
    complete
        The columns in which a row must have no missing value.
    responses
        The columns of which a row must have at least one, if any are named.
    """

    weight: str | None = None
    count: str | None = None
    where: Condition | None = None
    complete: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        compared = self.where.columns if self.where else []
        return [
            *filter(None, [self.weight, self.count]),
            *compared,
            *self.complete,
            *self.responses,
        ]

    def apply(self, batch: Batch) -> KeptRows:
        """Return the rows that count, and refuse a bad weight or count among them."""
        kept = np.ones(batch.n_rows, bool)
        weight = count = np.ones(batch.n_rows)
        if self.where is not None:
            kept &= np.asarray(self.where.test(batch).fill_null(False))
        if self.count is not None:
            (count,) = batch.numbers([self.count])
            is_whole = (count >= 0) & (count <= MOST_COUNT) & (count == np.floor(count))
            rule = f"whole numbers from 0 to {MOST_COUNT:,} (give others as the weight)"
            _refuse(batch, self.count, kept & ~is_whole, "count", rule)
            kept &= count > 0
        if self.weight is not None:
            (weight,) = batch.numbers([self.weight])
            bad = kept & ~(np.isfinite(weight) & (weight >= 0))
            _refuse(batch, self.weight, bad, "weight", "finite and not negative")
            kept &= weight > 0
        eligible = kept.copy()
        for name in self.complete:
            if not batch.is_in_matrix(name):
                kept &= ~is_missing(batch.column(name))
        if matrix_columns := [
            batch.matrix_columns[name] for name in self.complete if batch.is_in_matrix(name)
        ]:
            part = batch.matrix[:, matrix_columns]
            kept &= ~np.isnan(part.sum(axis=1))
        n_incomplete = int(count[eligible & ~kept].sum())
        n_unanswered = 0
        if self.responses:
            unanswered = _all_missing(batch, self.responses, kept)
            kept &= ~unanswered
            n_unanswered = int(count[unanswered].sum())
        counts = count[kept].astype(np.int64)
        return KeptRows(kept, weight[kept], counts, n_incomplete, n_unanswered)
