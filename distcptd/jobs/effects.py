"""The average effects of predictors on the responses' probabilities."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data.encoding.variables import Variable
from distcptd.data.sources.input_table import InputTable
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.queries import predictor_indices
from distcptd.jobs.steps.scan import Chunk, scan
from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel
from distcptd.results.tables import level_names


def _effect_names(variable: Variable) -> list[str]:
    if variable.kind != "category":
        return [variable.name]
    names = variable.column_names
    return names if variable.codes_with_a_column.start else names[1:]


def _derivatives(chunk: Chunk, column: int) -> np.ndarray:
    """Return the derivative of each level's probability, of shape (n, C)."""
    mixture = chunk.model.mixture
    distribution = chunk.distribution
    n_levels = mixture.n_levels
    coef = mixture.coef[column]
    p = np.exp(distribution.log_p)
    delta = np.exp(distribution.log_delta)
    means = np.add.reduceat(p * coef, level_starts(n_levels), axis=2)
    log_derivative = coef - means.repeat(n_levels, axis=2)
    if mixture.gate is not None:
        gate = mixture.gate[1 + column]
        log_derivative += (gate - (delta @ gate)[:, None])[:, :, None]
    return np.asarray(np.einsum("nr,nrc->nc", delta, p * log_derivative))


def _effects(predictor: int, chunk: Chunk) -> np.ndarray:
    """Return the weighted sums (effects, C) of a predictor's effect on the marginals.

    For a number that is the derivative; for a category, each level against the first.
    """
    encoding = chunk.model.encoding
    variable = encoding.predictors[predictor]
    columns = np.flatnonzero(encoding.predictor_of_column == predictor)
    if variable.kind != "category":
        return np.asarray(chunk.weight @ _derivatives(chunk, columns[0]))[None]
    x = chunk.x.tolil() if scipy.sparse.issparse(chunk.x) else chunk.x.copy()
    sums = []
    for code in range(variable.codes_with_a_column.stop):
        x[:, columns] = np.array(variable.codes_with_a_column) == code
        sums.append(chunk.weight @ chunk.model.mixture.at(x).marginals())
    return np.asarray(np.array(sums)[1:] - sums[0])


def _all_effects(predictors: Sequence[int], chunk: Chunk) -> tuple[float, np.ndarray]:
    return chunk.weight.sum(), np.concatenate([_effects(index, chunk) for index in predictors])


def average_effects(
    model: FittedModel, data: InputTable, predictors: Any, execution: Execution
) -> np.ndarray:
    """Return a tidy table of predictors' mean effects on each level's probability."""
    indices = predictor_indices(model, predictors)
    weights, sums = zip(
        *scan(model, data, partial(_all_effects, indices), execution, weighted=True), strict=True
    )
    means = np.sum(sums, axis=0) / sum(weights)
    levels = level_names(model)
    names = [name for index in indices for name in _effect_names(model.encoding.predictors[index])]
    rows = [
        (name, *level, effect)
        for name, effects in zip(names, means, strict=True)
        for level, effect in zip(levels, effects, strict=True)
    ]
    return np.array(rows, [("predictor", "O"), ("response", "O"), ("level", "O"), ("effect", "f8")])
