"""The command ``name``."""

from typing import Annotated

from typer import Argument, Option

from distcptd.cli import output
from distcptd.cli.options import Model, StorageFlags
from distcptd.cli.output import Result
from distcptd.settings import parsing


def name(
    model: Model,
    names: Annotated[
        str,
        Argument(
            help="A name for each component, in their order, such as well,frail. '' takes the "
            "names away.",
            metavar="NAMES",
        ),
    ],
    *,
    out: Annotated[
        str | None,
        Option(help="Save the named model in this file, and leave MODEL as it is.", metavar="FILE"),
    ] = None,
    storing: StorageFlags,
) -> Result:
    """Name a model's components, for all tables, plots and predictions."""
    from distcptd import storage
    from distcptd.results import model_file, summary

    options = storing["storage_options"]
    named = model_file.load(model, options).named(parsing.names("NAMES", [names]))
    model_file.save(named, out or model, options)
    ending = f"Saved {storage.shown(out or model)}"
    return Result(output.model_json(named), [*summary.model_summary(named), ending])
