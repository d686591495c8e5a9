"""The effects of predictors on the responses' probabilities: on average, and along their values.

A predictor acts through all its effects: its own columns, its curve and its interactions.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data.encoding.derived import Curve
from distcptd.data.encoding.histogram import Histogram
from distcptd.data.encoding.orders import level_code
from distcptd.data.encoding.scenarios import derived_from, labels_of, with_each
from distcptd.data.encoding.variables import Variable
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import InputError
from distcptd.jobs.arguments.queries import predictor_indices, reference_codes
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import keeping_workers, sum_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import component_keys, level_names, level_order
from distcptd.settings.fit import refuse_for_people

_POINTS_ON_A_CURVE = 41
# With data, a curve leaves out about 1 / (4 · this) of the rows at either end.
_QUANTILES_FOR_A_RANGE = 25


def _derivatives(chunk: Chunk, variable: Variable) -> np.ndarray:
    """Return the derivative of each level's probability by a number, of shape (n, C)."""
    mixture = chunk.model.mixture
    encoding = chunk.model.encoding
    distribution = chunk.distribution
    n_levels = mixture.n_levels
    parts = [(encoding.columns_of[variable.name], np.ones((1, 1)))]
    for effect, k in derived_from(encoding, variable):
        of_columns = effect.derivatives(encoding.source_columns(effect, chunk.x), k)
        parts.append((encoding.columns_of[effect.name], of_columns))

    def slopes(coef: np.ndarray) -> np.ndarray:
        return np.asarray(sum(np.tensordot(by, coef[columns], 1) for columns, by in parts))

    coef = slopes(mixture.coef)
    p = np.exp(distribution.log_p)
    delta = np.exp(distribution.log_delta)
    means = np.add.reduceat(p * coef, level_starts(n_levels), axis=2)
    log_derivative = coef - means.repeat(n_levels, axis=2)
    gate = slopes(mixture.gate[1:])
    log_derivative += (gate - (delta * gate).sum(axis=1, keepdims=True))[:, :, None]
    return np.asarray(np.einsum("nr,nrc->nc", delta, p * log_derivative))


def _effects(variable: Variable, reference: int, chunk: Chunk) -> np.ndarray:
    """Return the weighted sums (effects, C) of a predictor's effect on the marginals.

    For a number that is the derivative; for a category, each level against the ``reference``.
    """
    if not variable.levels:
        return np.asarray(chunk.weight @ _derivatives(chunk, variable))[None]
    codes = [reference, *(code for code in variable.all_codes_in_order if code != reference)]
    rows = with_each(chunk.model.encoding, chunk.x, variable, codes)
    sums = np.array([chunk.weight @ chunk.model.mixture.at(x).marginals() for x in rows])
    return np.asarray(sums[1:] - sums[0])


def _all_effects(references: Mapping[Variable, int], chunk: Chunk) -> tuple[float, np.ndarray]:
    def of_part(part: Chunk) -> np.ndarray:
        return np.concatenate(
            [_effects(variable, code, part) for variable, code in references.items()]
        )

    return chunk.weight.sum(), np.asarray(sum(map(of_part, chunk.distinct_parts())))


def _effect_names(variable: Variable, reference: int) -> list[str]:
    if not variable.levels:
        return [variable.name]
    labels = labels_of(variable)
    return [
        f"{variable.name}={labels[code]}"
        for code in variable.all_codes_in_order
        if code != reference
    ]


def average_effects(
    model: FittedModel, data: InputTable, predictors: Any, reference: Any, execution: Execution
) -> np.ndarray:
    """Return a tidy table of predictors' mean effects on each level's probability."""
    refuse_for_people("An average effect", model.settings, "infer gives odds ratios.")
    variables = [model.encoding.predictors[j] for j in predictor_indices(model, predictors)]
    references = dict(zip(variables, reference_codes(model, variables, reference), strict=True))
    weight, sums = sum_chunks(model, data, partial(_all_effects, references), execution)
    means = sums / weight
    levels = level_names(model)
    names = [name for item in references.items() for name in _effect_names(*item)]
    rows = [
        (name, *levels[c], effects[c])
        for name, effects in zip(names, means, strict=True)
        for c in level_order(model)
    ]
    return np.array(rows, [("predictor", "O"), ("response", "O"), ("level", "O"), ("effect", "f8")])


