"""The default solver, ``gram``: penalized EM that takes one pass over the data an iteration.

It has the steps of Algorithm 1 of Molstad and Zhang, whose equation numbers these are, and which
``rowwise.py`` follows to the letter. Three things make it faster:

- The M-step's row updates run on a quadratic model of the loss (``quadratic.py``).
- L-BFGS corrects the M-step, which alone would converge as slowly as EM does (``lbfgs.py``).
- Most iterations touch only a working set of predictors (``working_set.py``).

Where outcomes are many and rare, the first two give way to a Newton step for each level
(``newton.py``) and to momentum (``momentum.py``).
"""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.e_step import Iterate, e_step, full_e_step
from distcptd.solver.lbfgs import LBFGS
from distcptd.solver.momentum import Momentum
from distcptd.solver.newton import update_by_blocks
from distcptd.solver.problem import Problem
from distcptd.solver.quadratic import (
    LEAST_CURVATURE,
    LONGEST_STEP,
    QuadraticModel,
    update_coefficients,
)
from distcptd.solver.result import History, SolverResult, StoppingRule
from distcptd.solver.working_set import choose_working_set

_MOST_ITERATIONS_ON_A_WORKING_SET = 25
_MOST_DAMPING = 1e9
_BACKTRACKING_FRACTION = 0.3
_FADING_DELTA, _FADING_SHARE = 2e-3, 0.02


def run_em(
    problem: Problem, current: Iterate, state: "_State", history: History, target_kkt: float
) -> Task[Iterate]:
    """Iterate on one working set, until the KKT residual is ``target_kkt`` or the budget is spent.

    ``current`` holds the parameters θ and the result of the E-step there.
    """
    settings = problem.settings
    limit = min(len(history) + _MOST_ITERATIONS_ON_A_WORKING_SET, settings.max_iter)
    while current.kkt > settings.tol and len(history) < limit and not state.stalled:
        if problem.is_late:
            break
        # M-step (i), eq. 20, for each predictor j:  B_j ← prox(B_j - τ_j ∇_j)
        if isinstance(state.acceleration, LBFGS):
            gradient = state.acceleration.correct_gradient(current)
            theta = update_coefficients(current, gradient, state.quadratic, state.damping)
        else:
            gradient = current.smooth.gradient
            theta = update_by_blocks(problem, current, state.damping)
        # M-step (ii):  δ_r ← Σ_i π_ir / n.  A gate has had its update with the coefficients.
        if not settings.gating:
            theta = update_delta(current, theta, gradient, state.damping)
        if current.params.n_matrices:
            theta = update_transitions(current, theta, gradient, state.damping)
        params = current.params.like(state.acceleration.correct_step(current, theta))
        if (norm := current.smooth.nuclear_norm) and params.theta is not theta:
            norm.truncate(params.intercepts, params.like(theta).intercepts)
        problem.parameterization.project(params)  # this undoes rounding

        # E-step, eq. 12:  π_ir = δ_r f_r(y_i | x_i) / Σ_s δ_s f_s(y_i | x_i)
        proposal = yield from e_step(problem, params, current.penalty)
        # Lemma 1: the objective of eq. 15 never gets worse.
        if accepted := (yield from _safeguard(problem, current, proposal, state)):
            current = accepted
            yield from history.record(current)
            if current.kkt <= target_kkt or history.is_slow:
                break
    return current


def update_delta(
    current: Iterate, theta: np.ndarray, gradient: np.ndarray, damping: float
) -> np.ndarray:
    """Move δ to the mean responsibility, in ``theta``, and return ``theta``.

    The gradient for log δ is δ - mean π. Adding the log of mean π / δ sets δ to
    mean π. It is written with the gradient so that L-BFGS can correct that.
    """
    params = current.params
    expected = params.delta * current.smooth.starts
    params.like(theta).gate[0] += _log_ratio(params.like(gradient).gate[0], expected) / damping
    return theta


