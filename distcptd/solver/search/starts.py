"""Starting points, and the moves that lead out of a local optimum."""

import numpy as np

from distcptd.model.levels import centred
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem

_MOST_PERTURBED_COLUMNS = 256


def null(problem: Problem) -> Params:
    """Return the best model of one component and no predictors."""
    coef = centred(np.log(problem.frequencies), problem.design.n_levels)
    coef *= problem.settings.fit_intercept
    return Params.of(np.arange(0), coef[None, None], np.zeros(1))


def _noise(problem: Problem, params: Params, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` changes to a component that move its logits by about 1."""
    n_terms, _, n_levels = params.coef.shape
    noise = rng.standard_normal((n_terms, count, n_levels))
    free = (problem.scale > 0) & ~problem.design.gate_only[problem.design.predictor_of_column]
    noise[1:] *= free[params.columns, None, None] / np.sqrt(n_terms)
    if problem.settings.fit_intercept:
        noise[1:] *= params.coef[1:].any(axis=(1, 2), keepdims=True) / 2
    else:
        noise[0] = 0
    return centred(noise, problem.design.n_levels)


def _with_some_columns(problem: Problem, params: Params) -> Params:
    """Add columns if there are none and no intercepts either, so that components can differ."""
    if problem.settings.fit_intercept or len(params.columns):
        return params
    predictor = problem.design.predictor_of_column
    return params.on(
        np.flatnonzero(predictor <= predictor[:_MOST_PERTURBED_COLUMNS].max(initial=0))
    )


def scattered(problem: Problem, base: Params, rng: np.random.Generator) -> Params:
    """Return equal components, scattered around the one of ``base``."""
    base = _with_some_columns(problem, base)
    rank = problem.settings.rank
    return Params.of(base.columns, base.coef + _noise(problem, base, rank, rng), np.zeros(rank))


def split(problem: Problem, params: Params, component: int, rng: np.random.Generator) -> Params:
    """Return the mixture with ``component`` cut in two that lie a little apart."""
    params = _with_some_columns(problem, params)
    order = np.append(np.arange(params.rank), component)
    coef = params.coef[:, order]
    gate = params.gate[:, order]
    change = _noise(problem, params, 1, rng) * np.array([[0.7], [-0.7]])
    coef[:, [component, -1]] += change
    gate[0, [component, -1]] -= np.log(2)
    return Params.of(params.columns, coef, gate)


def merged(params: Params, first: int, second: int) -> Params:
    """Return the mixture with two components replaced by their mean, which comes last."""
    pair = [first, second]
    others = np.delete(np.arange(params.rank), pair)
    total = np.logaddexp.reduce(params.gate[0, pair])
    weights = np.exp(params.gate[0, pair] - total)
    mean = np.einsum("jrc,r->jc", params.coef[:, pair], weights)
    coef = np.concatenate([params.coef[:, others], mean[:, None]], axis=1)
    gate = np.column_stack([params.gate[:, others], params.gate[:, pair] @ weights])
    gate[0, -1] = total
    return Params.of(params.columns, coef, gate)


def split_up_to_rank(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Split components, the heavy ones more likely, until there are ``rank`` of them."""
    while params.rank < problem.settings.rank:
        params = split(problem, params, rng.choice(params.rank, p=params.delta), rng)
    return params
