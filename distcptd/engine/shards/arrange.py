"""A worker's part in arranging loaded rows: equal ones are merged, and similar ones put together.

A pass skips the tiles that a fold leaves out, and a column that is constant within a tile costs it
next to nothing. So rows are sorted by their fold, their categories and their binary columns.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from distcptd.engine.shards.shard import Shard
from distcptd.engine.shards.spill import Spilled
from distcptd.rows.block import Block, Rows
from distcptd.rows.draws import scrambled
from distcptd.rows.predictors import Categories
from distcptd.rows.subset import TRAINING

# Among more dense columns than this, a few constant ones save too little.
_MOST_COLUMNS_TO_SORT_BY = 64
_MOST_SORT_KEYS = 10
_LEAST_TILES_TO_SORT = 4


def _words(rows: Rows) -> list[np.ndarray]:
    """Return matrices of integers whose rows are all equal where ``rows`` are."""
    reals = (rows.x.dense, rows.weight[:, None], rows.outcomes)
    words = [np.ascontiguousarray(matrix).view(np.int32) for matrix in reals if matrix.size]
    codes = [rows.x.others.codes] if isinstance(rows.x.others, Categories) else []
    groups = [hashes[:, None] for hashes in (rows.group, rows.stratum) if hashes.any()]
    return [*words, *codes, rows.y, rows.fold[:, None], *groups]


def _hashes(rows: Rows) -> np.ndarray:
    hashes = np.zeros(len(rows), np.int64)
    first = 1
    for words in _words(rows):
        factors = scrambled(np.arange(first, first + words.shape[1], dtype=np.uint64))
        hashes += np.einsum("nk,k->n", words, factors.view(np.int64))
        first += words.shape[1]
    return scrambled(hashes.view(np.uint64))


def merged(rows: Rows) -> Rows:
    """Return the first of each set of equal rows, with their total count but its own weight."""
    hashes = _hashes(rows)
    order = np.argsort(hashes)
    is_first = np.append(True, np.diff(hashes[order]) != 0)
    for words in _words(rows):  # different rows may share a hash
        ordered = words.take(order, axis=0)
        is_first[1 + np.flatnonzero(ordered[1:] != ordered[:-1]) // words.shape[1]] = True
    firsts = np.flatnonzero(is_first)
    return replace(
        rows[order[firsts]],
        position=np.minimum.reduceat(rows.position[order], firsts),
        count=np.add.reduceat(rows.count[order], firsts),
    )


def with_total_weights(rows: Rows) -> Rows:
    """Give each of some :func:`merged` rows the weight of all that it stands for."""
    return replace(rows, weight=(rows.weight * rows.count).astype(rows.weight.dtype))


def _with_own_weights(block: Block) -> Rows:
    """Return a block's rows, each with the weight of one of the rows that it stands for."""
    rows = block.take()
    if block.count is None:
        return rows
    return replace(rows, weight=(rows.weight / rows.count).astype(rows.weight.dtype))


def _sort_keys(rows: Rows) -> list[np.ndarray]:
    """Return what is worth sorting by, the most important first."""
    x = rows.x
    keys = [rows.fold] if rows.fold.any() else []
    if isinstance(x.others, Categories):
        keys += [x.others.codes[:, k] for k in np.argsort(-x.others.widths, kind="stable")]
    if len(x.dense_columns) <= _MOST_COLUMNS_TO_SORT_BY:
        some = x.dense[:: 1 + len(rows) // 256]
        low, high = some.min(axis=0), some.max(axis=0)
        binary = ((some == low) | (some == high)).all(axis=0) & (low < high)
        keys += [x.dense[:, j] == high[j] for j in np.flatnonzero(binary)]
    return keys[:_MOST_SORT_KEYS]


def in_order(rows: Rows) -> Rows:
    """Return the rows in the order that makes a pass cheapest."""
    keys = _sort_keys(rows)
    return rows[np.lexsort(keys[::-1])] if keys else rows


def _narrowed(block: Block, n_columns: int) -> Block:
    """Return the block with only its first dense columns."""
    x = block.x
    dense = np.asarray(x.dense)[:, :n_columns]
    return replace(block, x=replace(x, dense=dense, dense_columns=x.dense_columns[:n_columns]))


def _is_worth_sorting(block: Block) -> bool:
    some = np.arange(0, len(block.position), 1 + len(block.position) // 256)
    narrow = _narrowed(block, _MOST_COLUMNS_TO_SORT_BY + 1)
    return bool(block.fold.any() or _sort_keys(narrow.take(some)))


def sketch(shard: Shard, stride: int, n_dense_columns: int) -> tuple[np.ndarray, bool]:
    """Return the hashes of about one in ``stride`` of the distinct training rows.

    Only the first dense columns count. Also say whether the rows have anything to be sorted by.
    """

    def of_block(block: Block) -> np.ndarray:
        hashes = _hashes(_with_own_weights(_narrowed(block, n_dense_columns)))
        return np.unique(hashes[hashes % np.uint64(stride) == 0])

    blocks = shard.own.get(TRAINING, ())
    hashes = np.concatenate([np.empty(0, np.uint64), *shard.in_threads(of_block, blocks)])
    return np.unique(hashes), any(map(_is_worth_sorting, blocks))


def distinct_rows(shard: Shard) -> list[Rows]:
    """Return the worker's training rows, :func:`merged`, as one part or none."""
    parts: list[Rows] = []
    n_waiting = 0
    blocks = shard.own.get(TRAINING, ())
    for part in shard.in_threads(lambda block: merged(_with_own_weights(block)), blocks):
        parts.append(part)
        n_waiting += len(part)
        if n_waiting > 2**20:
            parts = [merged(Rows.joined(parts))]
            n_waiting = 0
    return [merged(Rows.joined(parts))] if len(parts) > 1 else parts


def replace_training_blocks(shard: Shard, blocks: list[Block]) -> None:
    shard.own[TRAINING] = blocks


def _arranged(shard: Shard, merge: bool, block: Block) -> Block:
    n_tiles, size = block.weight.shape
    if not merge and (n_tiles < _LEAST_TILES_TO_SORT or not _is_worth_sorting(block)):
        return block
    rows = with_total_weights(merged(_with_own_weights(block))) if merge else block.take()
    arranged = in_order(rows).block(size)
    if isinstance(spilled := block.x.dense, Spilled):
        store = spilled.overwritten if shard.as_loaded is None else shard.spill.put
        dense = store(arranged.x.dense)
        return replace(arranged, x=replace(arranged.x, dense=dense))
    return arranged


def arrange_within_blocks(shard: Shard, merge: bool) -> None:
    """Sort the training rows of each block, and ``merge`` its equal ones. Do so only once."""
    if not shard.is_arranged:
        shard.is_arranged = True
        blocks = shard.own.get(TRAINING, [])
        for index, block in enumerate(shard.in_threads(partial(_arranged, shard, merge), blocks)):
            blocks[index] = block
