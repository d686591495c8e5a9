"""Running a fitted model over a table, a chunk of rows at a time, here or on the workers."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse

from distcptd.data.encoding import MISSING, Surprises
from distcptd.data.piece import Batch
from distcptd.data.roles import Selection
from distcptd.data.source import Span
from distcptd.engine import intake
from distcptd.engine.backends import LocalBackend, Where, open_crew
from distcptd.engine.blas import single_threaded_blas
from distcptd.engine.rounds import Watcher
from distcptd.engine.scaling import LARGEST_VALUE
from distcptd.engine.shard import Shard
from distcptd.engine.sizing import cores, start_shard
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.model.distribution import Distribution
from distcptd.solver.protocol import Progress
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input

Answer = TypeVar("Answer")

_CHUNK_CELLS = 2**20
_SPAN_CELLS = 2**24
# A lone text file would go to one worker and come back in one reply. Above this size, the driver
# streams it instead.
_MOST_UNCUT_BYTES = 2**29


@dataclass(frozen=True)
class Chunk:
    """The ``kept`` rows of a batch, encoded. A response that was not read is missing."""

    fitted: Fitted
    batch: Batch
    kept: np.ndarray
    weight: np.ndarray
    x: Any
    y: np.ndarray

    @cached_property
    def distribution(self) -> Distribution:
        return self.fitted.mixture.at(self.x)


@dataclass
class _Notes:
    n_rows: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    surprises: Surprises = field(default_factory=Surprises)

    def merge(self, other: "_Notes") -> None:
        self.n_rows += other.n_rows
        self.missing.update(other.missing)
        self.surprises.merge(other.surprises)


@dataclass(frozen=True)
class _Reader(Generic[Answer]):
    fitted: Fitted
    selection: Selection
    columns: list[str]
    verbatim: list[str]
    responses: tuple[str, ...]
    chunk_rows: int
    ask: Callable[[Chunk], Answer]

    def _filled(self, batch: Batch, kept: np.ndarray, notes: _Notes) -> Any:
        encoding, mean = self.fitted.encoding, self.fitted.mean
        x = encoding.x(batch, kept, notes.surprises).astype(np.float64, copy=False)
        sparse = scipy.sparse.issparse(x)
        numbers = x.data if sparse else x
        if (np.abs(numbers) < LARGEST_VALUE).all():
            return x
        encoding.refuse_huge(batch, kept, slice(None), LARGEST_VALUE)
        x = x.copy()
        holes = np.isnan(numbers)
        columns = x.indices[holes] if sparse else np.nonzero(holes)[1]
        (x.data if sparse else x)[holes] = mean[columns]
        counts = (
            np.bincount(encoding.group[columns], minlength=len(encoding.widths)) // encoding.widths
        )
        for k in np.flatnonzero(counts):
            name = encoding.predictor_names[k]
            notes.missing[name] += int(counts[k]) - notes.surprises.counts[name]
        return x

    def _answer(self, batch: Batch) -> tuple[Answer, _Notes] | None:
        kept, weight, _ = self.selection.apply(batch)
        if not len(weight):
            return None
        notes = _Notes(len(weight))
        x, all_responses = self._filled(batch, kept, notes), self.fitted.encoding.responses
        y = np.full((len(weight), len(all_responses)), MISSING, np.int16)
        for m, response in enumerate(all_responses):
            if response.name in self.responses:
                y[:, m] = response.codes(batch.column(response.name).filter(kept), notes.surprises)
        return self.ask(Chunk(self.fitted, batch, kept, weight, x, y)), notes

    def answers(self, shard: Shard, span: Span) -> Iterator[tuple[Answer, _Notes]]:
        chunks = (
            batch.slice(start, start + self.chunk_rows)
            for batch in span.batches(self.columns, self.verbatim)
            for start in range(0, batch.n_rows, self.chunk_rows)
        )
        return filter(None, shard.in_threads(self._answer, chunks))


def _answers_of_span(shard: Shard, reader: _Reader[Any], span: Span) -> list[Any]:
    return list(reader.answers(shard, span))


def _answers(reader: _Reader[Any], data: Input, where: Where, watch: Watcher) -> Iterator[Any]:
    source, where = data.source, data.placed(where)
    backend = where.choose(source.n_cells)
    in_memory = any(span.piece.facts.in_memory for span in source.spans)
    first, *others = source.spans
    uncut = not (others or source.is_counted) and first.piece.facts.n_bytes > _MOST_UNCUT_BYTES
    if in_memory or uncut or isinstance(backend, LocalBackend):
        threads = (isinstance(backend, LocalBackend) and where.n_workers) or cores()
        with single_threaded_blas(), closing(start_shard(threads, None)) as shard:
            for span in source.spans:
                yield from reader.answers(shard, span)
        return
    with open_crew(backend, where.n_workers, False, watch) as crew:
        intake.check_access(crew, source)
        n_rows = max(reader.chunk_rows, _SPAN_CELLS // max(len(reader.columns), 64))
        if source.is_counted:
            n_rows = min(n_rows, -(-source.n_rows // len(crew)))
        for answers in crew.map(
            (_answers_of_span, reader, span) for _, span in source.parts(n_rows)
        ):
            yield from answers


def scan(
    fitted: Fitted,
    data: Input,
    ask: Callable[[Chunk], Answer],
    where: Where | None = None,
    *,
    weighted: bool = False,
    carried: tuple[str, ...] = (),
    cells_a_row: int = 0,
    watch: Watcher = lambda _: None,
) -> Iterator[Answer]:
    """Yield ``ask(chunk)`` in the table's order, then warn of what was missing or unseen.

    Unless ``weighted``, weights are ignored and rows of weight zero stay. ``carried`` columns
    are read too. ``cells_a_row`` is the size of what ``ask`` builds, if that is large.
    """
    encoding, roles = fitted.encoding, data.roles
    selection = roles.selection if weighted else replace(roles.selection, weight=None)
    used = [*encoding.predictor_names, *roles.responses, *selection.columns]
    width = max(
        cells_a_row, fitted.mixture.intercept.size, 0 if data.source.sparse else len(fitted.mean)
    )
    reader = _Reader(
        fitted, selection, list(dict.fromkeys([*used, *carried])), list(set(carried) - set(used)),
        roles.responses, max(16, _CHUNK_CELLS // width), ask,
    )  # fmt: skip
    notes = _Notes()
    for answer, more in _answers(reader, data, where or Where("local"), watch):
        notes.merge(more)
        watch(Progress("Predicting", f"{notes.n_rows:,} rows"))
        yield answer
    if not notes.n_rows:
        raise InputError(f"{data.source.name} has no rows that count.")
    notes.surprises.check_labels(roles.responses, notes.n_rows)
    notes.surprises.warn(roles.responses, encoding.predictor_names)
    if missing := [f"{name} ({count:,})" for name, count in notes.missing.items() if count]:
        if roles.refuse_missing:
            raise InputError(f"Predictors have missing values: {listing(missing, 30)}.")
        warn(
            f"Missing predictors were given their training mean: {listing(missing, 30)}.",
            DataWarning,
        )
