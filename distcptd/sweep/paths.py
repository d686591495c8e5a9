"""The plan of a sweep: for each rank, start in the middle of the grid and walk both ways.

A path from the largest penalty down would lose components at once and for good.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from distcptd.engine.plans import Job, Plan
from distcptd.engine.rounds import Watcher
from distcptd.solver.fit import noise_level
from distcptd.solver.params import Params
from distcptd.solver.path import fit_point
from distcptd.solver.protocol import Progress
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


def _warm_start(walked: Sequence[Trial], at: Penalties, split: int) -> Params | None:
    """Return the last optimum, moved on along the path if the steps so far show where it leads."""
    optima = [trial.points[split].descent.params for trial in walked[-2:]]
    if len(optima) < 2:
        return optima[0] if optima else None
    earlier, last, new = (lam + (gate or 0) for lam, gate in (*(t.at for t in walked[-2:]), at))
    return optima[1].continued(optima[0], min((new - last) / (last - earlier), 1.3))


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

    def _trial(
        self, rank: int, at: Penalties, walked: Sequence[Trial], n_after: int
    ) -> Plan[Trial]:
        if (rank, at) not in self.trials:
            jobs: list[Job | Plan[None]] = []
            for k, split in enumerate(self.splits):
                problem = split.problem.having(rank=rank, lam=at[0], gate_lam=at[1])
                warm = _warm_start([trial for trial in walked if not trial.error], at, k)
                arguments = (problem, split.held_out, warm)
                cost = rank * (n_after + (1 if warm else _COLD_COST))
                key = f"rank {rank}, lam {at[0]:.9g}, gate {at[1] or 0:.9g}, split {k}"
                jobs.append(Job(key, fit_point, arguments, cost))
            outcomes = yield jobs
            self.trials[rank, at] = Trial(rank, *at, self.splits, outcomes)
        self._done += 1
        best = min(self.trials.values(), key=lambda trial: trial.score)
        detail = f"best so far {best.score:.4f}, at rank {best.rank} and lam {best.lam:.3g}"
        self.watch(Progress("Sweeping", detail, self._done, self._total))
        return self.trials[rank, at]

    def _walk(self, origin: Trial, steps: Sequence[Penalties]) -> Plan[list[Trial]]:
        walked = [origin]
        for k, at in enumerate(steps):
            walked.append((yield from self._trial(origin.rank, at, walked, len(steps) - k - 1)))
            if self.may_stop and has_turned(walked):
                self._total -= len(steps) - k - 1
                break
        return walked

    def _both_ways(self, origin: Trial, line: Sequence[Penalties]) -> Plan[Trial]:
        """Walk away from ``origin``, which is on ``line``, and return the best trial met."""
        k = line.index(origin.at)
        up, down = yield [self._walk(origin, line[:k][::-1]), self._walk(origin, line[k + 1 :])]
        best: Trial = min([*up, *down], key=lambda trial: trial.score)
        return best

    def _rank(self, rank: int, gate_lam: float | None) -> Plan[None]:
        problem = self.splits[0].problem.having(rank=rank)
        tied = problem.settings.gating and gate_lam is None
        line = [(lam, lam if tied else gate_lam) for lam in self.lams]
        aim = max(noise_level(problem), 1e-300)
        middle = min(line, key=lambda at: abs(np.log(max(at[0], 1e-300) / aim)))
        origin = yield from self._trial(rank, middle, [], len(line) // 2)
        best = yield from self._both_ways(origin, line)
        if tied and rank > 1:
            self._total += 2 * (len(line) - 1)
            best = yield from self._both_ways(best, [(best.lam, value) for value in self.lams])
            yield from self._both_ways(best, [(value, best.gate_lam) for value in self.lams])
