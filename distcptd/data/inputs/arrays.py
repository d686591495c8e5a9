"""The arguments X, Y, sample_weight and the others with a value for each row, as one table."""

from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import replace
from itertools import chain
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
from distcptd.data.values.sparse_columns import SparseColumns
from distcptd.errors import InputError
from distcptd.responses import WIDE, as_csr
from distcptd.settings import checks
from distcptd.settings.names import Spellings

# A dense Y is read as a sparse one if it has one of these types, and so few values other than 0.
_IN_SCIPY = tuple(map(np.dtype, "?bBhHiIlLfd"))
_MOST_FILLED = 0.25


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


def as_table(value: Any, names: Collection[str], lists: Set[str]) -> Any:
    """Return a dictionary, a list of them, or a Series whose labels are ``names``, as a table.

    A dictionary is one row, unless all its values are columns and none is of the multi-valued
    ``lists``. Anything else stays as it is.
    """
    if hasattr(value, "iloc") and value.ndim == 1 and value.index.isin(names).any():
        value = checks.by_label("The row", value)
    if memory.is_dictionary(value):
        are_columns = all(np.ndim(v) or isinstance(v, list | tuple) for v in value.values())
        if not (value and are_columns) or not lists.isdisjoint(value):
            value = [value]
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        if not any(value):
            return np.empty((len(value), 0))
        value = {key: [row.get(key) for row in value] for key in dict.fromkeys(chain(*value))}
    if not memory.is_dictionary(value):
        return value
    if len(set(map(len, value.values()))) > 1:
        raise InputError("The columns of the dictionary differ in length.")
    return pa.table({str(key): memory.as_column(v, str(key)) for key, v in value.items()})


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


def _y_batch(Y: Any, what: str = "Y") -> tuple[Batch, bool]:
    """Return Y as a batch with a name for each column, and whether it is a vector."""
    if memory.is_table(Y):
        batch = memory.table_batch(Y, what)
        numbered = {name: f"y{k}" for k, name in enumerate(_names(batch))}
        return batch if alignment.has_names(Y) else _renamed(batch, numbered), False
    name = Y.name if isinstance(getattr(Y, "name", None), str) and Y.name else "y"
    if memory.is_series(Y):
        return Batch(len(Y), {name: memory.as_column(Y, name)}), True
    array = _as_array(Y, what)
    if array.dtype.kind == "c":
        raise InputError("Complex data not supported.")
    if array.ndim == 1:
        vector = array.toarray() if scipy.sparse.issparse(array) else array
        return Batch(len(vector), {name: memory.as_column(vector, name)}), True
    if array.ndim != 2:
        raise InputError(
            f"{what} must have one column for each response, but its shape is {array.shape}."
        )
    return memory.matrix_batch(array, [f"y{k}" for k in range(array.shape[1])]), False


def _names(batch: Batch) -> list[str]:
    return [*batch.matrix_columns, *batch.columns]


def _with_responses(batch: Batch, of_y: Batch, names: Mapping[str, str]) -> Batch:
    """Add the column ``names[name]`` of Y as ``name``. A matrix that is mostly zero stays one."""
    matrix = of_y.matrix
    if isinstance(matrix, np.ndarray) and matrix.shape[1] >= WIDE and matrix.dtype in _IN_SCIPY:
        is_sparse = np.count_nonzero(matrix) < _MOST_FILLED * matrix.size
        matrix = as_csr(matrix) if is_sparse else matrix
    if scipy.sparse.issparse(matrix):
        places = {name: of_y.matrix_columns[own] for name, own in names.items()}
        columns = {name: column for name, column in batch.columns.items() if name not in places}
        return replace(batch, columns=columns, sparse=(SparseColumns.of(matrix, places),))
    return replace(batch, columns={**batch.columns, **_columns(of_y, names)})


def _columns(batch: Batch, names: Mapping[str, str]) -> dict[str, pa.Array]:
    if not isinstance(batch.matrix, np.ndarray):
        return {name: batch.column(own) for name, own in names.items()}
    places = {name: batch.matrix_columns[own] for name, own in names.items()}
    return {name: memory.as_column(batch.matrix[:, k], name) for name, k in places.items()}


def _lists_labels(columns: Sequence[str], expected: ExpectedColumns) -> bool:
    """Whether some of Y's ``columns`` is multi-valued in the fit, or is pooled as such a column."""
    lists, spellings = expected.rules.lists, Spellings(columns)
    patterns = (pattern for listed in lists.values() for pattern in listed.pooled)
    return not lists.keys().isdisjoint(columns) or any(spellings.matching(p, "Y") for p in patterns)


def _as_expected(columns: Sequence[str], Y: Any, expected: ExpectedColumns) -> dict[str, str]:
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
    if expected is not None:
        lists = expected.rules.lists.keys()
        X = as_table(given.X, expected.predictors, lists)
        given = replace(given, X=X, Y=as_table(given.Y, expected.responses, lists))
    batch, predictors = _x_batch(given.X, expected)
    responses = []
    y_is_vector = False
    if given.Y is not None:
        of_y, y_is_vector = _y_batch(given.Y)
        if of_y.n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but Y has {of_y.n_rows:,}.")
        if not (own := _names(of_y)):
            raise InputError("Y has no columns.")
        taken = set() if expected else set(predictors)
        names = {_unused_name(name, taken): name for name in own}
        if expected and not _lists_labels(own, expected):
            names = _as_expected(own, given.Y, expected)
        batch = _with_responses(batch, of_y, names)
        responses = list(expected.responses if expected else names)
    columns = dict(batch.columns)
    others = [*batch.matrix_columns, *responses]
    extra: dict[str, str] = {}
    weights = {"sample_weight": given.sample_weight, "counts": given.counts}
    for name, vector in (weights | given.vectors).items():
        if vector is not None and not isinstance(vector, str):
            extra[name] = _unused_name(name, [*columns, *others])
            columns[extra[name]] = _vector(vector, name, batch.n_rows)
        elif vector is not None and name in weights:
            raise InputError(f"{name} must have one value a row. A Dataset takes a column's name.")
    tables: dict[str, Any] = {}
    for role, table in given.tables.items():
        if names_columns(table, batch.n_rows):
            continue
        further, _ = _y_batch(table, role)
        if further.n_rows != batch.n_rows:
            raise InputError(f"X has {batch.n_rows:,} rows, but {role} has {further.n_rows:,}.")
        tables[role] = ()
        for name, column in _columns(further, {n: n for n in _names(further)}).items():
            if name not in _names(batch) or not column.equals(batch.column(name)):
                name = _unused_name(name, [*columns, *others])
                columns[name] = column
            tables[role] += (name,)
    alignment.warn_of_other_row_orders(vars(given) | given.tables)
    fragment = memory.MemoryFragment.of(replace(batch, columns=columns), "the input")
    row_filter = RowFilter(extra.get("sample_weight"), extra.get("counts"))
    roles = Roles(tuple(responses), tuple(predictors), row_filter, groups=extra.get("groups"))
    return InputTable(
        source=Source.of("X", [fragment]),
        roles=replace(roles, strata=extra.get("strata"), fpc=extra.get("fpc"), **tables),
        from_arrays=True,
        x_has_names=alignment.has_names(given.X),
        y_is_vector=y_is_vector,
        labels=FrameLabels(alignment.other_labels(given.X), alignment.other_labels(given.Y)),
    )
