"""Starting points that need no pass over the rows."""

import numpy as np

from distcptd.model.levels import centred
from distcptd.model.params import Params
from distcptd.solver.problem import Problem

_MOST_PERTURBED_COLUMNS = 256


def null(problem: Problem) -> Params:
    """Return the best model of one component and no predictors."""
    coef = centred(np.log(problem.frequencies), problem.design.n_levels)
    coef *= problem.has_intercept
    return Params.of(np.arange(0), coef[None, None], np.zeros(1))


def noise(
    problem: Problem, params: Params, count: int, rng: np.random.Generator, in_slopes: bool = False
) -> np.ndarray:
    """Return ``count`` changes to a component that move its logits by about 1.

    ``in_slopes`` leaves the intercepts alone, if there are slopes. Where components differ mostly
    in those, noise in the intercepts would pair the responses' halves at random, and for good.
    """
    n_terms, _, n_levels = params.coef.shape
    changes = rng.standard_normal((n_terms, count, n_levels))
    design = problem.design
    free = (problem.scale > 0) & ~(design.gate_only | design.shared)[design.predictor_of_column]
    changes[1:] *= free[params.columns, None, None] / np.sqrt(n_terms)
    if problem.has_intercept:
        changes[1:] *= params.coef[1:].any(axis=(1, 2), keepdims=True) / 2
    else:
        changes[0] = 0
    if in_slopes and changes[1:].any():
        changes[0] = 0
        changes *= 2
    if problem.n_people and not problem.settings.time:
        # A person's rows add up. With more noise, whichever component is least off would take all.
        changes *= np.sqrt(problem.n_people / problem.n_rows)
    return centred(changes, problem.design.n_levels)


def with_some_columns(problem: Problem, params: Params) -> Params:
    """Add columns if there are none and no intercepts either, so that components can differ."""
    if problem.has_intercept or len(params.columns):
        return params
    predictor = problem.design.predictor_of_column
    return params.on(
        np.flatnonzero(predictor <= predictor[:_MOST_PERTURBED_COLUMNS].max(initial=0))
    )


def scattered(
    problem: Problem, base: Params, rng: np.random.Generator, in_slopes: bool = False
) -> Params:
    """Return equal components, scattered around the one of ``base`` by :func:`noise`."""
    base = with_some_columns(problem, base)
    rank = problem.settings.rank
    changes = noise(problem, base, rank, rng, in_slopes)
    return Params.of(base.columns, base.coef + changes, np.zeros(rank))
