"""Fitting a sweep's points to all its splits, and keeping count of them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.workflows import OutOfTime, Workflow, WorkItem
from distcptd.errors import listing
from distcptd.rows.tasks import Progress, ProgressCallback, Task
from distcptd.solver.problem import Problem
from distcptd.solver.search.onward import refine
from distcptd.solver.search.path import PathPoint, Split
from distcptd.solver.search.stages import Start
from distcptd.sweep import choice
from distcptd.sweep.grid import Grid, Lams
from distcptd.sweep.trials import Trial

# A later fit of a point replaces an earlier one only if its objective is lower by more than this.
_SAME_OPTIMUM = 1e-5
# A refit to all rows is given this multiple of the time that the point took on one split.
_REFIT = 1.5


def _better(earlier: TaskResult, later: TaskResult) -> TaskResult:
    """Return the result of the lower objective, with the cost of both."""
    first, second = (np.inf if r.error else r.value.result.objective for r in (earlier, later))
    kept = later if second < first - _SAME_OPTIMUM else earlier
    return replace(
        kept, passes=earlier.passes + later.passes, seconds=earlier.seconds + later.seconds
    )


def _in_time(task: Callable[..., Task[PathPoint]], split: Split, start: Any) -> Task[PathPoint]:
    """Run ``task``, and discard a fit that the deadline may have cut short."""
    if not split.problem.is_late:
        point = yield from task(split, start)
        if not split.problem.is_late:
            return point
    raise OutOfTime


def ranks_named(ranks: Sequence[int]) -> list[str]:
    """Return the words for some ranks, or none if there are none."""
    return [f"{'ranks' if len(ranks) > 1 else 'rank'} {listing(ranks)}"] if ranks else []


@dataclass
class BaseSweep(ABC):
    """The points of one sweep. ``trials`` fills as the workflow :meth:`walk_all` runs.

    Attributes
    ----------
    stored
        What a checkpoint held at the start, by key.
    deadline
        When the sweep must have ended, as ``time.time`` gives it. The first point ends regardless.
    unfinished
        The points that have been asked for, and have not ended.
    """

    splits: Sequence[Split]
    grid: Grid
    on_progress: ProgressCallback
    stored: Mapping[str, TaskResult]
    deadline: float = np.inf
    trials: dict[tuple[int, Lams], Trial] = field(default_factory=dict)
    unfinished: list[tuple[int, Lams]] = field(default_factory=list)
    _keys: set[str] = field(default_factory=set)
    _n_done: int = 0
    _n_planned: int = 0
    _began: float = field(default_factory=time.time)

    @abstractmethod
    def walk_all(self) -> Workflow[None]:
        """Fit all the points that this kind of sweep takes."""

    @property
    def best(self) -> Trial:
        return choice.best_trial(list(self.trials.values()))

    def chosen(self, errors: np.ndarray, rule: str) -> Trial:
        """Return the trial that the ``rule`` takes, given all their paired ``errors``."""
        choose = choice.simplest_within_error if rule == "one_se" else choice.least_loss
        return choose(list(self.trials.values()), errors)

    def problem_at(self, problem: Problem, lams: Lams) -> Problem:
        """Return the problem of the same rows, in the form of model that ``lams`` stand for."""
        return problem

    def refit(self, whole: Problem, chosen: Trial) -> Task[Start]:
        """Return the start for the fit of the ``chosen`` point to all rows."""
        optima_of_folds = [
            whole.taken_from(split.problem, point.result.params)
            for split, point in zip(chosen.splits, chosen.points, strict=True)
        ]
        return (yield from refine(whole, optima_of_folds[: 1 if whole.is_late else None]))

    @abstractmethod
    def left_out(self) -> list[str]:
        """Name what a sweep that was stopped would have gone on to, after the unfinished points."""

    def _on(self, split: Split, lams: Lams) -> Lams:
        """Return the penalties that stand for ``lams`` on the rows of one ``split``."""
        return lams

    def _splits_for(self, lams: Lams) -> Sequence[Split]:
        return self.splits

    def _keep(self, rank: int, lams: Lams, results: Sequence[TaskResult]) -> None:
        """Record a point's fit to each split, unless an earlier fit of it is better."""
        if earlier := self.trials.get((rank, lams)):
            results = list(map(_better, earlier.task_results, results))
        self.trials[rank, lams] = Trial(rank, lams, self._splits_for(lams), results)

    def _deadline_of_fits(self) -> float:
        """Return when fits must stop, to leave time for the refit."""
        if self.deadline == np.inf or not self.trials or self.best.error:
            return np.inf
        is_refitted = self.splits[0].problem.subset.fold is not None
        seconds = float(self.best.row["seconds"]) / len(self.splits)
        return self.deadline - is_refitted * min(
            _REFIT * seconds, (self.deadline - self._began) / 3
        )

    def _fit(
        self, rank: int, lams: Lams, task: Any, starts: Sequence[Any] | None, stage: str, cost: int
    ) -> Workflow[Trial]:
        """Fit a point to each split, and return its best trial so far."""
        key, deadline = f"rank {rank}, {lams.key}, {stage}, split", self._deadline_of_fits()
        items: list[WorkItem | Workflow[None]] = []
        for k, split in enumerate(self._splits_for(lams)):
            problem = replace(split.problem, deadline=deadline).having(
                rank=rank, **self._on(split, lams).settings
            )
            arguments = task, replace(split, problem=problem), starts and starts[k]
            items.append(WorkItem(f"{key} {k}", _in_time, arguments, rank * cost))
        self._keys.add(f"{key} 0")
        self.unfinished.append((rank, lams))
        self._report(rank)
        self._keep(rank, lams, (yield items))
        self.unfinished.remove((rank, lams))
        self._n_done += 1
        self._report(rank)
        return self.trials[rank, lams]

    def _report(self, rank: int) -> None:
        now = time.time()
        detail = f"rank {rank}, after {now - self._began:,.0f} s"
        if self.deadline < np.inf:
            detail += f" with at most {max(self.deadline - now, 0):,.0f} s left"
        if self.trials:
            best = self.best
            detail += f"; best so far {best.score:.4f}, at rank {best.rank} and lam {best.lam:.3g}"
        total = max(self._n_planned, self._n_done + len(self.unfinished))
        self.on_progress(Progress("Sweeping", detail, self._n_done, total))
