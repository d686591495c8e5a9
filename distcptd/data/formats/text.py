"""CSV and its relatives. Every field is read as text; the survey decides what a column is."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distcptd.data.batch import Batch
from distcptd.data.dataset import Dataset
from distcptd.data.formats.dialect import (
    DECIMAL_COMMA,
    DECIMAL_POINT,
    THOUSANDS_COMMA,
    Codec,
    Dialect,
    find_dialect,
)
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Kind, Metadata, between, check_unique
from distcptd.errors import InputError

_CHUNK_CHARACTERS = 2**22
_MOST_LINES_IN_A_FIELD = 1000
_LEAST_SAMPLE_LINES = 20
_SPACES = " \u00a0\u202f"
_THOUSANDS_SPACE = rf"^[-+]?[0-9]{{1,3}}([{_SPACES}][0-9]{{3}})+([.,][0-9]+)?$"
_THOUSANDS_POINT = r"^[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+$"


def _lines(stream: IO[bytes], codec: Codec) -> io.TextIOWrapper:
    return io.TextIOWrapper(stream, codec.name, codec.errors)


def _chunks(lines: io.TextIOWrapper) -> Iterator[str]:
    """Cut text at line ends that are outside quotes."""
    while chunk := lines.read(_CHUNK_CHARACTERS):
        parts = [chunk, lines.readline()]
        n_quotes = chunk.count('"') + parts[1].count('"')
        while n_quotes % 2 and parts[-1] and len(parts) < _MOST_LINES_IN_A_FIELD:
            parts.append(lines.readline())
            n_quotes += parts[-1].count('"')
        yield "".join(parts)


def _replace_in(values: Any, pattern: str, swaps: Sequence[tuple[str, str]]) -> Any:
    matching = pc.match_substring_regex(values, pattern)
    if not pc.any(matching).as_py():
        return values
    changed = values
    for old, new in swaps:
        changed = pc.replace_substring(changed, old, new)
    return pc.if_else(matching, changed, values)


@dataclass(frozen=True)
class TextFragment:
    """A delimited text file, which can only be read from its start."""

    file: File
    codec: Codec
    dialect: Dialect
    metadata: Metadata

    @classmethod
    def of(cls, file: File, codec: Codec, dataset: Dataset) -> "TextFragment":
        with file.stream() as stream:
            lines = _lines(stream, codec)
            n_more = _LEAST_SAMPLE_LINES + (dataset.skip_lines or 0)
            head = lines.read(2**16) + "".join(lines.readline() for _ in range(n_more))
        dialect = find_dialect(head.lstrip("\ufeff"), dataset, file.name)
        check_unique(dialect.names, file.name)
        kinds = dict.fromkeys(dialect.names, Kind.TEXT)
        return cls(
            file, codec, dialect, Metadata(file.name, kinds, None, file.size, dialect.unnamed)
        )

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        with self.file.stream() as stream:
            lines = _lines(stream, self.codec)
            for _ in range(self.dialect.skip_lines):
                lines.readline()
            wanted = list(columns) or [self.dialect.names[0]]
            parsed = (self._parse(chunk, wanted) for chunk in _chunks(lines))
            for batch in between(parsed, 0, start, stop):
                tidy = {name: self._tidy(name, batch.column(name)) for name in columns}
                yield Batch(batch.n_rows, tidy)

    def _parse(self, chunk: str, columns: list[str]) -> Batch:
        delimiter = self.dialect.delimiter
        escaped = re.escape(self.dialect.delimiter)
        chunk = "\n" + chunk.lstrip("\ufeff").rstrip("\x1a") + "\n"
        chunk = re.sub(rf"\n[ \t{escaped}]*(?=\n)", "", chunk)  # blank rows
        if delimiter == " ":
            chunk = re.sub(r' +(?=\n)|(?<=[\n ]) +|("[^"]*")', r"\1", chunk)
        elif ' "' in chunk:  # Arrow takes a quote for text if a space comes before it
            chunk = re.sub(rf'(?<=[\n{escaped}]) *("(?:[^"]|"")*")', r"\1", chunk)
        if not chunk.strip():
            return Batch(0, {})
        data = chunk.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=self.dialect.names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=columns, column_types=dict.fromkeys(columns, pa.string())
                ),
            )
        except pa.ArrowInvalid as error:
            problem = str(error).removeprefix("CSV parse error: ")
            problem = " ".join(re.sub(r"^Row #\d+: ", "", problem).split())
            raise InputError(
                f"A row of {self.file.name} does not fit its header. {problem[:160]}. "
                "Mend the row, or set delimiter or skip_lines."
            ) from None
        if chunk.count('"') % 2 and table.num_rows < chunk.count("\n") - 1:
            raise InputError(f"{self.file.name} has a quote that is never closed.")
        return Batch.of(table)

    def _tidy(self, name: str, values: pa.Array) -> pa.Array:
        """Trim the fields, and write numbers with a decimal point."""
        values = pc.utf8_trim_whitespace(values)
        dialect = self.dialect
        if dialect.decimal_given:
            values = _replace_in(values, _THOUSANDS_SPACE, [(space, "") for space in _SPACES])
        if dialect.decimal == ".":
            given = dialect.decimal_given
            return _replace_in(values, THOUSANDS_COMMA, [(",", "")]) if given else values
        if dialect.decimal_given:
            values = _replace_in(values, _THOUSANDS_POINT, [(".", "")])
        elif pc.any(pc.match_substring_regex(values, DECIMAL_POINT)).as_py():
            raise InputError(
                f"{self.file.name} seems to use decimal commas, but column {name!r} has numbers "
                "with a point. Set decimal to ',' or '.'."
            )
        return _replace_in(values, DECIMAL_COMMA, [(".", ""), (",", ".")])
