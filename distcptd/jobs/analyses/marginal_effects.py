"""The average effects of predictors on probabilities, with their errors."""

from typing import Any

import numpy as np

from distcptd.data.encoding.scenarios import labels_of
from distcptd.data.encoding.variables import Variable
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import DataWarning, InputError, suggestion, warn
from distcptd.inference.covariance import Reference
from distcptd.inference.effects import ScenarioAverage, Scenarios, answer
from distcptd.inference.maximum import MOST_PARAMETERS, Maximum
from distcptd.inference.members.variation import Variation
from distcptd.inference.replicates import Refits
from distcptd.inference.terms import terms_of
from distcptd.jobs.analyses.infer import estimated, splitter_for
from distcptd.jobs.analyses.variation import as_it_is
from distcptd.jobs.arguments.events import event_of
from distcptd.jobs.arguments.queries import predictor_indices, response_indices
from distcptd.jobs.fits.reloading import (
    Reloaded,
    refuse_nuclear_norm,
    reloaded,
    require_classes,
    require_fitted_as_a_whole,
)
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import has_many_levels
from distcptd.model.quantities import OfComponents, OfEvent, OfLevels, Quantity
from distcptd.results.analyses.effects import effects_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.tasks import Progress
from distcptd.settings.fit import refuse_for_people
from distcptd.settings.inference import EffectSettings
from distcptd.solver.refit import unpenalized

# A derivative is the central difference over this many standard deviations to either side. In
# double precision, that is right to about eight digits.
_SHIFT = 1e-4
# A mixture of many levels with more parameters than this is fitted in replicates.
_MOST_PARAMETERS_OF_MANY_LEVELS = 1000


def quantity_of(model: FittedModel, of: str, responses: Any = None) -> Quantity:
    """Return the probabilities that ``of`` stands for, or refuse it."""
    n_levels = model.mixture.n_levels
    if of == "responses":
        chosen = response_indices(model, responses)
        return OfLevels(chosen, n_levels[list(chosen)])
    if responses is not None:
        raise InputError("responses has no effect unless of is 'responses'.")
    if of == "components":
        require_classes("of='components'", model)
        if not model.mixture.gating:
            raise InputError(
                "of='components' needs a model with gating: without a gate, no predictor bears on "
                "a row's component."
            )
        return OfComponents(model.mixture.effective_rank)
    if of.isidentifier():
        raise InputError(
            f"of must be 'responses', 'components' or an event such as \"a == 'Yes'\", not {of!r}."
            + suggestion(of, ("responses", "components"))
        )
    event = event_of(model, of)
    return OfEvent(event, n_levels[list(event.responses)])


def _scenarios(
    model: FittedModel, variable: Variable, reference: int | None
) -> tuple[Scenarios, list[str | None]]:
    """Return a predictor's scenarios, and the category that each of its effects is of."""
    if not variable.levels:
        shift = _SHIFT * (model.deviation[model.encoding.columns_of[variable.name].start] or 1)
        return Scenarios(variable, [-shift, shift], np.array([[-0.5, 0.5]]) / shift, True), [None]
    base = variable.codes_in_order[0] if reference is None else reference
    codes = [code for code in variable.all_codes_in_order if code != base]
    contrasts = np.column_stack([-np.ones(len(codes)), np.eye(len(codes))])
    return Scenarios(variable, [base, *codes], contrasts), [
        str(labels_of(variable)[c]) for c in codes
    ]


def _is_too_large(loaded: Reloaded) -> bool:
    problem, kept = unpenalized(loaded.problem, loaded.params)
    terms = terms_of(loaded.model.encoding, problem, kept, {})
    rank = loaded.params.rank
    is_wide = rank > 1 and has_many_levels(problem.design.n_levels)
    return len(terms.directions(problem, rank)) > (
        _MOST_PARAMETERS_OF_MANY_LEVELS if is_wide else MOST_PARAMETERS
    )


def _in_replicates(loaded: Reloaded, settings: EffectSettings, notes: list[str]) -> Variation:
    if settings.split or settings.covariance in ("observed", "opg"):
        what = "split" if settings.split else f"covariance={settings.covariance!r}"
        raise InputError(
            f"The model has too many parameters for their covariance, and so for {what}."
        )
    if loaded.mismatch:
        raise InputError(
            "A model of so many parameters has errors only on the rows that it was fitted to. "
            f"{loaded.mismatch} For the effects alone, use average_effects."
        )
    sampling = loaded.sampling_design(loaded.problem.subset)
    variation = as_it_is(loaded, sampling, settings.n_replicates, notes)
    if loaded.problem.is_penalized:
        warn("The model is penalized, so its effects and their intervals are shrunk.", DataWarning)
    return variation


def marginal_effects(
    model: FittedModel, data: InputTable, settings: EffectSettings, execution: Execution
) -> Table:
    """Average each predictor's effect on some probabilities over the rows."""
    require_fitted_as_a_whole(model)
    refuse_for_people("marginal_effects", model.settings, "infer gives odds ratios.")
    refuse_nuclear_norm("marginal_effects", model)
    encoding = model.encoding
    if not encoding.predictors:
        raise InputError("marginal_effects does not apply to a model without predictors.")
    quantity = quantity_of(model, settings.of, settings.responses)
    references = model.references(settings.reference)
    variables = [encoding.predictors[j] for j in predictor_indices(model, settings.predictors)]
    each = [_scenarios(model, v, references.get(v.name)) for v in variables]
    if not (each := [pair for pair in each if pair[1]]):
        raise InputError("These predictors have one level only, and so no effect.")
    with reloaded(model, data, execution, splitter=splitter_for(data, settings)) as loaded:
        degrees = None
        error: tuple[Maximum, np.ndarray] | Refits | None
        if _is_too_large(loaded):
            notes: list[str] = []
            variation = _in_replicates(loaded, settings, notes)
            evaluator, error = variation.model, variation.refits
            statistics = {
                "n_rows": loaded.problem.n_rows,
                "covariance": "replicates",
                "degrees_of_freedom": variation.degrees_of_freedom,
                "level": settings.level,
                "sampling": loaded.described(variation.sampling),
            }
        else:
            found, statistics, notes = estimated(
                loaded, settings, keep_order=settings.of == "components"
            )
            evaluator, error, degrees = (
                found.maximum.model,
                (found.maximum, found.covariance),
                found.degrees,
            )
        execution.on_progress(Progress("Averaging the effects"))
        question = ScenarioAverage(
            encoding, loaded.problem.design, quantity, [pair[0] for pair in each]
        )
        figures = loaded.run(answer(question, evaluator, error))
    distribution = Reference(statistics["degrees_of_freedom"])
    if degrees is not None and isinstance(quantity, OfLevels):
        distribution = Reference(
            degrees.of_responses[list(quantity.responses)].repeat(quantity.n_levels)
        )
    in_use = loaded.problem.design.sources_of(evaluator.params.columns)
    selected = {encoding.predictor_names[j] for j in in_use}
    terms = [
        (s.variable.name, c, s.variable.name in selected)
        for s, categories in each
        for c in categories
    ]
    return effects_table(model, quantity, terms, figures, distribution, statistics, notes)
