"""The command ``show``."""

from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.options import Model, StorageFlags
from distcptd.cli.output import Result


def show(
    model: Model,
    *,
    coefficients: Annotated[
        str | None,
        Option(help="Also write the coefficients to this .csv or .parquet file.", metavar="FILE"),
    ] = None,
    storing: StorageFlags,
) -> Result:
    """Summarize a model."""
    from distcptd.results import model_file, model_tables, summary

    options = storing["storage_options"]
    fitted = model_file.load(model, options)
    if coefficients is not None:
        from distcptd.data.formats import writing
        from distcptd.jobs.arguments import outputs

        outputs.refuse_overwriting([coefficients], [model], options)
        writing.check_output(coefficients, options)
        table = writing.from_records(model_tables.coefficients(fitted))
        writing.write_tables([table], coefficients, options)
    return Result(output.model_json(fitted), summary.model_summary(fitted))
