"""Finding the coefficients that have no finite estimate, because a predictor separates the levels.

The gradient vanishes as such a coefficient runs off, so a fit converges wherever ``tol`` stops
it. There are two tests. An indicator's coefficient is sent the rest of the way, which costs nothing
if a cell of its table is empty. And asked for more precision, a finite estimate stays while any
other runs on, though in a mixture it may run too slowly to be seen.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcptd.model.levels import level_starts, logit_spans
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, quietly
from distcptd.solver import em
from distcptd.solver.e_step import loss_at
from distcptd.solver.problem import Problem

# Only a log odds ratio of this size, over a column's typical step, is worth the test.
_SUSPECT = 4.0
# What is taken off a logit to empty a cell, and the loss of log-likelihood that counts as none.
_REST_OF_THE_WAY = 20.0
_NO_WORSE = 0.01
_MOST_CELLS = 50
_LOOSE_TOL = 1e-6
_TIGHT_TOL = 1e-10
_ITERATIONS = 80
# It runs on if it grows by this much, and by this share.
_LEAST_GROWTH = 1.0
_LEAST_SHARE = 0.1
# Or it has come to rest where the loss rounds to zero, at this many times its fitted size.
_LEAP = 10.0
# A weaker penalty than this holds a coefficient only far beyond where a fit stops.
_NO_PENALTY = 1e-6
GATE = -1


class Runaway(NamedTuple):
    """The indices of a predictor, and of the response whose levels it separates or ``GATE``.

    That stands for any transitions too.
    """

    predictor: int
    response: int


def _blocks(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of each softmax in a row of ``theta``, and its response or ``GATE``."""
    n_levels = problem.design.n_levels
    rank = params.rank
    responses = np.tile(np.arange(len(n_levels)), rank)
    of_states = [*[rank + params.n_exits] * (params.n_matrices * rank), rank]
    return np.append(n_levels[responses], of_states), np.append(responses, [GATE] * len(of_states))


def _is_indicator(problem: Problem) -> np.ndarray:
    mean = problem.design.origin + problem.design.unit * problem.mean
    return np.isclose((problem.design.unit * problem.deviation) ** 2, mean * (1 - mean), rtol=1e-3)


def _spans(problem: Problem, params: Params) -> np.ndarray:
    """Return the largest log odds ratio over a typical step, of shape (columns, softmaxes).

    The step is a standard deviation, or for indicators that from one level to another.
    """
    sizes, _ = _blocks(problem, params)
    spans = logit_spans(params.theta[1:], sizes)
    step = np.where(_is_indicator(problem), 1 / problem.design.unit, problem.deviation)
    return np.asarray(spans * (step * problem.scale)[params.columns, None])


def _log_odds_ratios(problem: Problem, params: Params) -> np.ndarray:
    """Return the largest of :func:`_spans`, of shape (predictors, M + 1)."""
    design = problem.design
    largest = np.zeros((len(problem.lasso), len(design.n_levels) + 1))
    at = design.predictor_of_column[params.columns, None], _blocks(problem, params)[1]
    np.maximum.at(largest, at, _spans(problem, params))
    return largest


def _emptied(problem: Problem, params: Params, k: int, block: slice) -> Iterator[Params]:
    """Yield ``params`` without the least likely level, for either value of the k-th indicator."""
    design = problem.design
    column = params.columns[k]
    slope = design.unit[column] / problem.scale[column]
    intercept = design.origin[column] + design.unit[column] * problem.centre[column]
    slopes = params.theta[1 + k, block]
    # Each is a level, and the line that is 1 in the rows which lose it and 0 in the others.
    cells = [(slopes.argmin(), intercept, slope), (slopes.argmax(), 1 - intercept, -slope)]
    for level, *line in cells[: 1 + problem.has_intercept]:
        theta = params.theta.copy()
        theta[[0, 1 + k], block.start + level] -= _REST_OF_THE_WAY * np.array(line)
        yield replace(params, theta=theta)


def _empty_cells(problem: Problem, params: Params, suspect: np.ndarray) -> Task[np.ndarray]:
    """Return which of the ``suspect`` fit no worse if some of an indicator's rows lack a level."""
    sizes, targets = _blocks(problem, params)
    starts = level_starts(sizes)
    predictors = problem.design.predictor_of_column[params.columns]
    spans = _spans(problem, params) * _is_indicator(problem)[params.columns, None]
    # Neither an ordinal nor a shared coefficient can empty one cell by itself.
    spans[:, np.isin(targets, problem.design.ordinal.responses)] = 0
    spans[np.outer(problem.design.shared[predictors] & (params.rank > 1), targets != GATE)] = 0
    cells = np.argwhere((spans > _SUSPECT) & suspect[predictors[:, None], targets]).tolist()
    found = np.zeros_like(suspect)
    if not cells:
        return found
    most = (yield from loss_at(problem, params)) + _NO_WORSE / problem.n_rows
    for k, b in sorted(cells, key=lambda at: -spans[tuple(at)])[:_MOST_CELLS]:
        at = predictors[k], targets[b]
        for emptied in _emptied(problem, params, k, slice(starts[b], starts[b] + sizes[b])):
            found[at] = found[at] or (yield from loss_at(problem, emptied)) <= most
    return found


def _running_on(problem: Problem, params: Params, fitted: np.ndarray) -> Task[np.ndarray]:
    """Return which of the ``fitted`` log odds ratios grow when the fit is asked for more."""
    # The pseudo-rows would hold some such coefficients, at a size that the data have no say in.
    bare = replace(problem, smoothing=0.0).having(max_iter=_ITERATIONS)
    if problem.settings.tol < _LOOSE_TOL:  # they may have run as far as they can
        params = replace(params, theta=params.theta / 2)
    sizes = []
    for tol in (_LOOSE_TOL, _TIGHT_TOL):
        params = (yield from quietly(em.minimize(bare.having(tol=tol), params))).params
        sizes.append(_log_odds_ratios(problem, params))
    before, after = sizes
    growing = after - before > np.maximum(_LEAST_GROWTH, _LEAST_SHARE * before)
    return np.asarray(growing | (after > _LEAP * fitted))


def runaways(problem: Problem, params: Params) -> Task[list[Runaway]]:
    """Return the predictors that separate levels or components, the steepest first."""
    settings = problem.settings
    lams = np.full(len(problem.design.n_levels) + 1, settings.lam)
    lams[GATE] = problem.gate_lam
    is_free = np.outer(problem.design.penalty_factor, lams) <= _NO_PENALTY
    if not len(params.columns) or not is_free.any():
        return []
    fitted = _log_odds_ratios(problem, params)
    if not (suspect := is_free & (fitted > _SUSPECT)).any():
        return []
    running = yield from _empty_cells(problem, params, suspect)
    if (suspect & ~running).any():
        running |= suspect & (yield from _running_on(problem, params, fitted))
    found = sorted(np.argwhere(running).tolist(), key=lambda at: -fitted[tuple(at)])
    return [Runaway(j, m if m < len(lams) - 1 else GATE) for j, m in found]
