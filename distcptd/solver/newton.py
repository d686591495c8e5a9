"""The M-step on each level's own block of the Hessian, for rare outcomes and few predictors.

A diagnosis that only newborns have gets all its curvature from a few values of x, which no Gram
matrix of all rows can stand for. Here each level of each component takes a Newton step of its own.
The penalty ties the levels together, and is replaced by a parabola that touches it from above.
"""

import numpy as np

from distcptd.kernels.hessian import Hessian
from distcptd.model.contrasts import centre_levels
from distcptd.model.params import Params
from distcptd.solver.e_step import Iterate
from distcptd.solver.hessian_blocks import solved, standardize
from distcptd.solver.problem import Problem
from distcptd.solver.quadratic import LEAST_CURVATURE, LONGEST_STEP


def _diagonal(blocks: np.ndarray) -> np.ndarray:
    """Return a view of the diagonals (n, ...) of ``blocks`` (n, at least n, ...)."""
    return np.asarray(np.einsum("jj...->j...", blocks[:, : len(blocks)]))


def _on_the_solvers_scale(
    problem: Problem, blocks: np.ndarray, columns: np.ndarray, factor: np.ndarray | float
) -> np.ndarray:
    """Standardize ``blocks`` of the intercept and ``columns``, of whose rows some may be absent."""
    centre, scale = np.append(0.0, problem.centre[columns]), np.append(1.0, problem.scale[columns])
    flat = np.ascontiguousarray(blocks).reshape(*blocks.shape[:2], -1)
    result = np.empty(flat.shape)
    standardize(flat, centre, scale, np.full(blocks.shape[2:], factor).ravel(), result)
    return result.reshape(blocks.shape)


def _model(problem: Problem, current: Iterate, factor: np.ndarray, damping: float) -> Hessian:
    """Return the Hessian of the M-step's quadratic model, on the solver's scale.

    Its diagonal is raised until no coefficient moves by much more than ``LONGEST_STEP``, plus half
    the size of its level's slopes. So an effect that is steep already may grow by a factor.
    """
    params, summed = current.params, current.smooth.hessian
    assert summed is not None
    reach = LONGEST_STEP + np.abs(params.theta[1:]).max(axis=0, initial=0) / 2
    floor = np.abs(current.subgradient).max(axis=0, keepdims=True) / reach + LEAST_CURVATURE
    floors = params.like(damping * floor)
    columns = params.columns[summed.acting[1:] - 1]
    blocks = _on_the_solvers_scale(problem, summed.of_components, columns, factor)
    of_smoothing = current.smooth.smoothing_curvature[: params.intercepts.size]
    blocks[0, 0] += factor * of_smoothing.reshape(params.rank, -1)
    _diagonal(blocks)[:] += floors.coef
    pooled, gate = summed.pooled, summed.gate
    if params.n_shared:
        pooled = _on_the_solvers_scale(problem, pooled, columns, factor)
        _diagonal(pooled)[:] += floors.shared
        if len(summed.own) > 1:  # it may be moved by way of the deviations
            _diagonal(pooled)[:] += floors.coef.sum(axis=1)
    if problem.settings.gating:
        gate_factor = damping * params.rank / max(params.rank - 1, 1)
        gate = _on_the_solvers_scale(problem, gate, params.columns, gate_factor)
        _diagonal(gate)[:] += floors.gate
    return summed._replace(of_components=blocks, pooled=pooled, gate=gate)


def _bound(model: Hessian, like: Params) -> np.ndarray:
    """Return a diagonal, in the shape of θ, that is at least as curved as the ``model``."""
    diagonal = like.like(np.ones_like(like.theta))
    diagonal.coef[model.own] = _diagonal(model.of_components)
    if like.n_shared:
        diagonal.shared[model.acting] = _diagonal(model.pooled)
    if model.gate.size:
        diagonal.gate[:] = _diagonal(model.gate)
    diagonal.theta[:] *= len(like.theta) + (len(model.own) - 1) * bool(like.n_shared)
    return diagonal.theta


def _bound_of_transitions(problem: Problem, current: Iterate) -> np.ndarray:
    """Return the same for the transitions, of whose Hessian only the intercepts' is summed."""
    params, chain = current.params, problem.parameterization.chain
    assert chain
    curvature = current.smooth.curvature[params.intercepts.size :][: params.n_transitions]
    floor = np.abs(params.like(current.subgradient).flat_transitions).max(axis=0) / LONGEST_STEP
    return np.asarray((1 + len(chain.columns)) * curvature + floor + LEAST_CURVATURE)


