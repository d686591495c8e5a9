"""A span: consecutive rows of one fragment, read with null for whatever is missing."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, TypeVar

import pyarrow as pa

from distcptd import storage
from distcptd.data.batch import Batch
from distcptd.data.formats import memory
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment, Kind
from distcptd.data.formats.text.delimited import TextFragment
from distcptd.data.sources import cleaning
from distcptd.data.values import missing
from distcptd.data.values.clocks import Clock
from distcptd.data.values.columns import as_numbers, matches, nulled
from distcptd.data.values.lists import Cells
from distcptd.data.values.notation import Notation
from distcptd.data.values.rules import ParseRules
from distcptd.errors import InputError
from distcptd.settings.names import Spellings

Item = TypeVar("Item")

TO_THE_END = sys.maxsize


def cannot_read(name: str, error: Exception, options: storage.Options) -> InputError:
    """Return the error for a file that could not be read, with its cause and without secrets."""
    if isinstance(error, InputError):
        return error
    failure = storage.failure("read", name, error, options)
    if isinstance(error, UnicodeError):
        return InputError(f"{failure} Set encoding to the one it was saved in.")
    return failure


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
    stored_names
        The fragment's own name for each column that goes by another.
    """

    fragment: Fragment
    partition: Mapping[str, str | None]
    rules: ParseRules
    start: int
    stop: int
    offset: int = 0
    skipped: int = 0
    options: storage.Options = field(default=None, repr=False)
    file: File | None = None
    stored_names: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def kinds(self) -> Mapping[str, Kind]:
        """The columns that it holds, without those of a multi-valued column's labels."""
        stored = self.fragment.metadata.kinds
        extra = {key: Kind.TEXT for key in self.partition if key not in stored}
        kinds = self._renamed({**stored, **extra} if extra else stored)
        labelled = self.rules.labelled.intersection(self.value_labels)
        added = dict.fromkeys(labelled, Kind.LABEL) | dict.fromkeys(self.pooled, Kind.LIST)
        added |= dict.fromkeys(self.clocks, Kind.DATE)
        return {**kinds, **added} if added else kinds

    @cached_property
    def pooled(self) -> Mapping[str, list[str]]:
        """For each pooled column, those that it is made of here. A stored one of its name wins."""
        wanted = {name: listed.pooled for name, listed in self.rules.lists.items() if listed.pooled}
        stored = self._renamed(self.fragment.metadata.kinds) if wanted else {}
        spellings = Spellings(stored)
        found = {
            name: [c for p in patterns for c in spellings.matching(p, self.fragment.metadata.name)]
            for name, patterns in wanted.items()
            if name not in stored
        }
        return {name: list(dict.fromkeys(parts)) for name, parts in found.items() if parts}

    @cached_property
    def value_labels(self) -> Mapping[str, Mapping[Any, str]]:
        return self._renamed(self.fragment.metadata.value_labels)

    @cached_property
    def clocks(self) -> Mapping[str, Clock]:
        found = self._renamed(self.fragment.metadata.clocks)
        return {name: clock for name, clock in found.items() if name not in self.rules.as_numbers}

    def origin(self, name: str) -> str:
        """Return the multi-valued column that ``name`` is a label of, or else ``name``."""
        return self.rules.origin(name, self.kinds)

    def kind_of(self, name: str) -> Kind:
        return self.kinds[name] if self.origin(name) == name else Kind.NUMBER

    def is_untyped(self, name: str) -> bool:
        """Whether a column is text only because its file has no types."""
        return self.fragment.metadata.kinds.get(self.stored_names.get(name, name)) is Kind.TEXT

    def _renamed(self, by_stored_name: Mapping[str, Any]) -> Mapping[str, Any]:
        if not self.stored_names:
            return by_stored_name
        names = {stored: name for name, stored in self.stored_names.items()}
        kept = (s for s in by_stored_name if s in names or s not in self.stored_names)
        return {names.get(stored, stored): by_stored_name[stored] for stored in kept}

    def _stored(self, columns: Sequence[str]) -> list[str]:
        """Return the fragment's names for those of ``columns`` that it holds."""
        origins = dict.fromkeys(map(self.origin, columns))
        parts = dict.fromkeys(part for name in origins for part in self.pooled.get(name, [name]))
        names = (self.stored_names.get(name, name) for name in parts)
        return [name for name in names if name in self.fragment.metadata.kinds]

    def type_of(self, name: str) -> pa.DataType:
        """Return the Arrow type of a column."""
        if name in self.clocks:
            return self.clocks[name].type
        schema = self.fragment.metadata.schema
        stored = self._stored([name])
        if stored and schema is None and self.kinds[name] is not Kind.TEXT:  # of a data frame
            types = (batch.verbatim[name].type for batch in self.batches([], [name]))
            return next(types, pa.null())
        return schema.field(stored[0]).type if stored and schema is not None else pa.string()

    def portable(self, columns: Sequence[str]) -> "Span":
        """Return this span for sending to a worker, with only its own rows of a table in memory."""
        if not isinstance(self.fragment, memory.MemoryFragment):
            return self
        fragment = self.fragment.excerpt(
            self._stored(columns), self.start - self.skipped, self.stop - self.skipped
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

    def _resuming(
        self, read_after: Callable[[int], Iterable[Item]], size: Callable[[Item], int]
    ) -> Iterator[Item]:
        """Yield what is read of the file. After a transient fault, go on from the size reached."""
        reached = 0
        pauses = storage.pauses(self.file and self.file.filesystem)
        while True:
            try:
                self._check_file()
                for item in read_after(reached):
                    yield item
                    reached += size(item)
                self._check_file()
                return
            except MemoryError:
                raise
            except Exception as error:
                if not storage.wait_to_retry(error, pauses):
                    raise cannot_read(self.fragment.metadata.name, error, self.options) from None

    def _raw(self, columns: Sequence[str], most: int) -> Iterator[Batch]:
        """Read the stored columns."""
        row = self.start
        name = self.fragment.metadata.name
        start = self.start - self.skipped
        stop = min(self.stop, self.start + most) - self.skipped
        for batch in self._resuming(
            lambda n_rows: self.fragment.batches(columns, start + n_rows, stop), lambda b: b.n_rows
        ):
            yield replace(batch, source=name, first_row=row)
            row += batch.n_rows
        if row < self.stop < TO_THE_END and row < self.start + most:
            raise InputError(f"{name} ends at row {row:,}, too early: it changed, or is damaged.")

    def in_pieces(self) -> Iterator["Span"]:
        """Read a long text that workers cannot enter midway, and yield spans that carry its pieces.

        Any other span comes as it is.
        """
        text = self.fragment
        if not (isinstance(text, TextFragment) and text.is_long_and_uncut):
            yield self
            return
        for piece in self._resuming(lambda n: islice(text.pieces(), n, None), lambda _: 1):
            yield replace(self, fragment=piece, stop=TO_THE_END, file=None)

    def batches(
        self, columns: Sequence[str], verbatim: Sequence[str] = (), most: int = TO_THE_END
    ) -> Iterator[Batch]:
        """Yield ``columns`` with null for whatever is missing, and ``verbatim`` ones as stored.

        It stops after at ``most`` so many rows.
        """
        origins = {name: self.origin(name) for name in columns}
        own = [name for name, origin in origins.items() if origin == name]
        lists: dict[str, dict[str, int]] = {}
        for name, origin in origins.items():
            if origin != name:
                lists.setdefault(origin, {})[name] = self.rules.label_columns[name][1]
        wanted = list(dict.fromkeys([*own, *lists, *verbatim]))
        parts = [part for name in lists for part in self.pooled.get(name, ())]
        untyped = set(filter(self.is_untyped, [*wanted, *parts]))
        keys = self._renamed(self.partition)
        keys = {name: keys[name] for name in wanted if name in keys and not self._stored([name])}
        for raw in self._raw(self._stored(wanted), most):
            read = dict(self._renamed({name: raw.column(name) for name in raw.columns}))
            for name, value in keys.items():
                read[name] = pa.repeat(pa.scalar(value, pa.string()), raw.n_rows)
            for name in read.keys() & self.clocks.keys():
                known = missing.without(read[name], self.rules.given_codes(name) or (), Notation())
                read[name] = self.clocks[name].read(as_numbers(known), name, raw.source)
            in_matrix = self._renamed(raw.matrix_columns)
            sparse = tuple(replace(s, places=self._renamed(s.places)) for s in raw.sparse)
            stored = replace(
                raw, columns=read, matrix_columns=in_matrix, sparse=sparse, rules=self.rules
            )
            batch = cleaning.without_missing_codes(stored, own, untyped)
            if self.value_labels:
                batch = cleaning.with_value_labels(batch, self.value_labels)
            for name, places in lists.items():
                batch = cleaning.with_label_columns(
                    batch, name, self._cells(stored, name, untyped), places
                )
            copies = {name: self._verbatim(name, stored.column(name)) for name in verbatim}
            yield replace(batch, verbatim=copies)

    def _cells(self, stored: Batch, name: str, untyped: Collection[str]) -> Cells:
        """Return what a multi-valued column lists, or the columns that are pooled as it."""
        if not (parts := self.pooled.get(name)):
            return self.rules.cells(name, stored.column(name), name in untyped)
        clean = cleaning.without_missing_codes(stored, parts, untyped)
        codes = {part: clean.column(part) for part in parts}
        return self.rules.lists[name].pooled_cells(codes, self.rules.given_codes(name) or ())

    def _verbatim(self, name: str, column: pa.Array) -> pa.Array:
        """An empty field is how a text file writes null."""
        return nulled(column, matches(column, "^$")) if self.kinds[name] is Kind.TEXT else column
