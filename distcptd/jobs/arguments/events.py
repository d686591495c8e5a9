"""The events that a user writes, in the language of ``where``, and what counts as present."""

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.encoding.orders import has_level, level_code
from distcptd.data.encoding.variables import Variable
from distcptd.data.sources.condition import Comparison, Condition, Tally
from distcptd.data.values.columns import label_column
from distcptd.data.values.labels import exact_label, plain_number, truth
from distcptd.errors import InputError, listing
from distcptd.jobs.arguments.queries import response_indices
from distcptd.model.events import Among, Count, Event, Formula, count_of
from distcptd.results.fitted import FittedModel
from distcptd.settings import checks

_BY_SIZE = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# A service asks about the same few events again and again.
_MOST_KEPT = 64


def _usual_presence(response: Variable, remedy: str) -> list[int]:
    """Return the code of the last of two levels. A constant 0 or 1 is absent or present."""
    if len(response.levels) == 2:
        return [1]
    if len(response.levels) == 1 and (value := plain_number(truth(response.levels[0]))) in (0, 1):
        return [0] if value else []
    levels = listing(response.levels[code] for code in response.codes_in_order)
    raise InputError(
        f"{response.name!r} does not have two levels ({levels}), so it is not clear which count as "
        f"present. {remedy}"
    )


def presence(model: FittedModel, responses: Sequence[int], levels: Any) -> np.ndarray:
    """Mark the levels of ``responses`` that count as present, one response after another.

    ``levels`` maps names to one or more levels, lists them for each response, or is one level for
    all responses that have it.
    """
    variables = {m: model.encoding.responses[m] for m in responses}
    if (by_name := checks.by_label("levels", levels)) is not None:
        given = {m: by_name[key] for key in by_name for m in response_indices(model, key)}
        if others := [model.encoding.response_names[m] for m in given if m not in variables]:
            raise InputError(f"levels names {listing(others)}, which is not among the responses.")
    elif isinstance(levels, list | tuple | np.ndarray):
        if len(levels) != len(variables):
            raise InputError(
                f"levels must have one entry for each of the {len(variables):,} responses, or be a "
                "dictionary such as {'health': ['Fair', 'Poor']}."
            )
        given = dict(zip(variables, levels, strict=True))
    elif levels is None:
        given = {}
    elif not (given := {m: levels for m, v in variables.items() if has_level(v, levels)}):
        raise InputError(f"None of the responses has the level {levels!r:.60}.")
    marks = []
    for m, response in variables.items():
        if given.get(m) is None:
            codes = _usual_presence(response, "Name them in levels, or leave it out of responses.")
        else:
            codes = [level_code(response, label) for label in checks.as_tuple(given[m])]
        marks += [code in codes for code in range(len(response.levels))]
    return np.array(marks)


def _holds(comparison: Comparison, values: pa.Array) -> np.ndarray:
    try:
        return np.asarray(comparison.test(Batch(len(values), {comparison.column: values})))
    except InputError:
        raise InputError(
            f"The event compares {comparison.column!r} by size, but its levels are text in no "
            "declared order. List them instead, as in: health in ['Fair', 'Poor']"
        ) from None


def _among(m: int, response: Variable, codes: Any) -> Formula:
    chosen = frozenset(map(int, codes))
    return Among(m, chosen) if 0 < len(chosen) < len(response.levels) else bool(chosen)


def _compared(model: FittedModel, comparison: Comparison) -> Formula:
    name = comparison.column
    if name in model.encoding.predictor_names:
        raise InputError(f"An event is about responses, but {name!r} is a predictor.")
    m, *others = response_indices(model, name)
    if others:
        raise InputError(
            f"{name!r} names several responses. Count them, as in: n_present(`{name}`) >= 1"
        )
    if comparison.constants is None:
        raise InputError(f"The model does not say whether {name!r} is missing, so no event can.")
    response = model.encoding.responses[m]
    labels = [c if isinstance(c, str) else exact_label(c) for c in comparison.constants]
    if comparison.operator not in _BY_SIZE:
        codes = {level_code(response, label) for label in labels}
        everything = set(range(len(response.levels)))
        return _among(m, response, everything - codes if comparison.is_negated else codes)
    values = label_column(response.levels)
    if response.order and isinstance(labels[0], str):
        values = pa.array(np.argsort(response.order))
        place = response.order.index(level_code(response, labels[0]))
        comparison = replace(comparison, constants=(str(place),))
    return _among(m, response, np.flatnonzero(_holds(comparison, values)))


def _counted(model: FittedModel, tally: Tally) -> Formula:
    parts = []
    for item in tally.items:
        if isinstance(item, Condition):
            parts.append(_formula(model, item))
            continue
        for m in response_indices(model, item):
            response = model.encoding.responses[m]
            remedy = "Count a condition on it, as in: n_present(asthma, health == 'Poor')"
            parts.append(_among(m, response, _usual_presence(response, remedy)))
    return count_of(parts, _holds(tally.comparison, pa.array(range(len(parts) + 1))).tolist())


def _formula(model: FittedModel, condition: Condition | Comparison | Tally) -> Formula:
    if isinstance(condition, Comparison):
        return _compared(model, condition)
    if isinstance(condition, Tally):
        return _counted(model, condition)
    parts = [_formula(model, part) for part in condition.parts]
    count = np.arange(len(parts) + 1)
    accepted = {ast.And: count == len(parts), ast.Or: count > 0, ast.Not: count == 0}
    return count_of(parts, accepted[condition.connective].tolist())


def event_of(model: FittedModel, text: Any) -> Event:
    """Return the event that ``text`` states, or refuse it."""
    if checks.string("An event", text) not in model.events:
        formula = _formula(model, Condition.parse(text, is_event=True))
        if isinstance(formula, bool):  # it is always or never so
            everything = frozenset(range(model.mixture.n_levels[0] if formula else 0))
            formula = Among(0, everything)
        assert isinstance(formula, Among | Count)
        if len(model.events) >= _MOST_KEPT:
            model.events.clear()
        event = model.events[text] = Event.of(text, formula, model.mixture.n_levels)
        return event
    return model.events[text]


def named_events(model: FittedModel, given: Any) -> dict[str, Event]:
    """Return events by name. One that comes without a name has its text for one."""
    if given is None:
        return {}
    texts = checks.by_label("events", given)
    if texts is None:
        texts = {checks.string("An event", text): text for text in checks.as_tuple(given)}
    return {str(name): event_of(model, text) for name, text in texts.items()}
