"""Single columns: what is missing, what is a number or a date, and when two labels are one."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Label: TypeAlias = bool | int | float | str

TEXT_MARKERS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "?", ".")
NUMBER = r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)$"
_ISO_DATE = r"^[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}([T ][0-9]{2}:[0-9]{2}[0-9:.]*(Z|[-+][0-9:]+)?)?$"
_PER_DAY = {"s": 86400.0, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}
_TRUTHS = {"true": 1, "false": 0}


def is_text(values: pa.Array) -> bool:
    """Whether a column's Arrow type is text."""
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))


def _plain(values: pa.Array) -> pa.Array:
    """Undo encodings and rare types, which Arrow's functions do not all take."""
    types = pa.types
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if types.is_dictionary(values.type):
        return _plain(values.dictionary).take(values.indices)
    kind = values.type
    if types.is_float16(kind):
        return values.cast(pa.float32())
    if types.is_decimal(kind):
        return values.cast(pa.string()).cast(pa.float64())  # the direct cast is not the nearest
    if types.is_string_view(kind):
        return values.cast(pa.large_string())
    binaries = (pa.binary(), pa.large_binary(), pa.binary_view())
    if kind in binaries or types.is_fixed_size_binary(kind):
        texts = [v and v.decode(errors="backslashreplace") for v in values.to_pylist()]
        return pa.array([text or None for text in texts], pa.large_string())
    return values


def marker_numbers(markers: Sequence[str]) -> list[float]:
    """Return those codes for a missing value that are numbers."""
    return [float(marker) for marker in markers if re.match(NUMBER, marker, re.IGNORECASE)]


def cleaned(values: pa.Array, markers: Sequence[str]) -> pa.Array:
    """Return plain values, with null in place of ``markers`` and of empty text."""
    values = _plain(values)
    numbers = marker_numbers(markers)
    if is_text(values):
        missing = pc.is_in(values, pa.array(["", *markers], values.type))
        if numbers:
            missing = pc.or_(missing, pa.array(np.isin(as_numbers(values), numbers)))
    elif numbers and (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        missing = pa.array(np.isin(as_numbers(values), numbers))
    else:
        return values
    return pc.if_else(missing, None, values) if missing.true_count else values


def is_missing(values: pa.Array) -> np.ndarray:
    """Return, for each value, whether it is null or NaN."""
    return np.asarray(pc.is_null(values, nan_is_null=True))


def _only(values: pa.Array, pattern: str) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(values, pattern, ignore_case=True), values, None)


def as_numbers(values: pa.Array) -> np.ndarray:
    """Return float64, with NaN for what is missing or is text that spells no number.

    Dates are days since 1970; times of day and durations are in days too.
    """
    kind = values.type
    per_day = 1.0
    if is_text(values):
        try:
            values = values.cast(pa.float64())
        except pa.ArrowInvalid:
            values = _only(pc.utf8_trim_whitespace(values), NUMBER)
    elif pa.types.is_temporal(kind):
        if not pa.types.is_date32(kind):
            per_day = _PER_DAY["ms" if pa.types.is_date64(kind) else kind.unit]
        values = values.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if values.type != pa.float64():
        values = values.cast(pa.float64(), safe=False)
    numbers = values.to_numpy(zero_copy_only=False)
    return np.asarray(numbers if per_day == 1 else numbers / per_day)


def _days(text: str, date_format: str | None) -> float:
    try:
        if re.match(_ISO_DATE, text) and not (date_format and "/" in text):
            moment = datetime.datetime.fromisoformat(text.replace("/", "-"))
        else:
            moment = datetime.datetime.strptime(text, date_format or "%Y-%m-%d")
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / _PER_DAY["s"]


def as_days(values: pa.Array, date_format: str | None) -> np.ndarray:
    """As :func:`as_numbers`, but text must spell a date."""
    if not is_text(values):
        return as_numbers(values)
    if date_format is None:
        values = _only(values, _ISO_DATE)
    texts, indices = distinct(values)
    return np.array([*(_days(str(text), date_format) for text in texts), np.nan])[indices]


def _label(value: Any) -> Label | None:
    if isinstance(value, decimal.Decimal):
        return float(value)
    if value is None or value != value:
        return None
    return value if isinstance(value, bool | int | float | str) else str(value)


def distinct(values: pa.Array) -> tuple[list[Label | None], np.ndarray]:
    """Return the distinct values (None for NaN) and each row's index into them, -1 for null."""
    if pa.types.is_null(values.type):
        return [], np.full(len(values), -1)
    encoded = values.dictionary_encode()
    labels = [_label(value) for value in encoded.dictionary.to_pylist()]
    return labels, encoded.indices.fill_null(-1).to_numpy()


def by_value(label: Label) -> Label:
    """Return a form in which 1, 1.0, "1" and "1.0" are equal. Text gets Unicode's composed form."""
    if isinstance(label, str):
        if not re.match(NUMBER, text := label.strip(), re.IGNORECASE):
            return unicodedata.normalize("NFC", label)
        label = int(text) if text.lstrip("+-").isdigit() else float(text)
    if isinstance(label, float) and label.is_integer() and abs(label) < 2**63:
        return int(label)
    return label


def loosely(label: Label) -> Label:
    """As :func:`by_value`, and True, "TRUE" and 1 are one as well."""
    if isinstance(label, str) and label.lower() in _TRUTHS:
        return _TRUTHS[label.lower()]
    return int(label) if isinstance(label, bool) else by_value(label)
