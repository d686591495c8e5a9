"""The checksum by which a checkpoint knows its rows. It is stored, so it must not change."""

import zlib
from functools import partial
from typing import Any

import numpy as np

from distcptd.engine.shards.scaling import Scaling
from distcptd.engine.shards.shard import Shard
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block
from distcptd.rows.predictors import Categories


def checksum(shard: Shard, scaling: Scaling, n_columns: int, by_entries: bool) -> int:
    """Return a number that changes with a worker's rows, and that adds up over workers.

    The rows must still be in the order of the table. Of the predictors, the first ``n_columns``
    columns count. Categories count as the dense indicators that they stand for, with ``scaling``.
    The responses count as their codes, or ``by_entries``.
    """
    blocks = (block for table in shard.own.values() for block in table)
    return sum(shard.in_threads(partial(_of_block, scaling, n_columns, by_entries), blocks))


def _of_block(scaling: Scaling, n_columns: int, by_entries: bool, block: Block) -> int:
    x = block.x
    arrays: tuple[Any, ...]
    if x.others is None:
        arrays = (np.asarray(x.dense)[:, :n_columns],)
    elif isinstance(x.others, Categories):
        tiles = x.columns(np.arange(x.n_columns), np.empty(0))
        coded = np.setdiff1d(np.arange(x.n_columns), x.dense_columns)
        origin, unit = scaling.origin[coded, None], scaling.unit[coded, None]
        tiles[:, coded] = (tiles[:, coded] - origin) / unit
        tiles[-1, :, 1 + (len(block.position) - 1) % tiles.shape[2] :] = 0
        arrays = (tiles[:, :n_columns],)
    else:
        matrix = x.others.tocsr()
        if n_columns < x.n_columns:
            matrix = matrix[:, :n_columns]
        arrays = (matrix.data, matrix.indices, matrix.indptr)
    if by_entries:
        y = SparseCodes.of(block.y_of()).matrix
        arrays += (y.data, y.indices.astype(np.int32), y.indptr.astype(np.int32))
    else:
        arrays += (block.tiled_y,)
    if block.visits is not None:
        arrays += (block.visits,)
    result = 0
    for array in (*arrays, block.weight, block.position, block.fold):
        result = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, result)
    return result
