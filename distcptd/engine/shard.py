"""What one worker holds, and the sums and tasks that it runs on it."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd.engine.blas import single_threaded_blas
from distcptd.engine.layout import Layout
from distcptd.engine.rounds import Outcome, Watcher, drive
from distcptd.engine.spill import SpillFile
from distcptd.model.block import Block, RowSet
from distcptd.model.draws import Purpose, uniform
from distcptd.model.sums import TRAINING, Sum
from distcptd.solver.protocol import OnSample, Progress, Task

Blocks = dict[str, list[Block]]

# Below this, handing work to threads costs more than it saves.
_LEAST_THREADED_WORK = 2_000_000


class Shard:
    """A worker's state.

    Attributes
    ----------
    own, whole, samples
        Its share of the rows; all rows, if it is in a pool; and samples by size and seed.
    drafts, loaded
        Blocks that await the common scaling, and the answers to the loads made so far.
    beats, doing
        A count that grows while it works, and its last report.
    """

    def __init__(self, threads: int, memory: int, watch: Watcher | None = None) -> None:
        self.threads, self.memory = threads, memory
        self.own: Blocks = {}
        self.whole: Blocks = {}
        self.samples: dict[tuple[int, int], Blocks] = {}
        self.drafts: dict[str, dict[int, Any]] = {}
        self.loaded: dict[tuple[str, int], Any] = {}
        self.spill: SpillFile | None = None
        self.beats = 0
        self.doing: Progress | None = None
        self._watch = watch
        self._pool = ThreadPoolExecutor(threads, "distcptd")

    def report(self, progress: Progress) -> None:
        self.doing = Progress(progress.stage, progress.detail)
        if self._watch is not None:
            self._watch(self.doing)

    def in_threads(self, function: Callable[..., Any], items: Iterable[Any]) -> Iterable[Any]:
        """Yield ``function(item)`` in order, drawing only a few items ahead."""
        waiting: deque[Future[Any]] = deque()
        for item in items:
            self.beats += 1
            if self.threads == 1:
                yield function(item)
                continue
            waiting.append(self._pool.submit(function, item))
            if len(waiting) > self.threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)

    def add_up(self, blocks: Blocks, requests: Sequence[Sum]) -> np.ndarray:
        """Return the totals of ``requests``, end to end. A block is fetched once for them all."""
        edges = np.cumsum([0, *(request.size for request in requests)]).tolist()
        tables = {request.rows.table for request in requests}
        units = [(table, block) for table in tables for block in blocks.get(table, ())]
        queue, stop = deque(units), threading.Event()

        def work() -> np.ndarray:
            totals = np.zeros(edges[-1])
            while not stop.is_set():
                try:
                    table, block = queue.popleft()
                except IndexError:
                    break
                self.beats += 1
                for request, low, high in zip(requests, edges, edges[1:], strict=False):
                    if request.rows.table == table:
                        request.add(block, totals[low:high])
            return totals

        size = sum(block.weight.size for _, block in units) * (edges[-1] + 200 * len(requests))
        n_helpers = min(self.threads, len(units)) - 1 if size > _LEAST_THREADED_WORK else 0
        helpers = [self._pool.submit(work) for _ in range(n_helpers)]
        try:
            totals = work()
            for helper in helpers:
                if not helper.cancel():  # one that has not woken yet is not worth waiting for
                    totals += helper.result()
            return totals
        finally:
            stop.set()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        for held in (self.own, self.whole, self.samples, self.drafts):
            held.clear()
        if self.spill is not None:
            self.spill.close()


@dataclass(frozen=True)
class Failure:
    """An error on a worker, sent back as a value so that every backend treats it alike."""

    error: Exception


def call(shard: Shard, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run ``function(shard, *arguments)`` on a remote worker."""
    for argument in arguments:
        if isinstance(argument, Failure):
            return argument
    try:
        with single_threaded_blas():
            return function(shard, *arguments)
    except Exception as error:
        return Failure(error)
    finally:
        shard.doing = None


def own_sums(shard: Shard, requests: Sequence[Sum]) -> np.ndarray:
    return shard.add_up(shard.own, requests)


def total(_: Shard, *parts: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(parts, axis=0))


def _sampled(blocks: Blocks, share: float, seed: int) -> list[RowSet]:
    return [
        block.take(np.flatnonzero(uniform(block.position, seed, Purpose.SAMPLE) < share))
        for block in blocks.get(TRAINING, ())
    ]


def _sample_blocks(parts: Sequence[RowSet]) -> Blocks:
    rows = RowSet.joined(parts)
    layout = Layout.of(len(rows.y), rows.x.shape[1], sparse=False, precise=True)
    starts = range(0, len(rows.y), layout.block_rows)
    return {
        TRAINING: [rows.block(slice(k, k + layout.block_rows), layout.tile_rows) for k in starts]
    }


def own_sample(shard: Shard, share: float, seed: int) -> list[RowSet]:
    parts = _sampled(shard.own, share, seed)
    return [RowSet.joined(parts)] if parts else []


def keep_sample(shard: Shard, key: tuple[int, int], *shares: list[RowSet]) -> None:
    shard.samples[key] = _sample_blocks([part for parts in shares for part in parts])


def own_blocks(shard: Shard) -> Blocks:
    return shard.own


def keep_whole(shard: Shard, index: int, *shares: Blocks) -> None:
    """Hold all rows. On Ray they are views of the node's object store, this shard's own too."""
    tables = {table for share in shares for table in share}
    shard.whole = {t: [block for share in shares for block in share.get(t, ())] for t in tables}
    shard.own = shares[index]


@dataclass(frozen=True)
class _AtHand:
    """Answers a task's requests from blocks that are all on this worker."""

    shard: Shard
    blocks: Blocks

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        return self.shard.add_up(self.blocks, requests)

    def on_samples(self, requests: Sequence[OnSample]) -> list[Outcome]:
        n_rows = sum(len(block.position) for block in self.blocks[TRAINING])
        for request in requests:
            if (key := (request.n_rows, request.seed)) not in self.shard.samples:
                keep_sample(self.shard, key, _sampled(self.blocks, key[0] / n_rows, key[1]))
        return [run_on_sample(self.shard, request) for request in requests]


def run_on_sample(shard: Shard, request: OnSample) -> Outcome:
    holder = _AtHand(shard, shard.samples[request.n_rows, request.seed])
    return drive(request.function(*request.arguments), holder, shard.report)


def run_on_whole(shard: Shard, function: Callable[..., Task[Any]], arguments: Any) -> Outcome:
    return drive(function(*arguments), _AtHand(shard, shard.whole), shard.report)
