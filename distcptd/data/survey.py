"""The look at the data that comes before encoding it: row counts, levels and what text spells."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distcptd.data import values
from distcptd.data.piece import Kind
from distcptd.data.roles import Roles, Selection
from distcptd.data.source import Source, Span

MOST_LEVELS = 1000


@dataclass
class Profile:
    """What one column holds.

    Attributes
    ----------
    counts
        Rows for each distinct value, until there are more than ``MOST_LEVELS`` of them.
    kinds
        The kinds of the pieces in which it has any value.
    not_number, not_date
        The first value that is none, and where it stands.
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
        return len(self.counts) > MOST_LEVELS

    def merge(self, other: "Profile") -> None:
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
    """``n_rows`` counts all rows, and ``n_kept`` the selected ones, which have the profiles."""

    n_rows: int = 0
    n_kept: int = 0
    n_incomplete: int = 0
    profiles: dict[str, Profile] = field(default_factory=dict)

    def merge(self, other: "Survey") -> None:
        self.n_rows += other.n_rows
        self.n_kept += other.n_kept
        self.n_incomplete += other.n_incomplete
        for name, profile in other.profiles.items():
            self.profiles.setdefault(name, Profile()).merge(profile)


def columns_to_survey(source: Source, roles: Roles) -> list[str]:
    """Return the columns whose values, and not only their type, decide how they are read."""
    settled = ({Kind.NUMBER}, {Kind.DATE})
    open_ = [
        name
        for name in roles.predictors
        if name in roles.categorical or source.kinds[name] not in settled
    ]
    return list(
        dict.fromkeys([*roles.responses, *open_, *([roles.groups] if roles.groups else [])])
    )


def _profile(
    column: pa.Array, kind: Kind, counting: bool, date_format: str | None, source: str
) -> Profile:
    missing = values.is_missing(column)
    n_values = len(column) - int(np.count_nonzero(missing))
    profile = Profile(n_values, len(column) - n_values, kinds={kind} if n_values else set())
    if counting:
        labels, indices = values.distinct(column)
        counts = np.bincount(indices + 1, minlength=len(labels) + 1)[1:].tolist()
        known = [(label, n) for label, n in zip(labels, counts, strict=True) if label is not None]
        profile.counts = Counter(dict(known[: MOST_LEVELS + 1]))

    def tally(parsed: np.ndarray) -> tuple[int, str]:
        strays = np.flatnonzero(np.isnan(parsed) & ~missing)
        first = f"{column[int(strays[0])].as_py()!r:.60} in {source}" if len(strays) else ""
        return n_values - len(strays), first

    if not values.is_text(column):
        profile.n_dates = n_values if kind is Kind.DATE else 0
        profile.n_numbers = n_values if kind is Kind.NUMBER else 0
        return profile
    profile.n_numbers, profile.not_number = tally(values.as_numbers(column))
    if profile.not_number:
        profile.n_dates, profile.not_date = tally(values.as_days(column, date_format))
    return profile


def survey_span(span: Span, columns: list[str], selection: Selection) -> Iterator[Survey]:
    """Read ``columns`` of a span; after each batch, yield what is known of the ``selection``."""
    survey = Survey(profiles={name: Profile() for name in columns})
    yield survey
    kinds: Mapping[str, Kind] = span.kinds
    for batch in span.batches(list(dict.fromkeys([*columns, *selection.columns]))):
        kept, weight, n_incomplete = selection.apply(batch)
        survey.merge(Survey(batch.n_rows, len(weight), n_incomplete))
        for name, profile in survey.profiles.items():
            column = batch.column(name) if kept.all() else batch.column(name).filter(kept)
            counting, date_format = not profile.overflows, selection.date_format
            profile.merge(_profile(column, kinds[name], counting, date_format, batch.source))
        yield survey
