"""A whole table: its pieces in order, and spans of their rows that a worker can read."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data import arff, files, memory, values
from distcptd.data.columnar import ArrowPiece, ParquetPiece
from distcptd.data.dataset import Dataset
from distcptd.data.dialect import find_codec
from distcptd.data.piece import Batch, Kind, Piece
from distcptd.data.text import TextPiece
from distcptd.errors import InputError, suggestion

TO_THE_END = sys.maxsize
_ROW_LABEL = re.compile(r"__index_level_\d+__|Unnamed: 0|rownames|row\.names")


def _cannot_read(name: str, error: Exception, options: storage.Options) -> InputError:
    if isinstance(error, InputError):
        return error
    advice = " Set encoding to the one it was saved in." if isinstance(error, UnicodeError) else ""
    return InputError(f"Cannot read {name}: {storage.cause(error, options)}.{advice}")


@dataclass(frozen=True)
class Span:
    """Rows ``start`` to ``stop`` of a piece, whose row 0 is at ``offset`` in the whole table.

    ``skipped`` counts rows that were cut off a piece in memory before it was sent.
    """

    piece: Piece
    partition: Mapping[str, str | None]
    na_values: tuple[str, ...] | None
    start: int
    stop: int
    offset: int = 0
    skipped: int = 0
    options: storage.Options = field(default=None, repr=False)
    file: files.File | None = None

    @cached_property
    def kinds(self) -> Mapping[str, Kind]:
        stored = self.piece.facts.kinds
        extra = {key: Kind.TEXT for key in self.partition if key not in stored}
        return {**stored, **extra} if extra else stored

    def portable(self, columns: Sequence[str]) -> "Span":
        """Return this span without the rows in memory that are not its own."""
        if not isinstance(self.piece, memory.MemoryPiece):
            return self
        stored = [name for name in columns if name in self.piece.facts.kinds]
        piece = self.piece.excerpt(stored, self.start - self.skipped, self.stop - self.skipped)
        return replace(self, piece=piece, skipped=self.start)

    def _check_file(self) -> None:
        if self.file is not None and not self.piece.facts.in_memory:
            self.file.check_unchanged()

    def check_readable(self) -> None:
        """Refuse a file that this machine cannot see, or sees with other content."""
        try:
            storage.retried(self.file and self.file.filesystem, self._check_file)
        except Exception as error:
            raise _cannot_read(self.piece.facts.name, error, self.options) from None

    def _raw(self, columns: Sequence[str]) -> Iterator[Batch]:
        """Read, going on from the row reached after a passing fault of remote storage."""
        row, name = self.start, self.piece.facts.name
        pauses = storage.pauses(self.file and self.file.filesystem)
        while True:
            try:
                self._check_file()
                start, stop = row - self.skipped, self.stop - self.skipped
                for batch in self.piece.batches(columns, start, stop):
                    yield replace(batch, source=name, first_row=row)
                    row += batch.n_rows
                self._check_file()
                break
            except MemoryError:
                raise
            except Exception as error:
                if not storage.wait_to_retry(error, pauses):
                    raise _cannot_read(name, error, self.options) from None
        if row < self.stop < TO_THE_END:
            raise InputError(f"{name} ends at row {row:,}, too early: it changed, or is damaged.")

    def batches(self, columns: Sequence[str], verbatim: Sequence[str] = ()) -> Iterator[Batch]:
        """Yield ``columns``, with null for whatever is missing in those not ``verbatim``."""
        stored = self.piece.facts.kinds
        keys = [name for name in columns if name not in stored]
        for batch in self._raw([name for name in columns if name in stored]):
            read = {name: batch.column(name) for name in batch.columns}
            for key in keys:
                read[key] = pa.repeat(pa.scalar(self.partition[key], pa.string()), batch.n_rows)
            clean = {
                name: values.cleaned(column, () if name in verbatim else self._markers(name))
                for name, column in read.items()
            }
            yield replace(batch, columns=clean, matrix=self._clean_matrix(batch.matrix))

    def _markers(self, name: str) -> Sequence[str]:
        if self.na_values is not None:
            return self.na_values
        return values.TEXT_MARKERS if self.piece.facts.kinds.get(name) is Kind.TEXT else ()

    def _clean_matrix(self, matrix: Any) -> Any:
        if matrix is None or not (markers := values.marker_numbers(self.na_values or ())):
            return matrix
        matrix = matrix.astype(np.float64)
        numbers = matrix.data if self.piece.facts.sparse else matrix
        numbers[np.isin(numbers, markers)] = np.nan
        return matrix


@dataclass(frozen=True)
class Source:
    """One span for each whole piece. Offsets are right once every piece has been counted."""

    name: str
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, name: str, pieces: Sequence[Piece], na_values: Any = None) -> "Source":
        spans = [Span(piece, {}, na_values, 0, TO_THE_END) for piece in pieces]
        return cls(name, tuple(spans)).counted([piece.facts.n_rows for piece in pieces])

    def counted(self, lengths: Sequence[int | None]) -> "Source":
        """Return this source with its pieces' numbers of rows, and without the empty pieces."""
        spans, offset = [], 0
        for span, length in zip(self.spans, lengths, strict=True):
            if length != 0:
                spans.append(replace(span, stop=length or TO_THE_END, offset=offset))
                offset += length or 0
        if not spans:
            raise InputError(f"{self.name} has no rows.")
        return Source(self.name, tuple(spans))

    @property
    def is_counted(self) -> bool:
        return all(span.stop < TO_THE_END for span in self.spans)

    @property
    def n_rows(self) -> int:
        return self.spans[-1].offset + self.spans[-1].stop

    @property
    def n_cells(self) -> float:
        """About how many values there are, before any is read."""
        facts = [span.piece.facts for span in self.spans]
        return sum(
            f.n_rows * len(f.kinds) if f.n_rows and not f.sparse else f.n_bytes / 6 for f in facts
        )

    @property
    def sparse(self) -> bool:
        return any(span.piece.facts.sparse for span in self.spans)

    @cached_property
    def kinds(self) -> dict[str, frozenset[Kind]]:
        """Every column, with each kind that it has in some piece."""
        alone = {kind: frozenset([kind]) for kind in Kind}
        kinds: dict[str, frozenset[Kind]] = {}
        for span in self.spans:
            for name, kind in span.kinds.items():
                kinds[name] = kinds[name] | {kind} if name in kinds else alone[kind]
        return kinds

    @property
    def row_labels(self) -> set[str]:
        stated = (name for span in self.spans for name in span.piece.facts.row_labels)
        return {*stated, *filter(_ROW_LABEL.fullmatch, self.kinds)}

    def require(self, columns: Sequence[str]) -> None:
        """Refuse a column that is not in every piece, or that holds lists or records."""
        for name in columns:
            if name not in self.kinds:
                raise InputError(
                    f"{self.name} has no column {name!r}.{suggestion(name, self.kinds)}"
                )
            if Kind.NESTED in self.kinds[name]:
                raise InputError(f"Column {name!r} holds lists or records. Exclude it.")
        for span in self.spans:
            if absent := [name for name in columns if name not in span.kinds]:
                file = span.piece.facts.name
                raise InputError(f"{file} lacks column {absent[0]!r}, which other files have.")

    def between(self, start: int, stop: int) -> list[Span]:
        """Return the spans of a range of the whole table's rows."""
        return [
            replace(
                span, start=max(start - span.offset, 0), stop=min(stop - span.offset, span.stop)
            )
            for span in self.spans
            if span.offset < stop and span.offset + span.stop > start
        ]

    def parts(self, n_rows: int) -> Iterator[tuple[int, Span]]:
        """Yield each piece's index and its spans: of ``n_rows`` if it is seekable, else whole."""
        for index, span in enumerate(self.spans):
            step = n_rows if span.piece.facts.seekable else span.stop
            for start in range(0, span.stop, step):
                yield index, replace(span, start=start, stop=min(start + step, span.stop))


