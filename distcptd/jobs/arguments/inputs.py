"""Opening the data of a job, whether it came as a ``Dataset`` or as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import Any

from distcptd.data.dataset import Dataset
from distcptd.data.inputs import arrays, code_maps, labelled_columns, multi_valued, people
from distcptd.data.inputs.fitted_options import with_fitted
from distcptd.data.inputs.input_table import Arguments, ExpectedColumns, FrameLabels, InputTable
from distcptd.data.inputs.missing_codes import rules_of
from distcptd.data.inputs.roles import Roles, RowOptions, matching, one_column, roles_of
from distcptd.data.sources.condition import Condition
from distcptd.data.sources.notations import with_notations
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.data.values.rules import ParseRules
from distcptd.engine.backends import frames
from distcptd.errors import InputError
from distcptd.results.fitted import FittedModel
from distcptd.settings import checks
from distcptd.settings.fit import ModelSettings


def _dataset_in(given: Arguments) -> Dataset | None:
    """Return X if it is a ``Dataset``, and refuse what must not come with one."""
    if not isinstance(given.X, Dataset):
        return None
    for name in ("Y", "sample_weight", "counts"):
        if getattr(given, name) is not None:
            raise InputError(f"A Dataset names its own columns, so {name} must be left out.")
    if not isinstance(given.groups, str | None):
        raise InputError("With a Dataset, groups or clusters must be the name of a column.")
    for role, value in given.vectors.items():
        if not isinstance(value, str | None):
            raise InputError(f"With a Dataset, {role} must be the name of a column.")
    for role, value in given.tables.items():
        if not arrays.names_columns(value):
            raise InputError(f"With a Dataset, {role} must be the names of columns.")
    return given.X


def _ready(data: InputTable) -> InputTable:
    """Refuse a table that lacks a column, and find out from its first rows how text is read."""
    data.source.require(data.roles.columns)
    return replace(data, source=with_notations(data.source, data.roles.columns))


def _named_in(dataset: Dataset, *others: Any) -> list[str]:
    """Return the names and globs of the columns that choose and weight rows, and ``others``."""
    compared = Condition.parse(dataset.where).columns if dataset.where else []
    names = [dataset.weight, dataset.count, *compared, *others]
    return [name for name in names if name and isinstance(name, str)]


def _of_dataset(dataset: Dataset, source: Source, roles: Roles, rows: RowOptions) -> InputTable:
    owner = frames.owner(dataset.source)
    return InputTable(source, roles, rows, storage_options=dataset.storage_options, owner=owner)


def _with_role(data: InputTable, role: str, pattern: str) -> InputTable:
    """Make a column that of the groups or of the strata, and so no predictor."""
    column: Any = one_column(pattern, data.source, role)
    is_kept = [name != column for name in data.roles.predictors]
    predictors = tuple(compress(data.roles.predictors, is_kept))
    labels = replace(data.labels, predictors=tuple(compress(data.labels.predictors, is_kept)))
    roles = replace(data.roles, predictors=predictors, **{role: column})
    return replace(data, roles=roles, labels=labels)


def _opened(
    dataset: Dataset,
    groups: str | None,
    needs_responses: bool,
    strata: str | None = None,
    settings: ModelSettings | None = None,
) -> InputTable:
    wanted = _named_in(dataset, groups, strata, *dataset.responses or (), *dataset.predictors or ())
    wanted += people.names_in(settings).values()
    parts = [pattern for patterns in (dataset.pooled or {}).values() for pattern in patterns]
    source = frames.open_dataset(dataset, [*wanted, *parts, *(dataset.categorical or ())])
    code_maps.check_pooled(dataset, source)
    lists = code_maps.as_given(dataset, multi_valued.list_columns(dataset.multi_valued, source))
    pooled = source.with_rules(lists={name: lists[name] for name in dataset.pooled or ()})
    source = source.read_as(rules_of(dataset, pooled, ParseRules()))
    unwanted = list(dataset.exclude or ()) if dataset.predictors is None else None
    source = multi_valued.with_provisional_labels(source, lists, wanted, unwanted)

    def with_roles(source: Source) -> InputTable:
        rows = replace(RowOptions.of(dataset, groups).resolved(source), min_cases=dataset.min_cases)
        data = _of_dataset(dataset, source, roles_of(dataset, source, rows, needs_responses), rows)
        data = _with_role(data, "strata", strata) if strata else data
        data = people.for_fitting(data, settings)
        source.require(data.roles.columns)
        return data

    data = _ready(with_roles(source))
    names = [*data.roles.responses, *data.roles.predictors] if dataset.value_labels else []
    undecided = labelled_columns.undecided(source, names)
    with_labels = with_roles if source.provisional_lists else None
    return replace(data, undecided=undecided, with_labels=with_labels)


def _with_list_columns(data: InputTable) -> InputTable:
    """Make columns of the labels in the list columns of data frames that have names."""
    roles = data.roles
    named = {*(() if data.labels.responses else roles.responses)}
    named.update(roles.predictors if data.x_has_names else ())
    lists = multi_valued.list_columns(None, data.source)
    source = multi_valued.with_provisional_labels(data.source, lists, lists.keys() & named, None)
    if not source.provisional_lists:
        return data

    def with_roles(source: Source) -> InputTable:
        responses, predictors = (
            tuple(source.expanded(n)) for n in (roles.responses, roles.predictors)
        )
        y_is_vector = data.y_is_vector and responses == roles.responses
        expanded = replace(roles, responses=responses, predictors=predictors)
        return replace(data, source=source, roles=expanded, y_is_vector=y_is_vector)

    return replace(with_roles(source), with_labels=with_roles)


def for_fitting(
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    counts: Any = None,
    groups: Any = None,
    strata: Any = None,
    settings: ModelSettings | None = None,
) -> InputTable:
    """Open training data. ``groups`` and ``strata`` are each a column, or for arrays a vector.

    The ``settings`` may name the columns of people.
    """
    given = Arguments(X, Y, sample_weight, counts, groups, strata)
    if dataset := _dataset_in(given):
        return _opened(dataset, groups, needs_responses=True, strata=strata, settings=settings)
    data = arrays.join(given)
    if Y is None:
        raise InputError(
            "fit requires y to be passed, but the target y is None. Or pass a Dataset."
        )
    data = people.for_fitting(data, settings)
    if isinstance(groups, str):
        rows = RowOptions(groups=groups).resolved(data.source)
        data = replace(_with_role(data, "groups", groups), rows=rows)
    if isinstance(strata, str):
        data = _with_role(data, "strata", strata)
    vectors = {"weight": sample_weight, "count": counts, "groups": groups}
    as_arrays = tuple(name for name, v in vectors.items() if not isinstance(v, str | None))
    return _ready(_with_list_columns(replace(data, rows=replace(data.rows, as_arrays=as_arrays))))


def for_inspecting(dataset: Dataset) -> InputTable:
    """Open a dataset that need not name its responses."""
    return _opened(dataset, None, needs_responses=False)


def for_applying(
    model: FittedModel, X: Any, Y: Any = None, *, responses: Sequence[str] | None = None
) -> InputTable:
    """Open data that must have the model's predictors, and these ``responses`` or else all."""
    return _matching(_expected_by(model, responses), Arguments(X, Y), RowOptions())


