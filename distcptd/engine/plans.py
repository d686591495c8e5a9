"""Work made of many solver tasks: a plan asks for jobs, and gets their outcomes as they end."""

import heapq
import itertools
import logging
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from distcptd.engine import shard
from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.crew import Crew
from distcptd.engine.rounds import Outcome, Running, drive, play_round
from distcptd.model.sums import Sum
from distcptd.solver.protocol import OnSample, Progress, Task

Result = TypeVar("Result")
# A plan yields jobs and other plans, which all run at once, and is sent what each gave.
Plan: TypeAlias = Generator[list["Job | Plan[Any]"], list[Any], Result]

_MOST_JOBS_IN_A_PASS = 16
_log = logging.getLogger("distcptd")


@dataclass(frozen=True, eq=False)
class Job:
    """The task ``function(*arguments)``.

    Attributes
    ----------
    key
        Names it in a checkpoint.
    cost
        The work that waits on it, its own included. The costliest job starts first.
    descent
        Its last argument is a start, which any point that it reaches can replace.
    """

    key: str
    function: Callable[..., Task[Any]]
    arguments: tuple[Any, ...]
    cost: float = 0.0
    descent: bool = False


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


@dataclass
class _Frame:
    """A plan that waits for ``missing`` more of its ``answers``."""

    plan: Plan[Any]
    parent: "tuple[_Frame, int] | None"
    answers: list[Any] = field(default_factory=list)
    missing: int = 0


class _Schedule:
    def __init__(self) -> None:
        self.ready: list[tuple[float, int, Job]] = []
        self.waiting: dict[Job, tuple[_Frame, int]] = {}
        self.results: list[Any] = []
        self._order = itertools.count()

    def advance(self, frame: _Frame, answers: Any = None) -> None:
        try:
            while not (items := frame.plan.send(answers)):
                answers = []
        except StopIteration as stop:
            if frame.parent is None:
                self.results.append(stop.value)
            else:
                self.deliver(*frame.parent, stop.value)
            return
        frame.answers, frame.missing = [None] * len(items), len(items)
        for slot, item in enumerate(items):
            if isinstance(item, Job):
                self.waiting[item] = (frame, slot)
                heapq.heappush(self.ready, (-item.cost, next(self._order), item))
            else:
                self.advance(_Frame(item, (frame, slot)))

    def deliver(self, frame: _Frame, slot: int, answer: Any) -> None:
        frame.answers[slot], frame.missing = answer, frame.missing - 1
        if not frame.missing:
            self.advance(frame, frame.answers)


def carry_out(plan: Plan[Result], runner: Shards | Pool, checkpoint: Checkpoint) -> Result:
    """Run a plan. A job that the checkpoint holds is not run again."""
    schedule = _Schedule()
    schedule.advance(_Frame(plan, None))
    while not schedule.results:
        if not (schedule.ready and runner.room):
            job, outcome = runner.finish_one()
            if outcome.error is None:
                checkpoint.put(job.key, outcome, replacing=f"{job.key}/reached")
            schedule.deliver(*schedule.waiting.pop(job), outcome)
        elif saved := checkpoint.get((job := heapq.heappop(schedule.ready)[2]).key):
            schedule.deliver(*schedule.waiting.pop(job), saved)
        else:
            if reached := checkpoint.get(f"{job.key}/reached"):
                resumed = replace(job, arguments=(*job.arguments[:-1], reached.value))
                schedule.waiting[resumed], job = schedule.waiting.pop(job), resumed
            runner.start(job, checkpoint)
    result: Result = schedule.results[0]
    return result
