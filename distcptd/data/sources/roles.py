"""Which columns are the responses, the predictors, the weight and the groups."""

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass

from distcptd.data.dataset import Dataset
from distcptd.data.sources.condition import Condition
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.errors import InputError, listing, suggestion


def matching(patterns: Iterable[str] | None, source: Source, setting: str) -> list[str]:
    """Return the columns that names or globs stand for, in the order given."""
    found: list[str] = []
    for pattern in patterns or ():
        if pattern in source.kinds:
            found.append(pattern)
        elif matches := [name for name in source.kinds if fnmatch.fnmatchcase(name, pattern)]:
            found += matches
        else:
            hint = suggestion(pattern, source.kinds) or f" It has: {listing(source.kinds)}."
            raise InputError(f"{source.name} has no column {pattern!r} (in {setting}).{hint}")
    return list(dict.fromkeys(found))


def row_filter_of(dataset: Dataset, source: Source, predictors: Iterable[str]) -> RowFilter:
    """Return the filter that the dataset's ``weight``, ``where`` and ``missing`` make."""
    weights = matching([dataset.weight] if dataset.weight else [], source, "weight")
    if len(weights) > 1:
        raise InputError(f"weight must name one column, but matches {listing(weights)}.")
    row_filter = RowFilter(
        weight=weights[0] if weights else None,
        where=Condition.parse(dataset.where) if dataset.where else None,
        complete=tuple(predictors) if dataset.missing == "drop" else (),
        date_format=dataset.date_format,
    )
    source.require(row_filter.columns)
    return row_filter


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
        The column whose values each keep their rows in one fold.
    """

    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    row_filter: RowFilter
    categorical: frozenset[str] = frozenset()
    asked_for: frozenset[str] = frozenset()
    groups: str | None = None
    refuse_missing: bool = False


def roles_of(
    dataset: Dataset, source: Source, groups: str | None = None, needs_responses: bool = True
) -> Roles:
    """Resolve the names of ``dataset``. Where two settings claim a column, the exact name wins."""
    patterns = dataset.responses or source.spans[0].fragment.metadata.responses
    if not patterns and needs_responses:
        raise InputError(f"Name the responses. {source.name} has: {listing(source.kinds, 20)}.")
    exact_responses = set(patterns)
    exact_predictors = set(dataset.predictors or ())
    excluded = set(matching(dataset.exclude, source, "exclude"))
    special = {dataset.weight, groups}
    for name in exact_responses & source.kinds.keys():
        for setting, others in (
            ("a predictor", exact_predictors),
            ("the weight", {dataset.weight}),
        ):
            if name in others:
                raise InputError(f"Column {name!r} cannot be both a response and {setting}.")
    responses = [
        name
        for name in matching(patterns, source, "responses")
        if name in exact_responses or name not in excluded | special | exact_predictors
    ]
    if patterns and not responses:
        raise InputError("No response is left after exclude, weight and predictors.")
    unwanted = {*responses, *excluded, *special, *source.row_labels}
    given = dataset.predictors
    candidates = source.kinds if given is None else matching(given, source, "predictors")
    exact_predictors -= set(dataset.exclude or ())
    predictors = [name for name in candidates if name in exact_predictors or name not in unwanted]
    source.require([*responses, *predictors, *([groups] if groups else [])])
    return Roles(
        responses=tuple(responses),
        predictors=tuple(predictors),
        row_filter=row_filter_of(dataset, source, predictors),
        categorical=frozenset(matching(dataset.categorical, source, "categorical")),
        asked_for=frozenset(exact_predictors),
        groups=groups,
        refuse_missing=dataset.missing == "error",
    )
