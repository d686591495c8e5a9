"""Work that is made of many solver tasks, such as a sweep.

A workflow is a generator. It yields a list of work items and other workflows, which all run at
once. It is then sent a list with the ``TaskResult`` of each item and the value of each workflow.
"""

import heapq
import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias, TypeVar

from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.rows.tasks import Task

Result = TypeVar("Result")
Workflow: TypeAlias = Generator[list["WorkItem | Workflow[Any]"], list[Any], Result]


class OutOfTime(Exception):
    """A work item was given up at a deadline. That ends its workflow."""


@dataclass(frozen=True, eq=False)
class WorkItem:
    """The task ``function(*arguments)``, as a unit of scheduling and of checkpoints.

    Attributes
    ----------
    key
        Its name in a checkpoint. An item without one is not kept there.
    cost
        The work that waits on it, its own included. The costliest item starts first.
    resumable
        Whether a checkpoint keeps its transcript while it runs. Its last argument is its start.
    """

    key: str
    function: Callable[..., Task[Any]]
    arguments: tuple[Any, ...]
    cost: float = 0.0
    resumable: bool = False

    @property
    def transcript_key(self) -> str:
        return f"{self.key}/totals"

    @property
    def iterate_key(self) -> str:
        """Checkpoints of the first release have the last iterate here, and no transcript."""
        return f"{self.key}/reached"


class Runner(Protocol):
    """Runs several work items at a time."""

    @property
    def can_start(self) -> bool:
        """Whether it can start another item now."""

    def start(self, item: WorkItem, checkpoint: Checkpoint) -> None:
        """Start an item. It may record its transcript in ``checkpoint``."""

    def finish_one(self) -> tuple[WorkItem, TaskResult]:
        """Work until some item has ended."""


@dataclass
class _WaitingWorkflow:
    """A workflow that lacks ``n_missing`` of its ``answers``. Its value goes to ``parent``."""

    workflow: Workflow[Any]
    parent: "tuple[_WaitingWorkflow, int] | None"
    answers: list[Any] = field(default_factory=list)
    n_missing: int = 0


class _Scheduler:
    """The items that are ready to start, and for each item the workflow that waits on it."""

    def __init__(self) -> None:
        self.ready: list[tuple[float, int, WorkItem]] = []
        self.recipients: dict[WorkItem, tuple[_WaitingWorkflow, int]] = {}
        self.results: list[Any] = []
        self._order = itertools.count()

    def advance(self, waiting: _WaitingWorkflow, answers: Any = None) -> None:
        try:
            while not (items := waiting.workflow.send(answers)):
                answers = []
        except StopIteration as stop:
            if waiting.parent is None:
                self.results.append(stop.value)
            else:
                self._deliver(*waiting.parent, stop.value)
            return
        waiting.answers = [None] * len(items)
        waiting.n_missing = len(items)
        for index, item in enumerate(items):
            if isinstance(item, WorkItem):
                self.recipients[item] = (waiting, index)
                heapq.heappush(self.ready, (-item.cost, next(self._order), item))
            else:
                self.advance(_WaitingWorkflow(item, (waiting, index)))

    def finish(self, item: WorkItem, result: TaskResult) -> None:
        self._deliver(*self.recipients.pop(item), result)

    def _deliver(self, waiting: _WaitingWorkflow, index: int, answer: Any) -> None:
        waiting.answers[index] = answer
        waiting.n_missing -= 1
        if not waiting.n_missing:
            self.advance(waiting, waiting.answers)


def run_workflow(workflow: Workflow[Result], runner: Runner, checkpoint: Checkpoint) -> Result:
    """Run a workflow to its end. An item that the checkpoint holds is not run again.

    If one is :class:`OutOfTime`, that is raised once the others that have started have ended.
    """
    scheduler = _Scheduler()
    scheduler.advance(_WaitingWorkflow(workflow, None))
    n_running, is_late = 0, False
    while not scheduler.results:
        if is_late and not n_running:
            raise OutOfTime
        if is_late or not (scheduler.ready and runner.can_start):
            item, result = runner.finish_one()
            n_running -= 1
            if isinstance(result.error, OutOfTime):
                is_late = True
                continue
            if item.key and result.error is None:
                checkpoint.put(item.key, result, replacing=(item.transcript_key, item.iterate_key))
            scheduler.finish(item, result)
            continue
        *_, item = heapq.heappop(scheduler.ready)
        if saved := checkpoint.get(item.key):
            scheduler.finish(item, saved)
            continue
        n_running += 1
        if reached := checkpoint.get(item.iterate_key):
            resumed = replace(item, arguments=(*item.arguments[:-1], reached.value))
            scheduler.recipients[resumed] = scheduler.recipients.pop(item)
            runner.start(resumed, checkpoint)
        else:
            runner.start(item, checkpoint)
    value: Result = scheduler.results[0]
    return value
