"""A worker's part in loading: it reads its rows, encodes them, and stores them as blocks.

That takes two calls. :func:`load_spans` reads, encodes and returns statistics of the columns. From
those of all workers the driver fixes one scaling, which ``finish.py`` applies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd import responses
from distcptd.data.batch import Batch
from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.encoding.variables import Encoding
from distcptd.data.sources.span import Span
from distcptd.engine.shards import scaling
from distcptd.engine.shards.folds import ByGroup
from distcptd.engine.shards.plan import LoadPlan, UnscaledBlock
from distcptd.engine.shards.scaling import ColumnStatistics
from distcptd.engine.shards.shard import Shard
from distcptd.engine.shards.spill import Spilled, SpilledMatrix, is_spilled
from distcptd.responses import Responses, SparseCodes
from distcptd.rows.block import Block
from distcptd.rows.subset import LEFT_OUT

# A Parquet reader holds a few megabytes for each column, so few are read at a time.
# Spilled rows take more, since each read goes over their file again.
_PREDICTORS_IN_A_READ, _PREDICTORS_IN_A_SPILLING_READ = 12, 128
_MOST_READS = 32
# The rest of a worker's memory is for the interpreter, the reader and the passes.
_FRACTION_OF_MEMORY_FOR_ROWS = 0.5
_BYTES_OF_AN_INDEX = 4


@dataclass(frozen=True)
class _Read:
    """The predictors of one reading of the rows: those held as columns, and those held as codes.

    ``first`` is the number of dense columns that earlier reads have stored.
    """

    in_columns: Encoding
    in_codes: Encoding
    first: int


@dataclass(frozen=True)
class LoadSummary:
    """What the driver needs to know of some loaded rows. Summaries of other rows add to it.

    ``total_count`` is the number of rows that the ``n_rows`` stored ones stand for.
    """

    n_rows: int
    total_count: int
    total_weight: float
    least_weight: float
    statistics: ColumnStatistics
    unseen: UnseenLevels
    n_spilled: int = 0

    def __add__(self, other: "LoadSummary") -> "LoadSummary":
        unseen = UnseenLevels()
        unseen.merge(self.unseen)
        unseen.merge(other.unseen)
        return LoadSummary(
            self.n_rows + other.n_rows,
            self.total_count + other.total_count,
            self.total_weight + other.total_weight,
            min(self.least_weight, other.least_weight),
            self.statistics + other.statistics,
            unseen,
            self.n_spilled + other.n_spilled,
        )


def load_spans(
    shard: Shard, plan: LoadPlan, spans: Sequence[Span], own_rows: range
) -> LoadSummary | None:
    """Load ``spans``, which are some of this worker's ``own_rows``. Return None if no row counts.

    A repeated call reads nothing again.
    """
    key = (plan.table, spans[0].offset + spans[0].start)
    if key not in shard.load_summaries:
        shard.load_summaries[key] = _load(shard, plan, spans, own_rows)
        pa.default_memory_pool().release_unused()
    summary: LoadSummary | None = shard.load_summaries[key]
    return summary


def _load(
    shard: Shard, plan: LoadPlan, spans: Sequence[Span], own_rows: range
) -> LoadSummary | None:
    block_rows = plan.layout.block_rows
    budget = _bytes_for_predictors(shard, plan, own_rows)
    x_bytes, _ = plan.layout.row_bytes(plan.encoding)
    first_spilled = own_rows.start + int(budget // x_bytes) if x_bytes else own_rows.stop
    spilling = first_spilled < own_rows.stop
    left_for_y = budget - x_bytes * len(own_rows)
    blocks: dict[int, UnscaledBlock] = {}
    left_out: list[Block] = []

    def encode_and_store(read: _Read, rows: tuple[int, list[Batch]]) -> ColumnStatistics:
        index, batches = rows
        if index not in blocks:
            blocks[index] = _encode_responses(plan, batches, left_out)
            if plan.encoding.is_wide:
                blocks[index].y = _responses_within(shard, blocks[index].y, left_for_y)
        block = blocks[index]
        statistics = _encode_predictors(plan, block, batches, read)
        beyond_memory = spilling and (index + 1) * block_rows > first_spilled
        if plan.layout.sparse:
            block.x = _held_or_spilled(shard, block.x, budget)
        elif beyond_memory and not isinstance(block.x, Spilled) and block.x.size:
            block.x = shard.spill.put(block.x)
        return statistics

    statistics: list[ColumnStatistics] = []
    for read in _reads(plan, spans, spilling):
        columns = [] if statistics else plan.other_columns
        for encoding in (read.in_columns, read.in_columns.sources, read.in_codes):
            columns = [*columns, *encoding.predictor_names]
        rows = _read_blocks(spans, list(dict.fromkeys(columns)), block_rows)
        of_blocks = iter(shard.in_threads(partial(encode_and_store, read), rows))
        statistics.append(sum(of_blocks, next(of_blocks)))
    filled = {index: block for index, block in blocks.items() if len(block.y)}
    shard.unscaled.setdefault(plan.table, {}).update(filled)
    if left_out:
        shard.own.setdefault(LEFT_OUT, []).extend(left_out)
    place_in_reads = np.argsort(np.argsort(plan.is_coded, kind="stable"))
    in_order = ColumnStatistics.side_by_side(statistics)[place_in_reads]
    return _summary(filled, in_order) if filled else None


def _held_or_spilled(shard: Shard, matrix: Any, budget: float) -> Any:
    """A sparse block's size is unknown beforehand, so hold blocks until ``budget`` is spent."""
    size = (matrix.data.itemsize + _BYTES_OF_AN_INDEX) * matrix.nnz
    with shard.lock:
        fits = shard.sparse_bytes + size <= budget
        shard.sparse_bytes += size * fits
    return matrix if fits else shard.spill.put_matrix(matrix)


