"""What the components' members are like, and how they fare: ``describe`` and ``distal``."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.roles import matching
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.inference.degrees_of_freedom import count_informing_units
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.members.assignment import Assigning
from distcptd.inference.members.bch import member_means, strongest_columns
from distcptd.inference.members.columns import Column, Columns, Means, SingularTable
from distcptd.inference.members.covariates import Covariates, covariates_of
from distcptd.inference.members.profiles import member_profiles
from distcptd.inference.members.standardized import own_slopes, standardized_means
from distcptd.inference.members.variation import Variation
from distcptd.jobs.analyses.variation import variation_of
from distcptd.jobs.fits.reloading import Reloaded, reloaded, require_classes
from distcptd.jobs.running.execution import Execution
from distcptd.results.analyses.means import EstimatedMeans, means_table
from distcptd.results.analyses.profiles import description_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Progress, Task
from distcptd.settings.fit import refuse_for_people
from distcptd.settings.inference import DistalSettings
from distcptd.solver.problem import count_rows

_MOST_MEANS = 8000
_MOST_BY_DEFAULT, _MOST_LEVELS_BY_DEFAULT = 20, 30


def _in_use(model: FittedModel) -> set[str]:
    encoding = model.encoding
    return {*encoding.response_names, *(encoding.predictor_names[k] for k in model.selected)}


def usual_variables(model: FittedModel) -> list[str]:
    """Return the predictors that suit a table, or of very many the strongest."""
    predictors = model.encoding.predictors
    sizes = np.hypot(model.gate_sizes(), np.linalg.norm(model.effect_sizes(), axis=1))
    suits = [v.kind != "date" and len(v.levels) <= _MOST_LEVELS_BY_DEFAULT for v in predictors]
    chosen = [j for j in np.argsort(-sizes, kind="stable") if suits[j]][:_MOST_BY_DEFAULT]
    return [predictors[j].name for j in sorted(chosen)]


def check_outcomes(model: FittedModel, outcomes: Sequence[str], adjust: Sequence[str]) -> None:
    if not outcomes:
        raise InputError("Name one or more outcomes.")
    in_use, responses = _in_use(model), set(model.encoding.response_names)
    if own := [name for name in outcomes if name in in_use]:
        raise InputError(
            f"A distal outcome must not have formed the components, but the model uses "
            f"{listing(own)}. Fit it again with --exclude {own[0]}, or use describe."
        )
    if own := [name for name in adjust if name in responses]:
        raise InputError(f"adjust cannot take {listing(own)}: a response is part of a component.")
    if both := [name for name in adjust if name in outcomes]:
        raise InputError(f"{both[0]!r} cannot be both an outcome and in adjust.")


def _columns(loaded: Reloaded, names: Sequence[str]) -> Columns:
    in_use, scans, variables = (
        _in_use(loaded.model),
        loaded.table.scan.columns,
        loaded.extras.outcomes,
    )
    places = {variable.name: k for k, variable in enumerate(variables)}
    each = []
    for name in names:
        n_levels = len(variables[places[name]].levels)
        is_share = n_levels > 0 or scans[name].numbers <= {0, 1}
        each.append(Column(name, places[name], n_levels, is_share, name in in_use))
    return Columns(each)


def _has_values(columns: Columns, rows: Rows) -> np.ndarray:
    return columns.at(rows)[0].T


def _assigning(loaded: Reloaded, variation: Variation, columns: Columns) -> Task[Assigning]:
    problem, model = loaded.problem, variation.model
    counted = yield from count_rows(problem.design, problem.subset)
    n_missing = problem.n_rows * (len(problem.design.n_levels) - counted.level_frequencies.sum())
    delta = variation.maximum.result.delta if variation.maximum else loaded.model.shares
    is_complete = n_missing < 1e-6 * problem.n_rows
    found = Assigning.around(model, delta[: model.rank], problem.n_distinct, is_complete)
    return replace(found, n_draws=0) if all(c.is_own for c in columns.each) else found


def _slopes(
    labels: Sequence[str],
    assigning: Assigning,
    columns: Columns,
    covariates: Covariates,
    notes: list[str],
) -> Task[np.ndarray]:
    """Return for which columns the components have slopes of their own, and say why others not."""
    overlaps, has_enough = yield from own_slopes(assigning, columns, covariates)
    names = np.array([column.name for column in columns.each], object)
    if unlike := list(compress(labels, ~overlaps.min(axis=0))):
        notes.append(
            "In the columns of adjust, these components are unlike the others: "
            f"{listing(unlike, 20)}. "
            f"So for {listing(names[~overlaps.all(axis=1)])}, all components were given the same "
            "slopes. Where a component has no members, its figure rests on that assumption."
        )
        warn(notes[-1], DataWarning)
    if len(few := names[overlaps.all(axis=1) & ~has_enough.all(axis=1)]):
        notes.append(
            f"For {listing(few)}, all components were given the same slopes, since some have too "
            "few rows or cases for their own."
        )
    return np.asarray((overlaps & has_enough).all(axis=1))


def _means(
    labels: Sequence[str],
    variation: Variation,
    assigning: Assigning,
    columns: Columns,
    adjust: Columns,
    notes: list[str],
) -> Task[tuple[Means, np.ndarray]]:
    method: Callable[[Assigning], Task[Means]]
    if len(adjust):
        covariates = yield from covariates_of(assigning, adjust)
        slopes = yield from _slopes(labels, assigning, columns, covariates, notes)
        method = partial(
            standardized_means, columns=columns, covariates=covariates, has_own_slopes=slopes
        )
    else:
        regressors = strongest_columns(assigning.params, columns)
        method = partial(member_means, columns=columns, regressors=regressors)

    def estimate(model: RowEvaluator) -> Task[Means]:
        own = {f.name: getattr(model, f.name) for f in fields(RowEvaluator)}
        return method(replace(assigning, **own))

    return (yield from variation.of(estimate))


def _estimated(
    loaded: Reloaded,
    variation: Variation,
    names: Sequence[str],
    adjust: Sequence[str],
    notes: list[str],
) -> EstimatedMeans:
    """Estimate the means of the loaded columns ``names``, standardized over those in ``adjust``."""
    columns, covariates = _columns(loaded, names), _columns(loaded, adjust)
    if (count := len(columns.of_value) * (variation.model.rank + 1)) > _MOST_MEANS:
        raise InputError(
            f"These columns have {count:,} means and shares, and the limit for one call is "
            f"{_MOST_MEANS:,}. Name fewer at a time."
        )
    loaded.workers.on_progress(Progress("Relating the components to other columns"))
    assigning = loaded.run(_assigning(loaded, variation, columns))
    labels = loaded.model.component_labels
    try:
        means, covariance = loaded.run(
            _means(labels, variation, assigning, columns, covariates, notes)
        )
    except SingularTable:
        if not assigning.is_modal:
            raise
        shared = replace(assigning, is_modal=False)
        means, covariance = loaded.run(
            _means(labels, variation, shared, columns, covariates, notes)
        )
        notes.append(
            "Some component is next to never the most likely one, so each row was shared among the "
            "components by its posterior probabilities."
        )
    marks = partial(_has_values, columns)
    _, degrees = loaded.run(
        count_informing_units(variation.sampling, variation.model, marks, len(columns))
    )
    (of_one_row,) = loaded.run(means.totals())
    variables = [loaded.extras.outcomes[column.place] for column in columns.each]
    degrees = np.minimum(degrees, variation.degrees_of_freedom)
    return EstimatedMeans(
        variables, means, covariance.reshape(2 * means.values.shape), of_one_row, degrees
    )


def _statistics(loaded: Reloaded, variation: Variation, level: float) -> dict[str, Any]:
    return {
        "n_rows": loaded.problem.n_rows,
        "n_people": loaded.problem.n_people,
        "degrees_of_freedom": variation.degrees_of_freedom,
        "level": level,
        "sampling": loaded.described(variation.sampling),
    }


def distal_loaded(loaded: Reloaded, variation: Variation, level: float, notes: list[str]) -> Table:
    """As :func:`distal`, on rows that the workers hold."""
    outcomes, adjust = loaded.table.data.roles.outcomes, loaded.table.data.roles.adjust
    found = _estimated(loaded, variation, outcomes, adjust, notes)
    title = "Outcomes by component, by the BCH method"
    if adjust:
        title += f", standardized over {listing(adjust)}"
        scans = loaded.table.scan.columns
        if lacking := [f"{n} ({scans[n].n_missing:,})" for n in adjust if scans[n].n_missing]:
            notes.append(f"Rows that lack a column of adjust were left out: {listing(lacking)}.")
            warn(notes[-1], DataWarning)
    elif len(loaded.model.selected):
        notes.append(
            "An outcome may depend on the model's predictors. Each figure is that of a component's "
            "members as they are, so a difference between components is not adjusted for those."
        )
    statistics = _statistics(loaded, variation, level) | {"adjust": list(adjust)}
    return means_table(loaded.model, "outcome", title, found, statistics, notes)


def describe_loaded(
    loaded: Reloaded, variation: Variation, level: float, notes: list[str]
) -> Table:
    """As :func:`describe`, on rows that the workers hold."""
    variables = loaded.table.data.roles.variables
    if loaded.problem.n_people:
        notes.append(
            "Shares and means are those of the visits, so a person counts once for each row. The "
            "errors take a person's rows together."
        )
    found = _estimated(loaded, variation, variables, (), notes) if variables else None
    statistics = _statistics(loaded, variation, level)
    means = means_table(
        loaded.model, "variable", "The members of each component", found, statistics, notes
    )
    loaded.workers.on_progress(Progress("Counting each component's cases"))
    profiles, variances = loaded.run(variation.of(member_profiles, diagonal=True))
    return description_table(loaded.model, means, profiles, variances)


def distal(
    model: FittedModel, data: InputTable, settings: DistalSettings, execution: Execution
) -> Table:
    """Estimate each outcome's mean, or its levels' shares, in each component."""
    require_classes("distal", model)
    refuse_for_people("distal", model.settings, "describe gives any column's mean by component.")
    check_outcomes(model, data.roles.outcomes, data.roles.adjust)
    categorical = matching(settings.categorical, data.source, "categorical")
    notes: list[str] = []
    with reloaded(model, data, execution, categorical=categorical) as loaded:
        variation = variation_of(loaded, settings.n_replicates, notes)
        return distal_loaded(loaded, variation, settings.level, notes)


def describe(
    model: FittedModel, data: InputTable, settings: DistalSettings, execution: Execution
) -> Table:
    """Estimate the means of any columns, and the frequency of each level, in each component."""
    require_classes("describe", model)
    categorical = matching(settings.categorical, data.source, "categorical")
    notes: list[str] = []
    with reloaded(model, data, execution, categorical=categorical) as loaded:
        variation = variation_of(loaded, settings.n_replicates, notes)
        return describe_loaded(loaded, variation, settings.level, notes)
