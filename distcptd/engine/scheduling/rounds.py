"""Running solver tasks in rounds. A round answers the requests of all tasks that are under way."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from distcptd.engine.scheduling.transcript import Transcript
from distcptd.rows.groups import GroupSum
from distcptd.rows.sums import Sum
from distcptd.rows.tasks import FromHeldRows, OnSample, Progress, ProgressCallback, Request, Task

_NO_SUMS = (GroupSum, OnSample, FromHeldRows, Progress)


@dataclass(frozen=True)
class TaskResult:
    """How a task ended, with a ``value`` or an ``error``, and the passes and seconds it took.

    Passes over a part of the rows are not counted.
    """

    value: Any = None
    error: Exception | None = None
    passes: int = 0
    seconds: float = 0.0

    def unwrap(self) -> Any:
        """Return the value, or raise the error."""
        if self.error is not None:
            raise self.error
        return self.value


class Responder(Protocol):
    """Answers a task's requests, because it can reach the rows."""

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        """Return the requests' totals, end to end."""

    def group_sum(self, request: GroupSum) -> Any:
        """Return the request's answer."""

    def on_samples(self, requests: Sequence[OnSample]) -> list[TaskResult]:
        """Run each request's task on its sample."""

    def from_held_rows(self, request: FromHeldRows) -> Any:
        """Return the request's answer, if all rows are here."""


def _are_sums(requests: Sequence[Request]) -> bool:
    return bool(requests) and not any(isinstance(r, _NO_SUMS) for r in requests)


@dataclass(eq=False)
class RunningTask:
    """A task that either waits for the answers to ``requests``, or has ended with ``result``.

    With a ``transcript``, its totals are recorded there, and those that it has are not asked for.
    """

    task: Task[Any]
    on_progress: ProgressCallback
    transcript: Transcript | None = None
    requests: list[Request] = field(default_factory=list)
    result: TaskResult | None = None
    passes: int = 0
    seconds: float = 0.0

    def _replayed(self) -> list[np.ndarray] | None:
        if self.transcript and _are_sums(self.requests):
            return self.transcript.replay(self.requests)
        return None

    def advance(self, answers: Any = None, error: Exception | None = None) -> None:
        """Give the task its answers, or an error, and go on until it needs the rows again."""
        began = time.perf_counter()
        if self.transcript and _are_sums(self.requests):
            self.transcript.record(self.requests, answers)
        while True:
            try:
                self.requests = self.task.throw(error) if error else self.task.send(answers)
            except Exception as end:
                seconds = self.seconds + time.perf_counter() - began
                value, fault = (end.value, None) if isinstance(end, StopIteration) else (None, end)
                self.result = TaskResult(value, fault, self.passes, seconds)
                return
            reports = [request for request in self.requests if isinstance(request, Progress)]
            for report in reports:
                self.on_progress(report)
            error = None
            if len(reports) == len(self.requests):
                answers = [None] * len(reports)
                continue
            if (answers := self._replayed()) is None:
                break
            self.passes += sum(request.subset.stride == 1 for request in self.requests)  # type: ignore[union-attr]
        self.seconds += time.perf_counter() - began


def run_round(tasks: Sequence[RunningTask], responder: Responder) -> None:
    """Answer every waiting request, with one pass over the rows, and advance the tasks."""
    requests = [request for task in tasks for request in task.requests]
    sums = [r for r in requests if not isinstance(r, _NO_SUMS)]
    samples = [r for r in requests if isinstance(r, OnSample)]
    began = time.perf_counter()
    totals = responder.sums(sums) if sums else np.empty(0)
    seconds_each = (time.perf_counter() - began) / max(len(sums), 1)
    sample_results = iter(responder.on_samples(samples) if samples else ())
    start = 0
    for task in tasks:
        answers: list[Any] = []
        error = None
        for request in task.requests:
            if isinstance(request, Progress):
                answers.append(None)
            elif isinstance(request, GroupSum):
                answers.append(responder.group_sum(request))
            elif isinstance(request, FromHeldRows):
                answers.append(responder.from_held_rows(request))
            elif isinstance(request, OnSample):
                result = next(sample_results)
                answers.append(result.value)
                error = error or result.error
                task.seconds += result.seconds
                task.passes += result.passes * (request.sample.size is None)
            else:
                answers.append(totals[start : start + request.size])
                start += request.size
                task.passes += request.subset.stride == 1
                task.seconds += seconds_each
        task.advance(answers, error)


def run_task(task: Task[Any], responder: Responder, on_progress: ProgressCallback) -> TaskResult:
    """Run one task to its end."""
    running = RunningTask(task, on_progress)
    running.advance()
    while running.result is None:
        run_round([running], responder)
    return running.result
