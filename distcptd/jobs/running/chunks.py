"""Running a fitted model over a table, a chunk of rows at a time, here or on the workers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.matching import MISSING
from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.people import names_in
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.span import TO_THE_END, Span
from distcptd.engine.backends import LocalBackend
from distcptd.engine.backends.placement import Placement
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.engine.shards.shard import Shard
from distcptd.engine.spans import map_spans
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.execution import Execution
from distcptd.jobs.running.extrapolation import FarValues
from distcptd.jobs.running.histories import HistoryBuilder, PathDraws, build_histories
from distcptd.model.levels import has_many_levels
from distcptd.responses import Responses
from distcptd.results.fitted import FittedModel
from distcptd.rows.tasks import Progress

Answer = TypeVar("Answer")

_CELLS_IN_A_CHUNK = 2**20
_CELLS_IN_A_CALL = 2**24


@dataclass
class _ChunkSummary:
    """The number of rows read, and the missing, unseen and far values among them."""

    n_rows: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    unseen: UnseenLevels = field(default_factory=UnseenLevels)
    far: FarValues = field(default_factory=FarValues)

    def merge(self, other: "_ChunkSummary") -> None:
        self.n_rows += other.n_rows
        self.missing.update(other.missing)
        self.unseen.merge(other.unseen)
        self.far.merge(other.far)


@dataclass(frozen=True)
class _ChunkMapper(Generic[Answer]):
    """All that a worker needs in order to read a span, encode it and ``ask`` about each chunk."""

    model: FittedModel
    row_filter: RowFilter
    columns: list[str]
    verbatim: list[str]
    responses: frozenset[str]
    chunk_size: int
    ask: Callable[[Chunk], Answer]

    def answers(self, shard: Shard, span: Span) -> Iterator[tuple[Answer, _ChunkSummary]]:
        batches = (
            batch.slice(start, start + self.chunk_size)
            for batch in span.batches(self.columns, self.verbatim)
            for start in range(0, batch.n_rows, self.chunk_size)
        )
        return filter(None, shard.in_threads(self._answer, batches))

    def _answer(self, batch: Batch) -> tuple[Answer, _ChunkSummary] | None:
        kept, weight, count, *_ = self.row_filter.apply(batch)
        if not len(weight):
            return None
        summary = _ChunkSummary(len(weight))
        summary.unseen.note_unlisted(batch.unlisted)
        x = self._imputed_x(batch, kept, summary)
        summary.far = FarValues.of(self.model, x)
        y = self._y(batch, kept, summary.unseen)
        chunk = Chunk(self.model, batch, np.flatnonzero(kept), count, weight * count, x, y)
        return self.ask(chunk), summary

    def _y(self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels) -> Responses:
        encoding = self.model.encoding
        if encoding.is_wide:
            is_read = np.array([name in self.responses for name in encoding.response_names])
            return encoding.sparse_y(batch, kept, unseen, is_read)
        y = np.full((np.count_nonzero(kept), len(encoding.responses)), MISSING, np.int16)
        for m, response in enumerate(encoding.responses):
            if response.name in self.responses:
                y[:, m] = response.codes(batch, kept, unseen)
        return y

    def _imputed_x(self, batch: Batch, kept: np.ndarray, summary: _ChunkSummary) -> Any:
        """Encode the predictors, with the training mean for whatever is missing or unseen."""
        encoding = self.model.encoding
        x = encoding.x(batch, kept, summary.unseen).astype(np.float64, copy=False)
        sparse = scipy.sparse.issparse(x)
        numbers = x.data if sparse else x
        if (np.abs(numbers) < LARGEST_VALUE).all():
            return x
        encoding.refuse_huge(batch, kept, LARGEST_VALUE)
        x = x.copy()
        missing = np.isnan(numbers)
        columns = x.indices[missing] if sparse else np.nonzero(missing)[1]
        (x.data if sparse else x)[missing] = self.model.mean[columns]
        n_cells = np.bincount(encoding.effect_of_column[columns], minlength=len(encoding.widths))
        counts = n_cells // encoding.widths
        for j in np.flatnonzero(counts):
            name = encoding.effect_names[j]
            summary.missing[name] += int(counts[j]) - summary.unseen.counts[name]
        return x


def map_chunks(
    model: FittedModel,
    data: InputTable | Chunk,
    ask: Callable[[Chunk], Answer],
    execution: Execution | None = None,
    *,
    weighted: bool = False,
    carried: tuple[str, ...] = (),
    cells_per_row: int = 0,
    in_parts: bool = False,
    draws: PathDraws | None = None,
) -> Iterator[Answer]:
    """Yield ``ask(chunk)`` in the table's order, then warn of what was missing, unseen or far.

    Parameters
    ----------
    data
        A table, or the chunk of one row.
    execution
        By default, the work is done in this process.
    weighted
        Whether weights and counts are read. If not, rows of weight zero are included.
    carried
        Columns that each chunk's batch is to have ``verbatim``.
    cells_per_row
        The size of what ``ask`` builds for one row, if that is large. Chunks are cut to suit.
    in_parts
        Whether ``ask`` takes a chunk of a wide model in parts. Then its chunks can be far larger.
    draws
        The paths to draw, if the rows are those of people.
    """
    if isinstance(data, Chunk):
        yield ask(data)
        FarValues.of(model, data.x).warn(model)
        return
    execution = execution or Execution(Placement("local"))
    roles = data.roles
    row_filter = (
        roles.row_filter if weighted else replace(roles.row_filter, weight=None, count=None)
    )
    used = [*model.encoding.predictor_names, *roles.responses, *row_filter.columns]
    used += names_in(roles).values()
    dense_width = 0 if data.source.sparse else model.encoding.n_columns
    width = max(cells_per_row, model.mixture.intercept.size, dense_width)
    chunk_size = max(16 if width <= _CELLS_IN_A_CALL else 1, _CELLS_IN_A_CHUNK // width)
    if in_parts and has_many_levels(model.mixture.n_levels):
        width = max(cells_per_row, dense_width, 256, 4 * len(model.mixture.delta))
        chunk_size = max(chunk_size, _CELLS_IN_A_CALL // width)
    mapper = _ChunkMapper(
        model=model,
        row_filter=row_filter,
        columns=list(dict.fromkeys(used)),
        verbatim=list(carried),
        responses=frozenset(roles.responses),
        chunk_size=chunk_size,
        ask=ask,
    )
    summary = _ChunkSummary()
    source = data.source
    with _workers_for(data, execution) as workers:
        n_rows = max(mapper.chunk_size, _CELLS_IN_A_CALL // max(len(mapper.columns), 64))
        if workers.cluster.is_in_process:
            n_rows = TO_THE_END
        elif source.is_counted:
            n_rows = min(n_rows, -(-source.n_rows // len(workers)))
        if model.encoding.panel:
            answers = _with_histories(workers, data, mapper, draws)
        else:
            answers = (each for _, each in map_spans(workers, source, mapper.answers, n_rows))
        for answer, of_chunk in answers:
            summary.merge(of_chunk)
            execution.on_progress(Progress("Predicting", f"{summary.n_rows:,} rows"))
            yield answer
    _report(summary, model, data)


def _with_histories(
    workers: WorkerGroup, data: InputTable, mapper: _ChunkMapper[Any], draws: PathDraws | None
) -> Iterator[tuple[Any, _ChunkSummary]]:
    """Let the workers run the chain. Then read the table again, here, where its pages arrive."""
    model, here = mapper.model, workers.here
    assert model.encoding.panel is not None
    if not (data.roles.responses or draws):
        warn(
            f"{data.source.name} has none of the responses, so nothing is known of a person's "
            "earlier rows. To predict from those, pass a table that has them.",
            DataWarning,
        )
    panel = replace(model.encoding.panel, absorbing=data.roles.absorbing)
    builder = HistoryBuilder(model.mixture, panel, draws)
    first = replace(mapper, verbatim=[], ask=builder.evidence)
    with_history = build_histories(workers, data.source, mapper.columns, builder, first.answers)
    again = replace(mapper, ask=lambda chunk: chunk)
    read = (each for span in data.source.spans for each in again.answers(here, span))
    chunks = ((with_history(chunk), summary) for chunk, summary in read)
    yield from here.in_threads(lambda each: (mapper.ask(each[0]), each[1]), chunks)


def sum_chunks(
    model: FittedModel,
    data: InputTable,
    ask: Callable[[Chunk], Sequence[Any]],
    execution: Execution,
) -> list[Any]:
    """Return the sum, over the chunks of the weighted rows, of each item of ``ask(chunk)``.

    It must take a chunk of a wide model in parts.
    """
    return added_up(map_chunks(model, data, ask, execution, weighted=True, in_parts=True))


def added_up(parts: Iterable[Sequence[Any]]) -> list[Any]:
    return list(reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], parts))


def _workers_for(data: InputTable, execution: Execution) -> AbstractContextManager[WorkerGroup]:
    """Rows in this process's memory are not worth a cluster."""
    backend = execution.backend_for(data)
    in_memory = any(span.fragment.metadata.in_memory for span in data.source.spans)
    if in_memory and not isinstance(backend, LocalBackend):
        backend, execution = LocalBackend(), replace(execution, placement=Placement("local"))
    return execution.open_workers(backend)


@contextmanager
def keeping_workers(data: InputTable | None, execution: Execution) -> Iterator[Execution]:
    """Start the workers once, for a job that streams ``data`` more than once."""
    with nullcontext() if data is None else _workers_for(data, execution) as workers:
        yield replace(execution, workers=workers)


def _report(summary: _ChunkSummary, model: FittedModel, data: InputTable) -> None:
    roles = data.roles
    if not summary.n_rows:
        raise InputError(f"{data.source.name} has no rows that count.")
    summary.unseen.check_labels(roles.responses, summary.n_rows)
    summary.unseen.warn(roles.responses, model.encoding.predictor_names)
    summary.far.warn(model)
    if missing := [f"{name} ({count:,})" for name, count in summary.missing.items() if count]:
        if roles.refuse_missing:
            raise InputError(f"Predictors have missing values: {listing(missing, 30)}.")
        warn_of_imputed(missing)


def warn_of_imputed(missing: Sequence[str]) -> None:
    warn(f"Missing predictors were given their training mean: {listing(missing, 30)}.", DataWarning)
