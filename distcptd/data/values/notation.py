"""How a column of text writes its numbers and dates."""

import datetime
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.values import columns, dates
from distcptd.data.values.columns import matches, nulled
from distcptd.data.values.labels import NUMBER

_OTHER_SIGN = {".": ",", ",": "."}
# Besides the point or the comma, these separate thousands.
_GAPS = " \u00a0\u2009\u202f'\u2019"
_WIDE_SIGNS = dict(zip("．，－−＋／：\u3000", ".,--+/: ", strict=True))


def _in_ascii(text: str) -> str:
    signs = (_WIDE_SIGNS.get(character, character) for character in text)
    return "".join(str(unicodedata.decimal(sign, sign)) for sign in signs)


def ascii_digits(texts: pa.Array) -> pa.Array:
    """Trim texts, and write full-width digits, and those of other scripts, as ASCII does."""
    texts = pc.utf8_trim_whitespace(texts)
    if not pc.string_is_ascii(texts).false_count:
        return texts
    encoded = texts.dictionary_encode()
    known = [text if text.isascii() else _in_ascii(text) for text in encoded.dictionary.to_pylist()]
    return pa.array(known, texts.type).take(encoded.indices)


def one_separator(sign: str) -> str:
    """Return the pattern of numbers such as 1,234, in which ``sign`` can be read in two ways."""
    return rf"^[-+]?[1-9][0-9]{{0,2}}{re.escape(sign)}[0-9]{{3}}$"


def _grouped(decimal: str) -> str:
    """Return the pattern of numbers with separators, in threes or in India's twos."""
    groups = [f"([{_GAPS}][0-9]{{3}})+", f"([{_OTHER_SIGN[decimal]}][0-9]{{3}})+"]
    groups += ["(,[0-9]{2})+,[0-9]{3}"] if decimal == "." else []
    return rf"^[-+]?[1-9][0-9]{{0,2}}({'|'.join(groups)})([{decimal}][0-9]+)?$"


@dataclass(frozen=True)
class Notation:
    """How to read one column's text as numbers or dates. The text itself is never changed.

    Attributes
    ----------
    decimal, is_certain
        The decimal sign, and whether it is certain. If it is not, a number such as 1,234 whose one
        separator is the other sign is not read.
    date_format, date_order
        As for :func:`dates.moment`.
    has_words
        Whether the column is known or taken to hold words or codes, and not only numbers.
    has_leading_zeros
        Whether some of its first numbers have one.
    """

    decimal: str = "."
    is_certain: bool = False
    date_format: str | None = None
    date_order: str | None = None
    has_words: bool = True
    has_leading_zeros: bool = False

    def standard(self, texts: pa.Array) -> pa.Array:
        """Return each number with a decimal point and no separator, and null for other text."""
        texts = ascii_digits(texts)
        other = _OTHER_SIGN[self.decimal]
        simple = NUMBER
        if self.decimal == ",":
            simple = NUMBER.replace(r"\.?[0-9]*", "(,[0-9]+)?").replace(r"\.", ",")
        is_number = matches(texts, simple)
        if np.count_nonzero(is_number) < len(texts) - texts.null_count:
            grouped = matches(texts, _grouped(self.decimal))
            if grouped.any():
                readable = self.is_certain or ~matches(texts, one_separator(other))
                is_number = is_number | (grouped & readable)
                texts = pc.replace_substring_regex(texts, f"[{_GAPS}{other}]", "")
        texts = nulled(texts, ~is_number)
        return texts if self.decimal == "." else pc.replace_substring(texts, ",", ".")

    def numbers(self, column: pa.Array) -> np.ndarray:
        """Return a column of any type as float64, with NaN for what is missing or no number."""
        if not columns.is_text(column):
            return columns.as_numbers(column)
        if self.decimal == ".":
            try:
                column[:32].cast(pa.float64())  # a cast is slow to fail on many values
                return columns.as_numbers(column)
            except pa.ArrowInvalid:
                pass
        return columns.as_numbers(self.standard(column))

    def moments(self, texts: pa.Array) -> tuple[list[datetime.datetime | None], np.ndarray]:
        """Return what the distinct texts spell, and each row's index: -1 if it is no date."""
        texts = ascii_digits(texts)
        if self.date_format is None:
            texts = nulled(texts, ~matches(texts, dates.DATE_LIKE))
        spellings, indices = columns.distinct(texts)
        return [dates.moment(str(s), self.date_format, self.date_order) for s in spellings], indices

    def days(self, column: pa.Array) -> np.ndarray:
        """Return days since 1970, with NaN for what is missing or is text that spells no date."""
        if columns.extension(column.type) == columns.PERIOD:
            column = columns.period_starts(column)
        if not columns.is_text(column):
            return columns.as_numbers(column)
        moments, indices = self.moments(column)
        seconds = [
            np.nan if at is None else at.replace(tzinfo=at.tzinfo or datetime.UTC).timestamp()
            for at in [*moments, None]
        ]
        return np.asarray(np.array(seconds)[indices] / columns.SECONDS_IN_A_DAY)