def _recognized(file: files.File, dataset: Dataset) -> Piece:
    """Tell a file's format by its content, since suffixes mislead."""
    with file.open() as stream:
        magic = stream.read(6)
    if magic.startswith(b"PAR1") or file.path.lower().endswith(".parquet"):
        return ParquetPiece.of(file)
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ArrowPiece.of(file)
    with file.stream() as stream:
        head = stream.read(2**16)
    codec = find_codec(head, dataset.encoding, file.name)
    if arff.is_arff(codec.start_of(head)) or file.path.lower().endswith(".arff"):
        return arff.read_arff(file, codec)
    return TextPiece.of(file, codec, dataset)


def _piece(file: files.File, dataset: Dataset) -> Piece:
    try:
        return storage.retried(file.filesystem, lambda: _recognized(file, dataset))
    except Exception as error:
        raise _cannot_read(file.name, error, dataset.storage_options) from None


def open_source(dataset: Dataset) -> Source:
    """List the files of ``dataset`` and read their headers."""
    addresses, options = dataset.addresses, dataset.storage_options
    if addresses is None:
        if not memory.is_table(dataset.source):
            raise InputError(
                "A Dataset's source must be a path, a list of paths or a table with named "
                f"columns, not a {type(dataset.source).__name__}. Pass arrays straight to fit."
            )
        piece = memory.MemoryPiece.of(memory.table_batch(dataset.source, "The table"), "the table")
        return Source.of("The table", [piece], dataset.na_values)
    found = {file.name: file for address in addresses for file in files.find(address, options)}
    with ThreadPoolExecutor(16) as pool:
        remote = not all(file.is_local for file in found.values())
        run = pool.map if remote else map
        pieces = list(run(lambda file: _piece(file, dataset), found.values()))
    spans = [
        Span(piece, file.partition, dataset.na_values, 0, TO_THE_END, options=options, file=file)
        for piece, file in zip(pieces, found.values(), strict=True)
    ]
    name = ", ".join(map(storage.shown, addresses)) or "The list of files"
    return Source(name, tuple(spans)).counted([piece.facts.n_rows for piece in pieces])
