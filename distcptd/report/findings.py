"""The analyses that a report shows, as far as its data allows them."""

import warnings
from dataclasses import dataclass, field

from distcptd import storage
from distcptd.data.sources.input_table import Arguments
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, recording
from distcptd.estimators.predictions import Predictions
from distcptd.inference.log_odds import references_of
from distcptd.jobs.association import Association
from distcptd.jobs.diagnose import diagnose
from distcptd.jobs.infer import infer
from distcptd.jobs.steps import inputs
from distcptd.report.plots import association_of
from distcptd.results.inference import Inference, as_fitted
from distcptd.results.table import Table, of_records
from distcptd.settings.inference import InferenceSettings

TABLES = ("estimates", "wald", "profiles", "ranks", "residuals", "classification", "fit")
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
    no_intervals, no_diagnosis
        Why those are lacking, if they are.
    warnings
        What the analyses warned of.
    """

    estimates: Table
    references: dict[str, int]
    ranks: Table | None = None
    association: Association | None = None
    diagnosis: Table | None = None
    no_intervals: str = "For intervals, pass the training data."
    no_diagnosis: str = "These need data: pass it after the model."
    warnings: list[str] = field(default_factory=list)

    @property
    def inference(self) -> Inference | None:
        return self.estimates if isinstance(self.estimates, Inference) else None

    def save_tables(self, folder: storage.Address, options: storage.Options) -> None:
        """Write each table to ``folder``, as CSV."""
        tables = {"estimates": self.estimates, **self.estimates.tables}
        if self.ranks is not None:
            tables["ranks"] = self.ranks
        if self.diagnosis is not None:
            figures = self.diagnosis.statistics
            types = {n: type(v) if type(v) in (str, int) else float for n, v in figures.items()}
            types = {name: kind for name, kind in types.items() if not name.startswith("is_")}
            fit = Table(of_records(types, [figures]), [])
            tables |= {"residuals": self.diagnosis, **self.diagnosis.tables, "fit": fit}
        for name in filter(tables.__contains__, TABLES):
            tables[name].save(storage.inside(folder, f"{name}.csv"), options)


def findings_of(model: Predictions, given: Arguments, settings: InferenceSettings) -> Findings:
    """Analyse the model on the ``given`` data, if any. What cannot be had gets its reason."""
    fitted = model._model
    references = references_of(fitted.encoding, settings.reference)
    found = Findings(as_fitted(fitted, references), references)
    if fitted.settings.lam:
        found.no_intervals = _SHRUNK
    if given.X is None:
        if settings.split or given.groups is not None or given.strata is not None:
            raise InputError("split, clusters and strata need the training data.")
        return found
    found.association = association_of(model, given.X, given.Y, given.sample_weight, given.counts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the rows' options have just been told
        data = inputs.for_resampling(fitted, given)
    with recording() as found.warnings, warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)  # the page has them
        try:
            found.diagnosis = diagnose(fitted, data, model._predicting)
            figures = found.diagnosis.statistics
            if not figures["is_training_data"] and not settings.split:
                found.no_intervals += " The rows given are not the training rows."
            elif settings.split or not figures["is_penalized"]:
                found.estimates = infer(fitted, data, settings, model._predicting)
        except InputError as error:
            if settings.split or given.groups is not None or given.strata is not None:
                raise
            found.no_diagnosis = str(error)
            found.no_intervals = f"There are no intervals. {error}"
    return found
