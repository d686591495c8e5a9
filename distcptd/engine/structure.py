"""The driver's part in structured effects: splines, interactions, shared effects and orders.

The settings name columns exactly here, but for globs in ``splines``.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.data.encoding.derived import Curve, Derived, Interaction
from distcptd.data.encoding.histogram import Histogram
from distcptd.data.encoding.orders import as_ordinal
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.sources.input_table import InputTable
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.engine.shards.survey import ROWS_IN_A_SURVEY_CALL, histograms
from distcptd.engine.surveying import ask_each_span
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.model.levels import level_starts
from distcptd.settings.fit import FitSettings
from distcptd.settings.names import Spellings

_LEAST_KNOTS = 3


def with_structure(
    workers: WorkerGroup, data: InputTable, encoding: Encoding, settings: FitSettings
) -> Encoding:
    """Return ``encoding`` with the orders of ordinal responses, and with derived effects.

    Those take one more reading, of their predictors alone.
    """
    ordinal = settings.ordinal or {}
    responses = tuple(
        as_ordinal(v, ordinal[v.name]) if v.name in ordinal else v for v in encoding.responses
    )
    encoding = replace(encoding, responses=responses)
    if not (settings.splines or settings.interactions):
        return encoding
    predictors = dict(zip(encoding.predictor_names, encoding.predictors, strict=True))
    curved = _numbers_named(settings.splines or (), predictors)
    pairs = settings.interactions or ()
    names = dict.fromkeys([*curved, *(name for pair in pairs for name in pair)])
    found = _histograms(workers, data, [predictors[name] for name in names])
    derived: list[Derived] = []
    for name in curved:
        if len(knots := found[name].knots(settings.n_knots)) >= _LEAST_KNOTS:
            if (span := knots[-1] - knots[0]) < 1 / LARGEST_VALUE:
                raise InputError(f"Predictor {name!r} varies by only {span:.0e}. Rescale it.")
            derived.append(Curve.of(predictors[name], found[name], knots))
        elif name in settings.splines:
            message = (
                f"{name!r} has fewer than {_LEAST_KNOTS} distinct values, too few for a spline"
            )
            warn(f"{message}. Its effect is linear.", DataWarning)
    for a, b in pairs:
        means = _means(predictors[a], found[a]), _means(predictors[b], found[b])
        derived.append(Interaction((predictors[a], predictors[b]), means, settings.fit_intercept))
    encoding = replace(encoding, derived=tuple(derived))
    if twice := [name for name, count in Counter(encoding.effect_names).items() if count > 1]:
        raise InputError(
            f"A spline or an interaction would be named {twice[0]!r}, as another effect is. "
            "Rename or exclude the column of that name."
        )
    return encoding


def _numbers_named(patterns: Sequence[str], predictors: dict[str, Variable]) -> list[str]:
    """Return the numbers and dates that ``patterns`` stand for. Each must stand for some."""
    spellings = Spellings(predictors)
    chosen = set()
    for pattern in patterns:
        matched = spellings.matching(pattern, "The table")
        numbers = [name for name in matched if not predictors[name].levels]
        if not numbers and pattern != "*":
            raise InputError(
                f"splines needs numbers or dates, but {matched[0]!r} is categorical, with the "
                f"levels {listing(predictors[matched[0]].levels)}."
            )
        chosen.update(numbers)
    return [name for name in predictors if name in chosen]


def _histograms(
    workers: WorkerGroup, data: InputTable, predictors: Sequence[Variable]
) -> dict[str, Histogram]:
    found = {predictor.name: Histogram.empty() for predictor in predictors}
    question = histograms, predictors, data.roles.row_filter
    spans = [span for _, span in data.source.split(ROWS_IN_A_SURVEY_CALL) if predictors]
    for _, parts in ask_each_span(workers, "quantiles and means", spans, question):
        for name, part in zip(found, parts, strict=True):
            found[name] += part
    return found


def _means(predictor: Variable, histogram: Histogram) -> np.ndarray:
    """Return the mean of each of a predictor's columns."""
    if not predictor.levels:
        # As a sum of differences, the mean of a constant is exactly that constant.
        least = histogram.low[:1].sum()
        return np.array([least + histogram.share @ (histogram.middle - least)])
    return np.asarray((histogram.low == np.c_[predictor.codes_with_a_column]) @ histogram.share)


def _ordinal_scores(encoding: Encoding, settings: FitSettings) -> np.ndarray:
    scores = np.zeros(encoding.n_levels.sum())
    for response, start in zip(encoding.responses, level_starts(encoding.n_levels), strict=True):
        count = len(response.levels)
        if response.name in (settings.ordinal or ()) and count > 2:
            steps = np.arange(count) - (count - 1) / 2
            scores[start + np.array(response.codes_in_order)] = steps / np.linalg.norm(steps)
    return scores


def of_design(encoding: Encoding, settings: FitSettings) -> dict[str, Any]:
    """Return the attributes of a ``Design`` that say how effects are penalized and constrained.

    What holds for a predictor holds for its curve and its interactions. An interaction has the
    larger penalty of its two predictors, unless it has one of its own.
    """
    names = encoding.effect_names
    sources = encoding.predictors_of_effect

    def marked(chosen: Sequence[str] | None) -> np.ndarray:
        among = set(chosen or ())
        is_named = np.array([name in among for name in names], bool)
        return np.asarray(is_named | is_named[sources].any(axis=1))

    factors = settings.penalty_factor or {}
    given = np.array([factors.get(name, 1.0) for name in names])
    degrees = [effect.degrees_of_freedom for effect in encoding.derived]
    return {
        "penalty_factor": np.where(
            [name in factors for name in names], given, given[sources].max(axis=1, initial=0)
        ),
        "gate_only": marked(settings.gate_only),
        "shared": marked(settings.shared),
        "sources": sources,
        "derived_degrees": np.array(degrees, int),
        "ordinal_scores": _ordinal_scores(encoding, settings),
    }
