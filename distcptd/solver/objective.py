"""The objective at one point, with its gradient and its distance to optimality."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcptd.model.jit import compiled
from distcptd.model.levels import log_softmax
from distcptd.model.sums import Logits, Pass, PassTotals
from distcptd.solver.params import Params, moved
from distcptd.solver.penalty import Penalty
from distcptd.solver.problem import Problem
from distcptd.solver.protocol import Task, ask


@compiled
def _to_lines(theta: np.ndarray, gain: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """Write each level's logit less that of its response's first level."""
    for j in range(len(theta)):
        column, line = 0, 0
        for size in sizes:
            for k in range(1, size):
                out[j, line] = (theta[j, column + k] - theta[j, column]) * gain[j]
                line += 1
            column += size


@compiled
def _from_lines(lines: np.ndarray, gain: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """Write the gradient for all levels; that of a first level is minus the others' sum."""
    for j in range(len(lines)):
        column, line = 0, 0
        for size in sizes:
            for k in range(1, size):
                out[j, column + k] = lines[j, line] * gain[j]
                out[j, column] -= lines[j, line] * gain[j]
                line += 1
            column += size


def kernel_logits(problem: Problem, params: Params) -> Logits:
    """Express ``params`` as the kernels take them."""
    design, columns = problem.design, params.columns
    sizes = np.tile(design.n_levels, params.rank)
    lines = np.empty((1 + len(columns), sizes.sum() - len(sizes)))
    gain = np.concatenate([[1.0], problem.gain[columns]])
    _to_lines(params.theta, gain, sizes, lines)
    n_lines, log_delta = lines.shape[1], params.log_delta
    if problem.settings.gating:
        lines = np.hstack([lines, params.gate * gain[:, None]])
    intercept = lines[0] - problem.centre[columns] @ lines[1:]
    return Logits(
        n_levels=design.n_levels,
        columns=columns,
        coef=lines[1:].T.astype(design.dtype, order="C"),
        intercept=intercept[:n_lines].astype(design.dtype),
        log_delta=(intercept[n_lines:] if problem.settings.gating else log_delta).astype(
            design.dtype
        ),
    )


@dataclass(frozen=True)
class Smooth:
    """The part of the objective that has a gradient: the loss and the pseudo-rows.

    ``gradient`` is shaped like ``theta``. ``curvature`` is the mean of π·P(1 - P) for each of
    the R·C logits, and then that of δ(1 - δ) if there is a gate. ``pseudo_curvature`` acts on
    intercepts only. ``mass`` (R,) is the mean of the responsibilities π, and ``delta`` that of δ.
    """

    value: float
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    pseudo_curvature: np.ndarray
    mass: np.ndarray
    delta: np.ndarray


def smooth_part(
    problem: Problem, params: Params, totals: PassTotals, columns: np.ndarray
) -> Smooth:
    """Complete the ``totals`` of a pass whose gradient is on ``columns``."""
    rank, n_levels = params.rank, problem.design.n_levels
    gating, n_lines = problem.settings.gating, len(totals.intercept_gradient)
    delta = totals.prior if gating else params.delta * totals.mass.sum()
    lines = np.empty((1 + len(columns), n_lines + rank * gating))
    lines[0] = np.concatenate([totals.intercept_gradient, delta - totals.mass])[: lines.shape[1]]
    if lines.size:
        lines[1:] = totals.gradient - problem.centre[columns, None] * lines[0]
    gradient = np.zeros((len(lines), params.theta.shape[1]))
    gain = np.concatenate([[float(problem.settings.fit_intercept)], problem.gain[columns]])
    _from_lines(lines, gain, np.tile(n_levels, rank), gradient)
    gradient[0, -rank:], curvature = delta - totals.mass, totals.curvature
    if gating:
        gradient[1:, -rank:] = lines[1:, n_lines:] * gain[1:, None]
        curvature = np.concatenate([curvature, totals.prior_curvature])
    value, pseudo_curvature = totals.loss, np.zeros(len(curvature))
    if problem.smoothing:
        weight, pooled = problem.smoothing / problem.settings.rank, problem.frequencies
        log_p = log_softmax(params.theta[0, :-rank].reshape(rank, -1), n_levels)
        p = np.exp(log_p)
        value += weight * float((pooled * (np.log(pooled) - log_p)).sum())
        gradient[0, :-rank] += weight * (p - pooled).ravel()
        pseudo_curvature[: p.size] = weight * (p * (1 - p)).ravel()
    return Smooth(value, totals.loss, gradient, curvature, pseudo_curvature, totals.mass, delta)


@dataclass(frozen=True)
class Point:
    """Parameters with all that is known there, on the columns of ``params``.

    ``norms`` are those of the penalty's cells, and ``slope`` is the objective's subgradient
    of least norm.
    """

    params: Params
    penalty: Penalty
    smooth: Smooth
    norms: np.ndarray
    slope: np.ndarray
    objective: float

    @classmethod
    def at(cls, params: Params, penalty: Penalty, smooth: Smooth) -> "Point":
        norms = penalty.norms(params.theta)
        slope = penalty.slope(params.theta, norms, smooth.gradient)
        return cls(params, penalty, smooth, norms, slope, smooth.value + penalty.value(norms))

    @cached_property
    def violations(self) -> np.ndarray:
        """Each variable's distance to optimality."""
        return np.asarray(self.penalty.norms(self.slope).max(axis=1))

    @cached_property
    def kkt(self) -> float:
        """The largest distance to optimality among variables, intercepts and log δ."""
        return float(max(self.violations.max(initial=0), np.abs(self.slope[0]).max()))

    def within(self, columns: np.ndarray, penalty: Penalty) -> "Point":
        """Return the same point on fewer ``columns``."""
        old, smooth = self.params.columns, self.smooth
        gradient = moved(smooth.gradient, old, columns)
        smooth = replace(smooth, gradient=gradient)
        params = self.params.on(columns)
        norms, slope = penalty.norms(params.theta), moved(self.slope, old, columns)
        return Point(params, penalty, smooth, norms, slope, self.objective)


def evaluate(problem: Problem, params: Params, penalty: Penalty) -> Task[Point]:
    """Make one pass, with the gradient on the columns of ``params``."""
    logits = kernel_logits(problem, params)
    totals = yield from ask(Pass(problem.rows, logits, len(params.columns)))
    smooth = smooth_part(problem, params, logits.split(totals), params.columns)
    return Point.at(params, penalty, smooth)


def evaluate_everywhere(problem: Problem, params: Params) -> Task[Point]:
    """Make one pass, with the gradient on all columns."""
    logits, columns = kernel_logits(problem, params.pruned()), np.arange(problem.n_columns)
    totals = yield from ask(Pass(problem.rows, logits, len(columns)))
    smooth = smooth_part(problem, params, logits.split(totals), columns)
    return Point.at(params.on(columns), Penalty.on(problem, columns, params.rank), smooth)
