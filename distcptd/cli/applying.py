"""The commands that apply a model to data: predict, score and bootstrap."""

from dataclasses import asdict, replace
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import AsJson, Data, Model, ReadingFlags, RunFlags, executing
from distcptd.data.dataset import Dataset
from distcptd.errors import InputError
from distcptd.settings.bootstrap import BootstrapSettings, check_level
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
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.score import score
    from distcptd.results import model_file

    fitted = model_file.load(model, reading["storage_options"])
    table = inputs.for_averaging(fitted, Arguments(Dataset(data, **reading)))
    with executing(run) as execution:
        scores = score(fitted, table, execution)
    if as_json:
        output.print_json(asdict(scores) | output.rows_json(table.rows))
    else:
        how = table.rows.described() or "unweighted" * bool(fitted.rows.weight)
        print(f"rows             {scores.n_rows:,}" + f", {how}" * bool(how))
        print(f"log-likelihood   {scores.log_likelihood:,.2f} ({-scores.loss:.4f} a row)")
        print(f"deviance         {scores.deviance:,.2f} ({2 * scores.loss:.4f} a row)")
        print(f"subset accuracy  {scores.subset_accuracy:.4f}")
        print(f"Hamming loss     {scores.hamming_loss:.4f}")


def bootstrap(
    model: Model,
    data: Data,
    *,
    level: Annotated[float, Option(help="The confidence level of the intervals.")] = 0.95,
    groups: Annotated[
        str | None,
        Option(
            help="Resample whole groups of this column. By default it is the model's, if it had "
            "one; '' resamples single rows.",
            metavar="NAME",
        ),
    ] = None,
    out: Annotated[
        str | None,
        Option(
            help="Write each row's probabilities, with their intervals, to this .parquet, .csv or "
            ".tsv file.",
            metavar="FILE",
        ),
    ] = None,
    predict: Annotated[
        str | None,
        Option(help="The rows that --out is written for. By default, DATA's.", metavar="NEW"),
    ] = None,
    copying: Annotated[Values, Flags(PredictionSettings, only=["keep"])],
    values: Annotated[Values, Flags(BootstrapSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Refit a model to resamples of its training DATA."""
    check_level(level)
    settings = BootstrapSettings(**checked_values(BootstrapSettings, values))
    if out is None and (predict is not None or copying["keep"] is not None):
        raise InputError("--predict and --keep need --out, the file to write the intervals to.")
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.estimators.uncertainty import Bootstrap
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.arguments.kept_columns import KeptColumns
    from distcptd.jobs.bootstrap import resample
    from distcptd.jobs.intervals import ProbabilityIntervals
    from distcptd.results import model_file, model_tables

    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    dataset = Dataset(data, **reading)
    table = inputs.for_resampling(fitted, Arguments(dataset, groups=groups))
    if out is not None:
        if predict is not None:
            dataset = replace(dataset, source=predict, weight=None, count=None, where=None)
        new = inputs.for_applying(fitted, dataset, responses=())
        kept = KeptColumns.chosen(copying["keep"], new.source, fitted.encoding.response_names)
        for read in (table, new):
            output.refuse_overwriting(out, read, model)
        writing.check_output(out, options)
    with executing(run) as execution:
        replicates = resample(fitted, table, settings, execution)
    result = Bootstrap(fitted, replicates, table.rows)
    if out is not None:
        n_rows = ProbabilityIntervals(result._model, replicates, level).write(new, kept, out)
    if as_json:
        levels = list(
            zip(model_tables.level_names(fitted), result._at_the_mean(level), strict=True)
        )
        at_mean = [levels[c] for c in model_tables.level_order(fitted)]
        keys = ("response", "level", "probability", "low", "high")
        output.print_json(
            {
                "n_replicates": len(result.delta_),
                "refit": settings.refit,
                "level": level,
                "delta_interval": result.delta_interval(level),
                "probability_intervals": [
                    dict(zip(keys, (*names, *numbers), strict=True)) for names, numbers in at_mean
                ],
                "selection_frequency": result.selection_frequency_,
                "out": out and storage.shown(out),
                **output.rows_json(table.rows),
            }
        )
    else:
        print(result.summary(level))
        if out is not None:
            print(f"\nWrote {n_rows:,} rows to {storage.shown(out)}")
