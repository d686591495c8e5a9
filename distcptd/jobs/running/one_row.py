"""One row of plain values, encoded without opening a table, which would take ten times as long.

Anything that is not plain, such as a date or a level in another spelling, is left
to the general way, which knows how to read it and what to warn of.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd.data.batch import Batch
from distcptd.data.encoding.variables import Variable
from distcptd.data.formats import memory
from distcptd.data.values.labels import plain_label
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import warn_of_imputed
from distcptd.results.fitted import FittedModel

_NUMBERS = int, float, np.integer, np.floating
_NO_BATCH = Batch(1, {})


class _NotPlain(Exception):
    pass


def _values(given: Any, names: Sequence[str], has_names: bool) -> list[Any]:
    """Return the values of ``names``, if ``given`` is one row that has them all."""
    if isinstance(given, list) and len(given) == 1:
        given = given[0]
    elif isinstance(given, np.ndarray) and given.shape == (1, len(names)):
        given = given.tolist()[0]
    elif memory.is_pandas(given) and len(given) == 1 and given.columns.is_unique:
        given = dict(zip(given.columns.tolist(), given.to_numpy(object)[0], strict=True))
    elif hasattr(given, "iloc") and given.ndim == 1 and given.index.is_unique:
        given = dict(zip(given.index.tolist(), given.tolist(), strict=True))
    elif not memory.is_dictionary(given):
        raise _NotPlain
    if isinstance(given, Mapping) and has_names and all(name in given for name in names):
        return [given[name] for name in names]
    if isinstance(given, list) and len(given) == len(names):
        return given
    raise _NotPlain


def _code(variable: Variable, value: Any) -> int:
    if not isinstance(value, (str, *_NUMBERS, np.bool_)):
        raise _NotPlain
    if (code := variable.exact_code(plain_label(value))) is None:
        raise _NotPlain
    return code


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _x(model: FittedModel, X: Any) -> np.ndarray:
    """Return (1, p), with NaN for what is missing."""
    encoding = model.encoding
    columns: list[float] = []
    values = _values(X, encoding.predictor_names, model.x_has_names)
    for variable, value in zip(encoding.predictors, values, strict=True):
        if _is_missing(value) and not variable.missing_is_level:
            columns += [np.nan] * variable.width
        elif variable.levels:
            code = len(variable.levels) if _is_missing(value) else _code(variable, value)
            columns += [code == own for own in variable.codes_with_a_column]
        elif variable.kind == "number" and isinstance(value, _NUMBERS):
            if not abs(value) < LARGEST_VALUE**0.5 or value in model.missing_numbers:
                raise _NotPlain
            columns.append(float(value))
        else:
            raise _NotPlain
    x = np.array([columns], np.float64)
    derived = [effect.columns(encoding.source_columns(effect, x)) for effect in encoding.derived]
    return np.hstack([x, *derived]) if derived else x


def one_row(model: FittedModel, X: Any, Y: Any, responses: Sequence[int]) -> Chunk | None:
    """Return the chunk of one plain row, in which only ``responses`` are read. Else return None."""
    encoding = model.encoding
    if model.labels.predictors or model.labels.responses or encoding.panel:
        return None
    y = np.full((1, len(encoding.responses)), -1, np.int16)
    try:
        x = _x(model, X)
        if responses:
            values = _values(Y, [encoding.response_names[m] for m in responses], True)
            for m, value in zip(responses, values, strict=True):
                y[0, m] = -1 if _is_missing(value) else _code(encoding.responses[m], value)
        elif Y is not None:
            return None
    except _NotPlain:
        return None
    if (is_missing := np.isnan(x[0])).any():
        x[0, is_missing] = model.mean[is_missing]
        effects = np.unique(encoding.effect_of_column[is_missing])
        warn_of_imputed([f"{encoding.effect_names[j]} (1)" for j in effects])
    return Chunk(model, _NO_BATCH, np.zeros(1, np.intp), np.ones(1, np.int64), np.ones(1), x, y)
