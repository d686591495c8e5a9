"""The race among chains of optima. Each begins with a fresh start, and goes on by moves that gain.

Some optima are too deep for any one move to leave, so chains lend components but never merge.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, islice

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import starts
from distcptd.solver.search.arena import Arena, Call
from distcptd.solver.search.candidates import (
    Effort,
    from_loosening,
    from_slopes,
    from_split,
    from_surplus,
    from_swap,
    rough_fit,
)

# A smaller gain over rank 1 is treated as this, lest a search chase noise.
LEAST_GAIN = 0.02
# Beyond so many, chains are given up where they would hold more numbers than this.
_LEAST_CHAINS, _MOST_NUMBERS = 3, 2**22
# Optima tie within this share of the gain, or within this many of √(gain / rows) in a sample.
_TIE, _NOISE = 2e-3, 0.3
# Where rows × parameters are this few, a tie is so many times narrower.
_CHEAP_PASS, _CARE_WHERE_CHEAP = 500_000, 5
# A candidate stops once a few iterations gain less than this share of a tie.
_LEAST_PROGRESS = 0.35
# After its mini-batches, a candidate's EM takes this share of their rows.
_SHARE_OF_EM = 0.2
_CHANCE_OF_A_DONOR = 2 / 3


@dataclass
class Race:
    """The ``optima`` at the ends of the chains, best first, in one ``arena``.

    Attributes
    ----------
    baseline
        The optimum of rank 1, or None in a race that has no fresh starts.
    gain
        The yardstick of all tolerances: what the best has gained over ``baseline``, or a guess.
    batch_rows
        The rows in all of a candidate's mini-batches, or 0 if candidates are fitted by EM alone.
    """

    arena: Arena
    rng: np.random.Generator
    baseline: SolverResult | None = None
    gain: float = LEAST_GAIN
    batch_rows: int = 0
    optima: list[SolverResult] = field(default_factory=list)
    n_rounds: int = 0

    @property
    def best(self) -> SolverResult:
        return self.optima[0]

    def best_for(self, problem: Problem) -> Params:
        """Return the best optimum on the scale of ``problem``."""
        return problem.taken_from(self.arena.problem, self.best.params)

    @property
    def is_exact(self) -> bool:
        """Whether candidates run EM on all rows, and so head for the problem's own optima."""
        return self.arena.has_all_rows and not self.batch_rows

    @property
    def tie(self) -> float:
        """Two rough objectives this close count as one optimum."""
        problem = self.arena.problem
        if self.is_exact:
            is_cheap = problem.n_distinct * problem.size_on(problem.n_columns) <= _CHEAP_PASS
            return _TIE * self.gain / (_CARE_WHERE_CHEAP if is_cheap else 1)
        noise = _NOISE * np.sqrt(self.gain / problem.effective_rows) * (not self.arena.has_all_rows)
        return max(_TIE * self.gain, float(noise))

    def near_best(self, results: Iterable[SolverResult], margin: float) -> list[SolverResult]:
        return [each for each in results if each.objective <= self.best.objective + margin]

    @property
    def effort(self) -> Effort:
        rival = self.best.objective if self.optima else np.inf
        stopping = StoppingRule(_LEAST_PROGRESS * self.tie, rival)
        if not self.batch_rows:
            return Effort(stopping)
        passes = self.batch_rows / self.arena.problem.n_distinct
        return Effort(stopping, self.batch_rows, 1 + int(_SHARE_OF_EM * passes))

    def run(self, calls: Sequence[Call], effort: Effort | None = None) -> Task[list[SolverResult]]:
        """Run candidates, each a function of ``candidates.py`` and its last arguments."""
        effort = effort or self.effort
        return self.arena.run([(task, effort, *rest) for task, *rest in calls])

    def enter(
        self, calls: Sequence[Call], effort: Effort | None = None
    ) -> Task[list[SolverResult]]:
        """Run candidates, and begin a chain with each."""
        results = yield from self.run(calls, effort)
        self.keep([*self.optima, *results])
        return results

    def keep(self, optima: Iterable[SolverResult]) -> None:
        """Make these the ends of the chains."""
        self.optima = sorted(optima, key=lambda result: result.objective)
        if self.baseline:
            self.gain = max(self.baseline.objective - self.best.objective, LEAST_GAIN)
        del self.optima[max(_LEAST_CHAINS, _MOST_NUMBERS // self.best.params.theta.size) :]

    def fit(self, points: Iterable[Params]) -> Task[list[SolverResult]]:
        return self.enter([(rough_fit, params) for params in points])

    def calls(self, ways: Iterable[tuple[Callable[..., object], Params]], count: int) -> list[Call]:
        return [(*way, *self.rng.spawn(1)) for way in islice(cycle(ways), count)]

    @property
    def kinds_of_move(self) -> list[Callable[..., Task[SolverResult]]]:
        if self.batch_rows:
            return [from_swap]
        if self.arena.problem.has_too_many_pairs:  # one component more or less changes too little
            return [from_surplus]
        return [from_surplus, from_swap, from_loosening]

    def fresh(self, count: int) -> list[Call]:
        """Return candidates that owe nothing to the optima so far. Each kind wins on some data."""
        assert self.baseline
        one, null = self.baseline.params, starts.null(self.arena.problem)
        if self.batch_rows:
            return self.calls([(from_split, one), (from_slopes, one), (from_surplus, one)], count)
        ways = [(from_surplus, one), (from_slopes, one), (from_split, null)]
        return self.calls([*ways, *((way, one) for way in self.kinds_of_move[:2][::-1])], count)

    def moves(self, origins: Sequence[Params]) -> list[Call]:
        """Return a candidate that starts near each of the ``origins``. The kinds take turns."""
        in_turn = islice(cycle(self.kinds_of_move), self.n_rounds, None)
        calls = self.calls(zip(in_turn, origins, strict=False), len(origins))
        return [(*call, self._donor(call[1])) if call[0] is from_swap else call for call in calls]

    def _donor(self, origin: Params) -> Params | None:
        """Mostly, return the end of another chain. Each has found some of the classes."""
        others = [end.params for end in self.optima if end.params is not origin]
        if others and self.rng.random() < _CHANCE_OF_A_DONOR:
            return others[self.rng.integers(len(others))]
        return None

    @property
    def is_settled(self) -> bool:
        """Whether enough chains have ended at the best optimum, each by its own way."""
        close = self.near_best(self.optima, self.tie * (1 if self.arena.has_all_rows else 2))
        return len(close) >= max(_LEAST_CHAINS, len(self.optima) / 2)

    def improve(self, count: int) -> Task[None]:
        """Try ``count`` moves, on one chain after another. One that gains extends its chain."""
        ends = list(self.optima)
        places = np.arange(count) % len(ends)
        stopping = replace(self.effort.stopping, rival=ends[places.max()].objective)
        effort = replace(self.effort, stopping=stopping)
        results = yield from self.run(self.moves([ends[k].params for k in places]), effort)
        for k, result in zip(places, results, strict=True):
            ends[k] = min(ends[k], result, key=lambda result: result.objective)
        self.keep(ends)
        self.n_rounds += 1
