"""Assigning rows to folds, from the seed and a row's position or group alone."""

import hashlib
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distcptd.data import values
from distcptd.data.encoding.survey import ColumnSurvey, Survey
from distcptd.engine.shards.load import Splitter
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
            rotation = uniform(position // self.cv, self.seed, Purpose.FOLD) * self.cv
            return np.asarray((position + rotation.astype(np.int64)) % self.cv)
        fraction = min(self.cv, 1 - self.cv)
        run = np.floor(position * fraction)
        first = np.ceil(run / fraction)
        stop = np.ceil((run + 1) / fraction)
        picked = position == first + np.floor(
            uniform(run, self.seed, Purpose.FOLD) * (stop - first)
        )
        return np.asarray(picked != (fraction == self.cv))


def _draws(labels: list[values.Label], seed: int) -> np.ndarray:
    digests = (hashlib.blake2b(str(label).encode(), digest_size=8).digest() for label in labels)
    return uniform(np.frombuffer(b"".join(digests), "<u8"), seed, Purpose.FOLD)


@dataclass(frozen=True)
class ByGroup:
    """Keeps each group in one fold: the one ``assigned``, or else one drawn from its name."""

    cv: int | float
    seed: int
    column: str
    assigned: Mapping[values.Label, int] | None

    def folds(self, groups: pa.Array) -> np.ndarray:
        distinct, indices = values.distinct(groups)
        labels = [values.by_value(label) for label in distinct if label is not None]
        if self.assigned is not None:
            return np.array([self.assigned[label] for label in labels], np.int64)[indices]
        draws = _draws(labels, self.seed)
        folds = (draws * self.cv).astype(np.int64) if isinstance(self.cv, int) else draws >= self.cv
        return np.asarray(folds[indices])


def _balanced(counts: Counter[values.Label], cv: int | float, seed: int) -> dict[values.Label, int]:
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


def _by_group(column: str, surveyed: ColumnSurvey, cv: int | float, seed: int) -> ByGroup:
    """Balance the folds' sizes where the groups are few enough to have been counted."""
    if surveyed.n_missing:
        raise InputError(f"The groups ({column!r}) are missing in {surveyed.n_missing:,} rows.")
    if surveyed.overflows:
        return ByGroup(cv, seed, column, None)
    counts: Counter[values.Label] = Counter()
    for label, count in surveyed.counts.items():
        counts[values.by_value(label)] += count
    if len(counts) < (needed := cv if isinstance(cv, int) else 2):
        raise InputError(
            f"cv={cv} needs at least {needed} groups, but {column!r} has {len(counts)}."
        )
    return ByGroup(cv, seed, column, _balanced(counts, cv, seed))
