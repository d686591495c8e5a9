"""What one worker holds, and how it adds up sums over its rows."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from distcptd.engine.shards.blas import single_threaded_blas
from distcptd.engine.shards.spill import SpillFile
from distcptd.rows.block import Block
from distcptd.rows.sampling import Sample
from distcptd.rows.sums import Sum
from distcptd.rows.tasks import Progress, ProgressCallback, ignore_progress

# The blocks of each table, by the names in ``rows/subset.py``.
Blocks = dict[str, list[Block]]

# Below this, handing work to threads costs more than it saves.
_LEAST_THREADED_WORK = 2_000_000


def _drained(queue: deque[Any]) -> Iterator[Any]:
    """Yield the items of a queue that other threads take from too."""
    while True:
        try:
            yield queue.popleft()
        except IndexError:
            return


class Shard:
    """A worker's state.

    Attributes
    ----------
    threads, memory
        The worker's cores, and its budget in bytes.
    own, is_arranged
        Its part of the rows, and whether their blocks have been sorted.
    block_numbers
        The place in the table of each of its training blocks, as they were loaded.
    as_loaded
        Its training blocks before they were arranged, if they will be dealt to folds later.
    all_blocks
        All rows, if the worker is in a pool.
    samples
        Samples of all training rows. ``lock`` is held while one is drawn.
    unscaled, load_summaries
        Rows that await the common scaling, and the answers to the loads made so far.
    spill, sparse_bytes
        The file for rows beyond its memory, and the size of those within whose size varies.
    set_out, spilled, answers
        While people are brought together: the rows for each part, some blocks that show what had
        to be spilled, and what it has worked out so far.
    cursor
        The position and the rest of an answer that is being sent in pages.
    work_done, progress
        What its heartbeat says: a count that grows while it works, and its last report.
    """

    def __init__(
        self, threads: int, memory: int, on_progress: ProgressCallback = ignore_progress
    ) -> None:
        self.threads = threads
        self.memory = memory
        self.lock = threading.Lock()
        self._begin()
        self.work_done = 0
        self.progress: Progress | None = None
        self._on_progress = on_progress
        self._closed = False
        self._executor = ThreadPoolExecutor(threads, "distcptd")
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1), "distcptd")

    def _begin(self) -> None:
        self.own: Blocks = {}
        self.is_arranged = False
        self.block_numbers: list[int] = []
        self.as_loaded: list[Block] | None = None
        self.all_blocks: Blocks = {}
        self.samples: dict[Sample, Blocks] = {}
        self.unscaled: dict[str, dict[int, Any]] = {}
        self.load_summaries: dict[tuple[str, int], Any] = {}
        self.spill = SpillFile()
        self.sparse_bytes = 0
        self.set_out: dict[tuple[str, int], list[Any]] = {}
        self.spilled: list[Block] = []
        self.answers: dict[tuple[str, Any], Any] = {}
        self.cursor: tuple[int, Iterator[Any]] | None = None

    def clear(self) -> None:
        """Drop all rows."""
        for held in (self.own, self.all_blocks, self.samples, self.unscaled):
            held.clear()
        self.spill.close()
        self._begin()

    def report(self, progress: Progress) -> None:
        self.progress = Progress(progress.stage, progress.detail)
        self._on_progress(self.progress)

    def in_threads(self, function: Callable[..., Any], items: Iterable[Any]) -> Iterable[Any]:
        """Yield ``function(item)`` in order, drawing only a few items ahead."""
        waiting: deque[Future[Any]] = deque()
        for item in items:
            self.work_done += 1
            if self.threads == 1:
                yield function(item)
                continue
            waiting.append(self._executor.submit(function, item))
            if len(waiting) > self.threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)

    def side_by_side(self, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        """Return ``function(item)`` of each item, from this thread and any that are idle."""
        results: list[Any] = [None] * len(items)
        queue = deque(enumerate(items))

        def work() -> None:
            for index, item in _drained(queue):
                results[index] = function(item)

        self._with_helpers(work, queue, len(items) - 1)
        return results

    def _with_helpers(self, work: Callable[[], Any], queue: deque[Any], most: int) -> list[Any]:
        """Return the results of calling ``work``, which drains ``queue``, here and on helpers."""
        n_helpers = min(most, self.threads - 1)
        # A cancelled call stays in the executor's queue while the helpers are busy with a long
        # task. It must not keep the arrays of ``work`` alive.
        held = [work]
        helpers = [self._helpers.submit(lambda: held[0]()) for _ in range(n_helpers)]
        try:
            own = work()
            # A helper that has not woken yet is not worth waiting for.
            return [own, *(helper.result() for helper in helpers if not helper.cancel())]
        finally:
            queue.clear()
            held.clear()

    def begin_work(self) -> None:
        if self._closed:
            raise CancelledError  # this ends the tasks that other threads are still running
        self.work_done += 1

    def add_up(self, requests: Sequence[Sum], blocks: Blocks | None = None) -> np.ndarray:
        """Return the totals of ``requests``, end to end, over ``blocks``: by default its own.

        Each block is brought into the processor's cache once for all the requests.
        """
        self.begin_work()
        blocks = self.own if blocks is None else blocks
        edges = list(accumulate((request.size for request in requests), initial=0))
        tables = {request.subset.table for request in requests}
        queue = deque((table, block) for table in tables for block in blocks.get(table, ()))

        def work() -> np.ndarray:
            totals = np.zeros(edges[-1])
            for table, block in _drained(queue):
                self.work_done += 1
                for request, low, high in zip(requests, edges, edges[1:], strict=False):
                    if request.subset.table == table:
                        request.add(block, totals[low:high])
            return totals

        size = sum(block.weight.size for _, block in queue) * (edges[-1] + 200 * len(requests))
        if size < _LEAST_THREADED_WORK:
            return work()
        first, *others = self._with_helpers(work, queue, len(queue) - 1)
        return np.asarray(sum(others, first))

    def close(self) -> None:
        self._closed = True
        self._executor.shutdown(cancel_futures=True)
        self._helpers.shutdown(cancel_futures=True)
        self.clear()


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
        shard.progress = None
