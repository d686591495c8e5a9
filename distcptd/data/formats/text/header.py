"""Telling a text file's header from its rows."""

import re
import unicodedata
from collections.abc import Collection

from distcptd.data.values.dates import DATE_LIKE
from distcptd.data.values.labels import NUMBER
from distcptd.errors import DataWarning, InputError, counted, warn

# Qualtrics ends its header with a row of these.
IMPORT_ID = '{"ImportId"'

_NUMBER = re.compile(
    NUMBER + r"|^[-+]?(\d{1,3}([.,\s']\d{3})+([.,]\d+)?|\d*,\d+(e[-+]?\d+)?)$", re.IGNORECASE
)
OTHER_HEADER = "If the names are in another row, set skip_lines to the number of lines above it."
_MOST_EXTRA_ROWS = 3
_LEAST_ROWS_BELOW = 5


def _is_number(field: str) -> bool:
    return bool(_NUMBER.match(field if field.isascii() else unicodedata.normalize("NFKC", field)))


def has_header(first: list[str], body: list[list[str]], codes: Collection[str], name: str) -> bool:
    """Whether the ``first`` row of the file ``name`` names its columns. Refuse it if unclear."""
    if first == [str(k) for k in range(len(first))] and len(first) > 2:
        return True  # pandas' names for an array's columns
    like_data = 0
    unknown = 0
    for top, *below in zip(first, *body, strict=True):
        values = [value for value in below if value not in codes]
        if values and all(map(_is_number, values)):
            if top not in codes and not _is_number(top):
                return True
            like_data += top != ""
        elif top in values:
            like_data += 1
        elif top not in codes:
            unknown += 1
    if like_data <= len(first) / 4 and not any(map(_is_number, first)):
        return True
    if unknown > like_data / 2:
        raise InputError(
            f"The first row of {name} could be names or data. "
            "Set header=True or header=False (--header, --no-header)."
        )
    warn(f"{name} has no header, so its columns are column1 to column{len(first)}.", DataWarning)
    return False


def _is_value(field: str) -> bool:
    """Whether a field is a number or a date, as no description of a column is."""
    return _is_number(field) or bool(field[:1].isdigit() and re.match(DATE_LIKE, field, re.I))


def _describes_columns(row: list[str], body: list[list[str]], codes: Collection[str]) -> bool:
    """Whether a row holds questions or units: nothing in it is like the values below it."""
    if len(body) < _LEAST_ROWS_BELOW or any(map(_is_value, row)):
        return False
    descriptions = []
    for field, *below in zip(row, *body, strict=True):
        if field in codes:
            continue
        if field in below:
            return False
        values = [value for value in below if value not in codes]
        is_question = field.endswith(("?", ":")) or len(field.split()) > 2 or "Response" in field
        has_few_levels = len(set(values)) <= len(values) / 2
        if values and (all(map(_is_value, values)) or (is_question and has_few_levels)):
            descriptions.append(field)
    # The same word twice, such as "refused", may well be somebody's answers.
    worded = {field for field in descriptions if re.search(r"[^\W\d]", field)}
    return len(worded) > 1 or any(field.endswith(("?", "Response")) for field in worded)


def n_extra_rows(rows: list[list[str]], codes: Collection[str], guess: bool, name: str) -> int:
    """Count the ``rows`` under the columns' names that still belong to the header, and say so.

    Those of Qualtrics are certain. Rows of questions or units are told only if we may ``guess``.
    """
    first = rows[:_MOST_EXTRA_ROWS]
    marked = [k for k, row in enumerate(first, 1) if any(f.startswith(IMPORT_ID) for f in row)]
    count = max(marked, default=0)
    if guess and not marked:
        body = rows[_MOST_EXTRA_ROWS:]
        while count < len(first) and _describes_columns(first[count], body, codes):
            count += 1
    if count:
        example = next(filter(None, rows[0]))
        way_out = (
            "" if marked else " If they are data, set skip_lines to the lines above the names."
        )
        warn(
            f"In {name}, the {counted(count, 'row')} under the columns' names, such as "
            f"{example!r:.60}, belong to the header and were left out.{way_out}",
            DataWarning,
        )
    return count
