"""The command ``predict``."""

from typing import Annotated

from typer import Option

from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import Data, Model, ReadingFlags, RunFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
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
) -> Result:
    """Write each row's most probable responses, in order."""
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.jobs.arguments import outputs
    from distcptd.jobs.predict import open_for_prediction, write_predictions
    from distcptd.results import model_file

    settings = PredictionSettings(**checked_values(PredictionSettings, values))
    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    dataset = Dataset(data, **reading)
    table, columns = open_for_prediction(fitted, dataset, settings)
    outputs.refuse_overwriting([out], [dataset, model], options)
    writing.check_output(out, options)
    with executing(run) as execution:
        n_rows = write_predictions(fitted, table, columns, out, execution)
    out = storage.shown(out)
    return Result({"n_rows": n_rows, "out": out}, [f"Wrote {n_rows:,} rows to {out}"])
