"""Deriving splines and interactions, whose knots and means take a reading of their predictors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distcptd.data.encoding.derived import Curve, Derived, Interaction
from distcptd.data.encoding.histogram import Histogram
from distcptd.data.encoding.variables import Encoding, Variable, values_of
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.span import Span
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.engine.shards.shard import Shard
from distcptd.engine.spans import map_spans
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.rows.tasks import Progress
from distcptd.settings.fit import FitSettings
from distcptd.settings.names import Spellings

_LEAST_KNOTS = 3


def with_derived_effects(
    workers: WorkerGroup, data: InputTable, encoding: Encoding, settings: FitSettings
) -> Encoding:
    """Add splines and interactions. ``settings`` name columns exactly, or splines by a glob."""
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


def _histograms_of_span(
    predictors: Sequence[Variable], row_filter: RowFilter, shard: Shard, span: Span
) -> Iterator[list[Histogram]]:
    found = [Histogram.empty() for _ in predictors]
    names = [*(predictor.name for predictor in predictors), *row_filter.columns]
    for batch in span.batches(list(dict.fromkeys(names))):
        kept, weight, count, *_ = row_filter.apply(batch)
        for k, predictor in enumerate(predictors):
            found[k] += Histogram.of(
                values_of(predictor, batch, kept, LARGEST_VALUE), weight, count
            )
        shard.work_done += 1
    yield found


def _histograms(
    workers: WorkerGroup, data: InputTable, predictors: Sequence[Variable]
) -> dict[str, Histogram]:
    found = {predictor.name: Histogram.empty() for predictor in predictors}
    if predictors:
        workers.on_progress(Progress("Scanning", "quantiles and means"))
        produce = partial(_histograms_of_span, predictors, data.roles.row_filter)
        for _, parts in map_spans(workers, data.source, produce):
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
