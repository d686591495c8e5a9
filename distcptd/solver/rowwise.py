"""The reference solver, ``rowwise``: Algorithm 1 of Molstad and Zhang, with their equation numbers.

The paper maximizes a sum over rows. This minimizes the negative mean, so signs are reversed and
the paper's λ is n · ``lam``. Each row update costs a round to the workers.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distcptd.kernels.q_function import QFunction
from distcptd.kernels.totals import EStepTotals
from distcptd.model.parameterization import Logits
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, ask
from distcptd.solver.e_step import e_step, smooth_part
from distcptd.solver.penalties.group_lasso import Penalty, penalty_on
from distcptd.solver.problem import Problem
from distcptd.solver.result import History, SolverResult

_ROUNDING = 4e-15
_FIRST_STEP_SIZE = 2.0
_LARGEST_STEP_SIZE = 1e4
_SMALLEST_STEP_SIZE = 1e-12


def minimize(
    problem: Problem, start: Params, screened: bool = False, keep_screening: bool = False
) -> Task[SolverResult]:
    """Run Algorithm 1 from ``start`` until the KKT residual is at most ``tol``.

    The arguments are those of :func:`em.minimize`. There is no working set to be ``screened``.
    """
    settings = problem.settings
    columns = np.arange(problem.n_columns)
    penalty = penalty_on(problem, columns, start.rank)
    rows = _rows_of_b(problem, penalty)
    rng = np.random.default_rng(settings.random_state)
    history = History()
    params = start.on(columns)
    while True:
        # E-step, eq. 12:  π_ir = δ_r f_r(y_i | x_i) / Σ_s δ_s f_s(y_i | x_i)
        current = yield from e_step(problem, params, penalty)
        yield from history.record(current)
        if not (current.kkt > settings.tol and len(history) < settings.max_iter) or problem.is_late:
            return SolverResult.at(current, history, settings.tol, keep_screening)
        # M-step (i), eq. 20, for each j in a random order:  B_j ← prox(B_j - τ_j ∇_j)
        params = yield from _update_rows(
            problem, params, [rows[j] for j in rng.permutation(len(rows))]
        )
        # M-step (ii):  δ_r ← Σ_i π_ir / n
        log_delta = np.log(np.maximum(current.smooth.mean_resp, 1e-300))
        params = Params.of(columns, params.coef, log_delta)


@dataclass
class _RowOfB:
    """The paper's B_j: the coefficients of one predictor, or the intercepts.

    Attributes
    ----------
    terms, columns
        Its rows of ``theta``, and its columns of the data. A category has several of each.
    step_size
        The paper's τ_j. Backtracking starts from its last value.
    """

    terms: slice
    columns: np.ndarray
    penalty: Penalty
    step_size: float = _FIRST_STEP_SIZE

    def proximal_step(self, params: Params, gradient: np.ndarray) -> Params:
        theta = params.theta.copy()
        self.penalty.prox(theta[self.terms], gradient, self.step_size)
        return replace(params, theta=theta)


def _rows_of_b(problem: Problem, penalty: Penalty) -> list[_RowOfB]:
    rows = [
        _RowOfB(slice(start, stop), np.arange(start - 1, stop - 1), penalty.of_predictor(j))
        for j, (start, stop) in enumerate(pairwise(penalty.term_edges))
    ]
    intercepts = _RowOfB(slice(0, 1), np.arange(0), penalty.of_predictor(None))
    return [intercepts, *rows] if problem.has_intercept else rows


def _q_function(
    problem: Problem, e_step_at: Logits, params: Params, row: _RowOfB
) -> Task[tuple[float, np.ndarray]]:
    """Return the M-step's objective without the penalty (eq. 16), and its gradient for ``row``."""
    logits = problem.parameterization.expand(params)
    totals = yield from ask(QFunction(problem.subset, e_step_at, logits, row.columns))
    smooth = smooth_part(problem, params, EStepTotals.of(totals, logits), row.columns)
    gradient = params.like(smooth.gradient).flat_coef
    return smooth.value, gradient[1:] if len(row.columns) else gradient


def _update_rows(problem: Problem, params: Params, rows: list[_RowOfB]) -> Task[Params]:
    """Update each row once, with the responsibilities fixed at those of ``params``.

    A step size is halved until the quadratic of eq. 19 bounds the objective at the new point.
    It is doubled for the next iteration if the bound had room to spare.
    """
    if not rows:
        return params
    e_step_at = problem.parameterization.expand(params)
    value, gradient = yield from _q_function(problem, e_step_at, params, rows[0])
    # The round that checks one row's step also brings the next row's gradient.
    for row, next_row in pairwise([*rows, rows[0]]):
        rounding = _ROUNDING * max(1, abs(value))
        while True:
            trial = row.proximal_step(params, gradient)
            step = trial.flat_coef[row.terms] - params.flat_coef[row.terms]
            trial_value, next_gradient = yield from _q_function(problem, e_step_at, trial, next_row)
            above_tangent = trial_value - value - np.vdot(gradient, step)
            bound = np.vdot(step, step) / (2 * row.step_size)
            if above_tangent <= bound + rounding or row.step_size < _SMALLEST_STEP_SIZE:
                break
            row.step_size /= 2
        if above_tangent + rounding < bound / 2:
            row.step_size = min(2 * row.step_size, _LARGEST_STEP_SIZE)
        params = trial
        value = trial_value
        gradient = next_gradient
    return params
