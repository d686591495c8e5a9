"""The command ``sweep``."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import Data, ReadingFlags, ResumableRunFlags, RoleFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.fit import ModelSettings
from distcptd.settings.sweep import SweepSettings, sweep_settings


def sweep(
    data: Data,
    *,
    out: Annotated[
        str, Option(help="The folder to save best.cptd and results.csv in.", metavar="DIR")
    ],
    groups: Annotated[
        str | None,
        Option(help="Keep rows with the same value in this column in one fold.", metavar="NAME"),
    ] = None,
    validation: Annotated[
        str | None,
        Option(help="A separate table that judges the fits, in place of --cv.", metavar="DATA"),
    ] = None,
    roles: RoleFlags,
    values: Annotated[Values, Flags(SweepSettings), Flags(ModelSettings)],
    reading: ReadingFlags,
    run: ResumableRunFlags,
) -> Result:
    """Choose the rank and the penalty, and save the best model."""
    grid, settings = sweep_settings(values, values.named)
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.jobs.sweep import sweep
    from distcptd.results import model_file
    from distcptd.results.summary import model_summary
    from distcptd.results.sweep_table import sweep_summary

    options = reading["storage_options"]
    best_file = storage.inside(out, output.BEST_FILE)
    results_file = storage.inside(out, output.RESULTS_FILE)
    with executing(run) as execution:
        dataset = Dataset(data, **roles, **reading)
        table = inputs.for_fitting(dataset, groups=groups, settings=settings)
        held_out = None
        if validation is not None:
            held_out = Arguments(replace(Dataset(validation, **reading), snapshot=None))
        files = best_file, results_file
        outputs.refuse_overwriting(files, [dataset, validation, run["checkpoint"]], options)
        for address in files:
            storage.check_writable(address, options)
        swept = sweep(table, settings, grid, execution, held_out)
    model_file.save(swept.best, best_file, options)
    results = writing.from_records(swept.table)
    writing.write_tables([results], results_file, options)
    ending = f"Saved {output.BEST_FILE} and {output.RESULTS_FILE} in {storage.shown(out)}"
    text = [*model_summary(swept.best), sweep_summary(swept.table, swept.judged_by)]
    return Result(output.model_json(swept.best) | {"results": results.to_pylist()}, [*text, ending])
