"""A whole table: its fragments in order, and spans of their rows that a worker can read."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from distcptd.data.formats.fragment import Fragment, Kind
from distcptd.data.sources.span import TO_THE_END, Span
from distcptd.data.values.lists import label_column_name
from distcptd.data.values.rules import ParseRules
from distcptd.errors import InputError, listing, suggestion
from distcptd.settings.names import Spellings

# The size of a table is guessed with this many labels for a column that has not been scanned,
# and with no more for one that has: then they are held as entries.
_GUESSED_LABELS = 100
_ROW_LABEL = re.compile(r"__index_level_\d+__|Unnamed: 0|rownames|row\.names")


def _renamed(span: Span, names: Mapping[str, str]) -> Span:
    if not names:
        return span
    stored = {name: span.stored_names.get(old, old) for name, old in names.items()}
    kept = {name: s for name, s in span.stored_names.items() if s not in stored.values()}
    return replace(span, stored_names=kept | stored)


@dataclass(frozen=True)
class Source:
    """A whole table, as one span for each of its fragments.

    The spans' offsets are right only once every fragment's rows have been counted.
    """

    name: str
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, name: str, fragments: Sequence[Fragment]) -> "Source":
        spans = [Span(fragment, {}, ParseRules(), 0, TO_THE_END) for fragment in fragments]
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

    @cached_property
    def rules(self) -> ParseRules:
        """How the values are read, without what is particular to single files."""
        local = {k: v for span in self.spans for k, v in span.rules.local_notations.items()}
        return replace(self.spans[0].rules.for_a_model(), local_notations=local)

    def with_rules(self, **changes: Any) -> "Source":
        """Return this source with some attributes of each span's reading changed."""
        distinct = {id(span.rules): span.rules for span in self.spans}
        changed = {key: replace(rules, **changes) for key, rules in distinct.items()}
        spans = (replace(span, rules=changed[id(span.rules)]) for span in self.spans)
        return Source(self.name, tuple(spans))

    def read_as(self, rules: ParseRules) -> "Source":
        return Source(self.name, tuple(replace(span, rules=rules) for span in self.spans))

    def renamed(self, names: Mapping[str, str]) -> "Source":
        """Return this source with the column ``names[name]`` as ``name``."""
        return Source(self.name, tuple(_renamed(span, names) for span in self.spans))

    def spelled_as(self, names: Iterable[str]) -> "Source":
        """Return this source with these ``names`` wherever a header has them in another case."""
        wanted = dict.fromkeys(names)
        spans = []
        for span in self.spans:
            absent = [name for name in wanted if name not in span.kinds]
            others = Spellings(name for name in span.kinds if absent and name not in wanted)
            found = {name: others.find(name, span.fragment.metadata.name) for name in absent}
            # One column must not stand for both "age" and "AGE".
            by_column = {column: name for name, column in found.items() if column is not None}
            spans.append(_renamed(span, {name: column for column, name in by_column.items()}))
        return Source(self.name, tuple(spans))

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.kinds)

    def columns_named(self, pattern: str) -> list[str]:
        """Return the columns that a name or a glob stands for, in another case if need be."""
        return self._spellings.matching(pattern, self.name)

    def column_named(self, name: str) -> str:
        """Return the header's spelling of ``name``, or ``name`` itself if it has none."""
        return self._spellings.find(name, self.name) or name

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
        n_labels = (
            0 if self.sparse else min(len(self.spans[0].rules.label_columns), _GUESSED_LABELS)
        )
        n_labels += _GUESSED_LABELS * len(self.provisional_lists)
        return sum(
            f.n_rows * (len(f.kinds) + n_labels) if f.n_rows and not f.sparse else f.n_bytes / 6
            for f in metadata
        )

    @property
    def sparse(self) -> bool:
        return any(span.fragment.metadata.sparse or span.rules.in_matrix for span in self.spans)

    @cached_property
    def kinds(self) -> dict[str, frozenset[Kind]]:
        """Every column, with each kind that it has in some fragment."""
        alone = {kind: frozenset([kind]) for kind in Kind}
        kinds: dict[str, frozenset[Kind]] = {}
        for span in self.spans:
            for name, kind in span.kinds.items():
                kinds[name] = kinds[name] | {kind} if name in kinds else alone[kind]
        if not self.spans[0].rules.lists:
            return kinds
        expanded: dict[str, frozenset[Kind]] = {}
        for name, of_column in kinds.items():
            expanded[name] = expanded.get(name, of_column)
            expanded |= dict.fromkeys(self.label_columns(name), alone[Kind.NUMBER])
        return expanded

    @property
    def provisional_lists(self) -> list[str]:
        """The multi-valued columns whose labels a scan has yet to find."""
        return [name for name, listed in self.spans[0].rules.lists.items() if listed.provisional]

    @property
    def pooled_parts(self) -> set[str]:
        """The columns whose codes are pooled as a multi-valued column."""
        return {part for span in self.spans for parts in span.pooled.values() for part in parts}

    @cached_property
    def value_labels(self) -> dict[str, dict[Any, str]]:
        """For each column of codes that has any in some file, the label of each code."""
        found: dict[str, dict[Any, str]] = {}
        for span in self.spans:
            for name, labels in span.value_labels.items():
                found.setdefault(name, {}).update(labels)
        return found

    def label_columns(self, name: str) -> list[str]:
        """Return the binary columns that a multi-valued column becomes. Any other has none."""
        listed = self.spans[0].rules.lists.get(name)
        return [label_column_name(name, label) for label in listed.labels] if listed else []

    def expanded(self, names: Iterable[str]) -> list[str]:
        """Return ``names`` with each multi-valued column replaced by those of its labels."""
        lists = self.spans[0].rules.lists
        each = (self.label_columns(name) if name in lists else [name] for name in names)
        return list(dict.fromkeys(name for some in each for name in some))

    @property
    def row_labels(self) -> set[str]:
        stated = (name for span in self.spans for name in span.fragment.metadata.row_labels)
        return {*stated, *filter(_ROW_LABEL.fullmatch, self.kinds)}

    def no_such_column(self, name: str, setting: str = "") -> InputError:
        """Return the error for a name that stands for no column."""
        hint = suggestion(name, self.kinds)
        if not hint:
            advice = self.spans[0].fragment.metadata.if_not_found
            hint = f" It has: {listing(self.kinds)}. {advice}".rstrip()
        where = f" (in {setting})" if setting else ""
        return InputError(f"{self.name} has no column {name!r}{where}.{hint}")

    def require(self, columns: Sequence[str]) -> None:
        """Refuse a column that is not in every fragment, or that holds lists or records."""
        rules = self.spans[0].rules
        for name in columns:
            if name not in self.kinds:
                name, _ = rules.label_columns.get(name, (name, 0))
                if name in rules.lists and (parts := rules.lists[name].pooled):
                    raise InputError(
                        f"{self.name} has no columns {listing(parts)} to pool as {name!r}."
                    )
                raise self.no_such_column(name)
            if Kind.LIST in self.kinds[name]:
                raise InputError(
                    f"Column {name!r} holds lists of labels, which only responses and predictors "
                    f"can. Name the column of one label, as {name}.LABEL."
                )
            if Kind.NESTED in self.kinds[name]:
                raise InputError(f"Column {name!r} holds lists or records. Exclude it.")
        origins = dict.fromkeys(rules.origin(name, self.kinds) for name in columns)
        for span in self.spans:
            if absent := [name for name in origins if name not in span.kinds]:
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
        """Yield spans of ``size`` rows, where a format can seek, each with its fragment's index."""
        for index, span in enumerate(self.spans):
            step = size if span.fragment.metadata.seekable else span.stop
            for start in range(0, span.stop, step):
                yield index, replace(span, start=start, stop=min(start + step, span.stop))

    def shared_out(self, span: Span, n_workers: int) -> Iterable[Span]:
        """Return one of the spans of :meth:`split` in as many pieces as is worth while.

        The driver cuts up a file that holds most of the table. Each of many files is better left
        to one worker.
        """
        is_most = 2 * span.fragment.metadata.n_bytes > self._n_bytes
        return span.in_pieces() if n_workers > 1 and is_most else [span]

    @cached_property
    def _n_bytes(self) -> int:
        return sum(span.fragment.metadata.n_bytes for span in self.spans)
