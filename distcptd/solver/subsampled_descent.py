"""The descent on very many rows, which takes most of its iterations on a part of them.

EM first converges on the part. Each later step is a few iterations on the part's objective, with a
linear term that makes its gradient that of all rows. So a step takes one pass over all rows. The
part grows with them, and its curvature comes ever nearer theirs.
"""

from dataclasses import replace

import numpy as np

from distcptd.model.params import Params
from distcptd.rows.sums import Moments
from distcptd.rows.tasks import Progress, Task, ask, quietly
from distcptd.solver import em
from distcptd.solver.e_step import Iterate, full_e_step
from distcptd.solver.problem import Problem, count_rows
from distcptd.solver.result import History, SolverResult

# The part is the geometric mean of all rows and so many for each parameter.
_ROWS_FOR_A_PARAMETER = 80
_LEAST_ROWS = 2**18
_LEAST_STRIDE = 4
_FEW_COLUMNS = 64
# The part's own optimum is found to this KKT residual.
_TOL_OF_THE_PART = 1e-5
# A step ends after so many iterations, or at this share of the KKT residual that it began with.
_ITERATIONS_IN_A_STEP = 9
_SHARE_LEFT = 0.3
# The part is given up once so many steps have not halved the KKT residual.
_PATIENCE = 5


def stride_for(problem: Problem, params: Params) -> int:
    """Return how many tiles there are for each one of the part, or 1 if a part would not pay."""
    n_rows = np.sqrt(
        problem.n_distinct * _ROWS_FOR_A_PARAMETER * float(problem.size_on(len(params.columns)))
    )
    stride = int(problem.n_distinct / max(n_rows, _LEAST_ROWS))
    return stride if stride >= _LEAST_STRIDE else 1


def part_of(problem: Problem, stride: int) -> Task[Problem]:
    """Return the problem of one in ``stride`` tiles, on the scale of all rows."""
    counted = yield from count_rows(problem.design, replace(problem.subset, stride=stride))
    subset = replace(problem.subset, stride=stride, normalizer=counted.subset.normalizer)
    mean, _, missing = (yield from ask(Moments(subset, problem.n_columns))).reshape(3, -1)
    mean = mean + missing * problem.mean
    part = replace(problem, subset=subset, mean=mean, n_distinct=counted.n_distinct)
    if part.whole_gram is None and part.n_columns <= _FEW_COLUMNS:  # or each step would sum it
        part = replace(part, whole_gram=(yield from part.gram(np.arange(part.n_columns))))
    return part


def _step(problem: Problem, part: Problem, current: Iterate) -> Task[Iterate | None]:
    """Return the next iterate, or None if the part leads nowhere lower."""
    params = current.params
    own = yield from full_e_step(part, params)
    tol = _SHARE_LEFT * max(current.kkt, problem.settings.tol)
    correction = params.like(current.smooth.gradient - own.smooth.gradient)
    if (of_all := current.smooth.nuclear_norm) and (of_part := own.smooth.nuclear_norm):
        correction.intercepts[:] -= of_all.subgradient - of_part.subgradient
    corrected = replace(part.having(tol=tol, max_iter=_ITERATIONS_IN_A_STEP), correction=correction)
    found = yield from quietly(em.minimize(corrected, params, keep_shared=True))
    end = found.params.on(params.columns)
    for point in (end, em.shortened(current, end)):
        proposal = yield from full_e_step(problem, point)
        if accepted := em.if_lower(problem, current, proposal):
            return accepted
    return None


def approach(
    problem: Problem, start: Params, stride: int, keep_screening: bool
) -> Task[SolverResult]:
    """Go from ``start`` toward the optimum, for as long as steps on the part lead there."""
    settings = problem.settings
    part = yield from part_of(problem, stride)
    yield from ask(Progress("Fitting", f"on one in {stride} rows"))
    alone = part.having(tol=max(settings.tol, _TOL_OF_THE_PART))
    start = (yield from quietly(em.minimize(alone, start, keep_shared=True))).params
    history = History()
    current: Iterate | None = yield from full_e_step(problem, start)
    while current:
        last = current
        yield from history.record(last)
        kkts = [entry[1] for entry in history.entries]
        is_slow = min(kkts[-_PATIENCE:]) > min(kkts[:-_PATIENCE], default=np.inf) / 2
        is_spent = len(history) >= settings.max_iter or problem.is_late
        if last.kkt <= settings.tol or is_spent or is_slow:
            break
        current = yield from _step(problem, part, last)
    result = SolverResult.at(last, history, settings.tol, keep_screening)
    return result if result.converged else replace(result, params=last.params.pruned())
