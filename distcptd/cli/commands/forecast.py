"""The command ``forecast``."""

from typing import Annotated

from typer import Option

from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import Data, Model, ReadingFlags, RunFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.prediction import PredictionSettings


def forecast(
    model: Model,
    data: Data,
    *,
    out: Annotated[str, Option(help="The .parquet, .csv or .tsv file to write.", metavar="FILE")],
    steps: Annotated[int, Option(help="The number of steps to look ahead.")] = 1,
    chosen: Annotated[Values, Flags(PredictionSettings, only=["responses"])],
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Write each person's later components and responses."""
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.jobs.forecast import Forecast
    from distcptd.results import model_file

    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    dataset = Dataset(data, **reading)
    table = inputs.for_applying(fitted, dataset, responses=())
    job = Forecast.of(fitted, table, steps, chosen["responses"])
    outputs.refuse_overwriting([out], [dataset, model], options)
    writing.check_output(out, options)
    with executing(run) as execution:
        n_rows = writing.write_tables(job.tables(fitted, table, execution), out, options)
    out = storage.shown(out)
    return Result({"n_rows": n_rows, "out": out}, [f"Wrote {n_rows:,} rows to {out}"])
