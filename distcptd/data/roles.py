"""Which columns play which part, and which rows take part."""

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distcptd.data import values
from distcptd.data.condition import Condition
from distcptd.data.dataset import Dataset
from distcptd.data.piece import Batch
from distcptd.data.source import Source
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


@dataclass(frozen=True)
class Selection:
    """The rows that count: they meet ``where``, weigh more than 0 and have ``complete`` known."""

    weight: str | None = None
    where: Condition | None = None
    complete: tuple[str, ...] = ()
    date_format: str | None = None

    @property
    def columns(self) -> list[str]:
        compared = self.where.columns if self.where else []
        return [*([self.weight] if self.weight else []), *compared, *self.complete]

    def apply(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, int]:
        """Return which rows count, their weights, and how many fail only by being incomplete."""
        kept, weight = np.ones(batch.n_rows, bool), np.ones(batch.n_rows)
        if self.where is not None:
            kept &= np.asarray(self.where.test(batch, self.date_format).fill_null(False))
        if self.weight is not None:
            column = batch.column(self.weight)
            weight = values.as_numbers(column)
            if len(bad := np.flatnonzero(kept & ~(np.isfinite(weight) & (weight >= 0)))):
                value = column[int(bad[0])].as_py()
                fault = "negative" if weight[bad[0]] < 0 else "missing" if value is None else "bad"
                raise InputError(
                    f"The weights ({self.weight!r}) must be finite and not negative, but "
                    f"{batch.place(int(bad[0]))} has a {fault} weight: {value!r}."
                )
            kept &= weight > 0
        n_eligible = np.count_nonzero(kept)
        for name in self.complete:
            if name in batch.columns:
                kept &= ~values.is_missing(batch.column(name))
        if slots := [batch.slots[name] for name in self.complete if name not in batch.columns]:
            part = batch.matrix[:, slots]
            kept &= ~np.isnan(part.sum(axis=1))
        return kept, weight[kept], int(n_eligible - np.count_nonzero(kept))


def selection_of(dataset: Dataset, source: Source, predictors: Iterable[str]) -> Selection:
    weights = matching([dataset.weight] if dataset.weight else [], source, "weight")
    if len(weights) > 1:
        raise InputError(f"weight must name one column, but matches {listing(weights)}.")
    selection = Selection(
        weight=weights[0] if weights else None,
        where=Condition.parse(dataset.where) if dataset.where else None,
        complete=tuple(predictors) if dataset.missing == "drop" else (),
        date_format=dataset.date_format,
    )
    source.require(selection.columns)
    return selection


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
        The column whose rows share a fold.
    """

    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    selection: Selection
    categorical: frozenset[str] = frozenset()
    asked_for: frozenset[str] = frozenset()
    groups: str | None = None
    refuse_missing: bool = False


def roles_of(
    dataset: Dataset, source: Source, groups: str | None = None, needs_responses: bool = True
) -> Roles:
    """Resolve the names of ``dataset``. Where two settings claim a column, the exact name wins."""
    patterns = dataset.responses or source.spans[0].piece.facts.responses
    if not patterns and needs_responses:
        raise InputError(f"Name the responses. {source.name} has: {listing(source.kinds, 20)}.")
    exact_responses, exact_predictors = set(patterns), set(dataset.predictors or ())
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
        selection=selection_of(dataset, source, predictors),
        categorical=frozenset(matching(dataset.categorical, source, "categorical")),
        asked_for=frozenset(exact_predictors),
        groups=groups,
        refuse_missing=dataset.missing == "error",
    )