def _responses_within(shard: Shard, y: Responses, budget: float) -> Responses:
    """Return a wide block's responses in their smaller form, or else spilled as entries."""
    if isinstance(y := responses.compact(y), np.ndarray):
        with shard.lock:
            if shard.sparse_bytes + y.nbytes <= budget:
                shard.sparse_bytes += y.nbytes
                return y
    return SparseCodes(_held_or_spilled(shard, SparseCodes.of(y).entries, budget))


def _bytes_for_predictors(shard: Shard, plan: LoadPlan, own_rows: range) -> float:
    """Return the bytes of a worker's budget that are left for this table's predictors."""
    x_bytes, other_bytes = plan.layout.row_bytes(plan.encoding)
    summaries = shard.load_summaries.items()
    held = sum(s.n_rows for (table, _), s in summaries if s and table != plan.table)
    budget = _FRACTION_OF_MEMORY_FOR_ROWS * shard.memory
    return budget - other_bytes * (len(own_rows) + held) - x_bytes * held


def _reads(plan: LoadPlan, spans: Sequence[Span], spilling: bool) -> Iterator[_Read]:
    """Divide the predictors among several reads, where reading some columns is cheap.

    Those that are held as codes come last.
    """
    encoding = plan.encoding
    coded = plan.layout.coded(encoding)
    order = np.argsort(coded, kind="stable")
    size = max(len(order), 1)
    cheap = all(s.fragment.metadata.seekable and not s.fragment.metadata.in_memory for s in spans)
    if cheap and not (plan.layout.sparse or plan.row_filter.complete):
        least = _PREDICTORS_IN_A_SPILLING_READ if spilling else _PREDICTORS_IN_A_READ
        size = max(least, -(-size // _MOST_READS))
    first = 0
    for start in range(0, max(len(order), 1), size):
        some = order[start : start + size]
        in_columns = encoding.with_effects(some[~coded[some]])
        yield _Read(in_columns, encoding.with_effects(some[coded[some]]), first)
        first += in_columns.n_columns


def _read_blocks(
    spans: Sequence[Span], columns: list[str], size: int
) -> Iterator[tuple[int, list[Batch]]]:
    """Yield the index and the batches of each block of ``size`` rows, wherever files end."""
    held: list[Batch] = []
    position = 0
    for span in spans:
        position = span.offset + span.start
        for batch in span.batches(columns):
            start = 0
            while start < batch.n_rows:
                held.append(batch.slice(start, start + size - position % size))
                start += held[-1].n_rows
                position += held[-1].n_rows
                if position % size == 0:
                    yield position // size - 1, held
                    held = []
    if held:
        yield position // size, held


def _encode_responses(plan: LoadPlan, batches: list[Batch], left_out: list[Block]) -> UnscaledBlock:
    """Begin a block with all but its predictors. Add the units of other rows to ``left_out``."""
    unseen = UnseenLevels()
    extras, panel = plan.extras, plan.encoding.panel
    parts, ys = [], []
    for batch in batches:
        kept, weight, count, *_ = plan.row_filter.apply(batch)
        unseen.note_unlisted(batch.unlisted)
        group, stratum = extras.hashes(batch, kept)
        fold = np.zeros(len(weight), np.int16)
        if isinstance(plan.splitter, ByGroup):
            fold[:] = plan.splitter.folds(batch.column(plan.splitter.column).filter(kept))
        ys.append(plan.encoding.y(batch, kept, unseen))
        further = extras.values(batch, kept), panel.visits(batch, kept) if panel else fold
        parts.append((kept, weight, fold, count, group, stratum, *further))
        left_out.extend(extras.left_out(batch, kept, plan.row_filter.count))
    kept, weight, fold, *optional = map(np.concatenate, zip(*parts, strict=True))
    wanted = (plan.row_filter.count, extras.groups, extras.strata, extras.outcomes, panel)
    present: list[Any] = [v if name else None for v, name in zip(optional, wanted, strict=True)]
    return UnscaledBlock(kept, responses.joined(ys), weight, fold, unseen, *present)


def _encode_predictors(
    plan: LoadPlan, block: UnscaledBlock, batches: list[Batch], read: _Read
) -> ColumnStatistics:
    """Store the predictors of one ``read``, and return the statistics of their columns."""
    masks = np.split(block.kept, np.cumsum([batch.n_rows for batch in batches])[:-1])
    pairs = list(zip(batches, masks, strict=True))
    x_parts = [read.in_columns.x(batch, kept, block.unseen) for batch, kept in pairs]
    with np.errstate(invalid="ignore", over="ignore"):
        if plan.layout.sparse:
            block.x = scipy.sparse.vstack(
                list(map(scipy.sparse.csr_array, x_parts)), "csr", np.float64
            )
            statistics = ColumnStatistics.of_sparse(block.x)
        else:
            statistics = _store_dense(plan, block, x_parts, read.first)
        if block.count is not None and statistics.missing.any():
            is_nan = scipy.sparse.vstack([scipy.sparse.csr_array(x != x) for x in x_parts])
            statistics = replace(statistics, missing=block.count @ is_nan)
        bound = np.abs(statistics.mean) + np.sqrt(statistics.squares)
    if not (bound < scaling.LARGEST_VALUE).all():
        for batch, kept in pairs:
            read.in_columns.refuse_huge(batch, kept, scaling.LARGEST_VALUE)
    if not read.in_codes.predictors:
        return statistics
    codes = np.concatenate([read.in_codes.x_codes(b, kept, block.unseen) for b, kept in pairs])
    block.codes.append(codes)
    of_codes = ColumnStatistics.of_codes(codes, read.in_codes.widths)
    return ColumnStatistics.side_by_side([statistics, of_codes])


def _store_dense(
    plan: LoadPlan, block: UnscaledBlock, x_parts: list[Any], first: int
) -> ColumnStatistics:
    layout = plan.layout
    x_parts = [x.toarray() if scipy.sparse.issparse(x) else x for x in x_parts]
    x = x_parts[0].view() if len(x_parts) == 1 else np.concatenate(x_parts)
    x.flags.writeable = False  # as some inputs are, so that one compiled function serves all
    if block.x is None:
        n_tiles = -(-len(block.y) // layout.tile_rows)
        width = layout.n_dense_columns(plan.encoding)
        block.x = np.empty((n_tiles, width, layout.tile_rows), layout.dtype)
        block.origin = np.zeros(width)
    moments = np.zeros((6, x.shape[1]))
    if x.size:
        scaling.store(x, np.asarray(block.x), first, moments)
    block.origin[first : first + x.shape[1]] = moments[0]
    return ColumnStatistics.of_moments(moments, len(x))


def _summary(blocks: dict[int, UnscaledBlock], statistics: ColumnStatistics) -> LoadSummary:
    unseen = UnseenLevels()
    for index in sorted(blocks):
        unseen.merge(blocks[index].unseen)
    return LoadSummary(
        n_rows=sum(len(block.y) for block in blocks.values()),
        total_count=sum(int(block.counts.sum()) for block in blocks.values()),
        total_weight=sum(float((block.weight * block.counts).sum()) for block in blocks.values()),
        least_weight=min(float(block.weight.min()) for block in blocks.values()),
        statistics=statistics,
        unseen=unseen,
        n_spilled=sum(
            len(block.y)
            for block in blocks.values()
            if isinstance(block.x, Spilled | SpilledMatrix) or is_spilled(block.y)
        ),
    )
