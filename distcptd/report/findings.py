"""The analyses that a report shows, as far as its data allows them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from distcptd.data.inputs.input_table import Arguments
from distcptd.data.inputs.roles import matching
from distcptd.diagnostics.association import Association, AssociationSum
from distcptd.diagnostics.calibration import Calibration, CalibrationSum, Targets
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, recording
from distcptd.inference.covariance import Reference, covariance_of
from distcptd.inference.effects import ScenarioAverage, ScenarioMeans, Scenarios, answer
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.flow import TransitionCounts
from distcptd.inference.maximum import Maximum
from distcptd.inference.members.variation import Variation
from distcptd.inference.replicates import Refits
from distcptd.jobs import score
from distcptd.jobs.analyses import members
from distcptd.jobs.analyses.curves import curve_table, curved_predictors
from distcptd.jobs.analyses.diagnose import diagnose_loaded
from distcptd.jobs.analyses.infer import infer_loaded, splitter_for
from distcptd.jobs.analyses.stability import check_stability, stability_loaded
from distcptd.jobs.analyses.variation import MOST_PARAMETERS_OF_MANY_LEVELS, variation_of
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.reloading import (
    Reloaded,
    has_nuclear_norm,
    refuse_nuclear_norm,
    reloaded,
    require_classes,
    require_fitted_as_a_whole,
)
from distcptd.jobs.running.execution import Execution
from distcptd.model.quantities import Quantity
from distcptd.results.analyses.calibration import calibration_table
from distcptd.results.enrichment import responses_to_compare
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import Inference, as_fitted
from distcptd.results.profile_map import needs_a_map
from distcptd.results.table import Table, of_records
from distcptd.rows.tasks import Progress
from distcptd.settings.bootstrap import StabilitySettings
from distcptd.settings.fit import refuse_for_people
from distcptd.settings.report import ReportSettings
from distcptd.solver.counting import n_parameters

TABLES = (
    *("components", "enrichment", "members", "outcomes", "contrasts", "curves", "stability"),
    *("estimates", "wald", "profiles", "transitions", "calibration", "invariance", "residuals"),
    *("classification", "ranks", "fit"),
)
# Unless the user says, resamples are searched only up to so many rows times parameters. A search
# on fewer rows than these is hardly faster.
_USUAL_RESAMPLES, _MOST_WORK_TO_RESAMPLE, _LEAST_ROWS_OF_WORK = 10, 2e8, 100_000
_ROWS_OF_A_CURVE = 20_000
MOST_STEPS_SHOWN = 15
_SHRUNK = (
    "They are shrunk by the penalty, and have no valid intervals. For intervals, pass the training "
    "data and a split, such as 0.5."
)


@dataclass
class Findings:
    """What is known of a model beyond its file.

    Attributes
    ----------
    estimates
        An ``Inference`` if intervals are valid, and else the model's own log odds.
    references
        The codes of the reference levels that the user chose.
    description, outcomes
        What ``describe`` and ``distal`` found.
    flow : (steps, S, S)
        The people who move between each two states, if there is a chain.
    of_other_ranks
        What the ``ranks`` were compared for, if that is not this model.
    no_intervals
        Why those are lacking, if they are.
    level, on_bands
        The confidence level, and what a reader must know of the curves' bands.
    warnings
        What the analyses warned of, and why any of them could not be made.
    """

    estimates: Table
    references: dict[str, int]
    curves: Table
    level: float
    description: Table | None = None
    outcomes: Table | None = None
    stability: Table | None = None
    calibration: Table | None = None
    association: Association | None = None
    diagnosis: Table | None = None
    ranks: Table | None = None
    flow: np.ndarray | None = None
    of_other_ranks: str = ""
    no_intervals: str = "For intervals, pass the training data."
    on_bands: str = ""
    warnings: list[str] = field(default_factory=list)

    @property
    def inference(self) -> Inference | None:
        return self.estimates if isinstance(self.estimates, Inference) else None

    @property
    def tables(self) -> dict[str, Table]:
        """Those of ``TABLES`` that there are, in that order."""
        tables: dict[str, Table | None] = {"estimates": self.estimates, **self.estimates.tables}
        tables |= {"ranks": self.ranks, "stability": self.stability}
        tables |= {"calibration": self.calibration, "curves": self.curves or None}
        if (description := self.description) is not None:
            tables["components"] = description.tables["components"]
            tables |= {"enrichment": description.tables["profiles"], "members": description or None}
        if self.outcomes is not None:
            tables |= {"outcomes": self.outcomes, "contrasts": self.outcomes.tables["contrasts"]}
        if (diagnosis := self.diagnosis) is not None:
            figures = diagnosis.statistics
            types = {n: type(v) if type(v) in (str, int) else float for n, v in figures.items()}
            types = {name: kind for name, kind in types.items() if not name.startswith("is_")}
            tables |= {"residuals": diagnosis, "fit": Table(of_records(types, [figures]), [])}
            tables |= {**diagnosis.tables, "invariance": diagnosis.tables["invariance"] or None}
        return {name: table for name in TABLES if (table := tables.get(name)) is not None}


def has_classes(model: FittedModel) -> bool:
    """Whether the components are few enough, and free enough, to be read one by one."""
    return model.mixture.effective_rank > 1 and not needs_a_map(model)


def _asked_for(model: FittedModel, given: Arguments, settings: ReportSettings) -> list[str]:
    """Return the arguments that need data, and refuse those that do not apply to the model."""
    each = {"split": settings.split, "clusters": given.groups, "strata": given.strata}
    each |= {"events": settings.events, "n_resamples": settings.n_resamples or None}
    asked = [name for name, value in each.items() if value is not None]
    asked += [*given.tables, *given.survey.given]
    if settings.split:
        refuse_nuclear_norm("split", model)
    if settings.n_resamples:
        check_stability(model)
    for name in given.tables.keys() & {"variables", "outcomes"}:
        require_classes(name, model)
    if given.outcomes is not None:
        refuse_for_people("outcomes", model.settings, "Name them in variables.")
    if given.adjust is not None and given.outcomes is None:
        raise InputError("adjust has no effect without outcomes.")
    if asked and given.X is None:
        raise InputError(f"{asked[0]} needs the training data.")
    return asked


def findings_of(
    model: FittedModel, given: Arguments, settings: ReportSettings, execution: Execution
) -> Findings:
    """Analyse the model on the ``given`` data, if any. What cannot be had gets its reason."""
    references = model.references(settings.reference)
    found = Findings(as_fitted(model, references), references, curve_table(model), settings.level)
    if has_nuclear_norm(model):
        found.no_intervals = "They are shrunk by the penalties, and have no valid intervals."
    elif model.settings.lam or model.settings.gate_lam:
        found.no_intervals = _SHRUNK
    asked = _asked_for(model, given, settings)
    if given.X is None:
        return found
    targets = score.targets_of(model, settings.events)
    with recording() as found.warnings:
        usual = members.usual_variables(model) if has_classes(model) else None
        data = inputs.for_resampling(
            model, given if given.variables is not None else replace(given, variables=usual)
        )
        if given.outcomes is not None:
            members.check_outcomes(model, data.roles.outcomes, data.roles.adjust)
        codes = matching(settings.categorical, data.source, "categorical")
        later = bool(settings.split)
        with (
            _unless_it_fails(found, "The rows were not analysed", bool(set(asked) - {"events"})),
            reloaded(model, data, execution, folds_later=later, categorical=codes) as loaded,
        ):
            _analyse(found, loaded, targets, settings, asked)
    if found.association is None:  # people, or rows that could not be loaded as in the fit
        data = inputs.for_averaging(model, given)
        found.association = score.association(model, data, execution)
        found.calibration, _ = score.calibration(model, data, targets, execution)
    return found


@contextmanager
def _unless_it_fails(found: Findings, what: str, is_asked_for: bool) -> Iterator[None]:
    """Put the reason on the page if an analysis is refused, unless the user asked for it."""
    try:
        yield
    except InputError as error:
        if is_asked_for:
            raise
        found.warnings.append(f"{what}. {error}")


def _check(found: Findings, loaded: Reloaded, targets: Targets) -> None:
    model, evaluator = loaded.model, RowEvaluator.of(loaded.problem, loaded.params)
    loaded.workers.on_progress(Progress("Comparing the model with the rows"))
    if (panel := model.encoding.panel) and panel.times:
        n_steps = min(len(loaded.problem.design.times) - 1, MOST_STEPS_SHOWN)
        if loaded.problem.design.times[: n_steps + 1] == panel.times[: n_steps + 1]:
            (found.flow,) = loaded.run(TransitionCounts(evaluator, n_steps).totals())
    if model.settings.subject:  # their rows are scored by their histories, once they are unloaded
        return
    chosen = responses_to_compare(model)
    rows = replace(loaded.table.data.rows, groups=None).described()
    sums = loaded.run(CalibrationSum(evaluator, targets).totals())
    found.calibration = calibration_table(model, targets, Calibration(*sums), rows)
    sums = loaded.run(AssociationSum(evaluator.on(chosen)).totals())
    found.association = Association.of(sums, model.mixture.n_levels, chosen, rows)
    found.diagnosis = diagnose_loaded(loaded)


def _add_bands(
    found: Findings,
    loaded: Reloaded,
    model: RowEvaluator,
    error: tuple[Maximum, np.ndarray] | Refits,
    quantile: float,
) -> None:
    fitted, design = loaded.model, loaded.problem.design
    share = min(1, _ROWS_OF_A_CURVE / loaded.problem.n_rows)

    def estimator(quantity: Quantity, scenarios: Scenarios) -> ScenarioMeans:
        question = ScenarioAverage(fitted.encoding, design, quantity, [scenarios], share)
        return loaded.run(answer(question, model, error))

    found.curves = curve_table(fitted, estimator, quantile)


def _add_bands_of(found: Findings, loaded: Reloaded, variation: Variation, level: float) -> None:
    error: tuple[Maximum, np.ndarray] | Refits | None = variation.refits
    if (maximum := variation.maximum) and not error:
        sampling = variation.sampling if loaded.is_complex else None
        error = maximum, loaded.run(covariance_of(maximum, "observed", sampling))
    if error and not (loaded.mismatch or loaded.problem.design.people):
        quantile = Reference(variation.degrees_of_freedom).half_width(level)
        _add_bands(found, loaded, variation.model, error, quantile)
        if loaded.problem.is_penalized and maximum:
            found.on_bands = (
                "The selected effects were fitted again without a penalty, and the bands do not "
                "account for their selection."
            )
        elif loaded.problem.is_penalized:
            found.on_bands = "The curves are shrunk by the penalty, and the bands lie around them."


def _describe(found: Findings, loaded: Reloaded, settings: ReportSettings) -> None:
    model, roles, level = loaded.model, loaded.table.data.roles, settings.level
    is_wanted = has_classes(model) or roles.variables or roles.outcomes
    if not (is_wanted or (loaded.problem.is_penalized and curved_predictors(model))):
        return
    variation = variation_of(loaded, settings.n_replicates, notes := list[str]())
    _add_bands_of(found, loaded, variation, level)
    if is_wanted:
        found.description = members.describe_loaded(loaded, variation, level, notes)
    if roles.outcomes:
        found.outcomes = members.distal_loaded(loaded, variation, level, [])


def _n_resamples(loaded: Reloaded, settings: ReportSettings) -> int:
    if settings.n_resamples is not None:
        return settings.n_resamples
    problem, model = loaded.problem, loaded.model
    if not has_classes(model) or model.settings.fix_profiles or loaded.mismatch:
        return 0
    if model.settings.subject:
        return 0
    count = n_parameters(problem, problem.parameterization.all_free(problem.settings.rank))
    work = max(problem.n_distinct, _LEAST_ROWS_OF_WORK) * count
    return _USUAL_RESAMPLES if work <= _MOST_WORK_TO_RESAMPLE else 0


def _infer(found: Findings, loaded: Reloaded, settings: ReportSettings) -> None:
    if splitter := splitter_for(loaded.table.data, settings):
        loaded = loaded.with_folds(splitter)
    elif loaded.mismatch:
        found.no_intervals += " The rows given are not the training rows."
        return
    elif loaded.problem.is_penalized:
        return
    require_fitted_as_a_whole(loaded.model)
    if responses_to_compare(loaded.model) is None or settings.split:
        inference = infer_loaded(loaded, settings, keep_order=True)
    elif loaded.params.rank > 1:
        inference = infer_loaded(loaded, settings, MOST_PARAMETERS_OF_MANY_LEVELS, True)
    else:
        found.no_intervals = "For the intervals of so many responses, run infer."
        return
    found.estimates, own = inference, inference._estimates
    if not (own.maximum.problem.fixed_profiles or loaded.problem.design.people):
        quantile = own.distribution.half_width(settings.level)
        _add_bands(found, loaded, own.maximum.model, (own.maximum, own.covariance), quantile)
        found.on_bands = ""


def _analyse(
    found: Findings, loaded: Reloaded, targets: Targets, settings: ReportSettings, asked: list[str]
) -> None:
    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)  # the page has them
        _check(found, loaded, targets)
        if has_nuclear_norm(loaded.model):
            return
        is_asked_for = not {"variables", "outcomes"}.isdisjoint(asked)
        with _unless_it_fails(found, "The components were not described", is_asked_for):
            _describe(found, loaded, settings)
        with _unless_it_fails(found, "Stability was not checked", "n_resamples" in asked):
            if count := _n_resamples(loaded, settings):
                resampling = StabilitySettings(count, settings.random_state, settings.level)
                found.stability = stability_loaded(loaded, resampling)
        with _unless_it_fails(found, "The odds ratios have no intervals", "split" in asked):
            _infer(found, loaded, settings)
