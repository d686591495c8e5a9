"""The analyses that a report shows, as far as its data allows them."""

import warnings
from dataclasses import dataclass, field, replace

from distcptd.data.inputs.input_table import Arguments
from distcptd.diagnostics.association import Association, AssociationSum
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, recording
from distcptd.inference.evaluator import RowEvaluator
from distcptd.jobs.analyses.diagnose import diagnose_loaded
from distcptd.jobs.analyses.infer import infer_loaded, splitter_for
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.reloading import (
    Reloaded,
    has_nuclear_norm,
    refuse_nuclear_norm,
    reloaded,
    require_fitted_as_a_whole,
)
from distcptd.jobs.running.execution import Execution
from distcptd.jobs.score import association
from distcptd.results.enrichment import responses_to_compare
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import Inference, as_fitted
from distcptd.results.table import Table, of_records
from distcptd.rows.tasks import Progress
from distcptd.settings.inference import InferenceSettings

TABLES = ("estimates", "wald", "profiles", "ranks", "residuals", "classification", "fit")
# With very many levels, the covariance of more than this would take far longer than the fit.
_MOST_PARAMETERS_OF_MANY_LEVELS = 500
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
    of_other_ranks
        What the ``ranks`` were compared for, if that is not this model.
    no_intervals, no_diagnosis
        Why those are lacking, if they are.
    warnings
        What the analyses warned of.
    """

    estimates: Table
    references: dict[str, int]
    ranks: Table | None = None
    of_other_ranks: str = ""
    association: Association | None = None
    diagnosis: Table | None = None
    no_intervals: str = "For intervals, pass the training data."
    no_diagnosis: str = "These need data: pass it after the model."
    warnings: list[str] = field(default_factory=list)

    @property
    def inference(self) -> Inference | None:
        return self.estimates if isinstance(self.estimates, Inference) else None

    @property
    def tables(self) -> dict[str, Table]:
        """Those of ``TABLES`` that there are."""
        tables = {"estimates": self.estimates, **self.estimates.tables}
        if self.ranks is not None:
            tables["ranks"] = self.ranks
        if self.diagnosis is not None:
            figures = self.diagnosis.statistics
            types = {n: type(v) if type(v) in (str, int) else float for n, v in figures.items()}
            types = {name: kind for name, kind in types.items() if not name.startswith("is_")}
            fit = Table(of_records(types, [figures]), [])
            tables |= {"residuals": self.diagnosis, **self.diagnosis.tables, "fit": fit}
        return tables


def findings_of(
    model: FittedModel, given: Arguments, settings: InferenceSettings, execution: Execution
) -> Findings:
    """Analyse the model on the ``given`` data, if any. What cannot be had gets its reason."""
    references = model.references(settings.reference)
    found = Findings(as_fitted(model, references), references)
    if model.settings.lam:
        found.no_intervals = _SHRUNK
    is_asked_for = settings.split or given.groups is not None or given.strata is not None
    if has_nuclear_norm(model):
        found.no_intervals = "They are shrunk by the penalties, and have no valid intervals."
        if settings.split:
            refuse_nuclear_norm("split", model)
    if given.X is None:
        if is_asked_for:
            raise InputError("split, clusters and strata need the training data.")
        return found
    with recording() as found.warnings:
        data = inputs.for_resampling(model, given)
        try:
            with reloaded(model, data, execution, folds_later=bool(settings.split)) as loaded:
                _analyse(found, loaded, settings)
        except InputError as error:
            if is_asked_for:
                raise
            found.no_diagnosis = str(error)
            found.no_intervals = f"There are no intervals. {error}"
    if found.association is None:  # rows that cannot be loaded as in the fit may yet be scored
        found.association = association(model, inputs.for_averaging(model, given), execution)
    return found


def _analyse(found: Findings, loaded: Reloaded, settings: InferenceSettings) -> None:
    data = loaded.table.data
    loaded.workers.on_progress(Progress("Comparing associations"))
    chosen = responses_to_compare(loaded.model)
    sums = loaded.run(
        AssociationSum(RowEvaluator.of(loaded.problem, loaded.params).on(chosen)).totals()
    )
    rows = replace(data.rows, groups=None).described()
    found.association = Association.of(sums, loaded.model.mixture.n_levels, chosen, rows)
    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)  # the page has them
        found.diagnosis = diagnose_loaded(loaded)
        if has_nuclear_norm(loaded.model):
            return
        if splitter := splitter_for(data, settings):
            loaded = loaded.with_folds(splitter)
        elif loaded.mismatch:
            found.no_intervals += " The rows given are not the training rows."
            return
        elif loaded.problem.is_penalized:
            return
        require_fitted_as_a_whole(loaded.model)
        if chosen is None or settings.split:
            found.estimates = infer_loaded(loaded, settings)
        elif loaded.params.rank > 1:
            found.estimates = infer_loaded(loaded, settings, _MOST_PARAMETERS_OF_MANY_LEVELS)
        else:
            found.no_intervals = "For the intervals of so many responses, run infer."
