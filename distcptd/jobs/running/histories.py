"""What a person's other rows say of each row of a table that is being predicted.

The workers read the table for its log-densities, bring each person's together, and run the chain.
They keep the result, which the driver takes a page at a time, in the table's order.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from distcptd import responses
from distcptd.data.encoding.panel import Panel
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.engine import people as gathering
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards import people as parts
from distcptd.engine.shards.people import Buckets
from distcptd.engine.shards.shard import Shard
from distcptd.engine.spans import ROWS_IN_A_SPAN
from distcptd.jobs.running.chunk import Chunk
from distcptd.model.e_step import normalized
from distcptd.model.mixture import Mixture
from distcptd.model.people import MarkovChains, People
from distcptd.rows import people
from distcptd.rows.block import Rows
from distcptd.rows.draws import Purpose, uniform
from distcptd.visits import ABSORBED, is_last

_TABLE = "predicted"
_ROWS_IN_A_PAGE, _CELLS_IN_A_PATH = 2**17, 2**21
# A row's number is the place of its span times this, plus its own place there.
_ROWS_OF_A_SPAN = 2**36


class PathDraws(NamedTuple):
    """How many paths to draw for each person, and the responses that they are to be given."""

    n_draws: int
    seed: int
    given: tuple[int, ...]


@dataclass(frozen=True)
class HistoryBuilder:
    """Turns chunks into rows of evidence, and those into the rows' histories."""

    mixture: Mixture
    panel: Panel
    draws: PathDraws | None

    @property
    def people(self) -> People:
        assert isinstance(self.mixture.posterior, People)
        return self.mixture.posterior

    @property
    def dtype(self) -> np.dtype[Any]:
        """The fields are those of ``Chunk.history``, and the row's number."""
        rank, n_draws = len(self.mixture.delta), self.draws.n_draws if self.draws else 0
        fields: list[Any] = [("number", "i8"), ("step", "i4"), ("is_absorbed", "?")]
        fields += [("is_last", "?"), ("log_likelihood", "f8"), ("log_delta", "f8", (rank,))]
        fields += [("resp", "f8", (rank + self.people.absorbing,)), ("states", "i2", (n_draws,))]
        return np.dtype(fields)

    def evidence(self, chunk: Chunk) -> Rows:
        """Return rows whose ``outcomes`` are all that the chain needs to know of them."""
        n_rows = len(chunk.rows)
        kept = np.isin(np.arange(chunk.batch.n_rows), chunk.rows, kind="table")
        x = chunk.x[:, list(self.people.columns)]
        columns = [chunk.log_density(), self.mixture.log_delta_at(chunk.x)]
        if self.draws:
            columns.append(chunk.log_density(chunk.only(self.draws.given)))
        columns.append(x.toarray() if scipy.sparse.issparse(x) else x)
        rows = replace(
            Rows.of(np.empty((n_rows, 0)), np.empty((n_rows, 0), np.int16)),
            weight=chunk.weight,
            outcomes=np.hstack(columns),
            visits=self.panel.visits(chunk.batch, kept),
        )
        return people.with_status(rows, responses.has_any(chunk.responses))

    def histories(self, rows: Rows) -> np.ndarray:
        """Return those of whole people, who are in order."""
        visits = np.asarray(rows.visits)
        rank, columns = len(self.mixture.delta), np.array(self.people.columns, np.intp)
        edges = rank * np.arange(1, 4 if self.draws else 3)
        log_density, log_delta, *given, x = np.split(rows.outcomes, edges, axis=1)
        coef = self.mixture.params.transitions[np.append(0, 1 + columns)]
        paths = MarkovChains(self.people, visits, log_density, log_delta, coef, x)
        found = np.empty(len(rows), self.dtype)
        found["number"], found["step"] = rows.position, visits["step"]
        found["is_absorbed"], found["is_last"] = visits["status"] == ABSORBED, is_last(visits)
        found["log_delta"] = normalized(paths.log_prior[:, :rank])
        found["log_likelihood"], found["resp"] = paths.log_likelihood, paths.resp
        if self.draws:
            paths = replace(paths, log_density=given[0])
            seeds = np.random.default_rng(self.draws.seed).integers(2**62, size=self.draws.n_draws)
            for k, seed in enumerate(seeds.tolist()):
                found["states"][:, k] = paths.drawn(
                    partial(uniform, seed=seed, purpose=Purpose.PATH)
                )
        return found


