"""The steps of a fit to loaded rows: the search, the descent, and a look at the runners-up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from distcptd.engine.scheduling.workflows import Workflow, WorkItem
from distcptd.rows.tasks import Task
from distcptd.solver.methods import SOLVERS
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search.agreement import margin
from distcptd.solver.search.rivals import RunnerUp, runners_up
from distcptd.solver.search.stages import Start


class Solution(NamedTuple):
    """The best optimum, the number of fresh starts that reached it, and others that come close."""

    result: SolverResult
    n_best_starts: int = 0
    runners_up: Sequence[RunnerUp] = ()


def _run(
    key: str, task: Callable[..., Task[Any]], *arguments: Any, **options: Any
) -> Workflow[Any]:
    (ended,) = yield [WorkItem(key, task, arguments, **options)]
    return ended.unwrap()


def search_and_solve(
    problem: Problem, search: Callable[..., Task[Start]], *arguments: Any, name: str | None = ""
) -> Workflow[Solution]:
    """Find a start by ``search(problem, *arguments)``, and run the solver from it.

    In a checkpoint, the keys of the steps end with ``name``. With None, they are not kept.
    """

    def key(step: str) -> str:
        return "" if name is None else step + name

    minimize, resumable = SOLVERS[problem.settings.solver], name is not None
    start: Start = yield from _run(key("search"), search, problem, *arguments)
    best = yield from _run(key("descent"), minimize, problem, start.params, resumable=resumable)
    count = start.n_agreeing_with(problem, best)
    if not start.contenders:
        return Solution(best, count)
    others = yield from _run("", runners_up, problem, best, start.contenders, start.gain)
    if others and others[0].result.objective < best.objective - margin(problem):
        # A sample, or a rough fit, had them in the wrong order.
        better, *rest = (other.result.params for other in others)
        rest, count = [best.params, *rest], 0
        best = yield from _run(
            key("second descent"), minimize, problem, better, resumable=resumable
        )
        others = yield from _run("", runners_up, problem, best, rest, start.gain)
    return Solution(best, count, others)
