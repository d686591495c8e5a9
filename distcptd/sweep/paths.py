"""The plan of a sweep: for each rank, start in the middle of the grid and walk both ways.

A path from the largest penalty down would lose components at once and for good.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distcptd.engine.plans import Job, Plan
from distcptd.engine.rounds import Outcome, Watcher
from distcptd.solver.fit import noise_level
from distcptd.solver.path import challenge, fit_point
from distcptd.solver.protocol import Progress
from distcptd.solver.search import SAME
from distcptd.solver.warm import Warm, warm_start
from distcptd.sweep.results import Split, Trial

Penalties = tuple[float, float | None]  # lam and gate_lam

# A search from cold costs about as much as this many warm fits.
_COLD_COST = 8


def has_turned(walked: Sequence[Trial]) -> bool:
    """Whether the score has risen twice in a row by a margin, or four times by any."""
    rises = np.diff([min(trial.score, 1e300) for trial in walked]) > 0
    best = min(walked, key=lambda trial: trial.score)
    margin = best.standard_error / 4 if best.standard_error else np.inf
    clearly = len(rises) >= 2 and rises[-2:].all() and walked[-1].score > best.score + margin
    return bool(clearly or (len(rises) >= 4 and rises[-4:].all()))


def _warm_start(walked: Sequence[Trial], at: Penalties, split: int) -> Warm | None:
    if not walked:
        return None
    lams = [lam + (gate or 0) for lam, gate in (*(trial.at for trial in walked), at)]
    optima = [trial.points[split].descent for trial in walked]
    return warm_start(walked[0].splits[split].problem, optima, lams)


def _better(earlier: Outcome, later: Outcome) -> Outcome:
    """Return the outcome of the lower objective, with the cost of both."""
    first, second = (np.inf if o.error else o.value.descent.objective for o in (earlier, later))
    kept = later if second < first - SAME else earlier
    return replace(
        kept, passes=earlier.passes + later.passes, seconds=earlier.seconds + later.seconds
    )


@dataclass
class Paths:
    """``trials`` fills as the plan is carried out.

    Attributes
    ----------
    gate_lams
        The values given for the gate. If None while there is a gate, it first takes ``lam``,
        and then is searched over the same values.
    may_stop
        Whether a walk ends once its score has turned.
    """

    splits: Sequence[Split]
    lams: Sequence[float]
    gate_lams: Sequence[float] | None
    may_stop: bool
    watch: Watcher
    trials: dict[tuple[int, Penalties], Trial] = field(default_factory=dict)
    _done: int = 0
    _total: int = 0

    def plan(self, ranks: Sequence[int]) -> Plan[None]:
        gate_lams: Sequence[float | None] = [None] if self.gate_lams is None else self.gate_lams
        self._total = len(ranks) * len(self.lams) * len(gate_lams)
        self.watch(Progress("Sweeping", "", 0, self._total))
        yield [self._rank(rank, gate_lam) for rank in ranks for gate_lam in gate_lams]

    def _jobs(
        self, rank: int, at: Penalties, task: Any, starts: Sequence[Any], stage: str, cost: float
    ) -> Plan[Trial]:
        """Fit a point to each split, and keep what beats an earlier fit of it."""
        name = f"rank {rank}, lam {at[0]:.9g}, gate {at[1] or 0:.9g}, {stage}, split"
        jobs: list[Job | Plan[None]] = []
        for k, (split, start) in enumerate(zip(self.splits, starts, strict=True)):
            problem = split.problem.having(rank=rank, lam=at[0], gate_lam=at[1])
            jobs.append(Job(f"{name} {k}", task, (problem, split.held_out, start), rank * cost))
        outcomes = yield jobs
        if earlier := self.trials.get((rank, at)):
            outcomes = list(map(_better, earlier.outcomes, outcomes))
        self.trials[rank, at] = Trial(rank, *at, self.splits, outcomes)
        self._done += 1
        best = min(self.trials.values(), key=lambda trial: trial.score)
        detail = f"best so far {best.score:.4f}, at rank {best.rank} and lam {best.lam:.3g}"
        self.watch(Progress("Sweeping", detail, self._done, self._total))
        return self.trials[rank, at]

    def _walk(self, origin: Trial, steps: Sequence[Penalties], stage: str) -> Plan[list[Trial]]:
        walked = [origin]
        for k, at in enumerate(steps):
            sound, n_after = [trial for trial in walked if not trial.error], len(steps) - k - 1
            starts = [_warm_start(sound[-3:], at, split) for split in range(len(self.splits))]
            cost = n_after + (1 if sound else _COLD_COST)
            walked.append((yield from self._jobs(origin.rank, at, fit_point, starts, stage, cost)))
            if self.may_stop and has_turned(walked):
                self._total -= n_after
                break
        return walked

    def _both_ways(self, origin: Trial, line: Sequence[Penalties], stage: str) -> Plan[Trial]:
        """Walk away from ``origin``, which is on ``line``, and return the best trial met."""
        k = line.index(origin.at)
        self._total += (len(line) - 1) * (stage != "path")
        up, down = yield [
            self._walk(origin, steps, stage) for steps in (line[:k][::-1], line[k + 1 :])
        ]
        best: Trial = min([*up, *down], key=lambda trial: trial.score)
        return best

    def _second_opinion(self, origin: Trial, best: Trial, line: Sequence[Penalties]) -> Plan[Trial]:
        """A path stays in the basin where it began, though a smaller penalty may open a better one.

        So search again just below the best point, and walk anew if that finds a lower objective.
        """
        at = line[min(line.index(best.at) + 1, len(line) - 1)]
        at = best.at if at == origin.at else at
        holder = self.trials[best.rank, at]
        if at == origin.at or holder.error:
            return best
        self._total += 1
        trial = yield from self._jobs(best.rank, at, challenge, holder.points, "check", _COLD_COST)
        if trial.row["objective"] >= holder.row["objective"]:
            return best
        return (yield from self._both_ways(trial, line, "second path"))

    def _rank(self, rank: int, gate_lam: float | None) -> Plan[None]:
        problem = self.splits[0].problem.having(rank=rank)
        tied = problem.settings.gating and gate_lam is None
        line = [(lam, lam if tied else gate_lam) for lam in self.lams]
        aim = max(noise_level(problem), 1e-300)
        middle = min(line, key=lambda at: abs(np.log(max(at[0], 1e-300) / aim)))
        if rank == 1 and not self.may_stop:  # the top is cheapest, and has no component to lose
            middle = line[0]
        cold, cost = [None] * len(self.splits), _COLD_COST + len(line) // 2
        origin = yield from self._jobs(rank, middle, fit_point, cold, "path", cost)
        best = yield from self._both_ways(origin, line, "path")
        if rank > 1:
            best = yield from self._second_opinion(origin, best, line)
        if tied and rank > 1:
            best = yield from self._both_ways(best, [(best.lam, g) for g in self.lams], "gate")
            yield from self._both_ways(
                best, [(lam, best.gate_lam) for lam in self.lams], "responses"
            )
