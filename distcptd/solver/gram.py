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

    model: QuadraticModel

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.columns: np.ndarray | None = None
        self.extrapolation = Extrapolation()
        self.damping, self.stalled = 1.0, False

    def work_on(self, columns: np.ndarray, rank: int) -> Task[None]:
        if self.columns is None or not np.array_equal(self.columns, columns):
            self.model = yield from QuadraticModel.on(self.problem, columns, rank)
            self.extrapolation.carry(columns if self.columns is None else self.columns, columns)
            self.columns = columns

    def _try(self, point: Point, theta: np.ndarray) -> Task[Point | None]:
        params = replace(point.params, theta=theta)
        trial = yield from evaluate(self.problem, params, point.penalty)
        better = _if_better(self.problem, point, trial)
        if better is not None:
            self.extrapolation.observe(point, better)
        return better

    def _improve(self, point: Point) -> Task[Point | None]:
        model = self.model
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

    def run(self, point: Point, goal: float, log: Log) -> Task[Point]:
        """Iterate on the working set toward a KKT residual of ``goal``; then look everywhere."""
        problem = self.problem
        for _ in range(min(_MOST_ITERATIONS_BETWEEN_LOOKS, problem.settings.max_iter - len(log))):
            if point.kkt <= problem.settings.tol:
                break
            better = yield from self._improve(point)
            if better is None:
                self.stalled = True
                break
            point = better
            yield from ask(log.add(point))
            if point.kkt <= goal:
                break
        if len(point.params.columns) == problem.n_columns:
            return point
        everywhere = yield from evaluate_everywhere(problem, point.params)
        return replace(everywhere, objective=point.objective)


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


def descend(problem: Problem, start: Params, screened: bool = False) -> Task[Descent]:
    """Lower the objective from ``start`` until the KKT residual is at most ``tol``.

    The columns of a ``screened`` start are the first working set, which saves a pass over all.
    The result has fewer components than ``start`` if some have faded.
    """
    tol, max_iter = problem.settings.tol, problem.settings.max_iter
    log, stepper = Log(), _Stepper(problem)
    if screened:
        yield from stepper.work_on(start.columns, start.rank)
        point = yield from evaluate(problem, start, stepper.model.penalty)
        yield from ask(log.add(point))
        point = yield from stepper.run(point, tol, log)
        stepper.damping, stepper.stalled = 1.0, False  # the columns left out may yet help
    else:
        point = yield from evaluate_everywhere(problem, start)
        yield from ask(log.add(point))
    while len(log) < max_iter and not stepper.stalled:
        if len(log) > 1 and (smaller := (yield from _without_fading(problem, point))):
            point, stepper = smaller, _Stepper(problem)
            yield from ask(log.add(point))
            continue
        if point.kkt <= tol:
            break
        columns, outside = working_set.choose(problem, point, stepper.columns)
        yield from stepper.work_on(columns, point.params.rank)
        goal = max(outside / 3, point.kkt / 100)
        goal = goal if goal > 30 * tol or outside > 3 * tol else tol
        point = point.within(columns, stepper.model.penalty)  # frees the arrays over all columns
        point = yield from stepper.run(point, goal, log)
    return log.ending_at(point, tol)
