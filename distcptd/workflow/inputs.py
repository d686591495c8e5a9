"""The data of a job, whether it came as a ``Dataset`` or as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from distcptd import storage
from distcptd.data import arrays
from distcptd.data.dataset import Dataset
from distcptd.data.encoding import Encoding, Variable
from distcptd.data.roles import Roles, roles_of, selection_of
from distcptd.data.source import Source
from distcptd.engine import frames
from distcptd.engine.backends import Where
from distcptd.errors import InputError


@dataclass(frozen=True)
class Input:
    """An opened table of which no row has been read.

    Attributes
    ----------
    named, flat
        Whether the predictors have names, and whether Y is a vector.
    owner
        The backend that already holds the table, if any.
    """

    source: Source
    roles: Roles
    from_arrays: bool = False
    named: bool = True
    flat: bool = False
    options: storage.Options = None
    owner: str | None = None

    def placed(self, where: Where) -> Where:
        """A table that is on a cluster is worked on there."""
        return (
            replace(where, backend=self.owner) if self.owner and where.backend == "auto" else where
        )


def _refuse_others(**others: Any) -> None:
    for name, value in others.items():
        if value is not None:
            raise InputError(f"A Dataset names its own columns, so {name} must be left out.")


def for_fitting(X: Any, Y: Any = None, sample_weight: Any = None, groups: Any = None) -> Input:
    if isinstance(X, Dataset):
        _refuse_others(Y=Y, sample_weight=sample_weight)
        if not isinstance(groups, str | None):
            raise InputError("With a Dataset, groups must be the name of a column.")
        source = frames.open_dataset(X)
        roles = roles_of(X, source, groups)
        return Input(source, roles, options=X.storage_options, owner=frames.owner(X.source))
    joined = arrays.join(X, Y, sample_weight, None if isinstance(groups, str) else groups)
    if Y is None:
        raise InputError(
            "fit requires y to be passed, but the target y is None. Or pass a Dataset."
        )
    roles = joined.roles
    if isinstance(groups, str):
        joined.source.require([groups])
        predictors = tuple(name for name in roles.predictors if name != groups)
        roles = replace(roles, predictors=predictors, groups=groups)
    joined.source.require([*roles.responses, *roles.predictors])
    return Input(joined.source, roles, True, joined.named, joined.flat)


def for_inspecting(dataset: Dataset) -> Input:
    source = frames.open_dataset(dataset)
    return Input(source, roles_of(dataset, source, needs_responses=False))


def for_applying(
    encoding: Encoding,
    named: bool,
    responses: Sequence[str],
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
) -> Input:
    """Open data that must have the predictors of ``encoding``, and these of its ``responses``."""
    if isinstance(X, Dataset):
        _refuse_others(Y=Y, sample_weight=sample_weight)
        markers = encoding.na_values if X.na_values is None else X.na_values
        dataset = replace(X, na_values=markers, date_format=X.date_format or encoding.date_format)
        source = frames.open_dataset(dataset)
        source.require([*responses, *encoding.predictor_names])
        selection = selection_of(dataset, source, encoding.predictor_names)
        roles = Roles(
            tuple(responses), tuple(encoding.predictor_names), selection,
            refuse_missing=X.missing == "error",
        )  # fmt: skip
        return Input(source, roles, options=X.storage_options, owner=frames.owner(X.source))
    if responses and Y is None:
        raise InputError("The responses Y are needed too, unless X is a Dataset.")
    joined = arrays.join(
        X, Y, sample_weight, fitted=encoding.with_responses(responses), fitted_by_name=named
    )
    joined.source.require([*responses, *encoding.predictor_names])
    return Input(joined.source, joined.roles, True, joined.named, joined.flat)


def for_validating(training: Input, X: Any, Y: Any = None, sample_weight: Any = None) -> Input:
    """Open a validation set, and refuse it if it has other columns than ``training``."""
    roles = training.roles
    names_only = Encoding(
        tuple(Variable(name, "category") for name in roles.responses),
        tuple(Variable(name, "number") for name in roles.predictors),
        training.source.spans[0].na_values,
        roles.selection.date_format,
    )
    try:
        return for_applying(names_only, training.named, roles.responses, X, Y, sample_weight)
    except InputError as error:
        raise InputError(f"The validation set cannot be used: {error}") from None
