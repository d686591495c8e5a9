"""The second call of a load: a worker scales its rows, numbers them and deals them to folds."""

from itertools import accumulate

import numpy as np

from distcptd.data.encoding.matching import MISSING
from distcptd.engine.shards import scaling
from distcptd.engine.shards.folds import with_folds
from distcptd.engine.shards.plan import LoadPlan, UnscaledBlock
from distcptd.engine.shards.shard import Shard
from distcptd.engine.shards.spill import SpilledMatrix
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block, in_whole_tiles, tiled
from distcptd.rows.predictors import Categories, Predictors
from distcptd.rows.subset import TRAINING


def finish_blocks(
    shard: Shard, plan: LoadPlan, common: scaling.Scaling, first_position: int
) -> None:
    """Move a table's loaded rows to the ``common`` scaling, which makes them ready for sums.

    Only the rows that count have a position, so a filter cannot unbalance or empty a fold.
    """
    layout = plan.layout
    size = layout.tile_rows
    n_columns = plan.encoding.n_columns
    dense_columns = np.flatnonzero(~plan.is_coded & (not layout.sparse))
    coded = layout.coded(plan.encoding)
    widths = plan.encoding.widths
    first_columns = (widths.cumsum() - widths)[coded]

    def finish(item: tuple[UnscaledBlock, int]) -> Block:
        block, first = item
        dense, others = block.x, None
        if layout.sparse:
            dense, others = np.empty((-(-len(block.y) // size), 0, size)), block.x.tocsr()
            others.data = (others.data - common.origin[others.indices]) / common.unit[
                others.indices
            ]
        elif len(dense_columns):
            shift = block.origin - common.origin[dense_columns]
            scaling.rescale(np.asarray(dense), len(block.y), shift, 1 / common.unit[dense_columns])
        if block.codes:
            others = Categories(np.hstack(block.codes), first_columns, widths[coded])
        others = in_whole_tiles(others, size)
        if isinstance(block.x, SpilledMatrix):
            others = block.x.overwritten(others)
        x = Predictors(dense, dense_columns, others, n_columns)
        counts = block.counts
        position = first + np.cumsum(counts) - counts
        if block.visits is not None:
            if plan.encoding.panel and not plan.encoding.panel.time:
                block.visits["time"] = position  # a person's rows keep the table's order
            position = block.visits["person"].copy()
        y = block.y if isinstance(block.y, SparseCodes) else tiled(block.y, size, MISSING)
        weight = tiled((block.weight * counts / common.weight_unit).astype(layout.dtype), size)
        count = counts if (counts > 1).any() else None
        extras = block.group, block.stratum, block.outcomes, block.visits
        finished = Block(x, y, weight, position, tiled(block.fold, size), count, *extras)
        return with_folds(shard, finished, plan.splitter)

    if blocks := shard.unscaled.pop(plan.table, None):
        order = sorted(blocks)
        if plan.table == TRAINING:
            shard.block_numbers = order
        firsts = list(
            accumulate((int(blocks[k].counts.sum()) for k in order), initial=first_position)
        )
        items = zip(map(blocks.pop, order), firsts, strict=False)
        shard.own[plan.table] = list(shard.in_threads(finish, items))
