"""Dividing rows into parts, so that many responses' probabilities are computed once for equal x."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

# No array of a part should have many more numbers than this.
_CELLS_IN_A_PART = 2**21
# Rows with one x get a part of their own if that saves computing this many numbers.
_LEAST_SAVING = 2**14


def groups_of(x: Any) -> np.ndarray:
    """Number the distinct rows of ``x`` (n, q) from 0. In a sparse matrix, all count as such."""
    groups = np.zeros(x.shape[0], np.intp)
    if scipy.sparse.issparse(x) and x.shape[1]:
        return np.arange(len(groups))
    for j in range(x.shape[1]):
        values, codes = np.unique(x[:, j], return_inverse=True)
        distinct, groups = np.unique(groups * len(values) + codes, return_inverse=True)
        if len(distinct) == len(groups):
            break
    return groups


def parts(
    groups: np.ndarray, cells_per_x: int, cells_per_row: int
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the rows of each part, and whether they are *alike*: all of one of the ``groups``."""

    def cut(rows: np.ndarray, cells: int) -> Iterator[np.ndarray]:
        size = max(1, _CELLS_IN_A_PART // max(cells, 1))
        return (rows[start : start + size] for start in range(0, len(rows), size))

    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    is_own = (sizes - 1) * cells_per_x >= _LEAST_SAVING
    for stop, size in zip(sizes.cumsum()[is_own], sizes[is_own], strict=True):
        yield from ((rows, True) for rows in cut(order[stop - size : stop], cells_per_row))
    rest = np.flatnonzero(~is_own[groups])
    yield from ((rows, False) for rows in cut(rest, max(cells_per_x, cells_per_row)))
