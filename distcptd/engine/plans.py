"""Work made of many solver tasks: a plan asks for jobs, and gets their outcomes as they end."""

import heapq
import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias, TypeVar

from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.rounds import Outcome
from distcptd.solver.protocol import Task

Result = TypeVar("Result")
# A plan yields jobs and other plans, which all run at once, and is sent what each gave.
Plan: TypeAlias = Generator[list["Job | Plan[Any]"], list[Any], Result]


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


class Runner(Protocol):
    @property
    def room(self) -> int:
        """How many more jobs it can take now."""

    def start(self, job: Job, checkpoint: Checkpoint) -> None: ...

    def finish_one(self) -> tuple[Job, Outcome]: ...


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


def carry_out(plan: Plan[Result], runner: Runner, checkpoint: Checkpoint) -> Result:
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
