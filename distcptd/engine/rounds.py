"""Running solver tasks: each round answers the requests of all that are under way."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np

from distcptd.model.sums import Sum
from distcptd.solver.protocol import OnSample, Progress, Request, Task

Watcher: TypeAlias = Callable[[Progress], None]


@dataclass(frozen=True)
class Outcome:
    """How a task ended: with a ``value`` or an ``error``. ``passes`` are those over all rows."""

    value: Any = None
    error: Exception | None = None
    passes: int = 0
    seconds: float = 0.0

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class Holder(Protocol):
    """Whoever can reach the rows."""

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        """Return the totals, end to end."""

    def on_samples(self, requests: Sequence[OnSample]) -> list[Outcome]: ...


@dataclass(eq=False)
class Running:
    """A task, either waiting for the answers to ``requests`` or ended with ``outcome``."""

    task: Task[Any]
    watch: Watcher
    requests: list[Request] = field(default_factory=list)
    outcome: Outcome | None = None
    passes: int = 0
    seconds: float = 0.0

    def advance(self, answers: list[Any] | None = None, error: Exception | None = None) -> None:
        """Go on until the task needs the rows again."""
        began = time.perf_counter()
        while self.outcome is None:
            try:
                self.requests = self.task.throw(error) if error else self.task.send(answers)  # type: ignore[arg-type]
            except Exception as end:
                seconds = self.seconds + time.perf_counter() - began
                value, fault = (end.value, None) if isinstance(end, StopIteration) else (None, end)
                self.outcome = Outcome(value, fault, self.passes, seconds)
                break
            reports = [request for request in self.requests if isinstance(request, Progress)]
            for report in reports:
                self.watch(report)
            if len(reports) < len(self.requests):
                break
            answers, error = [None] * len(reports), None
        self.seconds += time.perf_counter() - began


def play_round(running: Sequence[Running], holder: Holder) -> None:
    """Answer every waiting request, with one pass over the rows, and advance the tasks."""
    requests = [request for one in running for request in one.requests]
    sums = [r for r in requests if not isinstance(r, OnSample | Progress)]
    samples = [r for r in requests if isinstance(r, OnSample)]
    began = time.perf_counter()
    totals, start = holder.sums(sums) if sums else np.empty(0), 0
    seconds_each = (time.perf_counter() - began) / max(len(sums), 1)
    outcomes = iter(holder.on_samples(samples) if samples else ())
    for one in running:
        answers: list[Any] = []
        error = None
        for request in one.requests:
            if isinstance(request, Progress):
                answers.append(None)
            elif isinstance(request, OnSample):
                outcome = next(outcomes)
                answers.append(outcome.value)
                error, one.seconds = error or outcome.error, one.seconds + outcome.seconds
            else:
                answers.append(totals[start : (start := start + request.size)])
                one.passes, one.seconds = one.passes + 1, one.seconds + seconds_each
        one.advance(answers, error)


def drive(task: Task[Any], holder: Holder, watch: Watcher) -> Outcome:
    """Run one task to its end."""
    running = Running(task, watch)
    running.advance()
    while running.outcome is None:
        play_round([running], holder)
    return running.outcome
