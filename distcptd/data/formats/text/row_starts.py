"""Finding where a row starts in the middle of a text file, whose fields may hold line ends."""

import csv

from distcptd.data.formats.text.codec import Codec
from distcptd.data.formats.text.dialect import Dialect

_TELLING_LINES = 100
_MARKS = '\n\r",;|\t '


def can_start_anywhere(codec: Codec) -> bool:
    """Whether the encoding has no state, and writes delimiters and line ends as ASCII does."""
    name = codec.name.lower().replace("_", "-").removesuffix("-sig")
    has_state = any(word in name for word in ("2022", "hz", "utf-7", "utf7"))
    return not has_state and _MARKS.encode(name) == _MARKS.encode()


def _end_of_sound_rows(lines: list[bytes], opening: str, dialect: Dialect) -> int | None:
    """Return how many lines end with a run of rows that fit, if that run is half of all bytes."""
    marked = [opening.encode() + lines[0], *lines[1:]]
    texts = (line.decode("latin-1").strip(" \r\n") + "\n" for line in marked)
    reader = csv.reader(texts, delimiter=dialect.delimiter, skipinitialspace=True, strict=True)
    first = last = 0
    try:
        for fields in reader:
            if any(fields):
                last = reader.line_num
                first = first if first and len(fields) == len(dialect.names) else last
    except csv.Error:
        if reader.line_num < len(lines):  # only the last row may be cut off
            return None
    return last if 2 * sum(map(len, lines[first:last])) >= sum(map(len, lines)) else None


def row_start(window: bytes, dialect: Dialect) -> int | None:
    """Return a place in some bytes of a file at which a row starts, or None if none is certain.

    The window may begin inside quotes or outside, and both are tried. A parser that began wrongly
    falls into step, meets a misplaced quote or miscounts fields. So the place is the end of a long
    run of rows of the right width. Only a quoted field of half the window can look like one.
    """
    cut_off, *lines = window.splitlines(keepends=True)[:-1] or [b""]
    if 2 * sum(map(len, lines)) < len(window):
        return None
    n_delimiters = {line.count(dialect.delimiter.encode()) for line in lines[:_TELLING_LINES]}
    if b'"' not in window and n_delimiters == {len(dialect.names) - 1}:
        return len(cut_off)
    ends = {_end_of_sound_rows(lines, opening, dialect) for opening in ("", '"')} - {None}
    return len(cut_off) + sum(map(len, lines[: ends.pop()])) if len(ends) == 1 else None
