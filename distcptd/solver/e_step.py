"""The E-step, and all else that its pass over the rows gives: the objective and its gradient.

The responsibilities of single rows never leave the workers. What the M-step needs of them is
their mean, and the gradient and curvature of the Q-function, which are sums over the rows.
At the E-step's own parameters, the Q-function's gradient is also that of the log-likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcptd.kernels.hessian import Hessian
from distcptd.kernels.requests import LOSS_ONLY, EStep
from distcptd.kernels.totals import EStepTotals
from distcptd.model.levels import log_softmax
from distcptd.model.parameterization import Logits
from distcptd.model.params import Params, on_columns
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, ask
from distcptd.solver.penalties.group_lasso import Penalty, penalty_on
from distcptd.solver.penalties.nuclear_norm import NuclearNorm
from distcptd.solver.problem import Problem


@dataclass(frozen=True)
class SmoothPart:
    """The part of the objective that has a gradient: the loss and the pseudo-rows of smoothing.

    Attributes
    ----------
    value, loss
        The whole smooth part, and the mean negative log-likelihood alone.
    gradient
        It has the shape of ``theta``.
    curvature
        The mean of π·P(1 - P) for each level, then that for any transitions, and last that of
        δ(1 - δ) if there is a gate.
    smoothing_curvature
        The pseudo-rows' curvature, of the same shape. It applies to the intercepts only.
    mean_resp, mean_delta : (R,)
        The means over the rows of the responsibilities π and of the mixing weights δ. For
        people, those of a person's own component and of δ are means over the people.
    p : (R, C)
        The levels' probabilities at the predictors' mean.
    hessian
        Each level's block of the Hessian, if the M-step is to use those.
    starts, expected
        The people for each row, by weight; and their ``PeopleTotals.expected`` transitions.
    nuclear_norm
        The penalty on the profiles, if any. It is part of ``value`` and of ``gradient``.
    """

    value: float
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    smoothing_curvature: np.ndarray
    mean_resp: np.ndarray
    mean_delta: np.ndarray
    p: np.ndarray
    nuclear_norm: NuclearNorm | None = None
    hessian: Hessian | None = None
    starts: float = 1.0
    expected: np.ndarray | None = None


@dataclass(frozen=True)
class Iterate:
    """Parameters, with the result of the E-step there, on the columns of ``params``.

    Attributes
    ----------
    norms : (predictors, groups)
        The norm of each of the penalty's groups.
    subgradient
        The objective's subgradient of least norm, in the shape of ``theta``.
    objective
        The smooth part plus the penalty. Along a descent it never rises, even by rounding.
    """

    params: Params
    penalty: Penalty
    smooth: SmoothPart
    norms: np.ndarray
    subgradient: np.ndarray
    objective: float

    @classmethod
    def at(cls, params: Params, penalty: Penalty, smooth: SmoothPart) -> "Iterate":
        norms = penalty.norms(params.theta)
        subgradient = penalty.subgradient(params.theta, norms, smooth.gradient)
        return cls(params, penalty, smooth, norms, subgradient, smooth.value + penalty.value(norms))

    @property
    def computed_objective(self) -> float:
        """The objective as the pass gave it, with its rounding errors."""
        return self.smooth.value + self.penalty.value(self.norms)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no group is zero, so that the subgradient is the gradient."""
        return bool(self.norms.all())

    @cached_property
    def violations(self) -> np.ndarray:
        """Each predictor's distance to optimality."""
        return self.penalty.distance_to_optimality(self.subgradient)

    @cached_property
    def kkt(self) -> float:
        """The KKT residual: the largest distance to optimality, intercepts and log δ included."""
        return float(max(self.violations.max(initial=0), np.abs(self.subgradient[0]).max()))

    def restricted(self, columns: np.ndarray, penalty: Penalty) -> "Iterate":
        """Return the same iterate on fewer ``columns``, whose penalty is ``penalty``."""
        old = self.params.columns
        params = self.params.on(columns)
        gradient = on_columns(self.smooth.gradient, old, columns)
        hessian = self.smooth.hessian if len(columns) == len(old) else None
        smooth = replace(self.smooth, gradient=gradient, hessian=hessian)
        subgradient = on_columns(self.subgradient, old, columns)
        norms = penalty.norms(params.theta)
        return Iterate(params, penalty, smooth, norms, subgradient, self.objective)


def e_step(problem: Problem, params: Params, penalty: Penalty) -> Task[Iterate]:
    """Make one pass over the rows, with the gradient on the columns of ``params``."""
    smooth = yield from _pass(problem, params, params.columns)
    return Iterate.at(params, penalty, smooth)


