"""Comparing a column with constants, in the column's own type, precision and time zone."""

import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.values import columns, dates, labels
from distcptd.data.values.notation import Notation

Constant: TypeAlias = Decimal | str

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_NANOSECONDS_IN_A_DAY = columns.SECONDS_IN_A_DAY * 10**9
_NANOSECONDS = re.compile(r":[0-9]{2}\.[0-9]{6}([0-9]{1,3})")


def number_of(constant: Constant) -> Decimal | None:
    """Return the number that a constant is or spells, if any."""
    if isinstance(constant, Decimal):
        return constant
    if constant.lower() in labels.TRUTHS:
        return Decimal(labels.TRUTHS[constant.lower()])
    try:
        return Decimal(constant) if re.fullmatch(labels.NUMBER, constant, re.I | re.A) else None
    except ArithmeticError:  # the exponent is absurd
        return None


def rounded_as(dtype: type[np.floating], numbers: Iterable[Decimal]) -> np.ndarray:
    """Return the floats that a column of this type holds where it was given ``numbers``."""
    exact = np.array([float(number) for number in numbers])
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype).astype(np.float64)
    return np.where(np.isinf(rounded), exact, rounded)


def _precision(column: pa.Array) -> type[np.floating]:
    kind = column.type
    return kind.to_pandas_dtype() if pa.types.is_floating(kind) else np.float64


def _exact_values(
    column: pa.Array, rows: np.ndarray, notation: Notation
) -> tuple[list[Decimal | None], np.ndarray]:
    """Return the distinct numbers in some rows without rounding, and each row's index."""
    some = column.filter(rows)
    spelled, indices = columns.distinct(notation.standard(some) if columns.is_text(some) else some)
    return [number_of(str(label)) for label in spelled], indices


def _is_exact(column: pa.Array) -> bool:
    """Whether a float64 may round the column's numbers."""
    kind = column.type
    return bool(columns.is_text(column) or pa.types.is_integer(kind) or pa.types.is_decimal(kind))


def _sign(value: Decimal | int, other: Decimal | int) -> int:
    return (value > other) - (value < other)


def _number_signs(column: pa.Array, number: Decimal, notation: Notation) -> np.ndarray:
    numbers = notation.numbers(column)
    (limit,) = rounded_as(_precision(column), [number])
    signs = np.where(np.isnan(numbers), np.nan, 1.0 * (numbers > limit) - (numbers < limit))
    # Rounding keeps the order, so only what a float ties with needs a closer look.
    if _is_exact(column) and (tied := signs == 0).any():
        values, indices = _exact_values(column, tied, notation)
        of_values = [np.nan if value is None else _sign(value, number) for value in values]
        signs[tied] = np.array([*of_values, np.nan])[indices]
    return signs


