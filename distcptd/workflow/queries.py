"""The questions that a user can put to a model, as functions of a chunk of rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distcptd import checks
from distcptd.data.encoding import Variable
from distcptd.engine.backends import Where
from distcptd.errors import ConvergenceWarning, InputError, listing, warn
from distcptd.model.distribution import Distribution
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input
from distcptd.workflow.summary import level_names


def _indices(keys: Any, names: Sequence[str], what: str) -> tuple[int, ...]:
    """Return the places of names, globs or indices; all places for None."""
    if keys is None:
        return tuple(range(len(names)))
    keys = keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    indices = tuple(
        k for key in keys for k in checks.places(key, names, f"The model has no {what}")
    )
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"Name one or more {what}s, each of them once.")
    return indices


def response_indices(fitted: Fitted, keys: Any) -> tuple[int, ...]:
    return _indices(keys, fitted.encoding.response_names, "response")


@dataclass(frozen=True)
class View:
    """The distribution of ``responses``, given the observed values among those ``given``."""

    responses: tuple[int, ...]
    given: tuple[int, ...] = ()

    def __call__(self, chunk: Chunk) -> Distribution:
        distribution, n_responses = chunk.distribution, len(chunk.distribution.n_levels)
        if self.given:
            distribution = distribution.given(
                np.where(np.isin(range(n_responses), self.given), chunk.y, -1)
            )
        whole = self.responses == tuple(range(n_responses))
        return distribution if whole else distribution.of(self.responses)


def warn_of_inexact(rows: Sequence[int]) -> None:
    if rows:
        warn(
            f"The search for the most probable outcome ran out of its budget in {len(rows):,} rows "
            f"(counting from 0: {listing(rows)}). They have the best outcome that it found.",
            ConvergenceWarning,
        )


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
    means = np.add.reduceat(p * coef, np.cumsum(n_levels) - n_levels, axis=2)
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
    indices = _indices(predictors, fitted.encoding.predictor_names, "predictor")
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
