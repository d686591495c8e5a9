"""The survey before the encoding: it counts rows, gathers levels and sees what text spells."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from distcptd.data import values
from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source, Span

MOST_LEVELS = 1000


@dataclass
class ColumnSurvey:
    """What one column holds.

    Attributes
    ----------
    counts
        The number of rows with each value. Counting stops beyond ``MOST_LEVELS`` values.
    kinds
        The kinds of the fragments in which it has any value.
    not_number, not_date
        Its first value that is not a number, or not a date, and where that value stands.
    """

    n_values: int = 0
    n_missing: int = 0
    n_numbers: int = 0
    n_dates: int = 0
    counts: Counter[values.Label] = field(default_factory=Counter)
    kinds: set[Kind] = field(default_factory=set)
    not_number: str = ""
    not_date: str = ""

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
        self.kinds |= other.kinds
        self.not_number = self.not_number or other.not_number
        self.not_date = self.not_date or other.not_date


@dataclass
class Survey:
    """What is known of a table before it is encoded.

    Attributes
    ----------
    n_rows, n_kept, n_incomplete
        All rows; those that count; and those left out only for a missing predictor.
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


def columns_to_survey(source: Source, roles: Roles) -> list[str]:
    """Return the columns whose values, and not only their type, decide how they are read."""
    typed = ({Kind.NUMBER}, {Kind.DATE})
    untyped = [
        name
        for name in roles.predictors
        if name in roles.categorical or source.kinds[name] not in typed
    ]
    return list(
        dict.fromkeys([*roles.responses, *untyped, *([roles.groups] if roles.groups else [])])
    )


def _survey_column(
    column: pa.Array, kind: Kind, counting: bool, date_format: str | None, source: str
) -> ColumnSurvey:
    missing = values.is_missing(column)
    n_values = len(column) - int(np.count_nonzero(missing))
    surveyed = ColumnSurvey(n_values, len(column) - n_values, kinds={kind} if n_values else set())
    if counting:
        labels, indices = values.distinct(column)
        counts = np.bincount(indices + 1, minlength=len(labels) + 1)[1:].tolist()
        known = [(label, n) for label, n in zip(labels, counts, strict=True) if label is not None]
        surveyed.counts = Counter(dict(known[: MOST_LEVELS + 1]))

    if not values.is_text(column):
        surveyed.n_dates = n_values if kind is Kind.DATE else 0
        surveyed.n_numbers = n_values if kind is Kind.NUMBER else 0
        return surveyed
    # Failing to parse is slow, so a category's few texts are each tried once.
    encoded = None if surveyed.overflows or not counting else column.dictionary_encode()

    def count_parsed(parse: Callable[[pa.Array], np.ndarray]) -> tuple[int, str]:
        if encoded is None:
            failed = np.isnan(parse(column))
        else:
            failed = np.append(np.isnan(parse(encoded.dictionary)), False)
            failed = failed[encoded.indices.fill_null(-1).to_numpy()]
        strays = np.flatnonzero(failed & ~missing)
        first = f"{column[int(strays[0])].as_py()!r:.60} in {source}" if len(strays) else ""
        return n_values - len(strays), first

    surveyed.n_numbers, surveyed.not_number = count_parsed(values.as_numbers)
    if surveyed.not_number:
        as_days = partial(values.as_days, date_format=date_format)
        surveyed.n_dates, surveyed.not_date = count_parsed(as_days)
    return surveyed


def survey_span(
    span: Span,
    columns: list[str],
    row_filter: RowFilter,
    after_batch: Callable[[], None] = lambda: None,
) -> Survey:
    """Read a span, count its rows, and find out what ``columns`` hold in those that count."""
    survey = Survey(columns={name: ColumnSurvey() for name in columns})
    kinds: Mapping[str, Kind] = span.kinds
    for batch in span.batches(list(dict.fromkeys([*columns, *row_filter.columns]))):
        kept, weight, n_incomplete = row_filter.apply(batch)
        survey.merge(Survey(batch.n_rows, len(weight), n_incomplete))
        for name, surveyed in survey.columns.items():
            column = batch.column(name) if kept.all() else batch.column(name).filter(kept)
            counting = not surveyed.overflows
            date_format = row_filter.date_format
            surveyed.merge(_survey_column(column, kinds[name], counting, date_format, batch.source))
        after_batch()
    return survey
