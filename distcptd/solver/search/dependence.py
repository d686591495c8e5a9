"""What a model leaves unexplained: how the responses still vary together within each component.

Splitting a component in two, ε apart along v, gains log-likelihood in proportion to ε²·v'(A - B)v,
where A is the covariance of the component's errors, and B is that within each response alone. So
the generalized eigenvectors of A and B are the splits that gain most.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from distcptd.kernels.requests import ErrorProducts
from distcptd.model.levels import level_starts
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, ask
from distcptd.solver.problem import Problem

# Added to each level's variance, so that a level that all but never occurs has no say.
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Dependence:
    """``between`` (R, C, C) is the covariance of the errors of different responses' levels.

    ``within`` is that of the levels of one response. Each is zero where the other is not.
    """

    between: np.ndarray
    within: np.ndarray
    delta: np.ndarray
    n_levels: np.ndarray

    @cached_property
    def of_levels(self) -> np.ndarray:
        """The gain (R, C) to be expected from giving a level's rows a component of their own."""
        variance = np.einsum("rcc->rc", self.within) + _LEAST_VARIANCE
        share = (1 - 1 / self.n_levels).repeat(self.n_levels)
        squares = np.einsum("rcd,rd->rc", self.between**2, share / variance)
        return np.asarray(self.delta[:, None] * squares / variance / 2)

    def directions(self, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the excess variance along each direction (C, C) of the logits, largest first."""
        floor = _LEAST_VARIANCE * np.eye(self.n_levels.sum())
        excess, vectors = scipy.linalg.eigh(self.between[component], self.within[component] + floor)
        return excess[::-1], vectors.T[::-1]

    def gain(self, component: int, n_directions: int | None = None) -> float:
        """Guess what explaining the first directions would gain, as if the errors were normal."""
        excess = np.maximum(self.directions(component)[0][:n_directions], 0)
        return float(self.delta[component] * (excess - np.log1p(excess)).sum() / 2)


def is_too_wide(problem: Problem) -> bool:
    """Whether the responses may depend on each other, but are too many for that to be measured."""
    are_several = bool((problem.design.n_levels > 1).sum() > 1)
    return problem.has_intercept and are_several and problem.has_too_many_pairs


def dependence(problem: Problem, params: Params) -> Task[Dependence | None]:
    """Measure the dependence that ``params`` leaves, or return None if that is not worthwhile."""
    n_levels = problem.design.n_levels
    n_logits = int((n_levels - 1).sum())
    if (n_levels > 1).sum() < 2 or problem.has_too_many_pairs or not problem.has_intercept:
        return None
    totals = yield from ask(ErrorProducts(problem.subset, problem.parameterization.expand(params)))
    # A first level's error is minus the sum of the others of its response.
    response = np.arange(len(n_levels)).repeat(n_levels)
    is_first = np.isin(np.arange(len(response)), level_starts(n_levels))
    same = response[:, None] == response
    to_all_levels = (np.eye(len(response)) - same * is_first[:, None])[:, ~is_first]
    delta = np.maximum(params.delta, 1e-9)
    products = totals.reshape(params.rank, n_logits, n_logits) / delta[:, None, None]
    products = to_all_levels @ products @ to_all_levels.T
    return Dependence(products * ~same, products * same, delta, n_levels)