def _log_ratio(gradient: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the log of counts over the ``expected`` ones, which exceed them by ``gradient``."""
    limit = np.exp(LONGEST_STEP)
    ratio = 1 - gradient / np.maximum(expected, LEAST_CURVATURE)
    return np.asarray(np.log(np.clip(ratio, 1 / limit, limit)))


def update_transitions(
    current: Iterate, theta: np.ndarray, gradient: np.ndarray, damping: float
) -> np.ndarray:
    """Do the same for the transitions' intercepts, which is Baum and Welch's update."""
    params, expected = current.params, current.smooth.expected
    assert expected is not None
    of_moves = params.like(gradient).transitions[0]
    stays = np.eye(params.rank, params.rank + params.n_exits)
    steps = _log_ratio(of_moves - stays * of_moves.sum(axis=2, keepdims=True), expected)
    steps -= steps.diagonal(axis1=1, axis2=2)[..., None].copy()
    params.like(theta).transitions[0] = params.transitions[0] + steps / damping
    return theta


class _State:
    """What the iterations carry along besides the parameters.

    Attributes
    ----------
    quadratic
        The quadratic model on the working set.
    columns
        The working set, or None before there is one.
    damping
        Multiplies the model's curvature, which shortens the M-step.
    """

    quadratic: QuadraticModel
    acceleration: LBFGS | Momentum

    def __init__(self) -> None:
        self.columns: np.ndarray | None = None
        self.damping = 1.0

    @property
    def stalled(self) -> bool:
        """Whether even the shortest step has failed to lower the objective."""
        return self.damping >= _MOST_DAMPING

    def use_working_set(self, problem: Problem, params: Params) -> Task[None]:
        columns = params.columns
        if self.columns is not None and np.array_equal(self.columns, columns):
            return
        self.quadratic = yield from QuadraticModel.on(problem, params)
        if problem.hessian_layout(columns, params.rank):
            self.acceleration = Momentum()
        else:
            lbfgs = LBFGS(params.theta.shape, problem.n_distinct, problem.step_dtype)
            if self.columns is not None and isinstance(self.acceleration, LBFGS):
                lbfgs.take_over(self.acceleration, self.columns, columns)
            self.acceleration = lbfgs
        self.columns = columns


def if_lower(problem: Problem, current: Iterate, proposal: Iterate) -> Iterate | None:
    """Return ``proposal`` if its objective is below that of ``current``.

    Rounding hides a small change, but the subgradients at both ends still measure it. The sum of
    many such measures drifts from what a pass computes, so it is never compared with that.
    """
    objective = proposal.objective
    change = objective - current.computed_objective
    rounding = 8 * float(np.finfo(problem.dtype).eps) * max(1, abs(current.objective))
    if abs(change) <= rounding:
        step = proposal.params.theta - current.params.theta
        change = float(np.vdot(current.subgradient + proposal.subgradient, step)) / 2
        objective += float(np.clip(current.objective + change - objective, -rounding, rounding))
    return replace(proposal, objective=min(objective, current.objective)) if change < 0 else None


def shortened(current: Iterate, end: Params) -> Params:
    """Return the point to try where the step to ``end`` has failed."""
    theta = current.params.theta
    params = end.like(theta + _BACKTRACKING_FRACTION * (end.theta - theta))
    if norm := current.smooth.nuclear_norm:
        norm.truncate(params.intercepts, current.params.intercepts, end.intercepts)
    return params


def _safeguard(
    problem: Problem, current: Iterate, proposal: Iterate, state: _State
) -> Task[Iterate | None]:
    """Return the next iterate, or make the next proposal more cautious and return None.

    A step that fails is first shortened, then tried without acceleration, and then damped.
    """
    accelerated = len(state.acceleration) > 0
    if accepted := if_lower(problem, current, proposal):
        if not accelerated or len(state.quadratic.gram):
            state.damping = max(1.0, state.damping / 2)
    elif accelerated:
        retry = yield from e_step(problem, shortened(current, proposal.params), current.penalty)
        accepted = if_lower(problem, current, retry)
    if accepted:
        state.acceleration.update(current, accepted)
    elif accelerated:
        state.acceleration.clear()
    else:
        state.damping *= 4
    return accepted


def _on_all_columns(problem: Problem, current: Iterate) -> Task[Iterate]:
    """Return the same iterate with the gradient on all columns, which the KKT check needs."""
    if len(current.params.columns) == problem.n_columns:
        return current
    full = yield from full_e_step(problem, current.params)
    return replace(full, objective=current.objective)


def _with_hessian(problem: Problem, current: Iterate) -> Task[Iterate]:
    found = yield from e_step(problem, current.params, current.penalty)
    return replace(found, objective=current.objective)


def _without_fading_components(problem: Problem, current: Iterate) -> Task[Iterate | None]:
    """Drop the components whose δ is on its way to zero, if that lowers the objective.

    EM takes δ there only in the limit, and the objective's error is then of the order of the
    KKT residual instead of its square.
    """
    delta = current.smooth.mean_delta
    shrinking = current.smooth.mean_resp < 0.98 * delta
    # The nuclear norm is for ranks at which all δ are small, and dropping any lowers it at first.
    small = min(_FADING_DELTA, _FADING_SHARE / len(delta) if current.smooth.nuclear_norm else 1)
    fading = ((delta < small) & shrinking) | (delta < 1e-9)
    if not fading.any() or fading.all() or problem.correction:
        return None
    smaller = yield from full_e_step(problem, current.params.components(np.flatnonzero(~fading)))
    return smaller if smaller.objective <= current.objective else None


def minimize(
    problem: Problem,
    start: Params,
    screened: bool = False,
    keep_screening: bool = False,
    stopping: StoppingRule | None = None,
    keep_shared: bool = False,
    keep_all: bool = False,
) -> Task[SolverResult]:
    """Run EM from ``start`` on one working set after another, until the KKT residual is ``tol``.

    The result has fewer components than ``start`` if some have faded.

    Parameters
    ----------
    screened
        Whether the columns of ``start`` are the first working set. That saves a full E-step.
    keep_screening
        Whether the result says which predictors are nearest to entering, as a path needs.
    stopping
        A rule by which the fit may stop short of ``tol``.
    keep_shared
        Whether the result holds any shared part apart, so that another run can go on from it.
    keep_all
        Whether components stay although they fade, as they do if the profiles are fixed.
    """
    keep_all |= problem.settings.fix_profiles
    tol = problem.settings.tol
    history = History(stopping)
    state = _State()
    if screened:
        start = problem.parameterization.feasible(start)
        yield from state.use_working_set(problem, start)
        current = yield from e_step(problem, start, state.quadratic.penalty)
        yield from history.record(current)
        current = yield from run_em(problem, current, state, history, tol)
        current = yield from _on_all_columns(problem, current)
        state.damping = 1.0  # the columns left out may yet help
    else:
        current = yield from full_e_step(problem, start)
        yield from history.record(current)
    del start
    while len(history) < problem.settings.max_iter and not (state.stalled or problem.is_late):
        if (
            len(history) > 1
            and not keep_all
            and (smaller := (yield from _without_fading_components(problem, current)))
        ):
            current = smaller
            state = _State()
            yield from history.record(current)
            continue
        if current.kkt <= tol:
            break
        columns, target_kkt = choose_working_set(problem, current, state.columns)
        if history.is_slow and state.columns is not None and np.isin(columns, state.columns).all():
            break
        yield from state.use_working_set(problem, current.params.on(columns))
        current = current.restricted(columns, state.quadratic.penalty)
        if isinstance(state.acceleration, Momentum) and current.smooth.hessian is None:
            current = yield from _with_hessian(problem, current)
        iterations = run_em(problem, current, state, history, target_kkt)
        del current  # or its arrays would outlive their use
        current = yield from _on_all_columns(problem, (yield from iterations))
    result = SolverResult.at(current, history, tol, keep_screening)
    return replace(result, params=current.params.pruned()) if keep_shared else result
