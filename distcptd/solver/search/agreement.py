"""How many fresh starts agree: reach, by EM alone, the log-likelihood of the best optimum."""

from collections.abc import Sequence
from dataclasses import replace

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver import em
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search.sampling import Arena

# Two log-likelihoods are the same if they are this close, or as close as tol can bring them.
_SAME = 0.05
_SAME_IN_TOLS = 3
# EM has arrived once a few iterations gain less than this share of that margin.
_LEAST_PROGRESS = 0.03


def margin(problem: Problem) -> float:
    """Return the difference of two objectives that counts as none."""
    return max(_SAME / problem.n_rows, _SAME_IN_TOLS * problem.settings.tol)


def _onward(problem: Problem, start: Params, stopping: StoppingRule) -> Task[SolverResult]:
    return em.minimize(problem, start, stopping=stopping)


def agreeing(
    arena: Arena, best: Params, fresh: Sequence[SolverResult]
) -> Task[tuple[SolverResult, int]]:
    """Take ``best`` to its optimum, and return that with the number of ``fresh`` fits that follow.

    Those are rough fits. Each goes on until it is there, or until its pace is too slow for that.
    """
    width = margin(arena.problem)
    stopping = StoppingRule(_LEAST_PROGRESS * width)
    optimum: SolverResult = yield from arena.one(_onward, best, stopping)
    goal = optimum.objective + width
    stopping = replace(stopping, rival=goal, goal=goal)
    unsettled = [fit for fit in fresh if not stopping.is_met(fit.history["objective"])]
    ended = yield from arena.run([(_onward, fit.params, stopping) for fit in unsettled])
    return optimum, sum(fit.objective <= goal for fit in (*fresh, *ended))
