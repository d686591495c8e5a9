"""The scan before the encoding: it counts rows, gathers levels and labels, and judges text."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.matching import standard_labels
from distcptd.data.formats.fragment import Kind
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.label_scan import ListScan, codes_present
from distcptd.data.sources import cleaning
from distcptd.data.sources.row_filter import KeptRows, RowFilter
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.data.values import columns, labels
from distcptd.data.values.labels import Label
from distcptd.data.values.lists import label_column_name
from distcptd.data.values.notation import Notation
from distcptd.data.values.sparse_columns import SparseColumns

MOST_LEVELS = 10_000

_Parse = Callable[[Notation, pa.Array], np.ndarray]


@dataclass
class ColumnScan:
    """What one column holds. A row counts as often as its count says.

    Attributes
    ----------
    counts
        The number of rows with each value. Counting stops beyond ``MOST_LEVELS`` values.
    numbers
        The plain numbers that those values are, and None if some value is not one.
    is_counted
        False if some rows are not in ``counts``, because all their values were numbers.
    kinds
        The kinds of the fragments in which it has any value.
    not_number, not_date
        Its first value that is not a number, or not a date, and where that value stands.
    orders
        Each order of its labels that the type of some batch declared.
    """

    n_values: int = 0
    n_missing: int = 0
    n_numbers: int = 0
    n_dates: int = 0
    counts: Counter[Label] = field(default_factory=Counter)
    numbers: set[Label | None] = field(default_factory=set)
    is_counted: bool = True
    kinds: set[Kind] = field(default_factory=set)
    not_number: str = ""
    not_date: str = ""
    orders: set[tuple[Label, ...]] = field(default_factory=set)

    @property
    def overflows(self) -> bool:
        """Whether it has more distinct values than a categorical variable may."""
        return len(self.counts) > MOST_LEVELS

    def merge(self, other: "ColumnScan") -> None:
        self.n_values += other.n_values
        self.n_missing += other.n_missing
        self.n_numbers += other.n_numbers
        self.n_dates += other.n_dates
        if not self.overflows:
            self.counts.update(other.counts)
            self.numbers |= other.numbers
        self.is_counted &= other.is_counted
        self.kinds |= other.kinds
        self.orders |= other.orders
        self.not_number = self.not_number or other.not_number
        self.not_date = self.not_date or other.not_date


@dataclass
class Scan:
    """What is known of a table before it is encoded.

    Attributes
    ----------
    n_rows, n_kept, n_incomplete, n_unanswered
        All stored rows; those that count; and those left out only for a missing predictor, or for
        having no response. All but the first are of the expanded table, if there are counts.
    columns
        What each scanned column holds in the rows that count.
    lists
        What each multi-valued column lists, if its labels were provisional.
    codes, as_labels
        For each column whose value labels may apply, its codes, and what it holds if they do.
    """

    n_rows: int = 0
    n_kept: int = 0
    n_incomplete: int = 0
    n_unanswered: int = 0
    columns: dict[str, ColumnScan] = field(default_factory=dict)
    lists: dict[str, ListScan] = field(default_factory=dict)
    codes: dict[str, set[Any]] = field(default_factory=dict)
    as_labels: dict[str, ColumnScan] = field(default_factory=dict)

    def merge(self, other: "Scan") -> None:
        self.n_rows += other.n_rows
        self.n_kept += other.n_kept
        self.n_incomplete += other.n_incomplete
        self.n_unanswered += other.n_unanswered
        for ours, theirs in ((self.columns, other.columns), (self.as_labels, other.as_labels)):
            for name, scanned in theirs.items():
                ours.setdefault(name, ColumnScan()).merge(scanned)
        for name, listed in other.lists.items():
            self.lists.setdefault(name, ListScan(name)).merge(listed)
        for name, codes in other.codes.items():
            self.codes.setdefault(name, set()).update(codes)

    def label_columns(self, source: Source, names: Sequence[str]) -> dict[str, ColumnScan]:
        """Return what the binary columns of labels hold, as far as the ``lists`` tell.

        A row may list two spellings of a label, so with several they may not tell if all rows do.
        """
        rules = source.spans[0].rules
        tallies: dict[tuple[str, int], list[int]] = {}
        for name, listed in self.lists.items():
            for label, count in listed.in_kept.items():
                place = rules.lists[name].place(label, rules.merge_case)
                tallies.setdefault((name, place), []).append(count)
        found = {}
        for name in names:
            if (origin := rules.label_columns.get(name)) and origin[0] in self.lists:
                n_missing = self.lists[origin[0]].n_missing
                n, ones = self.n_kept - n_missing, tallies.get(origin, [])
                if len(ones) < 2 or sum(ones) < n:
                    counts = +Counter[Label]({0: n - sum(ones), 1: sum(ones)})
                    found[name] = ColumnScan(
                        n, n_missing, n, 0, counts, {*counts}, True, {Kind.NUMBER}
                    )
        return found


@dataclass(frozen=True)
class ScanPlan:
    """What a scan looks at.

    Attributes
    ----------
    columns, counted
        The columns to scan, and those of them whose values must all be counted.
    lists
        The multi-valued columns whose labels are to be found.
    value_labels
        Those of the columns of which it is undecided whether they apply.
    """

    columns: Sequence[str]
    counted: Collection[str]
    row_filter: RowFilter
    lists: Sequence[str]
    value_labels: Mapping[str, dict[Any, str]]

    @classmethod
    def of(cls, data: InputTable, names: Sequence[str]) -> "ScanPlan":
        roles, source = data.roles, data.source
        lists = source.provisional_lists
        return cls(
            [name for name in names if source.spans[0].origin(name) not in lists],
            {*roles.responses, *roles.categorical, *roles.extras},
            roles.row_filter,
            lists,
            {name: source.value_labels[name] for name in data.undecided},
        )


def columns_to_encode(data: InputTable) -> list[str]:
    """Return the columns of a fit whose values, and not only their type, say how they are read."""
    roles = data.roles
    typed = ({Kind.NUMBER}, {Kind.DATE})
    untyped = [
        name
        for name in roles.predictors
        if name in roles.categorical or data.source.kinds[name] not in typed
    ]
    return list(dict.fromkeys([*roles.responses, *untyped, *roles.extras]))


class _Spellings:
    """What sets of labels spell. A wide file's columns, such as genotypes, share a few sets."""

    def __init__(self) -> None:
        self.plain_numbers = lru_cache(None, typed=True)(self._plain_numbers)  # True is not 1
        self.unparsed = cache(self._unparsed)

    @staticmethod
    def _plain_numbers(notation: Notation, *known: Label) -> set[Label | None]:
        return set(map(labels.plain_number, standard_labels(known, notation)))

    @staticmethod
    def _unparsed(parse: _Parse, notation: Notation, *texts: Label | None) -> np.ndarray:
        """Return which texts ``parse`` cannot read, and then False, for a missing value."""
        return np.append(np.isnan(parse(notation, pa.array(texts, pa.large_string()))), False)


