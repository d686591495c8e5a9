"""The workflow of a sweep: for each rank, a path of warm starts along the values of ``lam``.

A path starts at the noise level and walks both ways, since one from the largest penalty down would
lose components at once and for good. Rank 1 has none to lose, so it walks the values that a user
gave from the top, where a fit is cheapest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.workflows import Workflow, WorkItem
from distcptd.solver.search.lam_range import noise_level
from distcptd.solver.search.path import fit_point, restart_point
from distcptd.solver.search.racing import SAME_OPTIMUM
from distcptd.solver.search.warm import N_OPTIMA, WarmStart, warm_start
from distcptd.solver.tasks import Progress, ProgressCallback
from distcptd.sweep.trials import Split, Trial

# A value of lam, and one of gate_lam.
Lams = tuple[float, float | None]

# A search from cold costs about as much as this many warm fits.
_COLD_COST = 8


def has_turned(walked: Sequence[Trial]) -> bool:
    """Whether the score has risen twice in a row by a margin, or four times by any."""
    rises = np.diff([min(trial.score, 1e300) for trial in walked]) > 0
    best = min(walked, key=lambda trial: trial.score)
    margin = best.standard_error / 4 if best.standard_error else np.inf
    clearly = len(rises) >= 2 and rises[-2:].all() and walked[-1].score > best.score + margin
    return bool(clearly or (len(rises) >= 4 and rises[-4:].all()))


def _warm_start(walked: Sequence[Trial], lams: Lams, split: int) -> WarmStart | None:
    """Return a start for one split from the trials so far, or None if they all failed."""
    recent = [trial for trial in walked if not trial.error][-N_OPTIMA:]
    if not recent:
        return None
    totals = [lam + (gate or 0) for lam, gate in (*(trial.lams for trial in recent), lams)]
    optima = [trial.points[split].result for trial in recent]
    return warm_start(recent[0].splits[split].problem, optima, totals)


def _better(earlier: TaskResult, later: TaskResult) -> TaskResult:
    """Return the result of the lower objective, with the cost of both."""
    first, second = (np.inf if r.error else r.value.result.objective for r in (earlier, later))
    kept = later if second < first - SAME_OPTIMUM else earlier
    return replace(
        kept, passes=earlier.passes + later.passes, seconds=earlier.seconds + later.seconds
    )


@dataclass
class Paths:
    """The paths of one sweep. ``trials`` fills as the workflow :meth:`walk_all` runs.

    Attributes
    ----------
    gate_lams
        The values given for the gate. If there is a gate but none are given, ``gate_lam`` first
        equals ``lam``, and then is searched over the same values.
    may_stop
        Whether a walk ends once its score has turned.
    """

    splits: Sequence[Split]
    lams: Sequence[float]
    gate_lams: Sequence[float] | None
    may_stop: bool
    on_progress: ProgressCallback
    trials: dict[tuple[int, Lams], Trial] = field(default_factory=dict)
    _n_done: int = 0
    _n_planned: int = 0

    def walk_all(self, ranks: Sequence[int]) -> Workflow[None]:
        gate_lams: Sequence[float | None] = [None] if self.gate_lams is None else self.gate_lams
        self._n_planned = len(ranks) * len(self.lams) * len(gate_lams)
        self.on_progress(Progress("Sweeping", "", 0, self._n_planned))
        yield [self._walk_rank(rank, gate_lam) for rank in ranks for gate_lam in gate_lams]

    def _walk_rank(self, rank: int, gate_lam: float | None) -> Workflow[None]:
        problem = self.splits[0].problem.having(rank=rank)
        tied = problem.settings.gating and gate_lam is None
        path = [(lam, lam if tied else gate_lam) for lam in self.lams]
        noise = max(noise_level(problem), 1e-300)
        first = min(path, key=lambda lams: abs(np.log(max(lams[0], 1e-300) / noise)))
        if rank == 1 and not self.may_stop:
            first = path[0]
        cold = [None] * len(self.splits)
        origin = yield from self._fit(
            rank, first, fit_point, cold, "path", _COLD_COST + len(path) // 2
        )
        best = yield from self._walk_both_ways(origin, path, "path")
        if rank > 1:
            best = yield from self._search_again(origin, best, path)
        if tied and rank > 1:
            along_gate_lam = [(best.lam, value) for value in self.lams]
            best = yield from self._walk_both_ways(best, along_gate_lam, "gate")
            along_lam = [(value, best.gate_lam) for value in self.lams]
            yield from self._walk_both_ways(best, along_lam, "responses")

    def _walk_both_ways(self, origin: Trial, path: Sequence[Lams], stage: str) -> Workflow[Trial]:
        """Walk away from ``origin``, which is on ``path``, and return the best trial met."""
        k = path.index(origin.lams)
        self._n_planned += (len(path) - 1) * (stage != "path")
        up, down = yield [
            self._walk(origin, steps, stage) for steps in (path[:k][::-1], path[k + 1 :])
        ]
        best: Trial = min([*up, *down], key=lambda trial: trial.score)
        return best

    def _walk(self, origin: Trial, steps: Sequence[Lams], stage: str) -> Workflow[list[Trial]]:
        walked = [origin]
        for k, lams in enumerate(steps):
            n_after = len(steps) - k - 1
            starts = [_warm_start(walked, lams, split) for split in range(len(self.splits))]
            cost = n_after + (1 if starts[0] else _COLD_COST)
            walked.append((yield from self._fit(origin.rank, lams, fit_point, starts, stage, cost)))
            if self.may_stop and has_turned(walked):
                self._n_planned -= n_after
                break
        return walked

    def _search_again(self, origin: Trial, best: Trial, path: Sequence[Lams]) -> Workflow[Trial]:
        """Search afresh just below the best point, and walk anew if that finds a lower objective.

        A path stays in the basin where it began, though a smaller penalty may open a better one.
        """
        lams = path[min(path.index(best.lams) + 1, len(path) - 1)]
        lams = best.lams if lams == origin.lams else lams
        incumbent = self.trials[best.rank, lams]
        if lams == origin.lams or incumbent.error:
            return best
        self._n_planned += 1
        trial = yield from self._fit(
            best.rank, lams, restart_point, incumbent.points, "check", _COLD_COST
        )
        if trial.row["objective"] >= incumbent.row["objective"]:
            return best
        return (yield from self._walk_both_ways(trial, path, "second path"))

    def _fit(
        self, rank: int, lams: Lams, task: Any, starts: Sequence[Any], stage: str, cost: float
    ) -> Workflow[Trial]:
        """Fit a point to each split, and keep what beats an earlier fit of it."""
        lam, gate_lam = lams
        key = f"rank {rank}, lam {lam:.9g}, gate {gate_lam or 0:.9g}, {stage}, split"
        items: list[WorkItem | Workflow[None]] = []
        for k, (split, start) in enumerate(zip(self.splits, starts, strict=True)):
            problem = split.problem.having(rank=rank, lam=lam, gate_lam=gate_lam)
            items.append(
                WorkItem(f"{key} {k}", task, (problem, split.held_out, start), rank * cost)
            )
        results = yield items
        if earlier := self.trials.get((rank, lams)):
            results = list(map(_better, earlier.task_results, results))
        self.trials[rank, lams] = Trial(rank, lam, gate_lam, self.splits, results)
        self._n_done += 1
        best = min(self.trials.values(), key=lambda trial: trial.score)
        detail = f"best so far {best.score:.4f}, at rank {best.rank} and lam {best.lam:.3g}"
        self.on_progress(Progress("Sweeping", detail, self._n_done, self._n_planned))
        return self.trials[rank, lams]
