"""Arrow columns of any type, as numbers or as labels."""

import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.values.labels import Label, exact_label

TICKS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
SECONDS_IN_A_DAY = 86400
PERIOD = "pandas.period"
INTERVAL = "pandas.interval"
UUID = "arrow.uuid"


def is_text(column: pa.Array) -> bool:
    """Whether a column's Arrow type is text."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_ordered(column: pa.Array) -> bool:
    """Whether a column's Arrow type is an ordered categorical."""
    return isinstance(column, pa.DictionaryArray) and bool(column.type.ordered)


def extension(kind: pa.DataType) -> str:
    """Return the name of an extension type, or "" for any other type."""
    return kind.extension_name if isinstance(kind, pa.BaseExtensionType) else ""


def stored(column: pa.Array) -> pa.Array:
    """Return the same values in a type that Arrow's functions take."""
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    return column.cast(pa.float32()) if pa.types.is_float16(column.type) else column


def without_views(column: pa.Array) -> pa.Array:
    """Return the same values in a layout from which Arrow can take rows."""
    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return pc.run_end_decode(column)
    inner = kind.value_type if pa.types.is_dictionary(kind) else kind
    if not (pa.types.is_string_view(inner) or pa.types.is_binary_view(inner)):
        return column
    inner = pa.large_string() if pa.types.is_string_view(inner) else pa.large_binary()
    if pa.types.is_dictionary(kind):
        return column.cast(pa.dictionary(kind.index_type, inner, kind.ordered))
    return column.cast(inner)


def _in_pandas(column: pa.Array) -> Any:
    return column.type.to_pandas_dtype().__from_arrow__(column)


def decoded(column: pa.Array) -> pa.Array:
    """Undo encodings, and turn bytes and intervals into text. No value loses precision."""
    types = pa.types
    column = without_views(column)
    kind = column.type
    if name := extension(kind):
        if name == INTERVAL:
            intervals = _in_pandas(column)
            return pa.array(list(map(str, intervals)), pa.large_string(), mask=intervals.isna())
        return column if name in (PERIOD, UUID) else decoded(column.storage)
    if types.is_dictionary(kind):
        return decoded(column.dictionary).take(column.indices)
    if types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    if types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind):
        texts = [v.decode(errors="backslashreplace") if v else None for v in column.to_pylist()]
        return pa.array(texts, pa.large_string())
    return column


def is_missing(column: pa.Array) -> np.ndarray:
    """Return, for each value, whether it is null or NaN."""
    if is_text(column) and not column.null_count:
        return np.zeros(len(column), bool)
    return np.asarray(pc.is_null(stored(column), nan_is_null=True))


def nulled(column: pa.Array, where: np.ndarray) -> pa.Array:
    """Return a column of any type with null in the rows ``where``."""
    return column.take(pa.array(np.arange(len(column)), mask=where)) if where.any() else column


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Return which texts match a regular expression, in any letter case. Null matches none."""
    return np.asarray(pc.match_substring_regex(texts, pattern, ignore_case=True).fill_null(False))


def ticks(column: pa.Array) -> tuple[pa.Array, int]:
    """Return dates, times or durations as the integers that they are, and how many make a day."""
    kind = column.type
    integers = column.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if pa.types.is_date32(kind):
        return integers, 1
    unit = "ms" if pa.types.is_date64(kind) else kind.unit
    return integers, SECONDS_IN_A_DAY * TICKS_IN_A_SECOND[unit]


def period_starts(column: pa.Array) -> pa.Array:
    """Return the moment at which each of pandas' periods begins."""
    return pa.array(_in_pandas(column).to_timestamp(how="start"))


def as_numbers(column: pa.Array) -> np.ndarray:
    """Return a column that is not text as float64, with NaN for what is missing or no number.

    Dates are days since 1970; times of day and durations are in days too.
    """
    per_day = 1
    if extension(column.type) == UUID:
        return np.full(len(column), np.nan)
    column = stored(column)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast does not give the nearest float
    elif pa.types.is_temporal(column.type):
        column, per_day = ticks(column)
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    numbers = column.to_numpy(zero_copy_only=False)
    return np.asarray(numbers if per_day == 1 else numbers / float(per_day))


def _label(value: Any) -> Label | None:
    if isinstance(value, Decimal):
        return exact_label(value)
    if value is None or value != value:
        return None
    return value if isinstance(value, bool | int | float | str) else str(value)


def distinct(column: pa.Array) -> tuple[list[Label | None], np.ndarray]:
    """Return the distinct values (None for NaN) and each row's index into them, -1 for null."""
    if pa.types.is_null(column.type):
        return [], np.full(len(column), -1)
    encoded = stored(column).dictionary_encode()
    if extension(column.type) == PERIOD:
        values = list(_in_pandas(pa.ExtensionArray.from_storage(column.type, encoded.dictionary)))
    else:
        values = encoded.dictionary.to_pylist()
    if extension(column.type) == UUID:
        values = [uuid.UUID(bytes=value) for value in values]
    indices = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return values if is_text(column) else list(map(_label, values)), indices.to_numpy()


def as_text(column: pa.Array) -> pa.Array:
    """Return a column of any type as text that spells each value in full."""
    column = decoded(column)
    if not extension(column.type):
        return stored(column).cast(pa.string())
    labels, indices = distinct(column)
    return pa.array(labels, pa.string()).take(pa.array(indices, mask=indices < 0))


def as_in_format_1(column: pa.Array) -> pa.Array:
    """Return the labels that models of format 1 know: decimals as floats, extensions as stored."""
    if pa.types.is_decimal(column.type):
        return pa.array(as_numbers(column))
    return decoded(stored(column))


def label_column(labels: tuple[Label, ...]) -> pa.Array:
    """Return labels of one type as a column. Whole numbers beyond 64 bits become decimals."""
    try:
        return pa.array(labels)
    except (OverflowError, pa.ArrowInvalid):
        fits = all(abs(int(label)) < 10**38 for label in labels)
        return pa.array(labels, pa.decimal128(38, 0)) if fits else pa.array(map(str, labels))
