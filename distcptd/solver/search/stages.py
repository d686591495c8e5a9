"""The search for the best optimum of one rank, from nothing.

On as small a sample as will do, fresh starts are fitted, and rounds of moves improve them. The best
then race on all rows.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import agreement, candidates, sampling, starts
from distcptd.solver.search.dependence import is_too_wide
from distcptd.solver.search.finals import best_on_all_rows
from distcptd.solver.search.opening import new_race
from distcptd.solver.search.racing import Race

_OPTIMA_POLISHED = 3
_CARE_IN_POLISHING = 25
# A rough fit that is further behind the best than this is at another optimum.
_TIES_WITHIN_REACH = 10


@dataclass(frozen=True)
class Start:
    """Where EM begins, and how many of the search's fresh starts reached its optimum.

    ``objective`` is the one that they agreed on, if that was of all rows.
    """

    params: Params
    n_best_starts: int
    objective: float | None = None

    def n_agreeing_with(self, problem: Problem, result: SolverResult) -> int:
        """Return ``n_best_starts``, or 0 if EM went on to a better ``result`` than theirs."""
        if self.objective is None or result.objective > self.objective - agreement.margin(problem):
            return self.n_best_starts
        return 0


def _start_of_rank_one(problem: Problem) -> Task[Params]:
    """Return the optimum of a sample, which is near the one optimum there is."""
    size = sampling.sample_size(problem, 4 * sampling.LEAST_ROWS)
    if size is None or not problem.n_columns:
        return starts.null(problem)
    arena = yield from sampling.arena_of(problem, size)
    result = yield from arena.one(candidates.rough_fit, StoppingRule(1e-5), starts.null(problem))
    return problem.taken_from(arena.problem, result.params)


def _most_failures(race: Race, starts_are_close: bool) -> int:
    """Return how many rounds of moves in a row may bring nothing. Cheap rounds get more."""
    if is_too_wide(race.arena.problem):
        return 1
    if starts_are_close:
        return int(race.arena.has_all_rows)
    if not race.arena.has_all_rows:
        return 2
    if race.care > 1:
        return 8
    return 4 if sampling.sample_size(race.arena.problem, 0) else 10


def find_start(problem: Problem, counting: bool = True) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` fresh starts, and moves, lead to.

    Without ``counting``, no time is spent on finding out which of the fresh starts agree.
    """
    settings = problem.settings
    if settings.rank == 1:
        return Start((yield from _start_of_rank_one(problem)), settings.n_init)
    if settings.n_init == 1 and (
        settings.solver == "rowwise" or not sampling.sample_size(problem, 0)
    ):
        rng = np.random.default_rng(settings.random_state)
        return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    race = yield from new_race(problem)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    fresh = yield from race.enter(race.fresh(range(settings.n_init)))
    if settings.n_init == 1:
        return Start(race.best_for(problem), 1)
    are_close = len(race.near_best(fresh, n_ties=2)) >= max(3, len(fresh) / 2)
    fresh = race.near_best(fresh, _TIES_WITHIN_REACH) if counting else []
    yield from race.improve(settings.n_init, _most_failures(race, are_close))
    fresh = race.near_best(fresh, _TIES_WITHIN_REACH)
    if race.care > 1:  # rough fits leave close optima in any order
        race.care *= _CARE_IN_POLISHING
        yield from race.fit([result.params for result in race.optima[:_OPTIMA_POLISHED]])
    best, arena = (yield from best_on_all_rows(problem, race)), race.arena
    if not fresh:
        return Start(best, 0)
    if arena.has_all_rows:
        optimum, count = yield from agreement.agreeing(arena, best, fresh)
        return Start(optimum.params, count, optimum.objective)
    _, count = yield from agreement.agreeing(arena, arena.problem.taken_from(problem, best), fresh)
    return Start(best, count)
