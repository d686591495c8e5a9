"""The driver's part in arranging loaded rows, so that rows which repeat are fitted only once.

Each decision depends on the table alone, and not on how the workers divide it.
"""

import logging

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards import arrange
from distcptd.engine.shards.layout import Layout
from distcptd.rows.block import Rows
from distcptd.solver.design import Design

# Distinct rows of up to this size are merged and sorted as a whole, on the driver. More than that
# are merged and sorted within each block.
_MOST_GATHERED_BYTES = 2**25
_HASHES_IN_A_SKETCH = 2**14
# In most tables, this many dense columns already show that rows do not repeat.
_TELLING_COLUMNS = 4
_MOST_DISTINCT_FRACTION = 0.9
_log = logging.getLogger("distcptd")


def _n_distinct(workers: WorkerGroup, n_rows: int, n_dense_columns: int) -> int:
    """Estimate the number of distinct rows, of which only the first dense columns count."""
    stride = 1 + n_rows // _HASHES_IN_A_SKETCH
    hashes = workers.each(lambda _: (arrange.sketch, stride, n_dense_columns))
    return stride * len(np.unique(np.concatenate(hashes)))


def arrange_rows(
    workers: WorkerGroup, encoding: Encoding, layout: Layout, design: Design, n_stored: int
) -> None:
    """Merge and sort the training rows where that helps. ``n_stored`` stand for them all."""
    if layout.sparse or design.people:
        return
    n_rows, acting = design.n_rows, design.acting_columns
    n_distinct = _n_distinct(workers, n_stored, _TELLING_COLUMNS)
    n_dense_columns = layout.n_dense_columns(encoding)
    if n_distinct <= _MOST_DISTINCT_FRACTION * n_rows and n_dense_columns > _TELLING_COLUMNS:
        n_distinct = _n_distinct(workers, n_stored, n_dense_columns)
    repeating = n_distinct <= _MOST_DISTINCT_FRACTION * n_rows
    # A small table is loaded in small blocks, each of which costs a latent class model a call.
    is_small = not encoding.n_columns and n_stored <= _HASHES_IN_A_SKETCH
    helps = repeating or is_small or layout.n_joined > 1
    if not (helps or any(workers.each(lambda _: (arrange.is_worth_sorting, acting)))):
        return
    row_bytes = float(sum(layout.row_bytes(encoding)))
    if encoding.is_wide:
        row_bytes += sum(workers.each(lambda _: (arrange.bytes_of_responses,))) / n_stored
    if n_distinct * row_bytes > _MOST_GATHERED_BYTES:
        call = arrange.arrange_within_blocks, repeating, acting, layout.n_joined
        workers.update_each(lambda _: call)
        return
    parts = [part for own in workers.each(lambda _: (arrange.distinct_rows,)) for part in own]
    rows = arrange.merged(Rows.joined(parts)) if len(parts) > 1 else parts[0]
    if repeating:
        _log.info("They hold %s distinct rows, which are fitted with counts.", f"{len(rows):,}")
    rows = arrange.in_order(arrange.with_total_weights(rows), acting)
    layout = Layout.for_gathered(rows, layout.dtype)
    of_workers = [
        layout.blocks(rows[own.start : own.stop])
        for own in layout.row_ranges(len(rows), len(workers))
    ]
    workers.update_each(lambda index: (arrange.replace_training_blocks, of_workers[index]))
