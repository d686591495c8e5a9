"""Which columns are the responses, the predictors, the weight, the count and the groups."""

import glob
from collections.abc import Iterable
from dataclasses import dataclass

from distcptd.data.dataset import Dataset
from distcptd.data.sources.condition import Condition
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.errors import InputError, listing
from distcptd.settings.names import caseless


def _may_name_a_label(pattern: str, source: Source) -> bool:
    """Whether only the scan can tell if a name or a glob stands for any column."""
    prefixes = tuple(f"{caseless(name)}." for name in source.provisional_lists)
    return bool(prefixes) and (glob.has_magic(pattern) or caseless(pattern).startswith(prefixes))


def matching(patterns: Iterable[str] | None, source: Source, setting: str) -> list[str]:
    """Return the columns that names or globs stand for, in the order given."""
    found: list[str] = []
    for pattern in patterns or ():
        matches = source.columns_named(pattern)
        if not matches and not _may_name_a_label(pattern, source):
            raise source.no_such_column(pattern, setting)
        found += matches
    return list(dict.fromkeys(found))


def one_column(pattern: str | None, source: Source, setting: str) -> str | None:
    """Return the column that a name or a glob stands for, or None if none was given."""
    found = matching([pattern] if pattern else [], source, setting)
    if len(found) > 1:
        raise InputError(f"{setting} must name one column, but matches {listing(found)}.")
    return found[0] if found else None


@dataclass(frozen=True)
class RowOptions:
    """Which rows count, how much and in what groups, as the user said it. A model keeps this.

    The attributes are the options of ``Dataset``, and ``groups`` is the name of a column. None
    means that nothing was said, and "" that there is no such column. Only a table that is
    opened for a fit has ``min_cases``, and ``as_arrays``, which names those of the first three
    that came with a value for each row, and so are no columns.
    """

    weight: str | None = None
    count: str | None = None
    groups: str | None = None
    where: str | None = None
    missing: str = "impute"
    min_cases: int | None = None
    as_arrays: tuple[str, ...] = ()

    @classmethod
    def of(cls, dataset: Dataset, groups: str | None = None) -> "RowOptions":
        return cls(dataset.weight, dataset.count, groups, dataset.where, dataset.missing)

    def described(self) -> str:
        """Say what was set, such as "weighted by w, where age > 18", or nothing."""
        phrases = {
            "weighted by": self.weight,
            "counted by": self.count,
            "grouped by": self.groups,
            "where": self.where,
        }
        return ", ".join(f"{words} {value:.100}" for words, value in phrases.items() if value)

    def of_weights(self) -> "RowOptions":
        """Return only what weighted and counted the rows."""
        as_arrays = tuple(option for option in self.as_arrays if option != "groups")
        return RowOptions(self.weight, self.count, as_arrays=as_arrays)

    def resolved(self, source: Source) -> "RowOptions":
        """Return these options with the exact names of their columns."""
        weight = one_column(self.weight, source, "weight")
        count = one_column(self.count, source, "count")
        if weight is not None and weight == count:
            raise InputError(f"Column {weight!r} cannot be both the weight and the count.")
        groups = one_column(self.groups, source, "groups")
        return RowOptions(weight, count, groups, self.where or None, self.missing)

    def row_filter(self, source: Source, predictors: Iterable[str]) -> RowFilter:
        """Return the filter that :meth:`resolved` options make."""
        where = Condition.parse(self.where).renamed(source.column_named) if self.where else None
        complete = tuple(predictors) if self.missing == "drop" else ()
        return RowFilter(self.weight, self.count, where, complete)


@dataclass(frozen=True)
class Roles:
    """The columns of a fit, by exact name.

    Attributes
    ----------
    categorical
        Predictors whose values are levels, whatever they look like.
    asked_for
        Predictors that the user named one by one.
    groups
        The column whose values each keep their rows together, in folds and in resamples.
    strata, fpc, replicate_weights
        The columns of a survey's design.
    variables, outcomes, adjust
        Those that describe the components, that are related to them, and that are adjusted for.
    subject, time, absorbing
        Those of the settings of these names.
    """

    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    row_filter: RowFilter
    categorical: frozenset[str] = frozenset()
    asked_for: frozenset[str] = frozenset()
    groups: str | None = None
    refuse_missing: bool = False
    strata: str | None = None
    fpc: str | None = None
    replicate_weights: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    adjust: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    subject: str | None = None
    time: str | None = None
    absorbing: str | None = None

    @property
    def related(self) -> list[str]:
        """The variables, the outcomes and the columns to adjust for, each once."""
        return list(dict.fromkeys([*self.variables, *self.outcomes, *self.adjust]))

    @property
    def extras(self) -> list[str]:
        """The columns that are read, but neither fitted nor used to choose rows."""
        return [
            *filter(None, [self.groups, self.strata, self.fpc]),
            *filter(None, [self.subject, self.time, self.absorbing]),
            *self.replicate_weights,
            *self.related,
        ]

    @property
    def columns(self) -> list[str]:
        """All the columns that are read."""
        named = [*self.responses, *self.predictors, *self.row_filter.columns, *self.extras]
        return list(dict.fromkeys(named))


def _expanded(patterns: Iterable[str] | None, source: Source, setting: str) -> list[str]:
    return source.expanded(matching(patterns, source, setting))


def _exact(patterns: Iterable[str] | None, source: Source) -> set[str]:
    """Return the columns that are named one by one, and not by a glob."""
    return {source.column_named(pattern) for pattern in patterns or ()} & source.kinds.keys()


def roles_of(
    dataset: Dataset, source: Source, rows: RowOptions, needs_responses: bool = True
) -> Roles:
    """Resolve the names of ``dataset``. Where two settings claim a column, the exact name wins."""
    patterns = dataset.responses or source.spans[0].fragment.metadata.responses
    if not patterns and needs_responses:
        raise InputError(f"Name the responses. {source.name} has: {listing(source.kinds, 20)}.")
    exact_responses = _exact(patterns, source)
    exact_predictors = _exact(dataset.predictors, source)
    excluded = set(_expanded(dataset.exclude, source, "exclude"))
    special = {rows.weight, rows.count, rows.groups}
    for role, others in (
        ("a predictor", exact_predictors),
        ("the weight", {rows.weight}),
        ("the count", {rows.count}),
    ):
        if both := exact_responses.intersection(others):
            raise InputError(f"Column {min(both)!r} cannot be both a response and {role}.")
    taken = excluded | special | exact_predictors
    responses = [
        name
        for name in _expanded(patterns, source, "responses")
        if name in exact_responses or name not in taken
    ]
    if patterns and not responses and not source.provisional_lists:
        raise InputError("No response is left after exclude, weight and predictors.")
    unwanted = {*responses, *excluded, *special, *source.row_labels, *source.pooled_parts}
    given = dataset.predictors
    candidates = (
        source.expanded(source.kinds) if given is None else _expanded(given, source, "predictors")
    )
    exact_predictors -= _exact(dataset.exclude, source)
    predictors = [name for name in candidates if name in exact_predictors or name not in unwanted]
    return Roles(
        responses=tuple(responses),
        predictors=tuple(predictors),
        row_filter=rows.row_filter(source, predictors),
        categorical=frozenset(_expanded(dataset.categorical, source, "categorical")),
        asked_for=frozenset(exact_predictors),
        groups=rows.groups,
        refuse_missing=rows.missing == "error",
    )
