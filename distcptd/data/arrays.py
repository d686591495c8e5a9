"""The arguments X, Y and sample_weight, as one table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data import memory
from distcptd.data.encoding import Encoding
from distcptd.data.piece import Batch
from distcptd.data.roles import Roles, Selection
from distcptd.data.source import Source
from distcptd.errors import InputError


@dataclass(frozen=True)
class Arrays:
    """``named`` says whether X had column names, and ``flat`` whether Y was a vector."""

    source: Source
    roles: Roles
    named: bool
    flat: bool


def _has_names(value: Any) -> bool:
    return bool(memory.column_names(value))


def _as_array(value: Any, what: str) -> Any:
    if scipy.sparse.issparse(value):
        return value
    if isinstance(value, np.ma.MaskedArray):
        numeric = value.dtype.kind in "fiub"
        return np.where(np.ma.getmaskarray(value), np.nan if numeric else None, value.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length.") from None
    # NumPy would turn the numbers and NaNs in a list into text if anything in it is text.
    return np.array(value, object) if array.dtype.kind == "U" and value is not array else array


def _free(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _x_batch(X: Any, expected: Sequence[str] | None, by_name: bool) -> tuple[Batch, list[str]]:
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError("X is a path. To read files, pass Dataset(path, responses).")
    if _has_names(X) and by_name:
        batch = memory.table_batch(X, "X")
        return batch, [*batch.slots, *batch.columns]
    matrix = X if memory.is_table(X) else _as_array(X, "X")
    if len(matrix.shape) != 2:
        raise InputError(
            f"X must have rows and columns, but its shape is {matrix.shape}. Reshape your data "
            "with X.reshape(-1, 1) for one predictor, or X.reshape(1, -1) for one row."
        )
    width = matrix.shape[1]
    if expected is not None and width != len(expected):
        raise InputError(
            f"X has {width} features, but CPTDClassifier is expecting {len(expected)} "
            "features as input."
        )
    names = list(expected or (f"x{k}" for k in range(width)))
    if not memory.is_table(X):
        return memory.matrix_batch(matrix, names), names
    batch = memory.table_batch(X, "X")
    slots = dict(zip(names, batch.slots.values(), strict=False))
    columns = dict(zip(names, batch.columns.values(), strict=False))
    return replace(batch, slots=slots, columns=columns), names


def _y_columns(Y: Any) -> tuple[dict[str, Any], int, bool]:
    if memory.is_table(Y):
        batch = memory.table_batch(Y, "Y")
        columns = {name: batch.column(name) for name in (*batch.slots, *batch.columns)}
        if not _has_names(Y):
            columns = {f"y{k}": column for k, column in enumerate(columns.values())}
        return columns, batch.n_rows, False
    array = _as_array(Y.toarray() if scipy.sparse.issparse(Y) else Y, "Y")
    if array.dtype.kind == "c":
        raise InputError("Complex data not supported.")
    if array.ndim == 1:
        name = Y.name if isinstance(getattr(Y, "name", None), str) and Y.name else "y"
        return {name: memory.as_column(array, name)}, len(array), True
    if array.ndim != 2:
        raise InputError(
            f"Y must have one column for each response, but its shape is {array.shape}."
        )
    names = [f"y{k}" for k in range(array.shape[1])]
    return (
        {n: memory.as_column(v, n) for n, v in zip(names, array.T, strict=True)},
        len(array),
        False,
    )


def _as_fitted(columns: dict[str, Any], Y: Any, names: list[str]) -> dict[str, Any]:
    """Match responses by name if Y has the fit's names, and else by position."""
    if all(name in columns for name in names):
        return {name: columns[name] for name in names}
    if len(columns) != len(names) or (_has_names(Y) and columns.keys() & set(names)):
        raise InputError(f"Y has the responses {list(columns)}, but the model has {names}.")
    return dict(zip(names, columns.values(), strict=True))


def _vector(values: Any, name: str, n_rows: int) -> Any:
    array = _as_array(values, name)
    if array.shape != (n_rows,):
        raise InputError(f"{name} must have shape ({n_rows},), one value a row, not {array.shape}.")
    return memory.as_column(array, name)


def join(
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    fitted: Encoding | None = None,
    fitted_by_name: bool = True,
) -> Arrays:
    """Join the arguments. With ``fitted``, columns without names take that encoding's."""
    batch, predictors = _x_batch(X, fitted.predictor_names if fitted else None, fitted_by_name)
    columns, taken, responses, flat = dict(batch.columns), set(predictors), [], False
    if Y is not None:
        given, n_rows, flat = _y_columns(Y)
        if n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but Y has {n_rows:,}.")
        if not given:
            raise InputError("Y has no columns.")
        for name, column in (
            _as_fitted(given, Y, fitted.response_names) if fitted else given
        ).items():
            responses.append(name if fitted else _free(name, taken))
            columns[responses[-1]] = column
    taken |= set(responses)
    extra: dict[str, str] = {}
    for name, vector in (("sample_weight", sample_weight), ("groups", groups)):
        if vector is not None:
            extra[name] = _free(name, taken)
            columns[extra[name]] = _vector(vector, name, batch.n_rows)
    piece = memory.MemoryPiece.of(replace(batch, columns=columns), "the input")
    selection = Selection(
        extra.get("sample_weight"), date_format=fitted.date_format if fitted else None
    )
    roles = Roles(tuple(responses), tuple(predictors), selection, groups=extra.get("groups"))
    return Arrays(Source.of("X", [piece], fitted and fitted.na_values), roles, _has_names(X), flat)
