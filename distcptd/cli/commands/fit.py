"""The command ``fit``."""

from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import Data, ReadingFlags, ResumableRunFlags, RoleFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.fit import FitSettings, fit_settings


def fit(
    data: Data,
    *,
    out: Annotated[
        str | None, Option(help="The file to save the model in.", metavar="FILE")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            help="Start from this earlier model, in place of a search. The rank, lam and other "
            "settings are still those of this command, but --fix-profiles takes its rank.",
            metavar="MODEL",
        ),
    ] = None,
    groups: Annotated[
        str | None,
        Option(
            help="A column of groups, such as sites. It is then no predictor, and a bootstrap "
            "resamples whole groups.",
            metavar="NAME",
        ),
    ] = None,
    roles: RoleFlags,
    values: Annotated[Values, Flags(FitSettings)],
    reading: ReadingFlags,
    run: ResumableRunFlags,
) -> Result:
    """Fit a model with one rank and one penalty."""
    settings = fit_settings(values)  # before the imports, so that a mistake is told at once
    from distcptd import storage
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.jobs.fit import fit
    from distcptd.results import model_file
    from distcptd.results.summary import model_summary

    options = reading["storage_options"]
    with executing(run) as execution:
        dataset = Dataset(data, **roles, **reading)
        table = inputs.for_fitting(dataset, groups=groups, settings=settings)
        if out is not None:
            outputs.refuse_overwriting([out], [dataset, run["checkpoint"]], options)
            storage.check_writable(out, options)
        earlier = None if start is None else model_file.load(start, options)
        if earlier and settings.fix_profiles and "rank" not in values.named:
            settings.rank = earlier.settings.rank
        model = fit(table, settings, execution, earlier)
    ending = "Not saved; --out names a file for the model."
    if out is not None:
        model_file.save(model, out, options)
        ending = f"Saved {storage.shown(out)}"
    return Result(output.model_json(model), [*model_summary(model), ending])
