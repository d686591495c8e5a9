"""Working out, from its first lines, how a text file is written."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from distcptd.data.dataset import Dataset
from distcptd.data.values import NUMBER, TEXT_MARKERS
from distcptd.errors import DataWarning, InputError, warn

WESTERN_FALLBACK = "distcptd-cp1252"
DECIMAL_COMMA = r"^[-+]?([0-9]{1,3}(\.[0-9]{3})+|[0-9]*),[0-9]+([eE][-+]?[0-9]+)?$"
DECIMAL_POINT = r"^[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?$"
THOUSANDS_COMMA = r"^[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]+)?$"

_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(WESTERN_FALLBACK, _as_western)


@dataclass(frozen=True)
class Codec:
    """A character encoding, with the name of the handler for bytes that it cannot decode."""

    name: str
    errors: str = "strict"

    def start_of(self, head: bytes) -> str:
        """Decode the first bytes of a file, which may end within a character."""
        text = codecs.getincrementaldecoder(self.name)(self.errors).decode(head)
        return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def find_codec(head: bytes, given: str | None, name: str) -> Codec:
    """Return the character encoding. Bytes that are not UTF-8 are read as Windows-1252."""
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"encoding {given!r} is not known. Try 'cp1252'.") from None
        return Codec(given)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return Codec(encoding)
    even = head[:2000:2]
    odd = head[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 20:
            return Codec(encoding)
    if b"\0" in head[:2000]:
        raise InputError(f"{name} is not a Parquet, Arrow, CSV or ARFF file, or it is damaged.")
    try:
        Codec("utf-8").start_of(head)
    except UnicodeDecodeError:
        message = f"{name} is not UTF-8 and was read as Windows-1252. Set encoding if it is not."
        warn(message, DataWarning)
    return Codec("utf-8", WESTERN_FALLBACK)


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a text file.

    Attributes
    ----------
    skip_lines
        The lines before the first row of data, the header included.
    decimal_given
        If so, the other of "." and "," separates thousands.
    """

    delimiter: str
    decimal: str
    decimal_given: bool
    skip_lines: int
    names: tuple[str, ...]
    unnamed: frozenset[str]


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

    best = max(_DELIMITERS, key=merit)
    if merit(best)[0]:
        return best
    has_spaces, agreeing, _ = merit(" ")
    return " " if has_spaces and agreeing > 0.95 else ","


def _is_number(field: str) -> bool:
    return bool(re.match(NUMBER, field, re.IGNORECASE) or re.match(DECIMAL_COMMA, field))


def _has_header(first: list[str], body: list[list[str]], markers: set[str], name: str) -> bool:
    if first == [str(k) for k in range(len(first))] and len(first) > 2:
        return True  # pandas' names for an array's columns
    like_data = 0
    unknown = 0
    for top, *below in zip(first, *body, strict=True):
        values = [value for value in below if value not in markers]
        if values and all(map(_is_number, values)):
            if top not in markers and not _is_number(top):
                return True
            like_data += top != ""
        elif top in values:
            like_data += 1
        elif top not in markers:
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


def _decimal(body: list[list[str]], delimiter: str, name: str) -> str:
    fields = [field for row in body for field in row]
    commas = [field for field in fields if re.match(DECIMAL_COMMA, field)]
    has_points = any(re.match(DECIMAL_POINT, field) for field in fields)
    if not commas:
        return "," if delimiter == ";" and not has_points else "."
    if has_points or (delimiter != ";" and all(re.match(THOUSANDS_COMMA, f) for f in commas)):
        raise InputError(
            f"In {name}, the comma of {commas[0]!r} could be a decimal sign or not. "
            "Set decimal to ',' or '.'."
        )
    return ","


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
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one plain character, not {delimiter!r}.")
    if not (rows := _rows(text, delimiter)):
        raise InputError(f"{name} has no rows.")
    width = _width(rows)
    top, *below = rows[_first_row(rows, width) if dataset.skip_lines is None else 0 :]
    body = [row.fields for row in below if len(row.fields) == width]
    names = top.fields
    if len(names) == width - 1:  # a final delimiter on each row, or R's row names
        names = ["", *names] if any(row[-1] for row in body) else [*names, ""]
    elif len(names) == width + 1 and not names[-1]:
        names = names[:-1]
    header = dataset.header
    if header is None:
        markers = {"", *(dataset.na_values or TEXT_MARKERS)}
        comparable = bool(body) and len(top.fields) == width
        header = not comparable or _has_header(names, body, markers, name)
    numbered = [f"column{k + 1}" for k in range(len(names))]
    pairs = list(zip(names if header else numbered, numbered, strict=True))
    return Dialect(
        delimiter=delimiter,
        decimal=dataset.decimal or _decimal(body, delimiter, name),
        decimal_given=dataset.decimal is not None,
        skip_lines=skipped + (top.next_line if header else top.first_line),
        names=tuple(given or number for given, number in pairs),
        unnamed=frozenset(number for given, number in pairs if not given),
    )