def _scan_column(
    batch: Batch, name: str, rows: KeptRows, kind: Kind, spellings: _Spellings | None
) -> ColumnScan:
    """Scan one column of a batch. Without ``spellings``, its labels are not counted."""
    column = batch.column(name) if rows.kept.all() else batch.column(name).filter(rows.kept)
    notation = batch.rules.notation(name)
    missing = columns.is_missing(column)
    n_missing = int(rows.count[missing].sum())
    n_values = int(rows.count.sum()) - n_missing
    scanned = ColumnScan(n_values, n_missing, kinds={kind} if n_values else set())
    if spellings:
        found, indices = columns.distinct(column)
        totals = np.bincount(indices + 1, rows.count, len(found) + 1)[1:].astype(np.int64).tolist()
        for label, total in zip(found[: MOST_LEVELS + 2], totals, strict=False):
            if label is not None:
                scanned.counts[label] += total
        scanned.numbers |= spellings.plain_numbers(notation, *scanned.counts)
        if name in batch.orders:
            declared, _ = columns.distinct(columns.decoded(batch.orders[name]))
            scanned.orders.add(tuple(label for label in declared if label is not None))
    if not columns.is_text(column):
        scanned.n_dates = n_values if kind is Kind.DATE else 0
        scanned.n_numbers = n_values if kind is Kind.NUMBER else 0
        return scanned

    def count_parsed(parse: _Parse) -> tuple[int, str]:
        if spellings and not scanned.overflows:
            # Failing to parse is slow, so a category's few texts are each tried once.
            failed = spellings.unparsed(parse, notation, *found)[indices]
        else:
            failed = np.isnan(parse(notation, column))
        unparsed = np.flatnonzero(failed & ~missing)
        first = (
            f"{column[int(unparsed[0])].as_py()!r:.60} in {batch.source}" if len(unparsed) else ""
        )
        return n_values - int(rows.count[unparsed].sum()), first

    scanned.n_numbers, scanned.not_number = count_parsed(Notation.numbers)
    if scanned.not_number:
        scanned.n_dates, scanned.not_date = count_parsed(Notation.days)
    return scanned


