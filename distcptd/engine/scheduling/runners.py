"""The two ways to run work items: all together over the shards, or each on a worker of a pool."""

import logging
import time
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from distcptd.engine.scheduling import group_sums, on_worker
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.rounds import RunningTask, TaskResult, run_round, run_task
from distcptd.engine.scheduling.transcript import Transcript
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.scheduling.workflows import WorkItem
from distcptd.rows.groups import GroupSum
from distcptd.rows.sampling import Sample
from distcptd.rows.sums import Sum
from distcptd.rows.tasks import FromHeldRows, OnSample, Progress, Task

Result = TypeVar("Result")

_MOST_ITEMS_IN_A_PASS = 16
_log = logging.getLogger("distcptd")


class ShardRunner:
    """Runs tasks on the driver, and answers them by passes over the workers' own rows.

    All the tasks that are under way are answered by the same pass.
    """

    def __init__(self, workers: WorkerGroup) -> None:
        self._workers = workers
        self._samples: set[Sample] = set()
        self._running: dict[RunningTask, WorkItem] = {}
        self._restart_clocks()

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        began = time.perf_counter()
        totals = self._workers.add_up(requests)
        self._pass_seconds += time.perf_counter() - began
        return totals

    def group_sum(self, request: GroupSum) -> Any:
        return group_sums.over_workers(self._workers, request)

    def on_samples(self, requests: Sequence[OnSample]) -> list[TaskResult]:
        for request in requests:
            if request.sample not in self._samples:
                self._distribute(request.sample)
        # A lone worker gets all at once, for its threads. Several each take one when they are free.
        batches = [requests] if len(self._workers) == 1 else [[request] for request in requests]
        answers = self._workers.map((on_worker.run_on_samples, batch) for batch in batches)
        return [result for results in answers for result in results]

    def from_held_rows(self, request: FromHeldRows) -> Any:
        raise TypeError("The rows are spread over the workers.")

    def _distribute(self, sample: Sample) -> None:
        give = (on_worker.own_sample, sample, sample.chances(self.sums))
        self._workers.all_gather(give, lambda _: (on_worker.keep_sample, sample))
        self._samples.add(sample)

    def run(self, task: Task[Result]) -> Result:
        """Run one task to its end, and return its value."""
        value: Result = run_task(task, self, self._workers.on_progress).unwrap()
        return value

    @property
    def can_start(self) -> bool:
        return len(self._running) < _MOST_ITEMS_IN_A_PASS

    def start(self, item: WorkItem, checkpoint: Checkpoint) -> None:
        transcript = None
        if item.resumable and checkpoint.address is not None:
            stored = checkpoint.get(item.transcript_key)
            transcript = Transcript(stored.value if stored else None)

        def on_progress(progress: Progress) -> None:
            if transcript and progress.is_iteration:
                checkpoint.put(item.transcript_key, TaskResult(transcript.numbers))
            if item.resumable and progress.is_iteration:
                self._log_iteration(progress)
            if len(self._running) == 1:
                self._workers.on_progress(progress)

        self._restart_clocks()
        running = RunningTask(item.function(*item.arguments), on_progress, transcript)
        self._running[running] = item
        running.advance()

    def finish_one(self) -> tuple[WorkItem, TaskResult]:
        while True:
            for running in self._running:
                if running.result is not None:
                    return self._running.pop(running), running.result
            run_round(list(self._running), self)

    def _restart_clocks(self) -> None:
        self._pass_seconds = 0.0
        self._iteration_began = time.perf_counter()

    def _log_iteration(self, progress: Progress) -> None:
        driver = time.perf_counter() - self._iteration_began - self._pass_seconds
        _log.debug("%s; passes %.3f s, driver %.3f s", progress.detail, self._pass_seconds, driver)
        self._restart_clocks()


class PoolRunner:
    """Runs each work item on one worker. Every worker sees all rows."""

    def __init__(self, workers: WorkerGroup) -> None:
        self._workers = workers
        workers.all_gather(
            (on_worker.own_blocks,), lambda index: (on_worker.keep_all_blocks, index)
        )

    @property
    def can_start(self) -> bool:
        return bool(self._workers.idle)

    def start(self, item: WorkItem, checkpoint: Checkpoint) -> None:
        call = (on_worker.run_on_all_rows, item.function, item.arguments)
        self._workers.send(self._workers.idle[0], call, ticket=item)

    def finish_one(self) -> tuple[WorkItem, TaskResult]:
        item, answer = self._workers.receive()
        return item, answer if isinstance(answer, TaskResult) else TaskResult(error=answer)
