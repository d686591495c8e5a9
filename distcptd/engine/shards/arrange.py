"""A worker's part in arranging loaded rows: equal ones are merged, and similar ones put together.

A pass skips the tiles that a fold leaves out, and a column that is constant within a tile costs it
next to nothing. So rows are sorted by their fold, their categories and their binary columns. If the
predictors that act on the responses repeat, rows that agree in them all are put together as a run.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from distcptd import responses
from distcptd.engine.shards.shard import Shard
from distcptd.engine.shards.spill import Spilled
from distcptd.hashing import scrambled
from distcptd.responses import Responses, SparseCodes
from distcptd.rows.block import Block, Rows
from distcptd.rows.people import by_length
from distcptd.rows.predictors import Categories, Predictors
from distcptd.rows.subset import TRAINING

# Among more dense columns than this, a few constant ones save too little.
_MOST_COLUMNS_TO_SORT_BY = 64
_MOST_SORT_KEYS = 10
_LEAST_TILES_TO_SORT = 4


def _words(rows: Rows) -> list[Responses]:
    """Return matrices of integers whose rows are all equal where ``rows`` are."""
    reals = (rows.x.dense, rows.weight[:, None], rows.outcomes)
    words = [np.ascontiguousarray(matrix).view(np.int32) for matrix in reals if matrix.size]
    codes = [rows.x.others.codes] if isinstance(rows.x.others, Categories) else []
    groups = [hashes[:, None] for hashes in (rows.group, rows.stratum) if hashes.any()]
    return [*words, *codes, rows.y, rows.fold[:, None], *groups]


def _hashes(matrices: Sequence[Responses]) -> np.ndarray:
    hashes = np.zeros(len(matrices[0]), np.int64)
    first = 1
    for words in matrices:
        factors = scrambled(np.arange(first, first + words.shape[1], dtype=np.uint64))
        hashes += responses.products(words, factors.view(np.int64))
        first += words.shape[1]
    return scrambled(hashes.view(np.uint64))


def merged(rows: Rows) -> Rows:
    """Return the first of each set of equal rows, with their total count but its own weight."""
    hashes = _hashes(_words(rows))
    order = np.argsort(hashes)
    is_first = np.append(True, np.diff(hashes[order]) != 0)
    for words in _words(rows):  # different rows may share a hash
        is_first[1:] |= responses.differ_from_next(words[order])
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


def _discrete_keys(x: Predictors, columns: np.ndarray) -> list[np.ndarray]:
    """Return the categories and the binary columns among ``columns``, the most important first."""
    keys = []
    if isinstance(x.others, Categories):
        order = np.argsort(-x.others.widths, kind="stable")
        keys += [x.others.codes[:, k] for k in order if x.others.first_columns[k] in columns]
    if len(x.dense_columns) <= _MOST_COLUMNS_TO_SORT_BY:
        some = x.dense[:: 1 + len(x.dense) // 256]
        low, high = some.min(axis=0), some.max(axis=0)
        binary = ((some == low) | (some == high)).all(axis=0) & (low < high)
        chosen = np.flatnonzero(binary & np.isin(x.dense_columns, columns))
        keys += [x.dense[:, j] == high[j] for j in chosen]
    return keys[:_MOST_SORT_KEYS]


def _run_keys(x: Predictors, columns: np.ndarray) -> list[np.ndarray]:
    """Return one key that tells apart the values of these ``columns``, if those repeat."""
    places = np.flatnonzero(np.isin(x.dense_columns, columns))
    if not 0 < len(places) <= _MOST_COLUMNS_TO_SORT_BY:
        return []
    words = [np.ascontiguousarray(x.dense[:, places]).view(np.int32)]
    if isinstance(x.others, Categories):
        words.append(x.others.codes[:, np.isin(x.others.first_columns, columns)])
    some = _hashes([matrix[:: 1 + len(matrix) // 256] for matrix in words])
    return [_hashes(words)] if len(np.unique(some)) < len(some) else []


def _sort_keys(rows: Rows, acting: np.ndarray) -> list[np.ndarray]:
    """Return what is worth sorting by, the most important first."""
    x = rows.x
    keys = [rows.fold] if rows.fold.any() else []
    in_gate = np.setdiff1d(np.arange(x.n_columns), acting)
    keys += _discrete_keys(x, acting) + _run_keys(x, acting) + _discrete_keys(x, in_gate)
    # Beside a few labels, a gate is much of a row's cost.
    return keys + _run_keys(x, in_gate) if isinstance(rows.y, SparseCodes) else keys


def in_order(rows: Rows, acting: np.ndarray) -> Rows:
    """Return the rows in the order that makes a pass cheapest, given the ``acting`` columns."""
    if rows.visits is not None:
        # Which keys are worth having is judged from some rows, so those must be the same ones.
        rows = rows[by_length(rows.visits)]
        order = by_length(np.asarray(rows.visits), *_sort_keys(rows, acting))
        return rows[order[np.argsort(rows.fold[order], kind="stable")]]
    keys = _sort_keys(rows, acting)
    # Rows with equally many entries make loops of one length, which the processor foresees.
    if isinstance(rows.y, SparseCodes):
        keys.append(np.diff(rows.y.entries.indptr))
    elif not len(acting):
        keys.append(np.count_nonzero(rows.y, axis=1))
    return rows[np.lexsort(keys[::-1])] if keys else rows


def _narrowed(block: Block, n_columns: int) -> Block:
    """Return the block with only its first dense columns."""
    x = block.x
    dense = np.asarray(x.dense)[:, :n_columns]
    return replace(block, x=replace(x, dense=dense, dense_columns=x.dense_columns[:n_columns]))


def _is_worth_sorting(acting: np.ndarray, block: Block) -> bool:
    some = np.arange(0, len(block.position), 1 + len(block.position) // 256)
    narrow = _narrowed(block, _MOST_COLUMNS_TO_SORT_BY + 1)
    return bool(block.fold.any() or _sort_keys(narrow.take(some), acting))


def is_worth_sorting(shard: Shard, acting: np.ndarray) -> bool:
    return any(_is_worth_sorting(acting, block) for block in shard.own.get(TRAINING, ()))


def bytes_of_responses(shard: Shard) -> int:
    """Return the size that the responses have as entries, wherever they are held."""
    return sum(SparseCodes.of(block.y_of()).nbytes for block in shard.own.get(TRAINING, ()))


def sketch(shard: Shard, stride: int, n_dense_columns: int) -> np.ndarray:
    """Return the hashes of about one in ``stride`` of the distinct training rows.

    Only the first dense columns count.
    """

    def of_block(block: Block) -> np.ndarray:
        hashes = _hashes(_words(_with_own_weights(_narrowed(block, n_dense_columns))))
        return np.unique(hashes[hashes % np.uint64(stride) == 0])

    blocks = shard.own.get(TRAINING, ())
    hashes = np.concatenate([np.empty(0, np.uint64), *shard.in_threads(of_block, blocks)])
    return np.unique(hashes)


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


def _arranged(shard: Shard, merge: bool, acting: np.ndarray, blocks: list[Block]) -> Block:
    block, *others = blocks
    n_tiles, size = block.weight.shape
    if not (merge or others) and (
        n_tiles < _LEAST_TILES_TO_SORT or not _is_worth_sorting(acting, block)
    ):
        return block
    parts = [_with_own_weights(block) if merge else block.take() for block in blocks]
    rows = Rows.joined(parts)
    arranged = in_order(with_total_weights(merged(rows)) if merge else rows, acting).block(size)
    if isinstance(block.x.dense, Spilled) and shard.as_loaded is None and not others:
        dense = block.x.dense.overwritten(arranged.x.dense)
        arranged = replace(arranged, x=replace(arranged.x, dense=dense))
    return shard.spill.put_like(arranged, *blocks)


def arrange_within_blocks(shard: Shard, merge: bool, acting: np.ndarray, n_joined: int) -> None:
    """Sort the training rows of each ``n_joined`` blocks, and ``merge`` equal ones. Do so once."""
    if shard.is_arranged:
        return
    shard.is_arranged = True
    loaded = deque(shard.own.pop(TRAINING, ()))  # each block is freed as its place is taken
    numbers = groupby(shard.block_numbers, lambda number: number // n_joined)
    groups = ([loaded.popleft() for _ in group] for _, group in numbers)
    shard.own[TRAINING] = list(shard.in_threads(partial(_arranged, shard, merge, acting), groups))
