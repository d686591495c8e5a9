"""Opening the data of a job, whether it came as a ``Dataset`` or as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distcptd.data.dataset import Dataset
from distcptd.data.sources import arrays
from distcptd.data.sources.input_table import ExpectedColumns, InputTable
from distcptd.data.sources.roles import Roles, roles_of, row_filter_of
from distcptd.data.sources.source import Source
from distcptd.engine.backends import frames
from distcptd.errors import InputError
from distcptd.results.fitted import FittedModel


def _refuse_others(**others: Any) -> None:
    for name, value in others.items():
        if value is not None:
            raise InputError(f"A Dataset names its own columns, so {name} must be left out.")


def _opened(dataset: Dataset, source: Source, roles: Roles) -> InputTable:
    owner = frames.owner(dataset.source)
    return InputTable(source, roles, storage_options=dataset.storage_options, owner=owner)


def for_fitting(X: Any, Y: Any = None, sample_weight: Any = None, groups: Any = None) -> InputTable:
    """Open training data. ``groups`` is the name of a column, or for arrays one value a row."""
    if isinstance(X, Dataset):
        _refuse_others(Y=Y, sample_weight=sample_weight)
        if not isinstance(groups, str | None):
            raise InputError("With a Dataset, groups must be the name of a column.")
        source = frames.open_dataset(X)
        return _opened(X, source, roles_of(X, source, groups))
    data = arrays.join(X, Y, sample_weight, None if isinstance(groups, str) else groups)
    if Y is None:
        raise InputError(
            "fit requires y to be passed, but the target y is None. Or pass a Dataset."
        )
    if isinstance(groups, str):
        data.source.require([groups])
        predictors = tuple(name for name in data.roles.predictors if name != groups)
        data = replace(data, roles=replace(data.roles, predictors=predictors, groups=groups))
    data.source.require([*data.roles.responses, *data.roles.predictors])
    return data


def for_inspecting(dataset: Dataset) -> InputTable:
    """Open a dataset that need not name its responses."""
    source = frames.open_dataset(dataset)
    return _opened(dataset, source, roles_of(dataset, source, needs_responses=False))


def for_applying(
    model: FittedModel,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    responses: Sequence[str] | None = None,
) -> InputTable:
    """Open data that must have the model's predictors, and these ``responses`` or else all."""
    encoding = model.encoding
    expected = ExpectedColumns(
        responses=tuple(encoding.response_names if responses is None else responses),
        predictors=tuple(encoding.predictor_names),
        by_name=model.x_has_names,
        na_values=encoding.na_values,
        date_format=encoding.date_format,
    )
    return _matching(expected, X, Y, sample_weight)


def for_validating(
    training: InputTable, X: Any, Y: Any = None, sample_weight: Any = None
) -> InputTable:
    """Open a validation set, and refuse it if it has other columns than ``training``."""
    expected = ExpectedColumns(
        responses=training.roles.responses,
        predictors=training.roles.predictors,
        by_name=training.x_has_names,
        na_values=training.source.spans[0].na_values,
        date_format=training.roles.row_filter.date_format,
    )
    try:
        return _matching(expected, X, Y, sample_weight)
    except InputError as error:
        raise InputError(f"The validation set cannot be used: {error}") from None


def _matching(expected: ExpectedColumns, X: Any, Y: Any, sample_weight: Any) -> InputTable:
    columns = [*expected.responses, *expected.predictors]
    if not isinstance(X, Dataset):
        if expected.responses and Y is None:
            raise InputError("The responses Y are needed too, unless X is a Dataset.")
        data = arrays.join(X, Y, sample_weight, expected=expected)
        data.source.require(columns)
        return data
    _refuse_others(Y=Y, sample_weight=sample_weight)
    na_values = expected.na_values if X.na_values is None else X.na_values
    dataset = replace(X, na_values=na_values, date_format=X.date_format or expected.date_format)
    source = frames.open_dataset(dataset)
    source.require(columns)
    row_filter = row_filter_of(dataset, source, expected.predictors)
    refuse_missing = X.missing == "error"
    roles = Roles(
        expected.responses, expected.predictors, row_filter, refuse_missing=refuse_missing
    )
    return _opened(dataset, source, roles)