def _nanoseconds(at: datetime.datetime) -> int:
    since = at.replace(tzinfo=at.tzinfo or datetime.UTC) - _EPOCH
    return 1000 * (since // datetime.timedelta(microseconds=1))


def _moment_of(text: str, kind: pa.DataType, notation: Notation) -> datetime.datetime | None:
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return dates.moment(f"1970-01-01 {text}", None, None)
    at = dates.moment(text, notation.date_format, notation.date_order)
    return at or dates.moment(text, None, notation.date_order)


def _date_signs(column: pa.Array, text: str, notation: Notation) -> np.ndarray | None:
    if columns.extension(column.type) == columns.PERIOD:
        column = columns.period_starts(column)
    if (at := _moment_of(text, column.type, notation)) is None:
        return None
    limit = _nanoseconds(at)
    if columns.is_text(column):
        moments, indices = notation.moments(column)
        local = [m and (m if at.tzinfo else m.replace(tzinfo=None)) for m in [*moments, None]]
        signs = [np.nan if m is None else _sign(_nanoseconds(m), limit) for m in local]
        return np.asarray(np.array(signs)[indices])
    if not pa.types.is_temporal(column.type):
        return None
    if finer := _NANOSECONDS.search(text):
        limit += int(finer[1].ljust(3, "0"))
    if at.tzinfo is None and getattr(column.type, "tz", None):
        column = pc.local_timestamp(column)
    integers, per_day = columns.ticks(column)
    whole, rest = divmod(limit * per_day, _NANOSECONDS_IN_A_DAY)
    return _number_signs(integers, Decimal(whole) + Decimal("0.5" if rest else 0), notation)


def signs(column: pa.Array, constant: Constant, notation: Notation) -> np.ndarray | None:
    """Return -1, 0 or 1 for a value below, at or above ``constant``, and NaN for any other value.

    Return None if the constant is neither a number nor a date that suits the column.
    """
    if pa.types.is_null(column.type):
        return np.full(len(column), np.nan)
    if isinstance(constant, Decimal):
        return _number_signs(column, constant, notation)
    if (of_dates := _date_signs(column, constant, notation)) is not None:
        return of_dates
    number = None if is_dated(column) else number_of(constant)
    return None if number is None else _number_signs(column, number, notation)


def is_dated(column: pa.Array) -> bool:
    """Whether a column's type is one of dates, times, durations or periods."""
    kind = column.type
    return bool(pa.types.is_temporal(kind) or columns.extension(kind) == columns.PERIOD)


def among_numbers(column: pa.Array, numbers: set[Decimal], notation: Notation) -> np.ndarray:
    """Return which values equal one of ``numbers``."""
    if not numbers:
        return np.zeros(len(column), bool)
    found = np.isin(notation.numbers(column), rounded_as(_precision(column), numbers))
    if _is_exact(column) and found.any():
        values, indices = _exact_values(column, found, notation)
        found[found] = np.array([*(value in numbers for value in values), False])[indices]
    return found


def among_plain_numbers(texts: pa.Array, numbers: set[Decimal], notation: Notation) -> np.ndarray:
    """As :func:`among_numbers`, but not where the text has a leading zero."""
    found = among_numbers(texts, numbers, notation)
    if found.any():
        found[found] = columns.matches(notation.standard(texts.filter(found)), labels.PLAIN_NUMBER)
    return found


def among_dates(column: pa.Array, texts: Iterable[str], notation: Notation) -> np.ndarray:
    """Return which values are the moment that one of ``texts`` spells."""
    found = np.zeros(len(column), bool)
    for text in texts:
        if (of_dates := _date_signs(column, text, notation)) is not None:
            found |= of_dates == 0
    return found


def among_spellings(column: pa.Array, texts: Iterable[str], merge_case: bool | None) -> np.ndarray:
    """Return which values are spelled as one of ``texts`` is, or are plainly the same answer."""
    wanted: dict[str, list[str]] = {}
    for text in texts:
        wanted.setdefault(labels.folded(text), []).append(text)
    if not wanted:
        return np.zeros(len(column), bool)
    known, indices = columns.distinct(column)
    found = [
        any(
            labels.is_one_answer([spelling, text], merge_case)
            for text in wanted.get(labels.folded(spelling), ())
        )
        for spelling in map(str, known)
    ]
    return np.asarray(np.array([*found, False])[indices])


def equals_any(
    column: pa.Array, constants: Iterable[Constant], notation: Notation, merge_case: bool | None
) -> np.ndarray:
    """Return which values equal one of ``constants``.

    Text equals a number by its value, and other text by its spelling: "042" is not "42".
    """
    constants = list(constants)
    texts = [constant for constant in constants if isinstance(constant, str)]
    is_spelled = columns.is_text(column) or bool(columns.extension(column.type))
    if is_spelled:
        constants = [c for c in constants if not isinstance(c, str) or c.lower() in labels.TRUTHS]
    numbers = {number for number in map(number_of, constants) if number is not None}
    found = among_numbers(column, numbers, notation) | among_dates(column, texts, notation)
    if is_spelled:
        found |= among_spellings(column, texts, merge_case)
        truths = [word for word, value in labels.TRUTHS.items() if value in numbers]
        found |= among_spellings(column, truths, merge_case=True)
    if columns.is_text(column) and not notation.has_words:
        plain = {Decimal(text) for text in texts if re.fullmatch(labels.PLAIN_NUMBER, text)}
        found |= among_plain_numbers(column, plain, notation)
    return found
