"""The candidates of a search. Each makes a start in its own way, and fits it roughly."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver import em, mini_batches
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import moves

# The iterations of a brief fit.
BRIEF = 10
_MOST_ITERATIONS = 200
_MOST_SURPLUS = 32


@dataclass(frozen=True)
class Effort:
    """What a rough fit gets: mini-batches of ``batch_rows`` in all, if any, and then EM."""

    stopping: StoppingRule
    batch_rows: int = 0
    iterations: int = _MOST_ITERATIONS


def rough_fit(
    problem: Problem, effort: Effort, start: Params, screened: bool = False
) -> Task[SolverResult]:
    """Fit just far enough to compare ``start`` with others."""
    if effort.batch_rows:
        start = yield from mini_batches.descend(problem, start, effort.batch_rows)
    rough = problem.having(max_iter=min(problem.settings.max_iter, effort.iterations))
    return (yield from em.minimize(rough, start, screened, stopping=effort.stopping))


def _from_noise(
    problem: Problem, effort: Effort, start: Params, screened: bool = False
) -> Task[SolverResult]:
    """Let the components part without any nuclear norm, which could pull them together for good."""
    if problem.settings.profile_lam and not effort.batch_rows:
        brief = Effort(StoppingRule(0), iterations=BRIEF // 2)
        start = (yield from rough_fit(problem.having(profile_lam=0.0), brief, start)).params
    return (yield from rough_fit(problem, effort, start, screened))


def from_split(
    problem: Problem, effort: Effort, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params``, with its components split up to the full rank.

    If that has no slopes and outcomes are rare, the components settle before any predictor enters.
    Or else steep slopes would explain a class such as newborns before a component had formed.
    """
    start = moves.split(problem, params, problem.settings.rank, rng)
    classes_first = problem.has_rare_outcomes and not len(start.columns) and problem.n_columns > 0
    return _from_noise(problem, effort, start, screened=classes_first)


def from_slopes(
    problem: Problem, effort: Effort, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params``, split into components that differ only in their slopes."""
    start = moves.split(problem, params, problem.settings.rank, rng, in_slopes=True)
    return _from_noise(problem, effort, start)


def from_surplus(
    problem: Problem, effort: Effort, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params`` with twice the components, which are merged after a brief fit.

    A good optimum and a poor one mostly differ in which classes share a component. With a surplus,
    EM finds where many could divide at once.
    """
    rank = problem.settings.rank
    start = moves.split(problem, params, rank + min(rank, _MOST_SURPLUS), rng)
    brief = Effort(replace(effort.stopping, rival=np.inf), iterations=BRIEF)
    found = yield from rough_fit(problem.having(profile_lam=0.0), brief, start)
    start = moves.merged(problem, found.params, rank, found.delta)
    return (yield from rough_fit(problem, effort, start))


def from_loosening(
    problem: Problem, effort: Effort, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params`` with little but their slopes, which then sort the responses anew."""
    full = moves.grown(problem, params, problem.settings.rank, rng)
    return rough_fit(problem, effort, moves.loosened(problem, full, rng))


def from_swap(
    problem: Problem,
    effort: Effort,
    params: Params,
    rng: np.random.Generator,
    donor: Params | None = None,
) -> Task[SolverResult]:
    """Start from ``params`` with two components merged and one added, or with all that it lacks.

    The first that is added comes from the ``donor``, if there is one.
    """
    rank = problem.settings.rank
    if params.rank == rank:
        params = moves.shrunk(problem, params, rng)
    if donor is not None:
        params = moves.grafted(problem, params, donor, rng)
    return rough_fit(problem, effort, moves.grown(problem, params, rank, rng))
