"""A whole table: its fragments in order, and spans of their rows that a worker can read."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data import values
from distcptd.data.batch import Batch
from distcptd.data.formats import memory
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment, Kind
from distcptd.errors import InputError, suggestion

TO_THE_END = sys.maxsize
_ROW_LABEL = re.compile(r"__index_level_\d+__|Unnamed: 0|rownames|row\.names")


def cannot_read(name: str, error: Exception, options: storage.Options) -> InputError:
    """Return the error for a file that could not be read, with its cause and without secrets."""
    if isinstance(error, InputError):
        return error
    advice = " Set encoding to the one it was saved in." if isinstance(error, UnicodeError) else ""
    return InputError(f"Cannot read {name}: {storage.cause(error, options)}.{advice}")


@dataclass(frozen=True)
class Span:
    """Consecutive rows of one fragment, which a worker can read.

    Attributes
    ----------
    partition
        The columns that the file's ``key=value`` folders stand for.
    start, stop
        The rows, counted within the fragment.
    offset
        The place of the fragment's first row in the whole table.
    skipped
        The number of rows that were cut off a fragment in memory before it was sent.
    """

    fragment: Fragment
    partition: Mapping[str, str | None]
    na_values: tuple[str, ...] | None
    start: int
    stop: int
    offset: int = 0
    skipped: int = 0
    options: storage.Options = field(default=None, repr=False)
    file: File | None = None

    @cached_property
    def kinds(self) -> Mapping[str, Kind]:
        stored = self.fragment.metadata.kinds
        extra = {key: Kind.TEXT for key in self.partition if key not in stored}
        return {**stored, **extra} if extra else stored

    def portable(self, columns: Sequence[str]) -> "Span":
        """Return this span for sending to a worker, with only its own rows of a table in memory."""
        if not isinstance(self.fragment, memory.MemoryFragment):
            return self
        stored = [name for name in columns if name in self.fragment.metadata.kinds]
        fragment = self.fragment.excerpt(
            stored, self.start - self.skipped, self.stop - self.skipped
        )
        return replace(self, fragment=fragment, skipped=self.start)

    def _check_file(self) -> None:
        if self.file is not None and not self.fragment.metadata.in_memory:
            self.file.check_unchanged()

    def check_readable(self) -> None:
        """Refuse a file that this machine cannot see, or sees with other content."""
        try:
            storage.retried(self.file and self.file.filesystem, self._check_file)
        except Exception as error:
            raise cannot_read(self.fragment.metadata.name, error, self.options) from None

    def _raw(self, columns: Sequence[str]) -> Iterator[Batch]:
        """Read the stored columns. After a transient fault, go on from the row reached."""
        row = self.start
        name = self.fragment.metadata.name
        pauses = storage.pauses(self.file and self.file.filesystem)
        while True:
            try:
                self._check_file()
                start = row - self.skipped
                stop = self.stop - self.skipped
                for batch in self.fragment.batches(columns, start, stop):
                    yield replace(batch, source=name, first_row=row)
                    row += batch.n_rows
                self._check_file()
                break
            except MemoryError:
                raise
            except Exception as error:
                if not storage.wait_to_retry(error, pauses):
                    raise cannot_read(name, error, self.options) from None
        if row < self.stop < TO_THE_END:
            raise InputError(f"{name} ends at row {row:,}, too early: it changed, or is damaged.")

    def batches(self, columns: Sequence[str], verbatim: Sequence[str] = ()) -> Iterator[Batch]:
        """Yield ``columns``, with null for whatever is missing in those not ``verbatim``."""
        stored = self.fragment.metadata.kinds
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
        return values.TEXT_MARKERS if self.fragment.metadata.kinds.get(name) is Kind.TEXT else ()

    def _clean_matrix(self, matrix: Any) -> Any:
        if matrix is None or not (markers := values.marker_numbers(self.na_values or ())):
            return matrix
        matrix = matrix.astype(np.float64)
        numbers = matrix.data if self.fragment.metadata.sparse else matrix
        numbers[np.isin(numbers, markers)] = np.nan
        return matrix


@dataclass(frozen=True)
class Source:
    """A whole table, as one span for each of its fragments.

    The spans' offsets are right only once every fragment's rows have been counted.
    """

    name: str
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, name: str, fragments: Sequence[Fragment], na_values: Any = None) -> "Source":
        spans = [Span(fragment, {}, na_values, 0, TO_THE_END) for fragment in fragments]
        return cls(name, tuple(spans)).counted([fragment.metadata.n_rows for fragment in fragments])

    def counted(self, lengths: Sequence[int | None]) -> "Source":
        """Return this source with its fragments' numbers of rows, and without the empty ones."""
        spans = []
        offset = 0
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
        metadata = [span.fragment.metadata for span in self.spans]
        return sum(
            f.n_rows * len(f.kinds) if f.n_rows and not f.sparse else f.n_bytes / 6
            for f in metadata
        )

    @property
    def sparse(self) -> bool:
        return any(span.fragment.metadata.sparse for span in self.spans)

    @cached_property
    def kinds(self) -> dict[str, frozenset[Kind]]:
        """Every column, with each kind that it has in some fragment."""
        alone = {kind: frozenset([kind]) for kind in Kind}
        kinds: dict[str, frozenset[Kind]] = {}
        for span in self.spans:
            for name, kind in span.kinds.items():
                kinds[name] = kinds[name] | {kind} if name in kinds else alone[kind]
        return kinds

    @property
    def row_labels(self) -> set[str]:
        stated = (name for span in self.spans for name in span.fragment.metadata.row_labels)
        return {*stated, *filter(_ROW_LABEL.fullmatch, self.kinds)}

    def require(self, columns: Sequence[str]) -> None:
        """Refuse a column that is not in every fragment, or that holds lists or records."""
        for name in columns:
            if name not in self.kinds:
                raise InputError(
                    f"{self.name} has no column {name!r}.{suggestion(name, self.kinds)}"
                )
            if Kind.NESTED in self.kinds[name]:
                raise InputError(f"Column {name!r} holds lists or records. Exclude it.")
        for span in self.spans:
            if absent := [name for name in columns if name not in span.kinds]:
                file = span.fragment.metadata.name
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

    def split(self, size: int) -> Iterator[tuple[int, Span]]:
        """Yield spans of ``size`` rows, each with its fragment's index. Text is not split."""
        for index, span in enumerate(self.spans):
            step = size if span.fragment.metadata.seekable else span.stop
            for start in range(0, span.stop, step):
                yield index, replace(span, start=start, stop=min(start + step, span.stop))
