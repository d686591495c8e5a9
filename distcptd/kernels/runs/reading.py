"""What the kernel reads of a block: its entries and its runs, and the predictors of single rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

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
    runs, gate_runs : (tiles·T,)
        Each row's run, numbered from 1; and its run in the gate's columns too.
    order : (tiles, T)
        The order in which to take the rows of each run.
    """

    starts: np.ndarray
    responses: np.ndarray
    values: np.ndarray
    gaps: np.ndarray
    first_gaps: np.ndarray
    runs: np.ndarray
    gate_runs: np.ndarray
    order: np.ndarray
    most_in_a_tile: int

    @classmethod
    def of(cls, block: Block, acting: np.ndarray, in_gate: np.ndarray) -> "Entries":
        """Return them for runs in these columns. What is worked out is kept."""
        held, wanted = block.sparse_y, (acting.tobytes(), in_gate.tobytes())
        key, found = block.cache.get("runs", (None, None))
        if key != wanted:
            runs = _numbered_runs(block, acting)
            gate_runs = _numbered_runs(block, in_gate) if len(in_gate) > len(acting) else runs
            found = cls._new(held.matrix, runs, gate_runs, _order(block, runs))
            # Entries that are spilled are mapped only for as long as a pass needs them.
            is_in_memory = scipy.sparse.issparse(held.entries)
            block.cache["runs"] = wanted, found if is_in_memory else found[3:]
        return found if isinstance(found, cls) else cls(*_arrays(held.matrix), *found)

    @classmethod
    def _new(
        cls, y: scipy.sparse.csr_array, runs: np.ndarray, gate_runs: np.ndarray, order: np.ndarray
    ) -> "Entries":
        is_gap, width = y.data < 0, y.shape[1]
        codes = np.unique((y.indices[is_gap].astype(int) + 1) * width + y.data[is_gap])
        gaps = read_only(np.column_stack([codes // width, codes % width - width]))
        first_gaps = read_only(np.searchsorted(gaps[:, 0], np.arange(width)))
        most = int(np.diff(y.indptr[:: order.shape[1]], append=y.nnz).max())
        return cls(*_arrays(y), gaps, first_gaps, runs, gate_runs, order, most)


def _numbered_runs(block: Block, columns: np.ndarray) -> np.ndarray:
    return read_only(begins_a_run(block, columns).cumsum(dtype=np.int32))


def _order(block: Block, runs: np.ndarray) -> np.ndarray:
    """Loops of one length are foreseen. People's rows, unlike others, were not sorted for that."""
    n_tiles, size = block.weight.shape
    order = np.tile(np.arange(size), (n_tiles, 1))
    if block.visits is not None:
        keys = runs.astype(np.int64) << 16
        keys[: len(block.visits)] += np.diff(block.sparse_y.matrix.indptr).clip(max=2**15)
        order = np.argsort(keys.reshape(n_tiles, size), kind="stable")
    return read_only(order.astype(np.uint16))


def _arrays(y: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, responses = (a.astype(np.int32, copy=False) for a in (y.indptr, y.indices))
    return read_only(starts), read_only(responses), read_only(y.data)


class TileKeys(NamedTuple):
    """The entries of one tile, and where each row's begin.

    An entry's *key* is the slot of its level, or the number of all slots plus that of its gap.
    ``keys`` has every key once, and then those of the entries.
    """

    keys: np.ndarray
    starts: np.ndarray

    @classmethod
    def empty(cls, n_entries: int, size: int, slots: Slots, n_gaps: int) -> "TileKeys":
        every_key = np.append(slots.of_logits, slots.edges[-1] + np.arange(n_gaps))
        keys = np.append(every_key, np.zeros(n_entries, int)).astype(np.uint32)
        return cls(keys, np.full(size + 1, len(every_key), np.uint32))


@in_line
def keys_among(tile: TileKeys, first: int, stop: int, y: Entries, slots: Slots) -> tuple[Any, Any]:
    """Return where the keys of some of the tile's rows are, or every key if those are fewer."""
    low, high = np.intp(tile.starts[first]), np.intp(tile.starts[stop])
    n_keys = len(slots.of_logits) + len(y.gaps)
    return (low, high) if high - low < n_keys else (0, n_keys)


@inlined
def read_keys(y: Entries, t: int, slots: Slots, out: TileKeys) -> None:
    """Fill in ``out`` for tile ``t``. A row that only fills up the tile has no entries."""
    size, last = len(out.starts) - 1, len(y.starts) - 1
    first, stop = y.starts[t * size], y.starts[min((t + 1) * size, last)]
    for i in range(1, size + 1):
        out.starts[i] = out.starts[0] + y.starts[min(t * size + i, last)] - first
    responses, values = y.responses[first:stop], y.values[first:stop]
    keys = out.keys[out.starts[0] :]
    for entry in range(len(values)):
        keys[entry] = slots.first[np.uintp(responses[entry])] + values[entry]
    for entry in range(len(values) if len(y.gaps) else 0):
        value = values[entry]
        if value < 0:
            gap = y.first_gaps[np.uintp(responses[entry])]
            while y.gaps[gap, 1] != value:
                gap += 1
            keys[entry] = slots.edges[-1] + gap


@in_line
def end_of_run(of_block: np.ndarray, t: int, size: int, first: int) -> int:
    """Return the row of tile ``t`` after the last that is in the run of its row ``first``."""
    runs = of_block[t * size : (t + 1) * size]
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
        column = rows.dense_columns[place]
        value = rows.dense[t * len(rows.dense_columns) + place, i]
        terms[count] = wanted.terms[column]
        values[count] = value if value == value else fill[column]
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
