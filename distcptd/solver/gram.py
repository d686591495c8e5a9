"""The default solver: one pass over the data an iteration."""

from dataclasses import replace

import numpy as np

from distcptd.solver import working_set
from distcptd.solver.descent import Descent, Log
from distcptd.solver.extrapolation import Extrapolation
from distcptd.solver.objective import Point, evaluate, evaluate_everywhere
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.protocol import Task, ask
from distcptd.solver.quadratic import QuadraticModel

_MOST_ITERATIONS_BETWEEN_LOOKS = 25
_MOST_DAMPING = 1e9
_FADING_DELTA = 2e-3


def _if_better(problem: Problem, before: Point, after: Point) -> Point | None:
    """Return ``after`` if its objective is the lower one."""
    change = after.objective - before.objective
    if abs(change) <= 8 * np.finfo(problem.design.dtype).eps * max(1, abs(before.objective)):
        # Rounding hides so small a change, but the slopes at both ends still measure it.
        step = after.params.theta - before.params.theta
        change = float(np.vdot(before.slope + after.slope, step)) / 2
        after = replace(after, objective=before.objective + change)
    return after if change < 0 else None


class _Stepper:
    """Finds a better point, with extrapolation while that helps and damping when needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.extrapolation = Extrapolation()
        self.damping = 1.0

    def _try(self, point: Point, theta: np.ndarray) -> Task[Point | None]:
        params = replace(point.params, theta=theta)
        trial = yield from evaluate(self.problem, params, point.penalty)
        better = _if_better(self.problem, point, trial)
        if better is not None:
            self.extrapolation.observe(point, better)
        return better

    def improve(self, point: Point, model: QuadraticModel) -> Task[Point | None]:
        while self.damping < _MOST_DAMPING:
            theta = self.extrapolation.propose(point, lambda g: model.step(point, g, self.damping))
            extrapolated = bool(self.extrapolation)
            if better := (yield from self._try(point, theta)):
                if not extrapolated or len(model.gram):
                    self.damping = max(1.0, self.damping / 2)
                return better
            if extrapolated:
                shorter = point.params.theta + 0.3 * (theta - point.params.theta)
                if better := (yield from self._try(point, shorter)):
                    return better
                self.extrapolation.forget()
            else:
                self.damping *= 4
        return None


def _without_fading(problem: Problem, point: Point) -> Task[Point | None]:
    """Drop the components whose δ is on its way to zero, if that lowers the objective.

    EM takes δ there only in the limit, and the objective's error is then of the order of the
    KKT residual instead of its square.
    """
    params, delta = point.params, point.smooth.delta
    fading = ((delta < _FADING_DELTA) & (point.smooth.mass < 0.98 * delta)) | (delta < 1e-9)
    if not fading.any() or fading.all():
        return None
    trial = yield from evaluate_everywhere(problem, params.components(np.flatnonzero(~fading)))
    return trial if trial.objective <= point.objective else None


def descend(problem: Problem, start: Params) -> Task[Descent]:
    """Lower the objective from ``start`` until the KKT residual is at most ``tol``.

    The result has fewer components than ``start`` if some have faded.
    """
    tol, max_iter = problem.settings.tol, problem.settings.max_iter
    log, stepper = Log(), _Stepper(problem)
    columns: np.ndarray | None = None
    model, stalled = None, False
    point = yield from evaluate_everywhere(problem, start)
    yield from ask(log.add(point))
    while len(log) < max_iter and not stalled:
        if len(log) > 1 and (smaller := (yield from _without_fading(problem, point))):
            point, stepper, model = smaller, _Stepper(problem), None
            yield from ask(log.add(point))
            continue
        if point.kkt <= tol:
            break
        previous = columns
        columns, outside = working_set.choose(problem, point, columns)
        if model is None or previous is None or not np.array_equal(previous, columns):
            model = yield from QuadraticModel.on(problem, columns, point.params.rank)
            stepper.extrapolation.carry(columns if previous is None else previous, columns)
        goal = max(outside / 3, point.kkt / 100)
        goal = goal if goal > 30 * tol or outside > 3 * tol else tol
        point = point.within(columns, model.penalty)
        for _ in range(min(_MOST_ITERATIONS_BETWEEN_LOOKS, max_iter - len(log))):
            better = yield from stepper.improve(point, model)
            if stalled := better is None:
                break
            point = better
            yield from ask(log.add(point))
            if point.kkt <= goal:
                break
        if len(columns) < problem.n_columns:
            everywhere = yield from evaluate_everywhere(problem, point.params)
            point = replace(everywhere, objective=point.objective)
    return log.ending_at(point, tol)
