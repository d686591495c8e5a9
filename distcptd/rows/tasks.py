"""How solvers and analyses reach loaded rows: by requests for sums.

A *task* is a generator. It yields a list of requests and is sent the list of their answers. So it
does not know where the rows are, and one pass over them can serve several tasks. Read
``x = yield from f(...)`` as a plain call that may take passes over the data.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from distcptd.rows.block import Block
from distcptd.rows.groups import GroupSum
from distcptd.rows.sampling import Sample
from distcptd.rows.sums import Sum

Result = TypeVar("Result")
Task: TypeAlias = Generator[list["Request"], list[Any], Result]


@dataclass(frozen=True)
class OnSample:
    """Run ``function(*arguments)``, a task, on one worker, which holds ``sample``.

    The answer is the task's result. The requests of one round are spread over all workers.
    """

    sample: Sample
    function: Callable[..., Task[Any]]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class FromHeldRows:
    """What ``make`` makes of all training blocks. Only a task :class:`OnSample` can ask for that.

    The worker keeps it, for other tasks on that sample that ask with the same ``key``.
    """

    key: Hashable
    make: Callable[[Sequence[Block]], Any]


@dataclass(frozen=True)
class Progress:
    """A report of how far the work is. It has no answer and costs no round.

    ``is_iteration`` says that it reports one iteration of a solver.
    """

    stage: str
    detail: str = ""
    done: int | None = None
    total: int | None = None
    is_iteration: bool = False


Request: TypeAlias = Sum | GroupSum | OnSample | FromHeldRows | Progress
ProgressCallback: TypeAlias = Callable[[Progress], None]


def ignore_progress(_: Progress) -> None:
    """Be the callback of a job that shows no progress."""


def ask(request: Request) -> Task[Any]:
    """Make one request and return its answer."""
    (answer,) = yield [request]
    return answer


def together(tasks: Sequence[Task[Result]]) -> Task[list[Result]]:
    """Run tasks in step, so that each pass over the data answers all of them."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                asked[index] = tasks[index].send(answer)
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(tasks))]
        replies = iter((yield [request for requests in asked.values() for request in requests]))
        answers = {index: [next(replies) for _ in requests] for index, requests in asked.items()}


def quietly(task: Task[Result]) -> Task[Result]:
    """Run a task without its reports of progress."""
    answers: Any = None
    while True:
        try:
            requests = task.send(answers)
        except StopIteration as stop:
            return stop.value
        silent = all(isinstance(request, Progress) for request in requests)
        answers = [None] * len(requests) if silent else (yield requests)
