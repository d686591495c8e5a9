"""Making sure of the best optimum, and counting the fresh starts that agree with it."""

from collections.abc import Sequence

from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search.candidates import Effort, rough_fit
from distcptd.solver.search.race import Race
from distcptd.solver.search.rivals import MOST_RUNNERS_UP, distinct, have_other_classes

# Two log-likelihoods are the same if they are this close, or as close as tol can bring them.
_SAME, _SAME_IN_TOLS = 0.05, 3
# EM has arrived once a few iterations gain less than this share of that margin.
_LEAST_PROGRESS = 0.03


def margin(problem: Problem) -> float:
    """Return the difference of two objectives that counts as none."""
    return max(_SAME / problem.n_rows, _SAME_IN_TOLS * problem.settings.tol)


def polish(race: Race) -> Task[None]:
    """Take the best few of an exact race to their optima, which rough fits leave in any order."""
    stopping = StoppingRule(_LEAST_PROGRESS * margin(race.arena.problem))
    leaders = race.near_best(distinct(race)[: 1 + MOST_RUNNERS_UP], race.tie * 2)
    polished = yield from race.run([(rough_fit, one.params) for one in leaders], Effort(stopping))
    race.keep(polished + distinct(race)[len(leaders) :])


def n_agreeing(race: Race, fresh: Sequence[SolverResult]) -> Task[int]:
    """Count the ``fresh`` fits that are at the best optimum.

    In an exact race, each goes on until it has that objective or its pace is too slow. In any
    other, objectives are rough, so it must tie with the best and have the same classes.
    """
    if not race.is_exact:
        return (yield from have_other_classes(race, race.near_best(fresh, race.tie))).count(False)
    width = margin(race.arena.problem)
    goal = race.best.objective + width
    stopping = StoppingRule(_LEAST_PROGRESS * width, rival=goal, goal=goal)
    unsettled = [fit for fit in fresh if not stopping.is_met(fit.history["objective"])]
    ended = yield from race.arena.run([(rough_fit, Effort(stopping), f.params) for f in unsettled])
    return sum(fit.objective <= goal for fit in (*fresh, *ended))
