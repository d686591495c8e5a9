"""Assigning rows to folds, from the seed and a row's position or group alone."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.data.encoding.survey import ColumnSurvey, Survey
from distcptd.data.values.columns import distinct
from distcptd.data.values.groups import digests
from distcptd.data.values.labels import Label, by_any_number, by_value
from distcptd.engine.shards.plan import Splitter
from distcptd.errors import InputError
from distcptd.kernels.draws import Purpose, uniform

# Beyond this many rows, one held-out fifth judges as well as five folds.
_MOST_ROWS_FOR_FOLDS = 20_000


def default_cv(n_rows: int) -> int | float:
    return 5 if n_rows <= _MOST_ROWS_FOR_FOLDS else 0.2


def resolve_cv(cv: int | float | str | None, n_rows: int) -> int | float | None:
    """Return the number of folds or the fraction to hold out, or None for BIC."""
    if isinstance(cv, str):
        return None
    cv = cv or default_cv(n_rows)
    needed = cv if isinstance(cv, int) else math.ceil(1 / min(cv, 1 - cv))
    if n_rows < needed:
        raise InputError(f"cv={cv} needs at least {needed} rows, but n_samples={n_rows}.")
    return cv


def splitter_for(
    cv: int | float | None, groups: str | None, survey: Survey, seed: int
) -> Splitter | None:
    """Return what assigns rows to folds, or None if no rows are held out."""
    if cv is None:
        return None
    if groups is None:
        return ByPosition(cv, seed)
    return _by_group(groups, survey.columns[groups], cv, seed)


@dataclass(frozen=True)
class ByPosition:
    """Deals every short run of rows among the folds, so that sorted data is split evenly.

    ``cv`` is a number of folds, or the fraction of rows that fold 0 holds out.
    """

    cv: int | float
    seed: int

    def __call__(self, position: np.ndarray) -> np.ndarray:
        if isinstance(self.cv, int):
            return np.asarray((position + self._rotation(position // self.cv)) % self.cv)
        picked = position == self._picked(self._run(position))
        return np.asarray(picked != (self.cv <= 0.5))

    def _rotation(self, run: np.ndarray) -> np.ndarray:
        """Return the fold of the first row in each run of ``cv`` rows."""
        return np.asarray(uniform(run, self.seed, Purpose.FOLD) * self.cv).astype(np.int64)

    @property
    def _fraction(self) -> float:
        return min(self.cv, 1 - self.cv)

    def _run(self, position: np.ndarray) -> np.ndarray:
        return np.asarray(np.floor(position * self._fraction))

    def _picked(self, run: np.ndarray) -> np.ndarray:
        """Return the position of the one row in each run that goes to the smaller fold."""
        first = np.ceil(run / self._fraction)
        stop = np.ceil((run + 1) / self._fraction)
        picked = first + np.floor(uniform(run, self.seed, Purpose.FOLD) * (stop - first))
        return np.asarray(picked).astype(np.int64)

    def dealt(
        self, first: np.ndarray, count: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each fold, how many of the ``count`` rows from ``first`` on it has, and where.

        A fold has one row in each run, so only the two runs at the ends need a look.
        """
        last = first + count - 1

        def share(run_of: Any, place_in: Any) -> tuple[np.ndarray, np.ndarray]:
            low = run_of(first) + (place_in(run_of(first)) < first)
            high = run_of(last) - (place_in(run_of(last)) > last)
            return np.clip(high - low + 1, 0, count).astype(np.int64), place_in(low)

        if isinstance(self.cv, int):
            for fold in range(self.cv):
                yield share(lambda at: at // self.cv, partial(self._place, fold))
            return
        n_picked, first_picked = share(self._run, self._picked)
        # Two picked rows can be neighbours, at the border of two runs, but three cannot.
        is_picked = [self._picked(self._run(first + k)) == first + k for k in (0, 1)]
        others = count - n_picked, first + is_picked[0] + (is_picked[0] & is_picked[1])
        picked = n_picked, first_picked
        yield from (picked, others) if self.cv <= 0.5 else (others, picked)

    def _place(self, fold: int, run: np.ndarray) -> np.ndarray:
        """Return the position of the row of ``fold`` in each run."""
        return np.asarray(run * self.cv + (fold - self._rotation(run)) % self.cv)


def _draws(labels: list[Label], seed: int) -> np.ndarray:
    """Return a number for each group. Spellings of one number get the same, which does no harm."""
    return uniform(digests(map(by_any_number, labels)), seed, Purpose.FOLD)


@dataclass(frozen=True)
class ByGroup:
    """Keeps each group in one fold: the one ``assigned``, or else one drawn from its name."""

    cv: int | float
    seed: int
    column: str
    assigned: Mapping[Label, int] | None

    def folds(self, groups: pa.Array) -> np.ndarray:
        found, indices = distinct(groups)
        labels = [by_value(label) for label in found if label is not None]
        if self.assigned is not None:
            return np.array([self.assigned[label] for label in labels], np.int64)[indices]
        draws = _draws(labels, self.seed)
        folds = (draws * self.cv).astype(np.int64) if isinstance(self.cv, int) else draws >= self.cv
        return np.asarray(folds[indices])


def _balanced(counts: Counter[Label], cv: int | float, seed: int) -> dict[Label, int]:
    """Give each group, larger ones first, to the fold that lacks most rows."""
    labels = list(counts)
    sizes = np.array([counts[label] for label in labels])
    wanted = sizes.sum() * (np.full(cv, 1 / cv) if isinstance(cv, int) else np.array([cv, 1 - cv]))
    held = np.zeros(len(wanted))
    assigned = {}
    for k in np.lexsort((_draws(labels, seed), -sizes)):
        fold = int(np.lexsort((-wanted, held / wanted))[0])
        assigned[labels[k]] = fold
        held[fold] += sizes[k]
    return assigned


def group_sizes(column: str, surveyed: ColumnSurvey) -> Counter[Label] | None:
    """Return each group's number of rows, or None if they are many. Refuse rows without a group."""
    if surveyed.n_missing:
        raise InputError(f"The groups ({column!r}) are missing in {surveyed.n_missing:,} rows.")
    sizes: Counter[Label] = Counter()
    for label, count in surveyed.counts.items():
        sizes[by_value(label)] += count
    return None if surveyed.overflows else sizes


def _by_group(column: str, surveyed: ColumnSurvey, cv: int | float, seed: int) -> ByGroup:
    """Balance the folds' sizes where the groups are few enough to have been counted."""
    if (counts := group_sizes(column, surveyed)) is None:
        return ByGroup(cv, seed, column, None)
    if len(counts) < (needed := cv if isinstance(cv, int) else 2):
        raise InputError(
            f"cv={cv} needs at least {needed} groups, but {column!r} has {len(counts)}."
        )
    return ByGroup(cv, seed, column, _balanced(counts, cv, seed))
