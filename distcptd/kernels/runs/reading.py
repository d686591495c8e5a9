"""What the kernel reads of a block: its entries and its runs, and the predictors of single rows."""

from typing import NamedTuple

import numpy as np

from distcptd.compiled.jit import in_line, inlined, read_only
from distcptd.kernels.loop import Tiles
from distcptd.kernels.runs.slots import Slots
from distcptd.rows.block import Block
from distcptd.rows.runs import begins_a_run


class Entries(NamedTuple):
    """A block's ``SparseCodes``, and its runs.

    Attributes
    ----------
    starts, responses, values
        The arrays of the CSR matrix.
    gaps : (G, 2)
        The distinct gaps, as their first response and their value, in ascending order.
    first_gaps : (M,)
        The first of them that begins at each response.
    runs : (tiles·T,)
        Each row's run, numbered from 1.
    """

    starts: np.ndarray
    responses: np.ndarray
    values: np.ndarray
    gaps: np.ndarray
    first_gaps: np.ndarray
    runs: np.ndarray
    most_in_a_tile: int

    @classmethod
    def of(cls, block: Block, acting: np.ndarray) -> "Entries":
        """Return them for runs in the ``acting`` columns. What is worked out is kept."""
        y = block.sparse_y.matrix
        if (gaps := block.cache.get("gaps")) is None:
            is_gap, width = y.data < 0, y.shape[1]
            keys = np.unique(
                y.indices[is_gap].astype(int) * width + (y.data[is_gap].astype(int) + width)
            )
            found = np.column_stack([keys // width, keys % width - width])
            most = np.diff(y.indptr[:: block.weight.shape[1]], append=y.nnz).max()
            gaps = block.cache["gaps"] = (
                found,
                np.searchsorted(found[:, 0], np.arange(width)),
                int(most),
            )
        key, runs = block.cache.get("runs", (None, None))
        if key != acting.tobytes():
            runs = begins_a_run(block, acting).cumsum(dtype=np.int32)
            block.cache["runs"] = acting.tobytes(), runs
        starts, responses = (a.astype(np.int32, copy=False) for a in (y.indptr, y.indices))
        return cls(*map(read_only, (starts, responses, y.data, *gaps[:2], runs)), gaps[2])


class TileKeys(NamedTuple):
    """The entries of one tile, and where each row's begin.

    An entry's *key* is the slot of its level, or the number of all slots plus that of its gap.
    """

    keys: np.ndarray
    starts: np.ndarray

    @classmethod
    def empty(cls, n_entries: int, size: int) -> "TileKeys":
        return cls(np.empty(n_entries, np.uint32), np.empty(size + 1, np.uint32))


@inlined
def read_keys(y: Entries, t: int, slots: Slots, out: TileKeys) -> None:
    """Fill in ``out`` for tile ``t``. A row that only fills up the tile has no entries."""
    size, last = len(out.starts) - 1, len(y.starts) - 1
    first = y.starts[t * size]
    for i in range(size + 1):
        out.starts[i] = y.starts[min(t * size + i, last)] - first
    responses, values = y.responses[first:], y.values[first:]
    for entry in range(out.starts[size]):
        response, value = np.uintp(responses[entry]), values[entry]
        if value > 0:
            out.keys[entry] = slots.first[response] + value
        else:
            gap = y.first_gaps[response]
            while y.gaps[gap, 1] != value:
                gap += 1
            out.keys[entry] = slots.edges[-1] + gap


@in_line
def end_of_run(y: Entries, t: int, size: int, first: int) -> int:
    """Return the row of tile ``t`` after the last that is in the run of its row ``first``."""
    runs = y.runs[t * size : (t + 1) * size]
    stop = size if runs[size - 1] == runs[first] else first + 1
    while stop < size and runs[stop] == runs[first]:
        stop += 1
    return stop


class Columns(NamedTuple):
    """Some of the predictors' columns, as terms.

    Attributes
    ----------
    dense
        The places of the dense ones among the block's.
    terms : (p,)
        Each column's term, or 0 if it is not wanted.
    """

    dense: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray, dense_columns: np.ndarray) -> "Columns":
        return cls(np.flatnonzero(terms[dense_columns]), terms)


@in_line
def read_terms(
    rows: Tiles,
    t: int,
    i: int,
    wanted: Columns,
    fill: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
) -> int:
    """Write the terms that row ``i`` of tile ``t`` has, and return their number.

    The first, the intercept, is left as it is.
    """
    count = 1
    for place in wanted.dense:
        column, value = (
            rows.dense_columns[place],
            rows.dense[t * len(rows.dense_columns) + place, i],
        )
        terms[count], values[count] = (
            wanted.terms[column],
            value if value == value else fill[column],
        )
        count += 1
    data, indices, starts = rows.entries
    row = t * rows.weight.shape[1] + i
    if not len(starts):
        return count
    for entry in range(starts[row], starts[row + 1]):
        term = wanted.terms[indices[entry]]
        if term:
            value = data[entry] if len(data) else 1.0
            terms[count], values[count] = term, value if value == value else fill[indices[entry]]
            count += 1
    return count