def _set_out(
    shard: Shard,
    read: Callable[[Shard, Span], Iterator[tuple[Rows, Any]]],
    spans: dict[int, Span],
    buckets: Buckets,
    has_time: bool,
) -> np.ndarray:
    def batches() -> Iterator[Rows]:
        for place, span in spans.items():
            first = place * _ROWS_OF_A_SPAN
            for rows, _ in read(shard, span):
                assert rows.visits is not None
                rows.position[:] += first
                if not has_time:
                    rows.visits["time"] = rows.position
                first += len(rows)
                yield rows

    if (key := (_TABLE, "times")) not in shard.answers:
        shard.answers[key] = parts.set_out(shard, buckets, batches())
    return np.asarray(shard.answers[key])


def _build_part(
    shard: Shard,
    builder: HistoryBuilder,
    times: np.ndarray | None,
    part: int,
    *each_workers: list[Any],
) -> tuple[np.ndarray, np.ndarray]:
    """Keep a part's histories. Return the spans that they are of, and how many each has."""
    if (key := (_TABLE, part)) not in shard.answers:
        found = np.empty(0, builder.dtype)
        if (rows := parts.gathered(each_workers, times)) is not None:
            size = max(1, _CELLS_IN_A_PATH // len(builder.mixture.delta) ** 2)
            each = shard.in_threads(builder.histories, people.in_whole_units(rows, size))
            found = np.concatenate(list(each))
        order = np.argsort(found["number"])
        shard.answers[key] = found["number"][order], found[order]
    places, counts = np.unique(shard.answers[key][0] // _ROWS_OF_A_SPAN, return_counts=True)
    return places, counts


def _between(shard: Shard, start: int, stop: int) -> list[np.ndarray]:
    held = (found for (_, part), found in shard.answers.items() if part != "times")
    return [own[slice(*np.searchsorted(numbers, [start, stop]))] for numbers, own in held]


def _pages(workers: WorkerGroup, counts: np.ndarray) -> Iterator[np.ndarray]:
    for place, count in enumerate(counts.tolist()):
        first = place * _ROWS_OF_A_SPAN
        for start in range(first, first + count, _ROWS_IN_A_PAGE):
            call = _between, start, start + _ROWS_IN_A_PAGE
            pieces = workers.each(lambda _: call)  # noqa: B023
            page = np.concatenate([piece for own in pieces for piece in own])
            yield page[np.argsort(page["number"])]


def build_histories(
    workers: WorkerGroup,
    source: Source,
    columns: Sequence[str],
    builder: HistoryBuilder,
    read: Callable[[Shard, Span], Iterator[tuple[Rows, Any]]],
) -> Callable[[Chunk], Chunk]:
    """Run the chain on a table, of whose spans ``read`` gives the builder's evidence.

    Return what gives each of its chunks, one after another, its history.
    """
    spans = list(enumerate(span for _, span in source.split(ROWS_IN_A_SPAN)))
    n_bytes = source.n_cells / len(source.kinds) * 2 * builder.dtype.itemsize
    buckets = gathering.buckets_for(workers, _TABLE, None, n_bytes)

    def call_for(index: int) -> tuple[Any, ...]:
        own = dict(spans[index :: len(workers)])
        if not workers.cluster.is_in_process:
            own = {place: span.portable(columns) for place, span in own.items()}
        return _set_out, read, own, buckets, builder.panel.time is not None

    times = gathering.times_of(builder.panel, builder.people.by_step, workers.update_each(call_for))
    counts = np.zeros(len(spans), np.int64)
    with gathering.naming_people(workers, source, builder.panel):
        for places, own in gathering.deal(
            workers, buckets, lambda k: (_build_part, builder, times, k)
        ):
            counts[places] += own
    pages, left = _pages(workers, counts), np.empty(0, builder.dtype)

    def with_history(chunk: Chunk) -> Chunk:
        nonlocal left
        while len(left) < len(chunk.rows):
            left = np.concatenate([left, next(pages)])
        history, left = np.split(left, [len(chunk.rows)])
        y = chunk.responses
        if (is_absorbed := history["is_absorbed"]).any():
            y = responses.blanked(y, is_absorbed)
        return replace(chunk, responses=y, history=history)

    return with_history
