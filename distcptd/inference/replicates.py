"""Variances from replicates: the same rows under other weights, each fitted again.

The weights are a survey's own. Or, for a model whose information is too large to hold, they are
made here: each cluster or row is at random half as heavy again, or half as heavy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from distcptd.errors import ConvergenceWarning, warn
from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.model.params import Params
from distcptd.rows.block import Rows
from distcptd.rows.subset import PERTURBATION, Subset
from distcptd.rows.tasks import Progress, Result, Task, ask, quietly, together
from distcptd.solver import em
from distcptd.solver.e_step import SmoothPart, smooth_at
from distcptd.solver.problem import Problem

# A replicate is at its maximum within this many standard errors, in double or single precision.
_NEAR = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-2}
_FAR = 0.1
_MOST_STEPS = 100
# Perturbed weights move a gradient by about 1/√n. EM goes on until this share of that is left.
_SHARE_LEFT = 2e-3
_MOST_ITERATIONS = 60
_NUMBERS_AT_ONCE = 2**19


@dataclass(frozen=True)
class ReplicateWeights:
    """The weights of each replicate, and what multiplies its squared deviation.

    The deviation is from the replicates' mean, or with ``mse`` from the full sample's estimate.
    """

    subsets: Sequence[Subset]
    factors: np.ndarray
    degrees_of_freedom: int
    mse: bool = False

    @classmethod
    def perturbing(cls, subset: Subset, count: int) -> "ReplicateWeights":
        subsets = [replace(subset, perturbation=seed) for seed in range(count)]
        return cls(subsets, np.full(count, 1 / ((count - 1) * PERTURBATION**2)), count - 1)

    def covariance(self, whole: np.ndarray, each: np.ndarray, diagonal: bool = False) -> np.ndarray:
        """Return the covariance (Q, Q) or its diagonal, from the estimates (Q,) and (B, Q)."""
        centre = whole if self.mse else each[self.factors > 0].mean(axis=0)
        deviations = (each - centre) * np.sqrt(self.factors)[:, None]
        return np.asarray((deviations**2).sum(axis=0) if diagonal else deviations.T @ deviations)


@dataclass(frozen=True)
class ReplicateTotals(ModelSum):
    """Σ w·v for the weights w of each replicate of a survey, where ``vectors`` gives v."""

    replicates: ReplicateWeights
    vectors: Callable[[AtRows], np.ndarray]
    width: int

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.replicates.subsets), self.width)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        weights = [s.replicate_weights(rows.outcomes, rows.count) for s in self.replicates.subsets]
        sums[0] += self.model.weight_factor * np.array(weights) @ self.vectors(self.model.at(rows))


def _ascent(
    maximum: Maximum, problem: Problem, start: Params, root: np.ndarray
) -> Task[tuple[np.ndarray, float, SmoothPart]]:
    """Maximize along the columns of ``root``, by BFGS from the full sample's information.

    Return their multiples, the distance that is left in standard errors, and the E-step at
    ``start``.
    """

    def at(place: np.ndarray) -> Task[tuple[float, np.ndarray, SmoothPart]]:
        smooth = yield from smooth_at(problem, maximum.moved(start, root @ place))
        gradient = smooth.gradient.ravel() @ maximum.in_theta @ root
        return problem.n_rows * smooth.value, problem.n_rows * gradient, smooth

    place = np.zeros(root.shape[1])
    value, gradient, first = yield from at(place)
    rounding = 8 * np.finfo(problem.dtype).eps * abs(value)
    steps, changes, length = np.empty((0, len(place))), np.empty((0, len(place))), 1.0
    for _ in range(_MOST_STEPS):
        if np.linalg.norm(gradient) <= _NEAR[np.dtype(problem.dtype)]:
            break
        step = -length * LbfgsInvHessProduct(steps, changes).matvec(gradient)
        new_value, new_gradient, _ = yield from at(place + step)
        if not new_value <= value + rounding:
            length /= 4
            continue
        if step @ (new_gradient - gradient) > 0:
            steps, changes = np.vstack([steps, step]), np.vstack([changes, new_gradient - gradient])
        place, value, gradient, length = place + step, new_value, new_gradient, 1.0
    return place, float(np.linalg.norm(gradient)), first


def _replicate(maximum: Maximum, subset: Subset) -> Task[tuple[np.ndarray, float]]:
    problem = replace(maximum.problem, subset=subset).having(fix_profiles=False)
    step, left = np.zeros(len(maximum.directions)), 0.0
    params, root = maximum.model.params, maximum.curvature.regular
    if first := maximum.first_step:
        place, left, _ = yield from _ascent(maximum, problem, first.model.params, first.root)
        step = first.effect @ place
    place, distance, smooth = yield from _ascent(
        maximum, problem, maximum.moved(params, step), root
    )
    if first:
        smooth = yield from smooth_at(problem, params)
    delta = smooth.mean_delta / smooth.mean_delta.sum()
    return np.append(step + root @ place, delta), max(left, distance)


def _in_batches(tasks: list[Task[Result]], size: int) -> Task[list[Result]]:
    results: list[Result] = []
    at_once = max(1, _NUMBERS_AT_ONCE // size)
    for start in range(0, len(tasks), at_once):
        yield from ask(Progress("Fitting replicates", "", start, len(tasks)))
        results += yield from together(tasks[start : start + at_once])
    return results


def replicate_estimates(maximum: Maximum, replicates: ReplicateWeights) -> Task[np.ndarray]:
    """Maximize under the full sample's weights, and then under each replicate's.

    Return (1 + B, K + R): the change of each parameter, and the mean of δ(x) without that change.
    """
    tasks = [_replicate(maximum, s) for s in (maximum.problem.subset, *replicates.subsets)]
    size = maximum.model.params.theta.size + _MOST_STEPS * len(maximum.directions)
    found = yield from _in_batches(tasks, size)
    if n_short := sum(distance > _FAR for _, distance in found[1:]):
        warn(
            f"{n_short} of {len(found) - 1} replicates reached no maximum, as happens where one "
            "lacks all rows of a rare level. The standard errors are rough.",
            ConvergenceWarning,
        )
    return np.array([estimates for estimates, _ in found])


@dataclass(frozen=True)
class Refits:
    """A model under the full sample's weights, and under those of each of the ``replicates``."""

    replicates: ReplicateWeights
    models: Sequence[RowEvaluator]

    @classmethod
    def of(
        cls, replicates: ReplicateWeights, model: RowEvaluator, each: Sequence[Params]
    ) -> "Refits":
        pairs = zip((model.subset, *replicates.subsets), each, strict=True)
        return cls(replicates, [replace(model, subset=s, params=params) for s, params in pairs])

    def covariance(
        self, estimate: Callable[[RowEvaluator], Task[np.ndarray]], diagonal: bool
    ) -> Task[np.ndarray]:
        """Return the covariance of what ``estimate`` gives, flattened, or its ``diagonal``."""
        each = []
        for k, model in enumerate(self.models):
            yield from ask(Progress("Going over the replicates", "", k, len(self.models)))
            each.append(np.ravel((yield from estimate(model))))
        return self.replicates.covariance(each[0], np.array(each[1:]), diagonal)


def refits_by_newton(maximum: Maximum, replicates: ReplicateWeights) -> Task[Refits]:
    steps = (yield from replicate_estimates(maximum, replicates))[:, : len(maximum.directions)]
    model = maximum.model
    return Refits.of(replicates, model, [maximum.moved(model.params, step) for step in steps])


def refits_by_em(
    problem: Problem, model: RowEvaluator, replicates: ReplicateWeights
) -> Task[Refits]:
    """Fit each replicate with the penalty of ``problem``, starting from ``model``."""
    problem = problem.having(tol=_SHARE_LEFT / problem.n_rows**0.5, max_iter=_MOST_ITERATIONS)

    def refit(subset: Subset, start: Params) -> Task[Params]:
        result = yield from quietly(
            em.minimize(replace(problem, subset=subset), start, keep_all=True)
        )
        return result.params

    whole = yield from refit(problem.subset, model.params)
    each = yield from _in_batches([refit(s, whole) for s in replicates.subsets], whole.theta.size)
    columns = np.unique(np.concatenate([p.columns for p in (model.params, whole, *each)]))
    return Refits.of(replicates, model, [params.on(columns) for params in (whole, *each)])
