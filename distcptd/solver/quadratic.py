"""The M-step for the coefficients, on a quadratic model of the loss that needs no data.

The model's Hessian is the Kronecker product (X'WX / Σw) ⊗ diag(curvature). The Gram matrix X'WX
is computed once for a working set, and each E-step brings the curvature.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.model.contrasts import centre_levels
from distcptd.model.ordinal import Ordinal
from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.e_step import Iterate
from distcptd.solver.penalties.group_lasso import KroneckerHessian, Penalty, padded, penalty_on
from distcptd.solver.problem import Problem

# Above this many working columns, the model keeps only the Gram matrix's diagonal.
MOST_GRAM_COLUMNS = 1500
# Where a probability is near 0 or 1, the curvature is near 0 and a Newton step would overshoot.
# So the curvature is raised until no logit moves by much more than this.
LONGEST_STEP = 3.0
LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class QuadraticModel:
    """The parts of the model that stay fixed while the working set does.

    Attributes
    ----------
    gram, lipschitz, n_sweeps
        They go into each :class:`KroneckerHessian`.
    sizes
        The number of levels of each response in each component and in any shared part, then 1 for
        each logit of a transition, and R if there is a gate.
    softmax_factor
        c / (c - 1) for each entry of the E-step's curvature, whose response has c levels. Along
        directions that sum to zero, the softmax's curvature is this multiple of its diagonal.
    """

    ordinal: Ordinal
    penalty: Penalty
    gram: np.ndarray
    lipschitz: np.ndarray
    n_sweeps: int
    sizes: np.ndarray
    softmax_factor: np.ndarray

    @classmethod
    def on(cls, problem: Problem, params: Params) -> Task["QuadraticModel"]:
        """Build the model for the working set that ``params`` are on."""
        columns, rank = params.columns, params.rank
        penalty = penalty_on(problem, columns, rank)
        sizes = np.tile(problem.design.n_levels, rank)
        sizes = np.append(sizes, np.ones(params.n_transitions, int))
        if problem.settings.gating:
            sizes = np.append(sizes, rank)
        if 0 < len(columns) <= MOST_GRAM_COLUMNS:
            gram = yield from problem.gram(columns)
            # A sweep costs about what a pass over len(columns) rows does.
            n_sweeps = 2 * int(np.clip(problem.n_distinct / (16 * len(columns)), 1, 25))
        else:
            gram = np.zeros((0, 0))
            n_sweeps = 1
        softmax_factor = (sizes / np.maximum(sizes - 1, 1)).repeat(sizes)
        if params.n_shared:
            sizes = np.append(problem.design.n_levels, sizes)
        return cls(
            problem.design.ordinal,
            penalty,
            padded(gram, problem.step_dtype),
            _lipschitz(gram, penalty),
            n_sweeps,
            sizes,
            softmax_factor,
        )


def _lipschitz(gram: np.ndarray, penalty: Penalty) -> np.ndarray:
    """Return the largest eigenvalue of each predictor's block of ``gram``."""
    starts = penalty.term_edges[:-1] - 1
    stops = penalty.term_edges[1:] - 1
    if not len(gram):
        return np.where(stops - starts > 1, 2.0, 1.0)
    largest = gram[starts, starts]
    for j in np.flatnonzero(stops - starts > 1):
        block = slice(starts[j], stops[j])
        largest[j] = np.linalg.eigvalsh(gram[block, block])[-1]
    return np.asarray(np.maximum(largest, LEAST_CURVATURE))


def update_coefficients(
    current: Iterate, gradient: np.ndarray, model: QuadraticModel, damping: float
) -> np.ndarray:
    """Return the ``theta`` that minimizes the penalized model around ``current``.

    The model has this ``gradient``, and ``damping`` multiplies its curvature. A gate is updated
    like a response with R levels. Without a gate, δ stays as it is.
    """
    smooth = current.smooth
    rank = current.params.rank
    shared = model.penalty.shared_columns
    width = len(smooth.curvature) + len(shared)
    n_own = current.params.flat_coef.shape[1]
    floor = np.abs(current.subgradient[:, :width]).max(axis=0) / LONGEST_STEP + LEAST_CURVATURE
    curvature = smooth.curvature * model.softmax_factor
    smoothing_curvature = damping * smooth.smoothing_curvature * model.softmax_factor
    if shared:  # its curvature is the sum of the components', which the proximal step adds up
        floor[:n_own] = np.maximum(floor[:n_own], np.tile(floor[shared] / rank, rank))
        curvature = np.insert(curvature, n_own, np.ones(len(shared)))
        smoothing_curvature = np.insert(smoothing_curvature, n_own, np.zeros(len(shared)))
    curvature = damping * np.maximum(curvature, floor)
    theta = current.params.theta.copy()
    # The predictors are centred, so the intercepts take a Newton step of their own.
    of_intercepts = curvature + smoothing_curvature
    theta[0, :width] -= gradient[0, :width] / of_intercepts
    if norm := smooth.nuclear_norm:
        intercepts = current.params.like(theta).intercepts
        intercepts[:] = norm.prox(intercepts, of_intercepts[:n_own].reshape(rank, -1), damping)
    model.ordinal.even_out(curvature[:n_own].reshape(rank, -1))
    hessian = KroneckerHessian(model.gram, model.lipschitz, curvature, model.n_sweeps)
    if len(theta) > 1:
        model.penalty.prox(theta, gradient, hessian)
    # Centring would be a false step for log δ, which has no penalty, and for the transitions.
    found = current.params.like(theta)
    log_delta, transitions = found.gate[0].copy(), found.flat_transitions.copy()
    centre_levels(theta if model.penalty.least_when_centred else theta[:1], model.sizes)
    found.gate[0], found.flat_transitions[:] = log_delta, transitions
    return theta
