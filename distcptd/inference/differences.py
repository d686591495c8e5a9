"""The observed information of people's rows, by central differences of the exact gradient.

A person's score has a term for each pair of rows, which makes Louis's identity cost as much as this
does: two compiled passes for each parameter, in double precision.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.information import Information
from distcptd.model.directions import Directions
from distcptd.rows.tasks import Progress, Task, ask, together
from distcptd.solver.e_step import SmoothPart, smooth_at
from distcptd.solver.problem import Problem

# A logit moves by about this much. The error is of the order of its square.
_STEP = 1e-4
_NUMBERS_AT_ONCE = 2**16


def _if_known(model: RowEvaluator, smooth: SmoothPart) -> np.ndarray:
    """Return each logit's mean curvature if the components were known, as a row of θ."""
    if model.parameterization.gating:
        return smooth.curvature
    return np.append(smooth.curvature, smooth.starts * smooth.mean_delta * (1 - smooth.mean_delta))


def information_by_differences(
    problem: Problem, model: RowEvaluator, directions: Directions, units: np.ndarray
) -> Task[Information]:
    """Return the information on ``directions``, along which ``units`` are a typical change."""
    params, n_rows, in_theta = model.params, problem.n_rows, model.in_theta(directions)
    of_each = scipy.sparse.csr_array(in_theta.T)

    def derivatives(k: int) -> Task[np.ndarray]:
        step = _STEP * units[k] * of_each[[k]].toarray().reshape(params.theta.shape)
        ends = (smooth_at(problem, params.like(params.theta + s)) for s in (step, -step))
        above, below = yield from together(list(ends))
        of_gradient = of_each @ (above.gradient - below.gradient).ravel()
        return np.append(of_gradient, above.mean_delta - below.mean_delta) / (2 * _STEP * units[k])

    count, at_once = len(directions), max(1, _NUMBERS_AT_ONCE // params.theta.size // 2)
    found = np.empty((count, count + params.rank))
    for start in range(0, count, at_once):
        yield from ask(Progress("Summing the information", "", start, count))
        some = range(count)[start : start + at_once]
        found[start : some.stop] = yield from together(list(map(derivatives, some)))
    smooth = yield from smooth_at(problem, params)
    curvature, n_people = _if_known(model, smooth), n_rows * smooth.starts
    gram = n_rows * scipy.linalg.block_diag(1, (yield from problem.gram(params.columns)))
    complete = scipy.sparse.kron(gram, scipy.sparse.diags_array(curvature), "csr")
    return Information(
        n_rows=n_rows,
        gradient=-n_rows * (of_each @ smooth.gradient.ravel()),
        observed=n_rows * (found[:, :count] + found[:, :count].T) / 2,
        complete=(of_each @ complete @ in_theta).toarray(),
        gram=gram[np.ix_(model.own_rows, model.own_rows)],
        delta=smooth.mean_delta,
        delta_square=smooth.mean_delta - curvature[-params.rank :] / smooth.starts,
        delta_jacobian=found[:, count:].T,
        n_people=n_people,
    )
