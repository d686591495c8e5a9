"""The command ``bootstrap``."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import Data, Model, ReadingFlags, RunFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.errors import InputError
from distcptd.settings.bootstrap import BootstrapSettings, check_level
from distcptd.settings.declaration import checked_values
from distcptd.settings.fit import refuse_for_people
from distcptd.settings.prediction import PredictionSettings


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
) -> Result:
    """Refit a model to resamples of its training DATA."""
    check_level(level)
    settings = BootstrapSettings(**checked_values(BootstrapSettings, values))
    if out is None and (predict is not None or copying["keep"] is not None):
        raise InputError("--predict and --keep need --out, the file to write the intervals to.")
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.estimators.uncertainty import Bootstrap
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.jobs.arguments.kept_columns import KeptColumns
    from distcptd.jobs.bootstrap import resample
    from distcptd.jobs.intervals import ProbabilityIntervals
    from distcptd.results import model_file, model_tables

    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    dataset = Dataset(data, **reading)
    table = inputs.for_resampling(fitted, Arguments(dataset, groups=groups))
    if out is not None:
        refuse_for_people("--out, with each row's intervals,", fitted.settings)
        if predict is not None:
            dataset = replace(dataset, source=predict, weight=None, count=None, where=None)
        new = inputs.for_applying(fitted, dataset, responses=())
        kept = KeptColumns.chosen(copying["keep"], new.source, fitted.encoding.response_names)
        outputs.refuse_overwriting([out], [dataset, data, model], options)
        writing.check_output(out, options)
    with executing(run) as execution:
        replicates = resample(fitted, table, settings, execution)
    result = Bootstrap(fitted, replicates, table.rows)
    text = [result.summary(level)]
    if out is not None:
        n_rows = ProbabilityIntervals(result._model, replicates, level).write(new, kept, out)
        text.append(f"Wrote {n_rows:,} rows to {storage.shown(out)}")
    names, at_mean = model_tables.level_names(fitted), result._at_the_mean(level)
    keys = ("response", "level", "probability", "low", "high")
    contents = {
        "n_replicates": len(result.delta_),
        "refit": settings.refit,
        "level": level,
        "delta_interval": result.delta_interval(level),
        "probability_intervals": [
            dict(zip(keys, (*names[c], *at_mean[c]), strict=True))
            for c in model_tables.level_order(fitted)
        ],
        "transition_interval": result.transition_interval(level) if fitted.settings.time else None,
        "selection_frequency": result.selection_frequency_,
        "out": out and storage.shown(out),
    }
    return Result(contents | output.rows_json(table.rows), text)
