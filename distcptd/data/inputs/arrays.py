"""The arguments X, Y, sample_weight and the others with a value for each row, as one table."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.formats import memory
from distcptd.data.inputs import alignment
from distcptd.data.inputs.input_table import Arguments, ExpectedColumns, FrameLabels, InputTable
from distcptd.data.inputs.roles import Roles
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.data.values.labels import EXACT_IN_A_FLOAT
from distcptd.errors import InputError


def _as_array(value: Any, what: str) -> Any:
    if scipy.sparse.issparse(value):
        return value
    if isinstance(value, np.ma.MaskedArray):
        # NaN would round whole numbers, which does harm only to labels.
        fill = np.nan if value.dtype.kind in ("fbiu" if what == "X" else "fb") else None
        return np.where(np.ma.getmaskarray(value), fill, value.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length.") from None
    if not isinstance(value, list | tuple):
        return array
    # For one text in a list NumPy makes text of all, and for one NaN it rounds whole numbers.
    is_rounded = array.dtype.kind == "f" and (np.abs(array) >= EXACT_IN_A_FLOAT).any()
    return np.array(value, object) if array.dtype.kind == "U" or is_rounded else array


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _renamed(batch: Batch, names: dict[str, str]) -> Batch:
    """Return the batch with each column ``old`` as ``names[old]``."""
    taken = set(names.values())

    def of(columns: Any) -> dict[str, Any]:
        kept = (old for old in columns if old in names or old not in taken)
        return {names.get(old, old): columns[old] for old in kept}

    return replace(batch, columns=of(batch.columns), matrix_columns=of(batch.matrix_columns))


def _x_batch(X: Any, expected: ExpectedColumns | None) -> tuple[Batch, list[str]]:
    """Return X as a batch, and the names of its predictors."""
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError("X is a path. To read files, pass Dataset(path, responses).")
    if type(X).__name__ == "LazyFrame":
        raise InputError("X is a Polars LazyFrame. Pass X.collect(), or its files in a Dataset.")
    labels = memory.label_texts(X) if memory.is_table(X) else []
    if expected is None and alignment.has_names(X):
        return memory.table_batch(X, "X"), labels
    if expected is not None:
        names = list(expected.predictors)
        wanted = expected.labels.predictors or (names if expected.by_name else ())
        if expected.by_name and alignment.has_names(X):
            return memory.table_batch(X, "X"), names
        if found := alignment.by_label(labels, wanted, "X"):
            return _renamed(memory.table_batch(X, "X"), dict(zip(found, names, strict=True))), names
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
    return _renamed(memory.table_batch(X, "X"), dict(zip(labels, names, strict=True))), names


def _y_columns(Y: Any, what: str = "Y") -> tuple[dict[str, pa.Array], int, bool]:
    """Return the responses by name, the number of rows, and whether Y is a vector."""
    if memory.is_table(Y):
        batch = memory.table_batch(Y, what)
        columns = {name: batch.column(name) for name in (*batch.matrix_columns, *batch.columns)}
        if not alignment.has_names(Y):
            columns = {f"y{k}": column for k, column in enumerate(columns.values())}
        return columns, batch.n_rows, False
    name = Y.name if isinstance(getattr(Y, "name", None), str) and Y.name else "y"
    if memory.is_series(Y):
        return {name: memory.as_column(Y, name)}, len(Y), True
    array = _as_array(Y.toarray() if scipy.sparse.issparse(Y) else Y, what)
    if array.dtype.kind == "c":
        raise InputError("Complex data not supported.")
    if array.ndim == 1:
        return {name: memory.as_column(array, name)}, len(array), True
    if array.ndim != 2:
        raise InputError(
            f"{what} must have one column for each response, but its shape is {array.shape}."
        )
    columns = {f"y{k}": memory.as_column(values, f"y{k}") for k, values in enumerate(array.T)}
    return columns, len(array), False


def _as_expected(
    columns: Sequence[pa.Array], Y: Any, expected: ExpectedColumns
) -> dict[str, pa.Array]:
    """Match responses by label if Y has the fit's labels, and else by position."""
    names = list(expected.responses)
    labels = memory.label_texts(Y) if memory.is_table(Y) else []
    wanted = expected.labels.responses or names
    if found := alignment.by_label(labels, wanted, "Y"):
        by_label = dict(zip(labels, columns, strict=True))
        return {name: by_label[label] for name, label in zip(names, found, strict=True)}
    if len(columns) != len(names):
        raise InputError(f"Y has {len(columns)} responses, but the model has {list(wanted)}.")
    return dict(zip(names, columns, strict=True))


def _vector(values: Any, name: str, n_rows: int) -> pa.Array:
    array = values if memory.is_series(values) else _as_array(values, name)
    shape = (len(array),) if memory.is_series(array) else array.shape
    if shape != (n_rows,):
        raise InputError(f"{name} must have shape ({n_rows},), one value a row, not {shape}.")
    return memory.as_column(array, name)


def names_columns(value: Any, n_rows: int | None = None) -> bool:
    """Whether ``value`` is one name or a list of some, and not a value for each of ``n_rows``."""
    if isinstance(value, list | tuple):
        return len(value) != n_rows and all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def join(given: Arguments, expected: ExpectedColumns | None = None) -> InputTable:
    """Join the arguments as one table. Columns without names take the ``expected`` ones."""
    batch, predictors = _x_batch(given.X, expected)
    columns = dict(batch.columns)
    responses = []
    y_is_vector = False
    if given.Y is not None:
        of_y, n_rows, y_is_vector = _y_columns(given.Y)
        if n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but Y has {n_rows:,}.")
        if not of_y:
            raise InputError("Y has no columns.")
        if expected and not of_y.keys() & expected.rules.lists.keys():
            of_y = _as_expected(list(of_y.values()), given.Y, expected)
        for name, column in of_y.items():
            responses.append(name if expected else _unused_name(name, predictors))
            columns[responses[-1]] = column
        responses = list(expected.responses) if expected else responses
    extra: dict[str, str] = {}
    for name in ("sample_weight", "counts", "groups", "strata"):
        if (vector := getattr(given, name)) is not None and not isinstance(vector, str):
            extra[name] = _unused_name(name, [*columns, *batch.matrix_columns])
            columns[extra[name]] = _vector(vector, name, batch.n_rows)
        elif vector is not None and name not in ("groups", "strata"):
            raise InputError(f"{name} must have one value a row. A Dataset takes a column's name.")
    outcomes = []
    if given.outcomes is not None and not names_columns(given.outcomes, batch.n_rows):
        of_outcomes, n_rows, _ = _y_columns(given.outcomes, "outcomes")
        if n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but outcomes has {n_rows:,}.")
        for name, column in of_outcomes.items():
            outcomes.append(_unused_name(name, [*columns, *batch.matrix_columns]))
            columns[outcomes[-1]] = column
    alignment.warn_of_other_row_orders(vars(given))
    fragment = memory.MemoryFragment.of(replace(batch, columns=columns), "the input")
    row_filter = RowFilter(extra.get("sample_weight"), extra.get("counts"))
    roles = Roles(tuple(responses), tuple(predictors), row_filter, groups=extra.get("groups"))
    return InputTable(
        source=Source.of("X", [fragment]),
        roles=replace(roles, strata=extra.get("strata"), outcomes=tuple(outcomes)),
        from_arrays=True,
        x_has_names=alignment.has_names(given.X),
        y_is_vector=y_is_vector,
        labels=FrameLabels(alignment.other_labels(given.X), alignment.other_labels(given.Y)),
    )
