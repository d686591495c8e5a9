"""Assigning rows to folds, from the seed and a row's position or group alone."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distcptd.data import values
from distcptd.data.survey import Profile
from distcptd.errors import InputError
from distcptd.model.draws import Purpose, uniform


@dataclass(frozen=True)
class ByPosition:
    """Every run of rows gives each fold its share, so sorted data is split evenly.

    ``cv`` is a number of folds, or the fraction of rows that fold 0 holds out.
    """

    cv: int | float
    seed: int

    def __call__(self, position: np.ndarray) -> np.ndarray:
        if isinstance(self.cv, int):
            turn = uniform(position // self.cv, self.seed, Purpose.FOLD) * self.cv
            return np.asarray((position + turn.astype(np.int64)) % self.cv)
        share = min(self.cv, 1 - self.cv)
        run = np.floor(position * share)
        first, stop = np.ceil(run / share), np.ceil((run + 1) / share)
        picked = position == first + np.floor(
            uniform(run, self.seed, Purpose.FOLD) * (stop - first)
        )
        return np.asarray(picked != (share == self.cv))


def _draws(labels: list[values.Label], seed: int) -> np.ndarray:
    digests = (hashlib.blake2b(str(label).encode(), digest_size=8).digest() for label in labels)
    return uniform(np.frombuffer(b"".join(digests), "<u8"), seed, Purpose.FOLD)


@dataclass(frozen=True)
class ByGroup:
    """Rows of one group share a fold: the one ``assigned``, or else one drawn from its name."""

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
    held, assigned = np.zeros(len(wanted)), {}
    for k in np.lexsort((_draws(labels, seed), -sizes)):
        fold = int(np.lexsort((-wanted, held / wanted))[0])
        assigned[labels[k]] = fold
        held[fold] += sizes[k]
    return assigned


def by_group(column: str, profile: Profile, cv: int | float, seed: int) -> ByGroup:
    """Balance the folds' sizes where the groups are few enough to have been counted."""
    if profile.n_missing:
        raise InputError(f"The groups ({column!r}) are missing in {profile.n_missing:,} rows.")
    if profile.overflows:
        return ByGroup(cv, seed, column, None)
    counts: Counter[values.Label] = Counter()
    for label, count in profile.counts.items():
        counts[values.by_value(label)] += count
    if len(counts) < (needed := cv if isinstance(cv, int) else 2):
        raise InputError(
            f"cv={cv} needs at least {needed} groups, but {column!r} has {len(counts)}."
        )
    return ByGroup(cv, seed, column, _balanced(counts, cv, seed))
