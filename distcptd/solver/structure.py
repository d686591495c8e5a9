"""Coefficients that are tied together: across an ordinal response's levels, or across components.

The kernels know of neither. An ordinal response's slopes are a multiple of its levels' scores, so
the gradient is projected on those. And where components share, EM works on :class:`SplitParams`,
whose sum is what the kernels get.
"""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.model.levels import level_starts
from distcptd.solver.params import Params
from distcptd.solver.problem import Design, Problem


@dataclass(frozen=True)
class SplitParams(Params):
    """Parameters whose slopes are a shared part plus a deviation for each component.

    ``theta`` is (1 + q, R·C + C + R): the deviations, the shared part, and log δ. The intercepts
    have no shared part. ``coef`` has it as one more component.
    """

    def combined(self) -> Params:
        coef = self.coef[:, :-1] + self.coef[:, -1:]
        theta = np.hstack([coef.reshape(len(coef), -1), self.gate])
        return Params(self.columns, theta, self.rank)

    def components(self, chosen: np.ndarray) -> "SplitParams":
        kept = Params.of(self.columns, self.coef[:, np.append(chosen, -1)], self.gate[:, chosen])
        return SplitParams(self.columns, kept.theta, kept.rank)

    @property
    def coef(self) -> np.ndarray:
        return self.theta[:, : -self.rank].reshape(len(self.theta), self.rank + 1, -1)


def feasible(problem: Problem, params: Params) -> Params:
    """Return ``params``, or the nearest that obey the constraints, in the form that EM works on."""
    if isinstance(params, SplitParams):
        return params
    design = problem.design
    if len(design.ordinal_responses):
        params = replace(params, theta=params.theta.copy())
        project_on_scores(design, params.theta[1:, : -params.rank])
    if not problem.has_shared_part:
        return params
    predictors = design.predictor_of_column[params.columns]
    is_shared = design.shared[predictors]
    slopes = params.coef[1:]
    # Any split will do, since the first M-step finds the best. This one keeps equal slopes whole.
    common = np.median(slopes, axis=1) * problem.may_share(predictors)[:, None]
    if is_shared.any():
        first = slopes[is_shared, 0]
        common[is_shared] = first + params.delta @ (slopes[is_shared] - first[:, None])
    coef = np.zeros((len(params.theta), params.rank + 1, slopes.shape[2]))
    coef[0, :-1] = params.coef[0]
    coef[1:, :-1] = (slopes - common[:, None]) * ~is_shared[:, None, None]
    coef[1:, -1] = common
    theta = np.hstack([coef.reshape(len(coef), -1), params.gate])
    return SplitParams(params.columns, theta, params.rank)


def with_shared_part(gradient: np.ndarray, rank: int) -> np.ndarray:
    """Turn the gradient for plain parameters into that for :class:`SplitParams`."""
    of_components = gradient[:, :-rank]
    of_shared = of_components.reshape(len(gradient), rank, -1).sum(axis=1)
    of_shared[0] = 0
    return np.hstack([of_components, of_shared, gradient[:, -rank:]])


def _ordinal_responses(design: Design) -> list[tuple[slice, np.ndarray]]:
    """Return the place on the C axis, and the scores, of each ordinal response."""
    starts = level_starts(design.n_levels)
    places = (slice(starts[m], starts[m] + design.n_levels[m]) for m in design.ordinal_responses)
    return [(place, design.ordinal_scores[place]) for place in places]


def project_on_scores(design: Design, slopes: np.ndarray) -> None:
    """Make each ordinal response's (q, R·C) ``slopes`` a multiple of its scores, in place."""
    if not len(design.ordinal_responses):
        return
    n_levels = len(design.ordinal_scores)
    by_component = slopes.reshape(len(slopes), slopes.shape[1] // n_levels, n_levels)
    for place, scores in _ordinal_responses(design):
        by_component[:, :, place] = (by_component[:, :, place] @ scores)[:, :, None] * scores


def curvature_along_scores(design: Design, curvature: np.ndarray) -> np.ndarray:
    """Return the (R·C,) ``curvature`` with one value for all levels of an ordinal response.

    An M-step along the projected gradient then stays on the scores.
    """
    by_component = curvature.reshape(-1, len(design.ordinal_scores)).copy()
    for place, scores in _ordinal_responses(design):
        by_component[:, place] = (by_component[:, place] @ scores**2)[:, None]
    return by_component.ravel()
