"""CSV and its relatives. Every field is read as text; the scan decides what a column is."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distcptd.data.batch import Batch
from distcptd.data.dataset import Dataset
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Kind, Metadata, between, check_unique
from distcptd.data.formats.text.codec import Codec
from distcptd.data.formats.text.dialect import Dialect, find_dialect
from distcptd.data.formats.text.header import OTHER_HEADER
from distcptd.data.formats.text.lines import Lines
from distcptd.data.formats.text.row_starts import can_start_anywhere, row_start
from distcptd.errors import InputError

_CHUNK_CHARACTERS = 2**22
# Each column of a chunk has a fixed cost, so a wide file takes larger chunks.
_CHUNK_CHARACTERS_FOR_A_COLUMN = 2**10
_MOST_CHUNK_CHARACTERS = 2**26
_HEAD_CHARACTERS = 2**16
_MOST_HEAD_CHARACTERS = 2**21
_MORE_HEAD_LINES = 20
_LEAST_HEAD_LINES = 3
# For a look at a file's first rows, a chunk need be no longer than they are likely to be.
_CHARACTERS_FOR_A_FIELD = 16
_USUAL_COMPRESSION = 4
_WINDOW_BYTES = 2**18
_ROWS_IN_A_WINDOW = 16
# To name a row in a message, up to this much of the file before it is read again.
_MOST_BYTES_TO_COUNT = 2**30
_FIXED_WIDTH = "If it is a fixed-width file, save it with delimiters: those cannot be read."


def _may_be_fixed_width(dialect: Dialect) -> bool:
    return len(dialect.names) == 1 or dialect.delimiter == " "


def _head(lines: Lines, n_skipped: int) -> str:
    """Return enough whole lines to tell the dialect. The ``n_skipped`` first ones come empty."""
    skipped = "\n" * sum(1 for _ in islice(lines, n_skipped))
    parts = [lines.whole_lines(_HEAD_CHARACTERS)]
    for line in islice(lines, _MORE_HEAD_LINES):
        parts.append(line)
        if len(parts) >= _LEAST_HEAD_LINES and sum(map(len, parts)) > _MOST_HEAD_CHARACTERS:
            break
    return skipped + "".join(parts).lstrip("\ufeff")


def _trimmed(table: pa.Table) -> Batch:
    """Trim the fields of all columns in one call."""
    whole = pa.concat_arrays([chunk for column in table.columns for chunk in column.chunks])
    trimmed = pc.utf8_trim_whitespace(whole)
    size = table.num_rows
    return Batch(size, {n: trimmed.slice(k * size, size) for k, n in enumerate(table.column_names)})


@dataclass(frozen=True)
class TextFragment:
    """A delimited text file, or the whole rows in a ``part`` of its bytes.

    It can only be read from its start.
    """

    file: File
    codec: Codec
    dialect: Dialect
    metadata: Metadata
    part: range | None = None

    @classmethod
    def of(cls, file: File, codec: Codec, dataset: Dataset) -> "TextFragment":
        with file.stream() as stream:
            lines = Lines(stream, codec, file.name)
            head = _head(lines, dataset.skip_lines or 0)
        dialect = find_dialect(head, dataset, file.name)
        check_unique(dialect.names, file.name)
        kinds = dict.fromkeys(dialect.names, Kind.TEXT)
        metadata = Metadata(
            file.name,
            kinds,
            None,
            file.n_bytes,
            dialect.unnamed,
            decimal=dialect.decimal,
            if_not_found=_FIXED_WIDTH if _may_be_fixed_width(dialect) else OTHER_HEADER,
        )
        return cls(file, codec, dialect, metadata)

    @property
    def _chunk_size(self) -> int:
        wide = _CHUNK_CHARACTERS_FOR_A_COLUMN * len(self.dialect.names)
        return max(_CHUNK_CHARACTERS, min(wide, _MOST_CHUNK_CHARACTERS))

    def places_to_cut(self, n_bytes: int) -> range:
        """Return where parts of about ``n_bytes`` would begin, if the file can be cut at all."""
        size = max(n_bytes, self._chunk_size)
        if not (self.file.is_direct and can_start_anywhere(self.codec)):
            return range(0)
        return range(size, self.file.n_bytes - size // 2, size)

    def row_start_after(self, place: int) -> int | None:
        """Return a byte soon after ``place`` at which a row starts, if one is certain."""
        row_bytes = _CHARACTERS_FOR_A_FIELD * len(self.dialect.names)
        size = min(max(_WINDOW_BYTES, _ROWS_IN_A_WINDOW * row_bytes), self._chunk_size // 2)
        with self.file.part(place, place + size) as stream:
            found = row_start(stream.read(size), self.dialect)
        return found and place + found

    def cut_at(self, row_starts: Sequence[int]) -> list["TextFragment"]:
        """Return the parts between these bytes, which workers can read side by side."""
        parts = []
        for start, stop in pairwise([0, *row_starts, self.file.n_bytes] if row_starts else ()):
            name = self.file.name + (
                f", from byte {start:,}" if start > _MOST_BYTES_TO_COUNT else ""
            )
            metadata = replace(self.metadata, name=name, n_bytes=stop - start)
            parts.append(replace(self, metadata=metadata, part=range(start, stop)))
        return parts or [self]

    def _n_earlier_rows(self) -> int:
        if not (self.part and 0 < self.part.start <= _MOST_BYTES_TO_COUNT):
            return 0
        earlier = replace(self, part=range(self.part.start))
        return sum(batch.n_rows for batch in earlier.batches([], 0, self.part.start))

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        needed = _CHARACTERS_FOR_A_FIELD * len(self.dialect.names) * stop
        chunks = self._chunks(min(self._chunk_size, max(needed, _HEAD_CHARACTERS)))
        for batch in between((self._parse(chunk, columns) for chunk in chunks), 0, start, stop):
            yield replace(batch, n_earlier_rows=self._n_earlier_rows)

    @property
    def is_long_and_uncut(self) -> bool:
        """Whether it is a whole file that is likely to have several :meth:`pieces`."""
        return self.part is None and self.file.n_bytes * _USUAL_COMPRESSION > self._chunk_size

    def pieces(self) -> Iterator["TextPiece"]:
        """Yield its text in runs of whole rows, not yet parsed."""
        for place, chunk in enumerate(self._chunks(self._chunk_size)):
            yield TextPiece(self, chunk, place)

    def _chunks(self, size: int) -> Iterator[str]:
        part = self.part
        with self.file.part(part.start, part.stop) if part else self.file.stream() as stream:
            lines = Lines(stream, self.codec, self.file.name)
            for _ in islice(lines, 0 if part and part.start else self.dialect.skip_lines):
                pass
            chunk = ""
            for chunk in lines.chunks(size):
                yield chunk
        if part and part.stop < self.file.n_bytes and self._ends_in_quotes(chunk):
            raise InputError(
                f"{self.file.name} has a quoted field of over {_WINDOW_BYTES // 2:,} bytes near "
                f"byte {part.stop:,}, or a quote that is never closed. Mend it, or compress the "
                "file, which has it read in one piece."
            )

    def _ends_in_quotes(self, chunk: str) -> bool:
        """Whether one more row would be swallowed by the chunk's last field."""
        if not chunk.count('"') % 2:
            return False
        row = self.dialect.delimiter.join("\x01" * len(self.dialect.names))
        try:
            return self._parse(chunk + row).n_rows == self._parse(chunk).n_rows
        except InputError:
            return True

    def _parse(self, chunk: str, columns: Sequence[str] = ()) -> Batch:
        columns = list(columns or self.dialect.names[:1])
        delimiter = self.dialect.delimiter
        escaped = re.escape(self.dialect.delimiter)
        chunk = "\n" + chunk.lstrip("\ufeff").rstrip("\x1a").removesuffix("\n") + "\n"
        header = re.escape(self.dialect.header_line)
        blank_or_header = rf"\n(?:[ \t{escaped}]*|\ufeff?{header})(?=\n)"
        quoted_field = rf'(?<=[\n{escaped}]) *("[^"]*(?:""[^"]*)*")'
        if re.search(blank_or_header, chunk):
            chunk = re.sub(f"{blank_or_header}|{quoted_field}", r"\1", chunk)
        if delimiter == " ":
            chunk = re.sub(r' +(?=\n)|(?<=[\n ]) +|("[^"]*")', r"\1", chunk)
        elif ' "' in chunk:  # Arrow takes a quote for text if a space comes before it
            chunk = re.sub(quoted_field, r"\1", chunk)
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
                + (f" {_FIXED_WIDTH}" if _may_be_fixed_width(self.dialect) else "")
            ) from None
        if chunk.count('"') % 2 and table.num_rows < chunk.count("\n") - 1:
            raise InputError(f"{self.file.name} has a quote that is never closed.")
        return _trimmed(table)


@dataclass(frozen=True)
class TextPiece:
    """The ``text`` of some rows of a file, which has ``place`` such pieces before it."""

    whole: TextFragment
    text: str = field(repr=False)
    place: int

    @property
    def metadata(self) -> Metadata:
        return self.whole.metadata

    def _rows(self, columns: Sequence[str] = ()) -> Batch:
        return self.whole._parse(self.text, columns)

    def _n_earlier_rows(self) -> int:
        return sum(piece._rows().n_rows for piece in islice(self.whole.pieces(), self.place))

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        batch = replace(self._rows(columns), n_earlier_rows=self._n_earlier_rows)
        return between(iter([batch]), 0, start, stop)
