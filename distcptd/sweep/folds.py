"""Choosing a sweep's folds: how many, and which groups go into each."""

import math
from collections import Counter

import numpy as np

from distcptd.data.encoding.scan import ColumnScan, Scan
from distcptd.data.inputs.roles import Roles
from distcptd.data.values.groups import as_id
from distcptd.data.values.labels import Label
from distcptd.engine.shards.folds import ByCluster, ByGroup, ByPosition, Splitter, group_draws
from distcptd.errors import InputError
from distcptd.settings.sweep import SweepSettings

# Beyond this many rows, one held-out fifth judges as well as five folds.
_MOST_ROWS_FOR_FOLDS = 20_000
# A preset compares few points, and makes do with it beyond this many.
_MOST_ROWS_FOR_FOLDS_OF_A_PRESET = 1000


def default_cv(n_rows: int, preset: str | None) -> int | float:
    most = _MOST_ROWS_FOR_FOLDS_OF_A_PRESET if preset else _MOST_ROWS_FOR_FOLDS
    return 5 if n_rows <= most else 0.2


def resolve_cv(grid: SweepSettings, n_rows: int) -> int | float | None:
    """Return the number of folds or the fraction to hold out, or None for BIC."""
    if isinstance(grid.cv, str):
        return None
    cv: int | float = grid.cv or default_cv(n_rows, grid.preset)
    needed = cv if isinstance(cv, int) else math.ceil(1 / min(cv, 1 - cv))
    if n_rows < needed:
        raise InputError(f"cv={cv} needs at least {needed} rows, but n_samples={n_rows}.")
    return cv


def splitter_for(cv: int | float | None, roles: Roles, scan: Scan, seed: int) -> Splitter | None:
    """Return what assigns rows to folds, or None if no rows are held out."""
    if cv is None:
        return None
    if (groups := roles.groups or roles.subject) is None:
        return ByPosition(cv, seed)
    if not roles.groups and (scan.columns[groups].overflows or scan.columns[groups].n_missing):
        return ByCluster(cv, seed)  # the load then says which row lacks its person
    return _by_group(groups, scan.columns[groups], cv, seed)


def _balanced(counts: Counter[Label], cv: int | float, seed: int) -> dict[Label, int]:
    """Give each group, larger ones first, to the fold that lacks most rows."""
    labels = list(counts)
    sizes = np.array([counts[label] for label in labels])
    wanted = sizes.sum() * (np.full(cv, 1 / cv) if isinstance(cv, int) else np.array([cv, 1 - cv]))
    held = np.zeros(len(wanted))
    assigned = {}
    for k in np.lexsort((group_draws(labels, seed), -sizes)):
        fold = int(np.lexsort((-wanted, held / wanted))[0])
        assigned[labels[k]] = fold
        held[fold] += sizes[k]
    return assigned


def group_sizes(column: str, scanned: ColumnScan) -> Counter[Label] | None:
    """Return each group's number of rows, or None if they are many. Refuse rows without a group."""
    if scanned.n_missing:
        raise InputError(f"The groups ({column!r}) are missing in {scanned.n_missing:,} rows.")
    sizes: Counter[Label] = Counter()
    for label, count in scanned.counts.items():
        sizes[as_id(label)] += count
    return None if scanned.overflows else sizes


def _by_group(column: str, scanned: ColumnScan, cv: int | float, seed: int) -> ByGroup:
    """Balance the folds' sizes where the groups are few enough to have been counted."""
    if (counts := group_sizes(column, scanned)) is None:
        return ByGroup(cv, seed, column, None)
    if len(counts) < (needed := cv if isinstance(cv, int) else 2):
        raise InputError(
            f"cv={cv} needs at least {needed} groups, but {column!r} has {len(counts)}."
        )
    return ByGroup(cv, seed, column, _balanced(counts, cv, seed))