def _newton_step(model: Hessian, ridge: Params, gradient: Params) -> Params:
    """Return the minimum of the ``model`` with a ``ridge`` on each coefficient. It uses it up."""
    own, later = model.own, model.acting[1:]
    step = gradient.like(np.zeros_like(gradient.theta))
    is_sharing = bool(gradient.n_shared and len(later))
    matrices = model.of_components[:, : len(own)].copy() if is_sharing else model.of_components
    right = -gradient.coef[own, None]
    _diagonal(matrices)[:] += ridge.coef[own]
    if is_sharing:
        across, pooled = model.of_components[:, 1:], model.pooled[1:, 1:]
        # Eliminating the components' own coefficients leaves a system for the shared ones.
        both = solved(matrices, np.concatenate([right, across], axis=1))
        explained = np.einsum("ajrc,akrc->jkc", across, both)
        pooled -= explained[:, 1:]
        _diagonal(pooled)[:] += ridge.shared[later]
        shared = solved(pooled, -gradient.shared[later, None] - explained[:, :1])[:, 0]
        step.shared[later] = shared
        step.coef[own] = both[:, 0] - np.einsum("ajrc,jc->arc", both[:, 1:], shared)
    else:
        step.coef[own] = solved(matrices, right)[:, 0]
    if model.gate.size:
        _diagonal(model.gate)[:] += ridge.gate
        step.gate[:] = solved(model.gate, -gradient.gate[:, None])[:, 0]
    return step


def _change_in_log_odds(current: Iterate) -> np.ndarray:
    """Return (R, C): how far each level's log odds are from those of its count among the rows.

    For a rare level that is the log of observed over expected cases, which Newton's method takes
    for the ratio less 1. Without predictors it is the whole M-step.
    """
    smooth, shape = current.smooth, current.params.intercepts.shape
    curvature = smooth.curvature + smooth.smoothing_curvature
    curvature = curvature[: smooth.p.size].reshape(shape)
    linear = -current.params.like(smooth.gradient).intercepts / (curvature + LEAST_CURVATURE)
    limit, p = np.exp(LONGEST_STEP), smooth.p
    own, rest = (
        np.clip(ratio, 1 / limit, limit) for ratio in (1 + linear * (1 - p), 1 - linear * p)
    )
    return np.asarray(np.log(own / rest))


def update_by_blocks(problem: Problem, current: Iterate, damping: float) -> np.ndarray:
    """As ``update_coefficients``, but on the blocks of the Hessian that the E-step has summed."""
    params, penalty, gradient = current.params, current.penalty, current.smooth.gradient
    n_levels = problem.design.n_levels
    # Along directions that sum to zero, the softmax's curvature is c / (c - 1) of its diagonal.
    factor = damping * (n_levels / np.maximum(n_levels - 1, 1)).repeat(n_levels)
    model = _model(problem, current, factor, damping)
    bound = params.like(_bound(model, params))
    if params.n_matrices:
        bound.flat_transitions[:] = damping * _bound_of_transitions(problem, current)
    ridge, is_kept = penalty.parabola(params.theta, gradient, bound.theta)
    norm, of_intercepts = current.smooth.nuclear_norm, model.of_components[0, 0].copy()
    of_ridge, uphill = params.like(ridge), params.like(ridge * params.theta + gradient)
    result = _newton_step(model, of_ridge, uphill)
    curvature = bound.flat_transitions + of_ridge.flat_transitions
    result.flat_transitions[:] = -uphill.flat_transitions / curvature
    if not norm:
        # The part of the intercepts' step that they would take alone is replaced by a better one.
        alone = -params.like(gradient).intercepts / of_intercepts
        result.intercepts[:] += _change_in_log_odds(current) / factor - alone
    result.theta[:] += params.theta
    if norm:
        result.intercepts[:] = norm.prox(result.intercepts, of_intercepts, damping)
    penalty.scale_groups(result.theta, is_kept)
    sizes = np.tile(n_levels, params.rank + bool(params.n_shared))
    centre_levels(result.theta if penalty.least_when_centred else result.theta[:1], sizes)
    result.gate[1:] -= result.gate[1:].mean(axis=1, keepdims=True)
    return result.theta
