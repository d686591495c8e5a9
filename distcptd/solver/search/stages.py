"""The search for the best optimum of one rank, from nothing: fresh starts, then rounds of moves."""

from dataclasses import dataclass

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import agreement, high_rank, rivals, starts
from distcptd.solver.search.arena import LEAST_ROWS, arena_of, sample_size
from distcptd.solver.search.candidates import Effort, rough_fit
from distcptd.solver.search.opening import new_race
from distcptd.solver.search.race import Race

# The rows × parameters of a chain's moves add up to about this.
_WORK_OF_A_CHAIN = 4.5e9
_MOST_ROUNDS, _MOST_ROUNDS_ON_A_SAMPLE, _MOST_ROUNDS_BY_BATCHES = 6, 2, 12
_LEAST_MOVES = 4


@dataclass(frozen=True)
class Start:
    """Where EM begins, and what else the search found.

    Attributes
    ----------
    n_best_starts, objective
        How many fresh starts reached its optimum, and their objective if that is exact.
    contenders, gain
        Other optima that came close, and what the best gained over rank 1.
    """

    params: Params
    n_best_starts: int = 0
    objective: float | None = None
    contenders: tuple[Params, ...] = ()
    gain: float = 0.0

    def n_agreeing_with(self, problem: Problem, result: SolverResult) -> int:
        """Return ``n_best_starts``, or 0 if EM went on to a better ``result`` than theirs."""
        if self.objective is None or result.objective > self.objective - agreement.margin(problem):
            return self.n_best_starts
        return 0


def _start_of_rank_one(problem: Problem) -> Task[Params]:
    """Return the optimum of a sample, which is near the one optimum there is."""
    size = sample_size(problem, 4 * LEAST_ROWS)
    if size is None or not problem.n_columns:
        return starts.null(problem)
    arena = yield from arena_of(problem, size)
    result = yield from arena.one(rough_fit, Effort(StoppingRule(1e-5)), starts.null(problem))
    return problem.taken_from(arena.problem, result.params)


def _improve(race: Race, n_init: int) -> Task[None]:
    """Run rounds of moves until the chains agree, or their work is spent. Cheap moves are many."""
    problem = race.arena.problem
    n_passes = np.mean([len(fit.history) for fit in race.optima])
    size = problem.size_on(len(race.best.params.columns))
    affordable = _WORK_OF_A_CHAIN / ((race.batch_rows + n_passes * problem.n_distinct) * size)
    most = _MOST_ROUNDS if race.is_exact else _MOST_ROUNDS_ON_A_SAMPLE
    most = _MOST_ROUNDS_BY_BATCHES if race.batch_rows else most
    n_left = max(round(n_init * np.clip(affordable, 1 / 2, most)), _LEAST_MOVES)
    while n_left > 0 and not (race.is_settled and (race.n_rounds or not race.is_exact)):
        if problem.is_late:
            break
        detail = f"round {race.n_rounds + 1}, objective {race.best.objective:.4f}"
        yield from ask(Progress("Searching", detail))
        count = min(max(n_init, _LEAST_MOVES), n_left)
        yield from race.improve(count)
        n_left -= count


def _best_of_high_rank(problem: Problem) -> Task[Start]:
    """Return the best of ``n_init`` starts, which never end at the same optimum."""
    one = yield from rough_fit(
        problem.having(rank=1), Effort(StoppingRule(1e-4)), starts.null(problem)
    )
    best = yield from high_rank.fit(problem, one.params)
    for seed in range(1, problem.settings.n_init):
        if problem.is_late:
            break
        other = yield from high_rank.fit(problem, one.params, seed)
        best = min(best, other, key=lambda result: result.objective)
    return Start(best.params, 1)


def find_start(problem: Problem, with_rivals: bool = True) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` fresh starts, and moves, lead to.

    Only ``with_rivals`` does it find out which starts agree, and which other optima come close.
    """
    settings = problem.settings
    if settings.rank == 1:
        return Start((yield from _start_of_rank_one(problem)), settings.n_init)
    if high_rank.needs_no_search(problem):
        return (yield from _best_of_high_rank(problem))
    if settings.n_init == 1 and (settings.solver == "rowwise" or not sample_size(problem)):
        rng = np.random.default_rng(settings.random_state)
        return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    race = yield from new_race(problem)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    fresh = yield from race.enter(race.fresh(settings.n_init))
    if settings.n_init == 1:
        return Start(race.best_for(problem), 1)
    assert race.baseline
    if race.baseline.objective < race.best.objective:  # as a strong penalty can make it
        race.keep([race.baseline] * len(fresh))
    fresh = rivals.within_reach(race, fresh)
    yield from _improve(race, settings.n_init)
    if not with_rivals:
        return Start(race.best_for(problem))
    if race.is_exact:
        yield from agreement.polish(race)
    count = yield from agreement.n_agreeing(race, rivals.within_reach(race, fresh))
    objective = race.best.objective if race.is_exact else None
    contenders = yield from rivals.contenders(race, problem)
    return Start(race.best_for(problem), count, objective, contenders, race.gain)
