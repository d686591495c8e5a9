"""The survey before the encoding: it counts rows, gathers levels and sees what text spells."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.encoding.matching import standard_labels
from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.row_filter import KeptRows, RowFilter
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.data.values import columns, labels
from distcptd.data.values.labels import Label
from distcptd.data.values.notation import Notation

MOST_LEVELS = 1000

_Parse = Callable[[Notation, pa.Array], np.ndarray]


@dataclass
class ColumnSurvey:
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

    def merge(self, other: "ColumnSurvey") -> None:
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
class Survey:
    """What is known of a table before it is encoded.

    Attributes
    ----------
    n_rows, n_kept, n_incomplete
        All stored rows; those that count; and those left out only for a missing predictor. The
        last two are of the expanded table, if there are counts.
    columns
        What each surveyed column holds in the rows that count.
    """

    n_rows: int = 0
    n_kept: int = 0
    n_incomplete: int = 0
    columns: dict[str, ColumnSurvey] = field(default_factory=dict)

    def merge(self, other: "Survey") -> None:
        self.n_rows += other.n_rows
        self.n_kept += other.n_kept
        self.n_incomplete += other.n_incomplete
        for name, surveyed in other.columns.items():
            self.columns.setdefault(name, ColumnSurvey()).merge(surveyed)


@dataclass(frozen=True)
class SurveyPlan:
    """The columns to survey, the rows that count, and the columns whose labels are needed."""

    columns: Sequence[str]
    row_filter: RowFilter
    labelled: Collection[str]

    @classmethod
    def of(cls, roles: Roles, names: Sequence[str]) -> "SurveyPlan":
        labelled = {*roles.responses, *roles.categorical, *roles.extras}
        return cls(names, roles.row_filter, labelled)


def columns_to_survey(source: Source, roles: Roles) -> list[str]:
    """Return the columns whose values, and not only their type, decide how they are read."""
    typed = ({Kind.NUMBER}, {Kind.DATE})
    untyped = [
        name
        for name in roles.predictors
        if name in roles.categorical or source.kinds[name] not in typed
    ]
    return list(dict.fromkeys([*roles.responses, *untyped, *filter(None, [roles.groups])]))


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


def _survey_column(
    batch: Batch, name: str, rows: KeptRows, kind: Kind, spellings: _Spellings | None
) -> ColumnSurvey:
    """Survey one column of a batch. Without ``spellings``, its labels are not counted."""
    column = batch.column(name) if rows.kept.all() else batch.column(name).filter(rows.kept)
    notation = batch.reading.notation(name)
    missing = columns.is_missing(column)
    n_missing = int(rows.count[missing].sum())
    n_values = int(rows.count.sum()) - n_missing
    surveyed = ColumnSurvey(n_values, n_missing, kinds={kind} if n_values else set())
    if spellings:
        found, indices = columns.distinct(column)
        totals = np.bincount(indices + 1, rows.count, len(found) + 1)[1:].astype(np.int64).tolist()
        for label, total in zip(found[: MOST_LEVELS + 2], totals, strict=False):
            if label is not None:
                surveyed.counts[label] += total
        surveyed.numbers |= spellings.plain_numbers(notation, *surveyed.counts)
        if name in batch.orders:
            declared, _ = columns.distinct(columns.decoded(batch.orders[name]))
            surveyed.orders.add(tuple(label for label in declared if label is not None))
    if not columns.is_text(column):
        surveyed.n_dates = n_values if kind is Kind.DATE else 0
        surveyed.n_numbers = n_values if kind is Kind.NUMBER else 0
        return surveyed

    def count_parsed(parse: _Parse) -> tuple[int, str]:
        if spellings and not surveyed.overflows:
            # Failing to parse is slow, so a category's few texts are each tried once.
            failed = spellings.unparsed(parse, notation, *found)[indices]
        else:
            failed = np.isnan(parse(notation, column))
        strays = np.flatnonzero(failed & ~missing)
        first = f"{column[int(strays[0])].as_py()!r:.60} in {batch.source}" if len(strays) else ""
        return n_values - int(rows.count[strays].sum()), first

    surveyed.n_numbers, surveyed.not_number = count_parsed(Notation.numbers)
    if surveyed.not_number:
        surveyed.n_dates, surveyed.not_date = count_parsed(Notation.days)
    return surveyed


def _survey_numbers(batch: Batch, names: list[str], rows: KeptRows) -> dict[str, ColumnSurvey]:
    """Survey at once those of a text file's columns that hold nothing but numbers here."""
    is_nan = np.isnan(batch.numbers(names))
    n_nulls = [batch.column(name).null_count for name in names]
    is_clean = (is_nan.sum(axis=1) == n_nulls).tolist()
    total = int(rows.count.sum())
    n_missing = [
        int(rows.count[of_column[rows.kept]].sum()) if n else 0
        for of_column, n in zip(is_nan, n_nulls, strict=True)
    ]
    return {
        name: ColumnSurvey(total - n, n, total - n, is_counted=False, kinds={Kind.TEXT})
        for name, n, clean in zip(names, n_missing, is_clean, strict=True)
        if clean
    }


def survey_span(
    span: Span, plan: SurveyPlan, after_batch: Callable[[], None] = lambda: None
) -> Survey:
    """Read a span, count its rows, and see what the plan's columns hold in those that count."""
    survey = Survey(columns={name: ColumnSurvey() for name in plan.columns})
    likely_numbers = [
        name
        for name in plan.columns
        if name not in plan.labelled
        and span.kind_of(name) is Kind.TEXT
        and not span.reading.notation(name).has_words
    ]
    for batch in span.batches(list(dict.fromkeys([*plan.columns, *plan.row_filter.columns]))):
        rows = plan.row_filter.apply(batch)
        survey.merge(Survey(batch.n_rows, int(rows.count.sum(dtype=float)), rows.n_incomplete))
        of_numbers = _survey_numbers(batch, likely_numbers, rows)
        spellings = _Spellings()
        for name, surveyed in survey.columns.items():
            counting = None if surveyed.overflows else spellings
            surveyed.merge(
                of_numbers.get(name)
                or _survey_column(batch, name, rows, span.kind_of(name), counting)
            )
        after_batch()
    return survey
