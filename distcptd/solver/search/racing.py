"""The race among candidates: the optima found so far, and rounds of moves that try to beat them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import candidates, starts
from distcptd.solver.search.dependence import is_too_wide
from distcptd.solver.search.sampling import Arena, Call

# A smaller gain over rank 1 is treated as this, lest a search chase noise.
LEAST_GAIN = 0.02
# So many optima are kept, or the fewer where that would take more numbers than this.
_MOST_OPTIMA, _FEWER_OPTIMA, _MOST_NUMBERS = 8, 3, 2**22
_MOST_ROUNDS = 12
# That a round of fewer candidates brings nothing says too little.
_LEAST_ROUND = 4
# Optima tie within this share of the gain, or within this many of √(gain / rows) in a sample.
_TIE = 2e-3
_NOISE = 0.3
# A candidate stops once a few iterations gain less than this share of a tie.
_LEAST_PROGRESS = 0.35
# The chance that a move starts from the best optimum, and else from the next one, and so on.
_CHANCE_OF_THE_BEST = 0.6


@dataclass
class Race:
    """The distinct ``optima`` that candidates have reached in one ``arena``, best first.

    Attributes
    ----------
    baseline
        The optimum of rank 1, or None in a race that has no fresh starts.
    gain
        The yardstick of all tolerances: what the best has gained over ``baseline``, or a guess.
    care
        Tolerances are divided by this.
    """

    arena: Arena
    baseline: SolverResult | None
    gain: float
    rng: np.random.Generator
    care: float = 1.0
    optima: list[SolverResult] = field(default_factory=list)

    @property
    def best(self) -> SolverResult:
        return self.optima[0]

    def best_for(self, problem: Problem) -> Params:
        """Return the best optimum on the scale of ``problem``."""
        return problem.taken_from(self.arena.problem, self.best.params)

    @property
    def tie(self) -> float:
        """Two rough objectives this close count as one optimum."""
        return max(_TIE * self.gain / self.care, self.noise)

    @property
    def noise(self) -> float:
        """By about this much, a sample errs in the difference of two optima."""
        if self.arena.has_all_rows:
            return 0.0
        return float(_NOISE * np.sqrt(self.gain / self.arena.problem.effective_rows))

    def near_best(self, results: Iterable[SolverResult], n_ties: float) -> list[SolverResult]:
        return [
            each for each in results if each.objective <= self.best.objective + n_ties * self.tie
        ]

    def stopping(self) -> StoppingRule:
        rival = self.best.objective if self.optima else np.inf
        return StoppingRule(_LEAST_PROGRESS * self.tie, rival)

    def enter(self, calls: Sequence[Call]) -> Task[list[SolverResult]]:
        """Run candidates, each a function of ``candidates.py`` and its last arguments."""
        stopping = self.stopping()
        results = yield from self.arena.run([(task, stopping, *rest) for task, *rest in calls])
        self.admit(results)
        return results

    def admit(self, results: Iterable[SolverResult]) -> None:
        """Rank ``results`` among the optima, and keep those that are distinct."""
        ranked = sorted([*self.optima, *results], key=lambda result: result.objective)
        if self.baseline:
            self.gain = max(self.baseline.objective - ranked[0].objective, LEAST_GAIN)
        self.optima = ranked[:1]
        for result in ranked:
            if result.objective > self.optima[-1].objective + self.tie / 4:
                self.optima.append(result)
        are_large = _MOST_OPTIMA * self.best.params.theta.size > _MOST_NUMBERS
        del self.optima[_FEWER_OPTIMA if are_large else _MOST_OPTIMA :]

    def fit(self, points: Iterable[Params]) -> Task[list[SolverResult]]:
        return self.enter([(candidates.rough_fit, params) for params in points])

    def heats(self, points: Sequence[Params], iterations: int) -> Task[None]:
        """Drop the worse half of ``points`` after each few ``iterations``, and fit the last."""
        while len(points) > 1:
            calls = [(candidates.rough_fit, self.stopping(), p, iterations) for p in points]
            heat = sorted((yield from self.arena.run(calls)), key=lambda result: result.objective)
            points = [result.params for result in heat[: len(heat) // 2]]
        yield from self.fit(points)

    def fresh(self, kinds: Iterable[int]) -> list[Call]:
        """Return candidates that owe nothing to the optima so far. The kinds repeat after a few."""
        assert self.baseline
        one = self.baseline.params
        cycle = [
            (candidates.from_scatter, one),
            (candidates.from_slopes, one),
            (candidates.from_anchors, one),
            (candidates.from_scatter, starts.null(self.arena.problem)),
        ]
        ways = [cycle[k % len(cycle)] if k else (candidates.from_growth, one) for k in kinds]
        return [(*way, *self.rng.spawn(1)) for way in ways]

    def moves(self, count: int) -> list[Call]:
        """Return candidates that start near the optima so far, most of them near the best."""
        places = self.rng.geometric(_CHANCE_OF_THE_BEST, count) - 1
        return [
            (candidates.from_move, self.optima[place % len(self.optima)].params, rng)
            for place, rng in zip(places, self.rng.spawn(count), strict=True)
        ]

    def improve(self, count: int, most_failures: int) -> Task[None]:
        """Run rounds of ``count`` candidates, until ``most_failures`` in a row bring nothing.

        Some are fresh starts, which cost more than moves but reach other families of optima.
        """
        if count > 1:  # a move with a surplus does as much as several others
            count = max(count // (1 + is_too_wide(self.arena.problem)), _LEAST_ROUND)
        failures = 0
        for round_ in range(1, _MOST_ROUNDS + 1):
            if failures >= most_failures:
                break
            before = self.best.objective
            yield from ask(Progress("Searching", f"round {round_}, objective {before:.4f}"))
            n_fresh = count // (2 if self.arena.has_all_rows else 8)
            kinds = range(round_ * n_fresh, (round_ + 1) * n_fresh)
            yield from self.enter([*self.fresh(kinds), *self.moves(count - n_fresh)])
            failures = 0 if self.best.objective < before - self.tie else failures + 1
