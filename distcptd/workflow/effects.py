"""The average effects of predictors on the responses' probabilities."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data.encoding import Variable
from distcptd.engine.backends import Where
from distcptd.model.levels import level_starts
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input
from distcptd.workflow.queries import predictor_indices
from distcptd.workflow.tables import level_names


def _contrasts(variable: Variable) -> list[str]:
    if variable.kind != "category":
        return [variable.name]
    names = variable.column_names
    return names if variable.indicated.start else names[1:]


def _slopes(chunk: Chunk, column: int) -> np.ndarray:
    """Return the derivative of each level's probability, of shape (n, C)."""
    mixture, distribution = chunk.fitted.mixture, chunk.distribution
    n_levels, coef = mixture.n_levels, mixture.coef[column]
    p, delta = np.exp(distribution.log_p), np.exp(distribution.log_delta)
    means = np.add.reduceat(p * coef, level_starts(n_levels), axis=2)
    log_slope = coef - means.repeat(n_levels, axis=2)
    if mixture.gate is not None:
        gate = mixture.gate[1 + column]
        log_slope += (gate - (delta @ gate)[:, None])[:, :, None]
    return np.asarray(np.einsum("nr,nrc->nc", delta, p * log_slope))


def _effects(predictor: int, chunk: Chunk) -> np.ndarray:
    """Return the weighted sums (contrasts, C) of a predictor's effect on the marginals.

    For a number that is the derivative; for a category, each level against the first.
    """
    encoding = chunk.fitted.encoding
    variable, columns = encoding.predictors[predictor], np.flatnonzero(encoding.group == predictor)
    if variable.kind != "category":
        return np.asarray(chunk.weight @ _slopes(chunk, columns[0]))[None]
    x = chunk.x.tolil() if scipy.sparse.issparse(chunk.x) else chunk.x.copy()
    sums = []
    for code in range(variable.indicated.stop):
        x[:, columns] = np.array(variable.indicated) == code
        sums.append(chunk.weight @ chunk.fitted.mixture.at(x).marginals())
    return np.asarray(np.array(sums)[1:] - sums[0])


def _all_effects(predictors: Sequence[int], chunk: Chunk) -> tuple[float, np.ndarray]:
    return chunk.weight.sum(), np.concatenate([_effects(index, chunk) for index in predictors])


def average_effects(fitted: Fitted, data: Input, predictors: Any, where: Where) -> np.ndarray:
    """Return a tidy table of predictors' mean effects on each level's probability."""
    indices = predictor_indices(fitted, predictors)
    weights, sums = zip(
        *scan(fitted, data, partial(_all_effects, indices), where, weighted=True), strict=True
    )
    means, levels = np.sum(sums, axis=0) / sum(weights), level_names(fitted)
    contrasts = [
        name for index in indices for name in _contrasts(fitted.encoding.predictors[index])
    ]
    rows = [
        (contrast, *level, effect)
        for contrast, effects in zip(contrasts, means, strict=True)
        for level, effect in zip(levels, effects, strict=True)
    ]
    return np.array(rows, [("predictor", "O"), ("response", "O"), ("level", "O"), ("effect", "f8")])
