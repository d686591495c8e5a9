"""The candidates of a search. Each makes a start in its own way, and fits it roughly."""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver import em
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search import moves, starts, surplus
from distcptd.solver.search.dependence import dependence, is_too_wide

_MOST_ITERATIONS = 200
_ITERATIONS_BETWEEN_SPLITS = 8
_ITERATIONS_WITH_A_SURPLUS = 10
_MOST_STAGES_OF_GROWTH = 8
_CHANCE_OF_SOFTENING = 0.15


def rough_fit(
    problem: Problem,
    stopping: StoppingRule,
    start: Params,
    iterations: int = _MOST_ITERATIONS,
    screened: bool = False,
) -> Task[SolverResult]:
    """Run EM just far enough to compare ``start`` with others."""
    rough = problem.having(max_iter=min(problem.settings.max_iter, iterations))
    return em.minimize(rough, start, screened, stopping=stopping)


def from_scatter(
    problem: Problem, stopping: StoppingRule, base: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from random components around the one of ``base``.

    If that has no slopes and outcomes are rare, the components settle before any predictor enters.
    Or else steep slopes would explain a class such as newborns before a component had formed.
    """
    start = starts.scattered(problem, base, rng)
    classes_first = problem.has_rare_outcomes and not len(start.columns) and problem.n_columns > 0
    return rough_fit(problem, stopping, start, screened=classes_first)


def from_slopes(
    problem: Problem, stopping: StoppingRule, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params``, with new components that differ from the old only in their slopes."""
    if params.rank == 1:
        params = starts.scattered(problem, params, rng, in_slopes=True)
    while params.rank < problem.settings.rank:
        params = moves.split_at_random(problem, params, rng, in_slopes=True)
    return rough_fit(problem, stopping, params)


def from_surplus(
    problem: Problem, stopping: StoppingRule, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from ``params`` with too many components, which are merged after a few iterations.

    It takes the place of the ways below where the responses' dependence cannot guide those.
    """
    alone = replace(stopping, rival=np.inf)
    split = yield from rough_fit(
        problem, alone, surplus.with_surplus(problem, params, rng), _ITERATIONS_WITH_A_SURPLUS
    )
    start = surplus.merged_down(problem, split.params, split.delta)
    return (yield from rough_fit(problem, stopping, start))


def from_anchors(
    problem: Problem, stopping: StoppingRule, base: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start from a few random components, and anchor each of the others at one level."""
    if is_too_wide(problem):
        return (yield from from_surplus(problem, stopping, base, rng))
    rank = problem.settings.rank
    n_levels = problem.design.n_levels
    left = yield from dependence(problem, base)
    if left is None:
        return (yield from from_scatter(problem, stopping, base, rng))
    scores = left.of_levels[0] * (problem.frequencies <= 0.5) + 1e-300
    n_anchors = min(rank - int(rng.integers(1, rank // 2 + 1)), len(n_levels))
    params = starts.scattered(problem.having(rank=rank - n_anchors), base, rng)
    for level in rng.choice(len(scores), n_anchors, replace=False, p=scores / scores.sum()):
        params = moves.anchored(problem, params, level, np.ones(params.rank, bool))
    return (yield from rough_fit(problem, stopping, params))


def from_growth(
    problem: Problem,
    stopping: StoppingRule,
    params: Params,
    rng: np.random.Generator,
    place: int = 0,
) -> Task[SolverResult]:
    """Split the most promising component of ``params``, again and again, up to the full rank.

    The first split takes the component in this ``place`` instead.
    """
    if is_too_wide(problem):
        return (yield from from_surplus(problem, stopping, params, rng))
    rank = problem.settings.rank
    n_at_once = -(-(rank - params.rank) // _MOST_STAGES_OF_GROWTH)
    for n_splits in range(1, rank - params.rank + 1):
        if left := (yield from dependence(problem, params)):
            params = moves.best_split(problem, params, left, place * (n_splits == 1))
        else:
            params = moves.split_at_random(problem, params, rng)
        if params.rank < rank and n_splits % n_at_once == 0:
            alone = replace(stopping, rival=np.inf)
            params = (
                yield from rough_fit(problem, alone, params, _ITERATIONS_BETWEEN_SPLITS)
            ).params
    return (yield from rough_fit(problem, stopping, params))


def from_move(
    problem: Problem, stopping: StoppingRule, params: Params, rng: np.random.Generator
) -> Task[SolverResult]:
    """Start near the optimum ``params``: with one component replaced, or with all loosened."""
    if is_too_wide(problem):
        return (yield from from_surplus(problem, stopping, params, rng))
    rank = problem.settings.rank
    if params.rank == rank:
        if rng.random() < _CHANCE_OF_SOFTENING:
            return (yield from rough_fit(problem, stopping, starts.softened(problem, params, rng)))
        params = moves.shrunk(problem, params, rng)
    for n_added in range(rank - params.rank):
        if n_added < _MOST_STAGES_OF_GROWTH:
            params = yield from moves.grown(problem, params, rng)
        else:
            params = moves.split_at_random(problem, params, rng)
    return (yield from rough_fit(problem, stopping, params))