def _scan_numbers(batch: Batch, names: list[str], rows: KeptRows) -> dict[str, ColumnScan]:
    """Scan at once those of a text file's columns that hold nothing but numbers here."""
    is_nan = np.isnan(batch.numbers(names))
    n_nulls = [batch.column(name).null_count for name in names]
    is_clean = (is_nan.sum(axis=1) == n_nulls).tolist()
    total = int(rows.count.sum())
    n_missing = [
        int(rows.count[of_column[rows.kept]].sum()) if n else 0
        for of_column, n in zip(is_nan, n_nulls, strict=True)
    ]
    return {
        name: ColumnScan(total - n, n, total - n, is_counted=False, kinds={Kind.TEXT})
        for name, n, clean in zip(names, n_missing, is_clean, strict=True)
        if clean
    }


def _scan_together(
    span: Span, held: SparseColumns, names: Collection[str], rows: KeptRows, spellings: _Spellings
) -> Iterator[tuple[str, ColumnScan]]:
    """Scan at once those of the columns ``names`` that are ``held`` as a matrix."""
    if not (places := {name: held.places[name] for name in names if name in held.places}):
        return
    held = held if rows.kept.all() else held[rows.kept]
    cells = held.matrix.tocoo()
    numbers, indices = np.unique(
        np.append(cells.data.dtype.type(0), cells.data), return_inverse=True
    )
    found = held.typed(numbers).to_pylist()
    entries = rows.count[cells.row], (cells.col, indices[1:])
    tallies = scipy.sparse.csr_array(entries, (cells.shape[1], len(numbers)))
    edges, keys, totals = (
        part.tolist() for part in (tallies.indptr, tallies.indices, tallies.data)
    )
    n_rows, n_unknown = int(rows.count.sum()), int(rows.count[held.is_missing].sum())
    for name, place in places.items():
        own = slice(edges[place], edges[place + 1])
        counts = Counter({found[indices[0]]: n_rows - n_unknown - sum(totals[own])})
        counts.update(dict(zip(map(found.__getitem__, keys[own]), totals[own], strict=True)))
        n_missing = n_unknown + counts.pop(None, 0)
        n_values, kind, counts = n_rows - n_missing, span.kind_of(name), +counts
        n_numbers = n_values if kind is Kind.NUMBER or isinstance(found[0], str) else 0
        plain = spellings.plain_numbers(span.rules.notation(name), *counts)
        kinds = {kind} if n_values else set()
        yield name, ColumnScan(n_values, n_missing, n_numbers, 0, counts, plain, kinds=kinds)


def _scan_labels(span: Span, batch: Batch, rows: KeptRows, plan: ScanPlan) -> Scan:
    """Gather a batch's labels, which are those of all its rows, whether they count or not."""
    found = Scan()
    if plan.lists:
        chosen = RowFilter(where=plan.row_filter.where, responses=plan.row_filter.responses)
        meets_where = chosen.apply(batch).kept
        for name in plan.lists:
            untyped = span.is_untyped(name)
            found.lists[name] = ListScan.of(name, batch.cells[name], meets_where, rows, untyped)
    if plan.value_labels:
        own = {name: span.value_labels[name] for name in plan.value_labels if name in batch.codes}
        all_apply = replace(batch, rules=replace(batch.rules, labelled=frozenset(own)))
        as_labels = cleaning.with_value_labels(all_apply, own)
        for name, known in plan.value_labels.items():
            kind = Kind.LABEL if name in own else span.kind_of(name)
            found.codes[name] = codes_present(batch.codes[name], known) if name in own else set()
            found.as_labels[name] = _scan_column(as_labels, name, rows, kind, _Spellings())
    return found


def scan_batches(span: Span, plan: ScanPlan) -> Iterator[Scan]:
    """Read a span, and after each batch yield the one scan of all its rows so far."""
    scan = Scan(columns={name: ColumnScan() for name in plan.columns})
    likely_numbers = [
        name
        for name in plan.columns
        if name not in plan.counted
        and span.kind_of(name) is Kind.TEXT
        and not span.rules.notation(name).has_words
    ]
    counted = [name for name in plan.columns if name in plan.counted]
    of_lists = [label_column_name(name, span.rules.lists[name].labels[0]) for name in plan.lists]
    names = [*plan.columns, *plan.row_filter.columns, *of_lists, *plan.value_labels]
    for batch in span.batches(list(dict.fromkeys(names))):
        rows = plan.row_filter.apply(batch)
        n_kept = int(rows.count.sum(dtype=float))
        scan.merge(Scan(batch.n_rows, n_kept, rows.n_incomplete, rows.n_unanswered))
        scan.merge(_scan_labels(span, batch, rows, plan))
        at_once = _scan_numbers(batch, likely_numbers, rows)
        spellings = _Spellings()
        for held in batch.mostly_zeros(counted):
            at_once.update(_scan_together(span, held, counted, rows, spellings))
        for name, scanned in scan.columns.items():
            counting = None if scanned.overflows else spellings
            scanned.merge(
                at_once.get(name) or _scan_column(batch, name, rows, span.kind_of(name), counting)
            )
        yield scan
