"""Relating the components to outcomes that did not form them."""

from collections.abc import Collection
from dataclasses import replace

from distcptd.data.encoding import schema
from distcptd.data.encoding.survey import Survey
from distcptd.data.encoding.variables import Variable
from distcptd.data.sources.input_table import InputTable
from distcptd.data.sources.roles import matching
from distcptd.engine.shards.extras import Extras
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.inference.bch import outcome_means
from distcptd.inference.covariance import Reference
from distcptd.inference.maximum import Maximum, informed
from distcptd.inference.parameters import MOST_PARAMETERS, parameters_of
from distcptd.inference.rows import RowModel
from distcptd.inference.terms import terms_of
from distcptd.jobs.steps import analysis
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.reloading import Reloaded
from distcptd.results.distal import distal_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.settings.inference import DistalSettings
from distcptd.solver import em
from distcptd.solver.refit import is_penalized, unpenalized
from distcptd.solver.tasks import Progress, Task, quietly


def _check_outcomes(model: FittedModel, data: InputTable) -> None:
    encoding = model.encoding
    if not data.roles.outcomes:
        raise InputError("Name one or more outcomes.")
    if model.mixture.effective_rank < 2:
        raise InputError("The model has one component, so there are none to compare.")
    in_use = {*encoding.response_names, *(encoding.predictor_names[k] for k in model.selected)}
    if own := [name for name in data.roles.outcomes if name in in_use]:
        raise InputError(
            f"A distal outcome must not have formed the components, but the model uses "
            f"{listing(own)}. Fit it again with --exclude {own[0]}."
        )


def _outcome(name: str, data: InputTable, survey: Survey, categorical: Collection[str]) -> Variable:
    surveyed = survey.columns[name]
    if not surveyed.n_values:
        raise InputError(f"Outcome {name!r} has no values: it is missing in every row.")
    try:
        variable = schema.predictor(
            name, surveyed, data.source.reading.merge_case, name in categorical
        )
    except InputError as error:
        raise InputError(str(error).replace("Predictor", "Outcome", 1)) from None
    return replace(variable, missing_is_level=False)


def _first_step(model: FittedModel, loaded: Reloaded, notes: list[str]) -> Task[Maximum | None]:
    """Return the mixture with its information, or None if it must be taken as known."""
    known = "So the model is taken as known, and the intervals lack its own error."
    if loaded.mismatch:
        notes.append(
            f"These are not the rows that the model was fitted to. {loaded.mismatch} {known}"
        )
        return None
    problem, kept = unpenalized(loaded.problem, loaded.params)
    terms = terms_of(model.encoding, problem, kept, {})
    if (count := len(parameters_of(problem, terms, loaded.params.rank))) > MOST_PARAMETERS:
        notes.append(f"The model has too many parameters for their covariance ({count:,}). {known}")
        warn(notes[-1], DataWarning)
        return None
    if is_penalized(loaded.problem) and len(loaded.params.columns):
        notes.append("The components are those of a fit of the selected effects without a penalty.")
    result = yield from quietly(em.minimize(problem, loaded.params))
    if result.params.rank < loaded.params.rank:
        raise InputError("A component vanishes when the model is fitted freely. Use a lower rank.")
    return (yield from informed(problem, result, terms))


def distal(
    model: FittedModel, data: InputTable, settings: DistalSettings, execution: Execution
) -> Table:
    """Estimate each outcome's mean, or its levels' shares, in each component."""
    _check_outcomes(model, data)
    categorical = matching(settings.categorical, data.source, "categorical")
    notes: list[str] = []
    with analysis.surveyed(model, data, execution) as rows:
        roles = rows.data.roles
        outcomes = tuple(_outcome(n, rows.data, rows.survey, categorical) for n in roles.outcomes)
        loaded = rows.load(model, Extras(roles.groups, roles.strata, outcomes))
        design = rows.design(loaded.problem.subset)
        maximum = loaded.runner.run(_first_step(model, loaded, notes))
        mixture = maximum.model if maximum else RowModel.of(loaded.problem, loaded.params)
        execution.on_progress(Progress("Relating the components to the outcomes"))
        n_levels = {outcome.name: len(outcome.levels) for outcome in outcomes}
        found = outcome_means(rows.workers, design, mixture, maximum, n_levels)
    if len(model.selected):
        notes.append(
            "The method assumes that, within a component, an outcome is unrelated to the model's "
            "predictors as well as to its responses."
        )
    statistics = {
        "n_rows": loaded.problem.n_rows,
        "degrees_of_freedom": design.degrees_of_freedom,
        "level": settings.level,
        "sampling": rows.described(design),
    }
    return distal_table(outcomes, found, Reference(design.degrees_of_freedom), statistics, notes)