def full_e_step(problem: Problem, params: Params) -> Task[Iterate]:
    """Make one pass over the rows, with the gradient on all columns."""
    params = problem.parameterization.feasible(params)
    columns = np.arange(problem.n_columns)
    smooth = yield from _pass(problem, params.pruned(), columns)
    return Iterate.at(params.on(columns), penalty_on(problem, columns, params.rank), smooth)


def smooth_at(problem: Problem, params: Params) -> Task[SmoothPart]:
    """Make one pass over the rows for the smooth part, with its gradient on those of ``params``."""
    request = EStep(problem.subset, problem.parameterization.expand(params), len(params.columns))
    totals = request.unpack((yield from ask(request)))
    return smooth_part(problem, params, totals, params.columns)


def mean_responsibilities(subset: Subset, logits: Logits) -> Task[np.ndarray]:
    request = EStep(subset, logits, len(logits.params.columns))
    return np.array(request.unpack((yield from ask(request))).means.resp)


def loss_at(problem: Problem, params: Params) -> Task[float]:
    """Make one pass over the rows for the mean negative log-likelihood."""
    request = EStep(problem.subset, problem.parameterization.expand(params), LOSS_ONLY)
    return request.unpack((yield from ask(request))).loss


def _pass(problem: Problem, params: Params, columns: np.ndarray) -> Task[SmoothPart]:
    """Return the smooth part, with its gradient on ``columns``: those of ``params``, or all."""
    logits = problem.parameterization.expand(params)
    request = EStep(
        problem.subset, logits, len(columns), problem.hessian_layout(columns, params.rank)
    )
    totals = yield from ask(request)
    smooth = smooth_part(problem, params, request.unpack(totals), columns)
    return replace(smooth, hessian=request.unpack_hessian(totals)) if request.hessian else smooth


def smooth_part(
    problem: Problem, params: Params, totals: EStepTotals, columns: np.ndarray
) -> SmoothPart:
    """Add the pseudo-rows to the ``totals`` of a pass, whose gradient is on ``columns``."""
    parameterization = problem.parameterization
    means = totals.means
    # Views would keep all the totals in memory.
    resp = means.resp.copy()
    curvatures, starts, expected = [means.curvature], 1.0, None
    if people := totals.of_people:
        starts, of_log_delta = float(people.delta.sum()), people.gate_residuals
        delta, of_gate = people.delta / starts, people.gate_curvature
        resp = resp if params.n_matrices else delta - of_log_delta / starts
    else:
        delta = means.delta.copy() if parameterization.gating else params.delta * resp.sum()
        of_log_delta = -parameterization.posterior.gate_score(resp, delta)
        of_gate = means.gate_curvature
    value = totals.loss
    gradient = parameterization.pull_back(totals.gradient(columns, of_log_delta), like=params)
    if people and params.n_matrices:
        parameterization.pull_back_transitions(people.gradient, gradient)
        expected = np.maximum(people.expected, 1e-300)
        curvatures.append((expected * (1 - expected / expected.sum(2, keepdims=True))).ravel())
    curvature = np.concatenate([*curvatures, of_gate] if parameterization.gating else curvatures)
    smoothing_curvature = np.zeros(len(curvature))
    log_p = log_softmax(params.intercepts, problem.design.n_levels)
    p = np.exp(log_p)
    if problem.smoothing:
        # Each component adds KL(pooled frequencies ‖ its probabilities at the predictors' mean).
        # They divide the pseudo-rows among them, unless they are to be shrunk toward each other.
        settings = problem.settings
        weight = problem.smoothing / (1 if settings.deviation_factor else settings.rank)
        pooled = problem.frequencies
        value += weight * float((pooled * (np.log(pooled) - log_p)).sum())
        gradient.intercepts[:] += weight * (p - pooled)
        smoothing_curvature[: p.size] = weight * (p * (1 - p)).ravel()
    if (correction := problem.correction) is not None:
        value += float(np.vdot(correction.on(params.columns).theta, params.theta))
        gradient.theta[:] += correction.on(columns).theta
    norm = None
    if (lam := problem.settings.profile_lam) and params.rank > 1:
        norm = NuclearNorm.at(lam, problem.design.n_levels, params.intercepts, gradient.intercepts)
        value += norm.value
        gradient.intercepts[:] += norm.subgradient
    arrays = gradient.theta, curvature, smoothing_curvature, resp, delta, p
    return SmoothPart(value, totals.loss, *arrays, norm, starts=starts, expected=expected)