def for_averaging(
    model: FittedModel, given: Arguments, responses: Sequence[str] | None = None
) -> InputTable:
    """As :func:`for_applying`, and with the model's weights and counts where the data has them.

    The model's filter is not applied, since it may be what set the training rows apart.
    """
    return _matching(_expected_by(model, responses), given, model.rows.of_weights())


def for_resampling(model: FittedModel, given: Arguments) -> InputTable:
    """Open a model's training data, with all that chose, weighted and grouped its rows."""
    if given.survey.replicate_weights is not None:
        if any(not isinstance(v, str | None) or v for v in (given.groups, given.strata)):
            raise InputError(
                "Replicate weights hold the whole design, so leave out clusters and strata."
            )
        given = replace(given, groups="")
    return _matching(_expected_by(model, None), given, model.rows)


def for_validating(training: InputTable, given: Arguments) -> InputTable:
    """Open a validation set, and refuse it if it has other columns than ``training``."""
    roles = training.roles
    expected = ExpectedColumns(
        roles.responses,
        roles.predictors,
        training.x_has_names,
        training.labels,
        training.source.rules,
        people.names_in(roles),
    )
    try:
        data = _matching(expected, given, training.rows.of_weights())
        data.source.require(list(expected.of_people.values()))
        return data
    except InputError as error:
        raise InputError(f"The validation set cannot be used: {error}") from None


def _expected_by(model: FittedModel, responses: Sequence[str] | None) -> ExpectedColumns:
    encoding = model.encoding
    names = tuple(encoding.response_names if responses is None else responses)
    label_of = dict(zip(encoding.response_names, model.labels.responses, strict=False))
    labels = FrameLabels(model.labels.predictors, tuple(label_of[n] for n in names if label_of))
    variables = (*encoding.responses, *encoding.predictors)
    levels = {v.name: v.levels for v in variables if v.levels}
    numeric = (v for v in variables if v.kind != "date" and str not in map(type, v.levels[:1]))
    rules = replace(encoding.rules, levels=levels, as_numbers=frozenset(v.name for v in numeric))
    predictors = tuple(encoding.predictor_names)
    of_people = people.names_in(model.settings)
    # A person's earlier rows say which component a row is in.
    optional = tuple(sorted(set(encoding.response_names) - set(names))) if of_people else ()
    return ExpectedColumns(names, predictors, model.x_has_names, labels, rules, of_people, optional)


def _under_fitted_names(source: Source, expected: ExpectedColumns) -> Source:
    """Give the expected names to the columns that have them in another case, or as labels."""
    labels = expected.labels
    pairs = [
        *zip(expected.predictors, labels.predictors, strict=False),
        *zip(expected.responses, labels.responses, strict=False),
    ]
    by_label = {n: label for n, label in pairs if n not in source.kinds and label in source.kinds}
    rules = expected.rules
    names = [
        *expected.responses,
        *expected.predictors,
        *rules.na_values_by_column,
        *rules.lists,
        *expected.of_people.values(),
        *expected.optional,
    ]
    return source.renamed(by_label).spelled_as(names)


