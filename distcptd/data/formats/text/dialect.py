"""Working out, from its first lines, how a text file is written."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

from distcptd.data.dataset import Dataset
from distcptd.data.formats.text.header import has_header, n_extra_rows
from distcptd.data.values import missing
from distcptd.data.values.notation import one_separator
from distcptd.errors import InputError
from distcptd.settings.checks import as_tuple

_WITH_COMMA = re.compile(r"[-+]?(\d{1,3}([.\s]\d{3})+|\d*),\d+([eE][-+]?\d+)?")
_WITH_POINT = re.compile(r"[-+]?(\d{1,3}([,\s]\d{3})+|\d*)\.\d+([eE][-+]?\d+)?")
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a text file.

    Attributes
    ----------
    skip_lines
        The lines before the first row of data, the header included.
    decimal
        The decimal sign of those columns that do not show their own.
    header_line
        The line of names, which recurs where files were joined end to end. It may be empty.
    """

    delimiter: str
    decimal: str
    skip_lines: int
    names: tuple[str, ...]
    unnamed: frozenset[str]
    header_line: str


@dataclass(frozen=True)
class _Row:
    first_line: int
    next_line: int
    fields: list[str]


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Return the first rows that are not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 0
    try:
        for fields in islice(reader, 5 * _SAMPLE_ROWS):
            if any(stripped := [field.strip() for field in fields]):
                rows.append(_Row(line, reader.line_num, stripped))
            line = reader.line_num
    except csv.Error:  # a quote that never closes; the full read will say where
        pass
    return rows[:_SAMPLE_ROWS]


def _width(rows: list[_Row]) -> int:
    """Return the most common number of fields in a row. A tie goes to the larger."""
    counts = Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(text: str) -> str:
    """Return the delimiter that cuts most rows to one width; a comma may be a decimal sign."""

    def merit(delimiter: str) -> tuple[bool, float, int]:
        rows = _rows(text, delimiter)
        width = _width(rows)
        agreeing = sum(len(row.fields) == width for row in rows) / max(len(rows), 1)
        return width > 1, round(agreeing, 3), width * (1 if delimiter == "," else 3)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    best = max(merits, key=merits.__getitem__, default=",")
    if merits and merits[best][0]:
        return best
    has_spaces, agreeing, _ = merit(" ")
    return " " if has_spaces and agreeing > 0.95 else ","


def _decimal(body: list[list[str]], delimiter: str) -> str:
    """Return the decimal sign that the rows suggest. Semicolons suggest the comma."""
    fields = {field for row in body for field in row}
    commas = [field for field in fields if "," in field and _WITH_COMMA.fullmatch(field)]
    if not commas and delimiter != ";":
        return "."
    points = [field for field in fields if _WITH_POINT.fullmatch(field)]
    if not all(re.match(one_separator("."), field) for field in points):
        return "."
    if delimiter == ";":
        return "," if commas or not points else "."
    return "." if all(re.match(one_separator(","), field) for field in commas) else ","


def possible_codes(dataset: Dataset) -> set[str]:
    """Return whatever may stand for a missing value, in any column."""
    given = dataset.na_values or ()
    lists = given.values() if isinstance(given, Mapping) else map(as_tuple, given)
    typed = (code.rpartition("=")[2] for codes in lists for code in codes)
    return {"", *missing.IN_TEXT_FILES, *missing.SPREADSHEET_ERRORS, *typed}


def _first_row(rows: list[_Row], width: int) -> int:
    """Return the index of the first row below any title, which a spreadsheet pads with blanks."""
    for k, row in enumerate(rows):
        n_filled = sum(map(bool, row.fields))
        is_title = n_filled == 1 and bool(row.fields[0]) and width > 1 and k + 1 < len(rows)
        if abs(len(row.fields) - width) <= 1 and not is_title:
            return k
    return 0


def find_dialect(text: str, dataset: Dataset, name: str) -> Dialect:
    """Return the dialect of a file that starts with the whole lines ``text``."""
    skipped = dataset.skip_lines or 0
    delimiter = "\t" if dataset.delimiter in ("tab", r"\t") else dataset.delimiter
    if not skipped and (hint := re.match(r"sep=(.)\n", text)):  # Excel's
        skipped = 1
        delimiter = delimiter or hint[1]
    text = "".join(text.split("\n", skipped)[skipped:])
    delimiter = delimiter or _delimiter(text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"delimiter must be one plain character, not {delimiter!r}.")
    if not (rows := _rows(text, delimiter)):
        raise InputError(f"{name} has no rows.")
    width = _width(rows)
    top, *below = rows[_first_row(rows, width) if dataset.skip_lines is None else 0 :]
    below = [row for row in below if len(row.fields) == width]
    codes = possible_codes(dataset)
    n_extra = 0
    if dataset.header is not False:
        guess = dataset.skip_lines is None
        n_extra = n_extra_rows([row.fields for row in below], codes, guess, name)
    body = [row.fields for row in below[n_extra:]]
    names = top.fields
    if len(names) == width - 1:  # a final delimiter on each row, or R's row names
        names = ["", *names] if any(row[-1] for row in body) else [*names, ""]
    elif len(names) == width + 1 and not names[-1]:
        names = names[:-1]
    header = dataset.header
    if header is None:
        comparable = bool(body) and len(top.fields) == width
        header = bool(n_extra) or not comparable or has_header(names, body, codes, name)
    numbered = [f"column{k + 1}" for k in range(len(names))]
    pairs = list(zip(names if header else numbered, numbered, strict=True))
    return Dialect(
        delimiter=delimiter,
        decimal=dataset.decimal or _decimal(body, delimiter),
        skip_lines=skipped + ([top, *below][n_extra].next_line if header else top.first_line),
        names=tuple(given or number for given, number in pairs),
        unnamed=frozenset(number for given, number in pairs if not given),
        header_line=text.split("\n")[top.first_line] if header and width > 1 else "",
    )
