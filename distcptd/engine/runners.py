"""The two ways to run jobs: all together over the shards, or each on one worker of a pool."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from distcptd.engine import shard
from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.crew import Crew
from distcptd.engine.plans import Job, Result
from distcptd.engine.rounds import Outcome, Running, drive, play_round
from distcptd.model.sums import Sum
from distcptd.solver.protocol import OnSample, Progress, Task

_MOST_JOBS_IN_A_PASS = 16
_log = logging.getLogger("distcptd")


class Shards:
    """Answers requests by a pass over every worker's own rows. Jobs share each pass."""

    def __init__(self, crew: Crew, n_rows: int) -> None:
        self._crew, self._n_rows = crew, n_rows
        self._samples: set[tuple[int, int]] = set()
        self._running: dict[Running, Job] = {}
        self._pass_seconds, self._last_report = 0.0, time.perf_counter()

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        began = time.perf_counter()
        totals = self._crew.add_up(shard.own_sums, requests)
        self._pass_seconds += time.perf_counter() - began
        return totals

    def on_samples(self, requests: Sequence[OnSample]) -> list[Outcome]:
        for request in requests:
            if (key := (request.n_rows, request.seed)) not in self._samples:
                give = (shard.own_sample, request.n_rows / self._n_rows, request.seed)
                self._crew.share(give, lambda _, key=key: (shard.keep_sample, key))  # type: ignore[misc]
                self._samples.add(key)
        return list(self._crew.map((shard.run_on_sample, request) for request in requests))

    def run(self, task: Task[Result]) -> Result:
        result: Result = drive(task, self, self._crew.watch).result()
        return result

    @property
    def room(self) -> int:
        return _MOST_JOBS_IN_A_PASS - len(self._running)

    def start(self, job: Job, checkpoint: Checkpoint) -> None:
        def watch(progress: Progress) -> None:
            if job.descent and progress.reached is not None:
                checkpoint.put(f"{job.key}/reached", Outcome(progress.reached))
                self._record(progress)
            if len(self._running) == 1:
                self._crew.watch(progress)

        self._pass_seconds, self._last_report = 0.0, time.perf_counter()
        running = Running(job.function(*job.arguments), watch)
        self._running[running] = job
        running.advance()

    def _record(self, progress: Progress) -> None:
        now = time.perf_counter()
        passes, driver = self._pass_seconds, now - self._last_report - self._pass_seconds
        _log.debug("%s; passes %.3f s, driver %.3f s", progress.detail, passes, driver)
        self._pass_seconds, self._last_report = 0.0, now

    def finish_one(self) -> tuple[Job, Outcome]:
        while True:
            for running in self._running:
                if running.outcome is not None:
                    return self._running.pop(running), running.outcome
            play_round(list(self._running), self)


class Pool:
    """Runs each job on one worker. All workers see all rows."""

    def __init__(self, crew: Crew) -> None:
        self._crew = crew
        crew.share((shard.own_blocks,), lambda index: (shard.keep_whole, index))

    @property
    def room(self) -> int:
        return self._crew.n_idle

    def start(self, job: Job, checkpoint: Checkpoint) -> None:
        self._crew.send(job, (shard.run_on_whole, job.function, job.arguments))

    def finish_one(self) -> tuple[Job, Outcome]:
        job, answer = self._crew.receive()
        return job, answer if isinstance(answer, Outcome) else Outcome(error=answer)
