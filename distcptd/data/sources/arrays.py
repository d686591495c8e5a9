"""The arguments X, Y and sample_weight, as one table."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.formats import memory
from distcptd.data.sources.input_table import ExpectedColumns, InputTable
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.errors import InputError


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


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _x_batch(X: Any, expected: ExpectedColumns | None) -> tuple[Batch, list[str]]:
    """Return X as a batch, and the names of its columns."""
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError("X is a path. To read files, pass Dataset(path, responses).")
    if _has_names(X) and (expected is None or expected.by_name):
        batch = memory.table_batch(X, "X")
        return batch, [*batch.matrix_columns, *batch.columns]
    matrix = X if memory.is_table(X) else _as_array(X, "X")
    if len(matrix.shape) != 2:
        raise InputError(
            f"X must have rows and columns, but its shape is {matrix.shape}. Reshape your data "
            "with X.reshape(-1, 1) for one predictor, or X.reshape(1, -1) for one row."
        )
    width = matrix.shape[1]
    if expected is not None and width != len(expected.predictors):
        raise InputError(
            f"X has {width} features, but CPTDClassifier is expecting {len(expected.predictors)} "
            "features as input."
        )
    names = list(expected.predictors) if expected else [f"x{k}" for k in range(width)]
    if not memory.is_table(X):
        return memory.matrix_batch(matrix, names), names
    batch = memory.table_batch(X, "X")
    matrix_columns = dict(zip(names, batch.matrix_columns.values(), strict=False))
    columns = dict(zip(names, batch.columns.values(), strict=False))
    return replace(batch, matrix_columns=matrix_columns, columns=columns), names


def _y_columns(Y: Any) -> tuple[dict[str, Any], int, bool]:
    """Return the responses by name, the number of rows, and whether Y is a vector."""
    if memory.is_table(Y):
        batch = memory.table_batch(Y, "Y")
        columns = {name: batch.column(name) for name in (*batch.matrix_columns, *batch.columns)}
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


def _as_expected(columns: dict[str, Any], Y: Any, names: list[str]) -> dict[str, Any]:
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
    expected: ExpectedColumns | None = None,
) -> InputTable:
    """Join the arguments as one table. Columns without names take the ``expected`` ones."""
    batch, predictors = _x_batch(X, expected)
    columns = dict(batch.columns)
    responses = []
    y_is_vector = False
    if Y is not None:
        given, n_rows, y_is_vector = _y_columns(Y)
        if n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but Y has {n_rows:,}.")
        if not given:
            raise InputError("Y has no columns.")
        if expected:
            given = _as_expected(given, Y, list(expected.responses))
        for name, column in given.items():
            responses.append(name if expected else _unused_name(name, predictors))
            columns[responses[-1]] = column
    extra: dict[str, str] = {}
    for name, vector in (("sample_weight", sample_weight), ("groups", groups)):
        if vector is not None:
            extra[name] = _unused_name(name, [*predictors, *responses])
            columns[extra[name]] = _vector(vector, name, batch.n_rows)
    fragment = memory.MemoryFragment.of(replace(batch, columns=columns), "the input")
    row_filter = RowFilter(
        extra.get("sample_weight"), date_format=expected.date_format if expected else None
    )
    return InputTable(
        source=Source.of("X", [fragment], expected.na_values if expected else None),
        roles=Roles(tuple(responses), tuple(predictors), row_filter, groups=extra.get("groups")),
        from_arrays=True,
        x_has_names=_has_names(X),
        y_is_vector=y_is_vector,
    )
