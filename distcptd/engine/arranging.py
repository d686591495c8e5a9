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

# Distinct rows of up to this size are merged and sorted as a whole, on the driver. More than that
# are merged and sorted within each block.
_MOST_GATHERED_BYTES = 2**25
_HASHES_IN_A_SKETCH = 2**14
# In most tables, this many dense columns already show that rows do not repeat.
_TELLING_COLUMNS = 4
_MOST_DISTINCT_FRACTION = 0.9
_log = logging.getLogger("distcptd")


def _sketch(workers: WorkerGroup, n_rows: int, n_dense_columns: int) -> tuple[int, bool]:
    """Estimate the number of distinct rows, and say whether there is anything to sort them by."""
    stride = 1 + n_rows // _HASHES_IN_A_SKETCH
    hashes, sortable = zip(
        *workers.each(lambda _: (arrange.sketch, stride, n_dense_columns)), strict=True
    )
    return stride * len(np.unique(np.concatenate(hashes))), any(sortable)


def arrange_rows(
    workers: WorkerGroup, encoding: Encoding, layout: Layout, n_stored: int, n_rows: int
) -> None:
    """Merge and sort the training rows where that helps. ``n_stored`` stand for ``n_rows``."""
    if layout.sparse:
        return
    n_distinct, sortable = _sketch(workers, n_stored, _TELLING_COLUMNS)
    n_dense_columns = layout.n_dense_columns(encoding)
    if n_distinct <= _MOST_DISTINCT_FRACTION * n_rows and n_dense_columns > _TELLING_COLUMNS:
        n_distinct, _ = _sketch(workers, n_stored, n_dense_columns)
    repeating = n_distinct <= _MOST_DISTINCT_FRACTION * n_rows
    if not (repeating or sortable):
        return
    if n_distinct * sum(layout.row_bytes(encoding)) > _MOST_GATHERED_BYTES:
        workers.update_each(lambda _: (arrange.arrange_within_blocks, repeating))
        return
    parts = [part for own in workers.each(lambda _: (arrange.distinct_rows,)) for part in own]
    rows = arrange.merged(Rows.joined(parts)) if len(parts) > 1 else parts[0]
    if repeating:
        _log.info("They hold %s distinct rows, which are fitted with counts.", f"{len(rows):,}")
    rows = arrange.in_order(arrange.with_total_weights(rows))
    layout = Layout.for_gathered(len(rows), n_dense_columns, layout.dtype)
    of_workers = [
        layout.blocks(rows[own.start : own.stop])
        for own in layout.row_ranges(len(rows), len(workers))
    ]
    workers.update_each(lambda index: (arrange.replace_training_blocks, of_workers[index]))
