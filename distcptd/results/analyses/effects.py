"""The table of average effects on probabilities, and how it is printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd.inference.covariance import Reference
from distcptd.inference.effects import ScenarioMeans
from distcptd.inference.estimates import TOO_FEW
from distcptd.model.levels import levels_of
from distcptd.model.quantities import OfEvent, OfLevels, Quantity
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import NUMBERS, described_covariance, term_name
from distcptd.results.model_tables import level_names, level_order, levels_to_show
from distcptd.results.sections import Section
from distcptd.results.table import (
    Table,
    first_of,
    named,
    p_value,
    rows_of,
    with_interval,
    with_sampling,
)

_MOST_SHOWN = 120
_NOT_SELECTED = "not selected"
TARGETS: dict[str, type] = {"response": str, "level": str, "component": int}
_EFFECTS = {
    "predictor": str,
    "category": str,
    **TARGETS,
    **NUMBERS,
    "p_value": float,
    "reason": str,
}


def targets_of(model: FittedModel, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
    """Return the order in which the Q probabilities are listed, and their labels (Q, 3)."""
    if isinstance(quantity, OfLevels):
        levels = levels_of(quantity.responses, model.mixture.n_levels)
        places = np.argsort(level_order(model))[levels]
        order = np.lexsort((places, np.arange(len(quantity.n_levels)).repeat(quantity.n_levels)))
        names = level_names(model)
        return order, np.array([(*names[c], None) for c in levels[order]], object)
    if isinstance(quantity, OfEvent):
        return np.arange(1), np.array([(quantity.event.text, None, None)], object)
    order = np.arange(quantity.size)
    return order, np.array([(None, None, r + 1) for r in order.tolist()], object)


def effects_table(
    model: FittedModel,
    quantity: Quantity,
    terms: Sequence[tuple[str, str | None, bool]],
    found: ScenarioMeans,
    distribution: Reference,
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """``terms`` has each effect's predictor, its category, and whether it is selected."""
    order, targets = targets_of(model, quantity)
    predictor, category, is_selected = np.array(terms, object).T[:, :, None]
    is_selected = is_selected.astype(bool)
    half_width = distribution.half_width(statistics["level"]) + np.zeros(found.estimate.shape)
    reason = np.where(np.isnan(half_width), np.array(TOO_FEW, object), found.reason)
    reason = np.where(is_selected, reason, np.array(_NOT_SELECTED, object))
    estimate, error = (
        found.estimate * is_selected + 0.0,
        np.where(reason.astype(bool), np.nan, found.std_error),
    )
    p = distribution.p_values(estimate / np.where(error > 0, error, np.nan))
    figures = (
        estimate,
        error,
        estimate - half_width * error,
        estimate + half_width * error,
        p,
        reason,
    )
    each = np.broadcast_arrays(predictor, category, *targets.T, *(f[:, order] for f in figures))
    columns = dict(zip(_EFFECTS, (values.ravel() for values in each), strict=True))
    table = named(rows_of(_EFFECTS, columns), model.component_names)
    names = level_names(model)
    worth_showing = {(None, None), *(names[c] for c in levels_to_show(model))}
    listed = [
        row
        for row in table.to_pylist()
        if isinstance(quantity, OfEvent) or (row["response"], row["level"]) in worth_showing
    ]
    listed = [row for row in listed if row["reason"] != _NOT_SELECTED] or listed
    rows = [
        {
            "predictor": term_name(row),
            "on": "=".join(str(row[key]) for key in TARGETS if row[key] is not None)[:60],
            "percentage points": with_interval(
                row["estimate"], row["low"], row["high"], as_percent=True
            ),
            "p": row["reason"] or p_value(row["p_value"]),
        }
        for row in listed[:_MOST_SHOWN]
    ]
    lines = [
        f"Average effects on probabilities, with {100 * statistics['level']:g}% intervals"
        + first_of(len(rows), len(listed)),
        "That of a number is for one unit, and that of a category against its reference level.",
        with_sampling(f"{statistics['n_rows']:,} rows", statistics),
        f"Standard errors from {described_covariance(statistics)}",
    ]
    return Table(table, [Section.of(lines, rows, 2)], {}, statistics, notes)
