"""The paper's Algorithm 1: an E-step, one proximal update of each row in random order, δ."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.mstep import ExpectedLoss
from distcptd.model.sums import Logits
from distcptd.solver.descent import Descent, Log
from distcptd.solver.objective import Point, Smooth, evaluate, kernel_logits, smooth_part
from distcptd.solver.params import Params
from distcptd.solver.penalty import Penalty
from distcptd.solver.problem import Problem
from distcptd.solver.protocol import Task, ask

_ROUNDING = 4e-15
_LONGEST_STEP, _SHORTEST_STEP = 1e4, 1e-12


@dataclass(frozen=True)
class _Row:
    """The rows of ``theta`` that one update changes: a variable's, or the intercepts."""

    rows: slice
    columns: np.ndarray
    penalty: Penalty | None

    def proximal_step(self, params: Params, gradient: np.ndarray, size: float) -> Params:
        theta = params.theta.copy()
        theta[self.rows, : -params.rank] -= size * gradient
        if self.penalty is not None:
            norms = np.maximum(self.penalty.norms(theta), 1e-300)
            kept = np.maximum(norms - size * self.penalty.lasso, 0) / norms
            self.penalty.scale(theta, kept / (1 + size * self.penalty.ridge))
        return replace(params, theta=theta)


def _rows(problem: Problem, penalty: Penalty) -> list[_Row]:
    rows = [_Row(slice(0, 1), np.arange(0), None)] if problem.settings.fit_intercept else []
    for g, (start, stop) in enumerate(zip(penalty.starts[:-1], penalty.starts[1:], strict=True)):
        one = slice(g, g + 1)
        own = Penalty(
            penalty.starts[g : g + 2], penalty.segments, penalty.lasso[one], penalty.ridge[one]
        )
        rows.append(_Row(slice(start, stop), np.arange(start - 1, stop - 1), own))
    return rows


def _expected(
    problem: Problem, anchor: Logits, params: Params, row: _Row
) -> Task[tuple[float, np.ndarray]]:
    """Return the M-step's smooth objective at ``params`` and its gradient for ``row``."""
    logits = kernel_logits(problem, params)
    totals = yield from ask(ExpectedLoss(problem.rows, anchor, logits, row.columns))
    smooth: Smooth = smooth_part(problem, params, logits.split(totals), row.columns)
    gradient = smooth.gradient[1:] if len(row.columns) else smooth.gradient
    return smooth.value, gradient[:, : -params.rank]


def _m_step(
    problem: Problem, point: Point, rows: list[_Row], order: np.ndarray, sizes: np.ndarray
) -> Task[Params]:
    """Update each row once, backtracking from its last step size, which ``sizes`` keeps."""
    params, anchor = point.params, kernel_logits(problem, point.params)
    value, gradient = yield from _expected(problem, anchor, params, rows[order[0]])
    # The round that checks one row's step also brings the next row's gradient.
    for j, following in zip(order, np.roll(order, -1), strict=True):
        while True:
            trial = rows[j].proximal_step(params, gradient, sizes[j])
            step = (trial.theta - params.theta)[rows[j].rows, : -params.rank]
            reached, next_gradient = yield from _expected(problem, anchor, trial, rows[following])
            allowance = np.vdot(step, step) / (2 * sizes[j])
            excess = reached - value - np.vdot(gradient, step)
            rounding = _ROUNDING * max(1, abs(value))
            if excess <= allowance + rounding or sizes[j] < _SHORTEST_STEP:
                break
            sizes[j] /= 2
        if excess + rounding < allowance / 2:
            sizes[j] = min(2 * sizes[j], _LONGEST_STEP)
        params, value, gradient = trial, reached, next_gradient
    return params


def descend(problem: Problem, start: Params) -> Task[Descent]:
    """Lower the objective from ``start`` until the KKT residual is at most ``tol``."""
    settings, columns = problem.settings, np.arange(problem.n_columns)
    penalty = Penalty.on(problem, columns, start.rank)
    rows, rng, log = _rows(problem, penalty), np.random.default_rng(settings.seed), Log()
    sizes = np.full(len(rows), 2.0)
    point = yield from evaluate(problem, start.on(columns), penalty)
    yield from ask(log.add(point))
    while point.kkt > settings.tol and len(log) < settings.max_iter:
        params = point.params
        if rows:
            params = yield from _m_step(problem, point, rows, rng.permutation(len(rows)), sizes)
        log_delta = np.log(np.maximum(point.smooth.mass, 1e-300))
        point = yield from evaluate(problem, Params.of(columns, params.logits, log_delta), penalty)
        yield from ask(log.add(point))
    return log.ending_at(point, settings.tol)