def _curve_sums(
    model: FittedModel, variable: Variable, values: Any, x: Any, weight: np.ndarray
) -> np.ndarray:
    """Return the weighted sums (values, 1 + R, C) of the marginals and of each component's."""
    sums = []
    for rows in with_each(model.encoding, x, variable, values):
        distribution = model.mixture.at(rows)
        by_component = np.tensordot(weight, np.exp(distribution.log_p), 1)
        sums.append(np.vstack([weight @ distribution.marginals(), by_component]))
    return np.array(sums)


def _curve_of_chunk(variable: Variable, values: Any, chunk: Chunk) -> tuple[float, np.ndarray]:
    sums = (
        _curve_sums(chunk.model, variable, values, p.x, p.weight) for p in chunk.distinct_parts()
    )
    return chunk.weight.sum(), np.asarray(sum(sums))


def _histogram(column: slice, chunk: Chunk) -> list[Histogram]:
    x = chunk.x[:, column]
    values = (x.toarray() if scipy.sparse.issparse(x) else x)[:, 0]
    return [Histogram.of(values, chunk.weight, np.ones(len(values)))]


def usual_values(
    model: FittedModel,
    variable: Variable,
    data: InputTable | None = None,
    execution: Execution | None = None,
) -> np.ndarray:
    """Return evenly spaced values over the range where a number has most of its rows."""
    column = model.encoding.columns_of[variable.name]
    curves = [e for e, _ in derived_from(model.encoding, variable) if isinstance(e, Curve)]
    if data is not None:
        (histogram,) = sum_chunks(
            model, data, partial(_histogram, column), execution or Execution()
        )
        ends = histogram.knots(_QUANTILES_FOR_A_RANGE)
    elif curves:
        ends = curves[0].knots
    else:  # the range of a uniform distribution with this mean and variance
        ends = model.mean[column] + np.sqrt(3) * model.deviation[column] * [-1, 1]
        ends = ends if model.extremes is None else np.clip(ends, *model.extremes[:, column.start])
    return np.linspace(ends[0], ends[-1], _POINTS_ON_A_CURVE)


def _given_numbers(variable: Variable, values: Any) -> np.ndarray:
    try:
        given = np.ravel(values)
        if variable.kind == "date" and given.dtype.kind not in "fiu":
            given = (given.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
        numbers = given.astype(np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise InputError(
            f"The values of {variable.name!r} must be one or more {variable.kind}s, none of them "
            f"missing, not {values!r:.60}."
        )
    return numbers


def effect_curve(
    model: FittedModel,
    data: InputTable | None,
    predictor: Any,
    values: Any,
    execution: Execution,
    levels: np.ndarray | None = None,
) -> np.ndarray:
    """Return a tidy table of each level's probability along one predictor.

    The other predictors are averaged over the rows of ``data``, or without any held at their mean.
    ``levels`` has the entries of the C axis that are wanted, if not all are.
    """
    if data is not None:
        refuse_for_people("A curve that is averaged over rows", model.settings, "Leave out X.")
    first, *others = predictor_indices(model, predictor)
    if others:
        raise InputError(f"A curve runs along one predictor, but {predictor!r} names several.")
    variable = model.encoding.predictors[first]
    grid: Any
    shown: Any
    if variable.levels:
        grid = variable.all_codes_in_order
        if values is not None:
            grid = [level_code(variable, label) for label in np.ravel(values).tolist()]
        shown = [labels_of(variable)[code] for code in grid]
    else:
        shown = grid = None if values is None else _given_numbers(variable, values)
    with keeping_workers(data, execution) as started:
        if grid is None:
            shown = grid = usual_values(model, variable, data, started)
        if data is None:
            means = _curve_sums(model, variable, grid, model.at_the_mean[None], np.ones(1))
        else:
            weight, sums = sum_chunks(
                model, data, partial(_curve_of_chunk, variable, grid), started
            )
            means = sums / weight
    order = level_order(model) if levels is None else levels
    texts = [("response", "O"), ("level", "O")]
    fields = [
        ("value", "O" if variable.levels else "f8"),
        ("component", component_keys(model).dtype),
        *texts,
        ("probability", "f8"),
    ]
    table = np.empty((1 + model.mixture.effective_rank, len(order), len(shown)), fields)
    table["value"] = np.array(shown, table["value"].dtype)
    table["component"] = component_keys(model)[:, None, None]
    table["response"], table["level"] = np.array(level_names(model), object)[order].T[:, :, None]
    table["probability"] = means[:, : len(table), order].transpose(1, 2, 0)
    return table.ravel()
