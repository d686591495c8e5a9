"""The commands that apply a model to data: predict, score and bootstrap."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import AsJson, Data, Model, ReadingFlags, RunFlags, executing
from distcptd.data.dataset import Dataset
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.declaration import checked_values
from distcptd.settings.prediction import PredictionSettings


def predict(
    model: Model,
    data: Data,
    *,
    out: Annotated[str, Option(help="The .parquet, .csv or .tsv file to write.", metavar="FILE")],
    values: Annotated[Values, Flags(PredictionSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Write each row's most probable responses, in order."""
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.jobs.predict import open_for_prediction, write_predictions
    from distcptd.results import model_file

    settings = PredictionSettings(**checked_values(PredictionSettings, values))
    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    table, columns = open_for_prediction(fitted, Dataset(data, **reading), settings)
    output.refuse_overwriting(out, table, model)
    writing.check_output(out, options)
    with executing(run) as execution:
        n_rows = write_predictions(fitted, table, columns, out, execution)
    if as_json:
        output.print_json({"n_rows": n_rows, "out": storage.shown(out)})
    else:
        print(f"Wrote {n_rows:,} rows to {storage.shown(out)}")


def score(
    model: Model, data: Data, *, reading: ReadingFlags, run: RunFlags, as_json: AsJson = False
) -> None:
    """Measure how well a model predicts DATA."""
    from distcptd.jobs.score import score
    from distcptd.jobs.steps import inputs
    from distcptd.results import model_file

    fitted = model_file.load(model, reading["storage_options"])
    table = inputs.for_applying(fitted, Dataset(data, **reading))
    with executing(run) as execution:
        scores = score(fitted, table, execution)
    if as_json:
        output.print_json(asdict(scores))
    else:
        print(f"rows             {scores.n_rows:,}")
        print(f"log-likelihood   {scores.log_likelihood:,.2f} ({-scores.loss:.4f} a row)")
        print(f"deviance         {scores.deviance:,.2f} ({2 * scores.loss:.4f} a row)")
        print(f"subset accuracy  {scores.subset_accuracy:.4f}")
        print(f"Hamming loss     {scores.hamming_loss:.4f}")


def bootstrap(
    model: Model,
    data: Data,
    *,
    level: Annotated[float, Option(help="The confidence level of the intervals.")] = 0.95,
    values: Annotated[Values, Flags(BootstrapSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Refit a model to resamples of its training DATA."""
    from distcptd.estimators.uncertainty import Bootstrap, check_level
    from distcptd.jobs.bootstrap import resample
    from distcptd.jobs.steps import inputs
    from distcptd.results import model_file

    check_level(level)
    settings = BootstrapSettings(**checked_values(BootstrapSettings, values))
    fitted = model_file.load(model, reading["storage_options"])
    table = inputs.for_applying(fitted, Dataset(data, **reading))
    with executing(run) as execution:
        result = Bootstrap(fitted, resample(fitted, table, settings, execution))
    if as_json:
        output.print_json(
            {
                "n_replicates": len(result.delta_),
                "level": level,
                "delta_interval": result.delta_interval(level),
                "selection_frequency": result.selection_frequency_,
            }
        )
    else:
        print(result.summary(level))
