"""Curves with bands: the components' shares and the responses' probabilities along a predictor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from distcptd.data.encoding.scenarios import labels_of, with_each
from distcptd.data.encoding.variables import Variable
from distcptd.inference.effects import ScenarioMeans, Scenarios
from distcptd.jobs.effects import usual_values
from distcptd.model.levels import level_starts
from distcptd.model.quantities import OfComponents, OfLevels, Quantity
from distcptd.results.analyses.effects import TARGETS, targets_of
from distcptd.results.fitted import FittedModel
from distcptd.results.profile_map import needs_a_map
from distcptd.results.table import Table, named, of_records

_MOST_PREDICTORS, _MOST_RESPONSES = 3, 5
_LEAST_CATEGORIES, _MOST_CATEGORIES, _MOST_LEVELS = 4, 24, 10
_CURVES: dict[str, type] = {
    **{"predictor": str, "value": float, "category": str, **TARGETS},
    **dict.fromkeys(("estimate", "low", "high"), float),
}
# Given a quantity and scenarios, it returns their figures.
Estimator = Callable[[Quantity, Scenarios], ScenarioMeans]


def _is_a_scale(variable: Variable) -> bool:
    """Whether a category has several levels in an order, as age groups do."""
    is_ordered = variable.order or all(str(level)[:1].isdigit() for level in variable.levels)
    return bool(is_ordered) and _LEAST_CATEGORIES <= len(variable.levels) <= _MOST_CATEGORIES


def curved_predictors(model: FittedModel) -> list[Variable]:
    """Return the predictors that get curves: those with a spline, and then the strongest."""
    encoding, shapes = model.encoding, model.shapes()
    of_responses = model.effect_sizes() @ model.mixture.delta
    sizes = np.hypot(of_responses, model.gate_sizes())
    variables = (encoding.predictors[j] for j in np.argsort(-sizes, kind="stable") if sizes[j])
    usable = [v for v in variables if not v.levels or _is_a_scale(v)]
    return sorted(usable, key=lambda v: shapes.get(v.name) != "curved")[:_MOST_PREDICTORS]


def _as_fitted(model: FittedModel, quantity: Quantity, scenarios: Scenarios) -> ScenarioMeans:
    each = with_each(model.encoding, model.at_the_mean[None], *scenarios[:2])
    distributions = (model.mixture.at(x).of(quantity.responses) for x in each)
    rank = model.mixture.effective_rank
    values = np.array(
        [
            np.exp(d.log_delta[0, :rank]) @ quantity.within(np.exp(d.log_p))[0, :rank]
            for d in distributions
        ]
    )
    return ScenarioMeans(values, np.full(values.shape, np.nan), np.full(values.shape, None))


def _quantities(model: FittedModel, scenarios: Scenarios) -> list[Quantity]:
    """Return the components' shares if they change, and the responses that change most."""
    mixture, n_levels = model.mixture, model.mixture.n_levels
    every = OfLevels(tuple(range(len(n_levels))), n_levels)
    changes = np.ptp(_as_fitted(model, every, scenarios).estimate, axis=0)
    changes = np.maximum.reduceat(changes, level_starts(n_levels)) * (n_levels <= _MOST_LEVELS)
    chosen = sorted(
        m
        for m in np.argsort(-changes, kind="stable")[:_MOST_RESPONSES].tolist()
        if changes[m] > 1e-9
    )
    found: list[Quantity] = [OfLevels(tuple(chosen), n_levels[chosen])] if chosen else []
    in_gate = model.gate_sizes()[model.encoding.predictor_names.index(scenarios.variable.name)]
    if in_gate and not needs_a_map(model):
        found.insert(0, OfComponents(mixture.effective_rank))
    return found


def curve_table(
    model: FittedModel, estimator: Estimator | None = None, quantile: float = np.nan
) -> Table:
    """Return the curves: at the predictors' mean, or those of an ``estimator``.

    That gives them a band of ``quantile`` standard errors, on the logit scale.
    """
    records: list[dict[str, Any]] = []
    for variable in curved_predictors(model):
        values = variable.all_codes_in_order or usual_values(model, variable)[::2].tolist()
        scenarios = Scenarios(variable, values, np.eye(len(values)))
        points = [
            {"category": str(labels_of(variable)[value])} if variable.levels else {"value": value}
            for value in values
        ]
        for quantity in _quantities(model, scenarios):
            found = (
                estimator(quantity, scenarios)
                if estimator
                else _as_fitted(model, quantity, scenarios)
            )
            p = np.clip(found.estimate, 1e-12, 1 - 1e-12)
            half = quantile * found.std_error / (p * (1 - p))
            low, high = (special.expit(special.logit(p) + side * half) for side in (-1, 1))
            records += (
                {"predictor": variable.name, **point, **dict(zip(TARGETS, target, strict=True))}
                | {"estimate": p[k, q], "low": low[k, q], "high": high[k, q]}
                for q, target in zip(*targets_of(model, quantity), strict=True)
                for k, point in enumerate(points)
            )
    return Table(named(of_records(_CURVES, records), model.component_names), [])