def _further(given: Arguments, roles: Roles | None = None) -> dict[str, tuple[str, ...]]:
    """Return the names and globs of the columns that each of the ``given`` tables stands for."""
    return {
        role: getattr(roles, role, ()) or checks.as_tuple(value)
        for role, value in given.tables.items()
    }


def _opened_to_match(dataset: Dataset, given: Arguments, expected: ExpectedColumns) -> Source:
    rules = expected.rules
    fitted = (*expected.responses, *expected.optional, *expected.predictors)
    origins = dict.fromkeys(rules.label_columns.get(name, [name])[0] for name in fitted)
    outcomes = list(chain(*_further(given).values()))
    parts = [pattern for listed in rules.lists.values() for pattern in listed.pooled]
    wanted = _named_in(dataset, *given.vectors.values(), *outcomes, *origins, *parts)
    wanted += expected.of_people.values()
    source = _under_fitted_names(frames.open_dataset(dataset, wanted), expected)
    lists = dict(rules.lists)
    for pattern, sign in (dataset.multi_valued or {}).items():
        for name in lists.keys() & source.columns_named(pattern):
            lists[name] = replace(lists[name], separator=sign or lists[name].separator)
    lists |= {n: new for n, new in code_maps.as_given(dataset, lists).items() if n in lists}
    new = {}
    if outcomes:
        listed = code_maps.as_given(
            dataset, multi_valued.list_columns(dataset.multi_valued, source)
        )
        new = {name: each for name, each in listed.items() if name not in lists}
    pooled = source.with_rules(lists={n: each for n, each in (lists | new).items() if each.pooled})
    source = source.read_as(rules_of(dataset, pooled, replace(rules, lists=lists)))
    source = multi_valued.with_provisional_labels(source, new, outcomes, None)
    return labelled_columns.as_fitted(source)


def _matching(expected: ExpectedColumns, given: Arguments, fitted: RowOptions) -> InputTable:
    needed = expected.responses
    if dataset := _dataset_in(given):
        source = _opened_to_match(dataset, given, expected)
        roles = Roles(expected.responses, expected.predictors, RowFilter())
        data = _of_dataset(dataset, source, roles, RowOptions.of(dataset, given.groups))
    else:
        if expected.of_people and given.Y is None:  # X may be the whole table
            expected = replace(
                expected, responses=(), optional=(*expected.responses, *expected.optional)
            )
        if expected.responses and given.Y is None:
            raise InputError("The responses Y are needed too, unless X is a Dataset.")
        data = arrays.join(given, expected)
        names = [*data.roles.columns, *expected.rules.lists, *expected.of_people.values()]
        source = data.source.spelled_as([*names, *expected.optional]).read_as(expected.rules)
        if given.tables:
            lists = multi_valued.list_columns(None, source)
            new = {name: each for name, each in lists.items() if name not in expected.rules.lists}
            wanted = list(chain(*_further(given, data.roles).values()))
            source = multi_valued.with_provisional_labels(source, new, wanted, None)
        vectors = data.roles.row_filter
        groups = given.groups if isinstance(given.groups, str) else data.roles.groups
        data = replace(data, rows=RowOptions(vectors.weight, vectors.count, groups))
    rows = with_fitted(data.rows, fitted, source).resolved(source)
    roles = replace(
        people.for_applying(replace(data, source=source), expected.of_people).roles,
        row_filter=rows.row_filter(source, expected.predictors),
        groups=rows.groups,
        refuse_missing=rows.missing == "error",
    )
    if expected.of_people:
        present = (name for name in expected.optional if name in source.kinds)
        roles = replace(roles, responses=tuple(dict.fromkeys([*needed, *present])))
    if isinstance(given.strata, str):
        roles = replace(roles, strata=one_column(given.strata, source, "strata"))
    if isinstance(given.survey.fpc, str):
        roles = replace(roles, fpc=one_column(given.survey.fpc, source, "fpc"))
    # Arrays among the settings are columns now, and are not to be held twice.
    survey = replace(given.survey, replicate_weights=None, fpc=roles.fpc or given.survey.fpc)

    def with_outcomes(source: Source) -> InputTable:
        further: dict[str, Any] = {
            role: tuple(source.expanded(matching(patterns, source, role)))
            for role, patterns in _further(given, roles).items()
        }
        return replace(
            data, source=source, roles=replace(roles, **further), rows=rows, survey=survey
        )

    table = _ready(with_outcomes(source))
    labelled = table.roles.related if dataset and dataset.value_labels else ()
    table = replace(
        table,
        undecided=labelled_columns.undecided(source, labelled),
        with_labels=with_outcomes if source.provisional_lists else None,
    )
    return multi_valued.with_sparse_labels(table)
