"""Relating the components to outcomes that did not form them."""

import numpy as np

from distcptd.data.encoding.scan import ColumnScan
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.roles import matching
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.inference.assignment import Assigning
from distcptd.inference.bch import outcome_means
from distcptd.inference.degrees_of_freedom import count_informing_units
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.maximum import MOST_PARAMETERS, Maximum, informed
from distcptd.inference.terms import terms_of
from distcptd.jobs.fits.reloading import Reloaded, refuse_nuclear_norm, reloaded
from distcptd.jobs.running.execution import Execution
from distcptd.results.distal import Outcome, distal_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Progress, Task, quietly
from distcptd.settings.inference import DistalSettings
from distcptd.solver import em
from distcptd.solver.problem import count_rows
from distcptd.solver.refit import unpenalized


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
    if (count := len(terms.directions(problem, loaded.params.rank))) > MOST_PARAMETERS:
        notes.append(f"The model has too many parameters for their covariance ({count:,}). {known}")
        warn(notes[-1], DataWarning)
        return None
    if loaded.problem.is_penalized and len(loaded.params.columns):
        notes.append("The components are those of a fit of the selected effects without a penalty.")
    result = yield from quietly(em.minimize(problem, loaded.params))
    if result.params.rank < loaded.params.rank:
        raise InputError("A component vanishes when the model is fitted freely. Use a lower rank.")
    return (yield from informed(problem, result, terms))


def _has_outcomes(rows: Rows) -> np.ndarray:
    return np.asarray(~np.isnan(rows.outcomes))


def _assigning(loaded: Reloaded, maximum: Maximum | None) -> Task[Assigning]:
    problem = loaded.problem
    counted = yield from count_rows(problem.design, problem.subset)
    n_missing = problem.n_rows * (len(problem.design.n_levels) - counted.level_frequencies.sum())
    if maximum:
        model, delta = maximum.model, maximum.result.delta
    else:
        model = RowEvaluator.of(problem, loaded.params).for_components()
        delta = loaded.model.mixture.delta[: model.rank]
    return Assigning.around(model, delta, problem.n_distinct, n_missing < 1e-6 * problem.n_rows)


def _is_binary(scanned: ColumnScan) -> bool:
    return scanned.numbers <= {0, 1}


def distal(
    model: FittedModel, data: InputTable, settings: DistalSettings, execution: Execution
) -> Table:
    """Estimate each outcome's mean, or its levels' shares, in each component."""
    refuse_nuclear_norm("distal", model)
    _check_outcomes(model, data)
    categorical = matching(settings.categorical, data.source, "categorical")
    notes: list[str] = []
    with reloaded(model, data, execution, categorical=categorical) as loaded:
        outcomes = loaded.extras.outcomes
        sampling = loaded.sampling_design(loaded.problem.subset)
        plain = RowEvaluator.of(loaded.problem, loaded.params).for_components()
        _, degrees = loaded.run(
            count_informing_units(sampling, plain, _has_outcomes, len(outcomes))
        )
        maximum = loaded.run(_first_step(model, loaded, notes))
        execution.on_progress(Progress("Relating the components to the outcomes"))
        mixture = loaded.run(_assigning(loaded, maximum))
        n_levels = {outcome.name: len(outcome.levels) for outcome in outcomes}
        found = loaded.run(outcome_means(sampling, mixture, maximum, n_levels))
    if len(model.selected):
        notes.append(
            "An outcome may depend on the model's predictors. Each figure is that of a component's "
            "members as they are, so a difference between components is not adjusted for those."
        )
    statistics = {
        "n_rows": loaded.problem.n_rows,
        "degrees_of_freedom": sampling.degrees_of_freedom,
        "level": settings.level,
        "sampling": loaded.described(sampling),
    }
    columns = loaded.table.scan.columns
    described = [
        Outcome(variable, bool(variable.levels) or _is_binary(columns[variable.name]), count)
        for variable, count in zip(outcomes, degrees.tolist(), strict=True)
    ]
    return distal_table(described, found, statistics, notes)
