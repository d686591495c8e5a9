"""The commands that make models and data: fit, sweep and simulate."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    AsJson,
    Data,
    ReadingFlags,
    ResumableRunFlags,
    RoleFlags,
    RunFlags,
    StorageFlags,
    executing,
)
from distcptd.data.dataset import Dataset
from distcptd.settings.fit import FitSettings, ModelSettings, fit_settings
from distcptd.settings.simulation import SimulationSettings
from distcptd.settings.sweep import SweepSettings, sweep_settings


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
            "settings are still those of this command.",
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
    as_json: AsJson = False,
) -> None:
    """Fit a model with one rank and one penalty."""
    settings = fit_settings(values)  # before the imports, so that a mistake is told at once
    from distcptd import storage
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.fit import fit
    from distcptd.results import model_file
    from distcptd.results.sections import Section
    from distcptd.results.summary import model_summary

    options = reading["storage_options"]
    with executing(run) as execution:
        table = inputs.for_fitting(Dataset(data, **roles, **reading), groups=groups)
        if out is not None:
            output.refuse_overwriting(out, table, run["checkpoint"])
            storage.check_writable(out, options)
        earlier = None if start is None else model_file.load(start, options)
        model = fit(table, settings, execution, earlier)
    if out is not None:
        model_file.save(model, out, options)
    if as_json:
        output.print_json(output.model_json(model))
    else:
        ending = (
            f"Saved {storage.shown(out)}" if out else "Not saved; --out names a file for the model."
        )
        output.print_sections([*model_summary(model), Section([ending])])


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
    as_json: AsJson = False,
) -> None:
    """Choose the rank and the penalty, and save the best model."""
    grid, settings = sweep_settings(values)
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.sweep import sweep
    from distcptd.results import model_file
    from distcptd.results.sections import Section
    from distcptd.results.summary import model_summary
    from distcptd.results.sweep_table import sweep_summary

    options = reading["storage_options"]
    best_file = storage.inside(out, output.BEST_FILE)
    results_file = storage.inside(out, output.RESULTS_FILE)
    with executing(run) as execution:
        table = inputs.for_fitting(Dataset(data, **roles, **reading), groups=groups)
        held_out = None
        if validation is not None:
            held_out = Arguments(replace(Dataset(validation, **reading), snapshot=None))
        for address in (best_file, results_file):
            output.refuse_overwriting(address, table, validation, run["checkpoint"])
            storage.check_writable(address, options)
        swept = sweep(table, settings, grid, execution, held_out)
    model_file.save(swept.best, best_file, options)
    results = writing.from_records(swept.table)
    writing.write_tables([results], results_file, options)
    if as_json:
        output.print_json({**output.model_json(swept.best), "results": results.to_pylist()})
    else:
        ending = f"Saved {output.BEST_FILE} and {output.RESULTS_FILE} in {storage.shown(out)}"
        choice = sweep_summary(swept.table, swept.judged_by)
        output.print_sections([*model_summary(swept.best), choice, Section([ending])])


def simulate(
    *,
    out: Annotated[
        str, Option(help="The folder to write the rows and truth.cptd in.", metavar="DIR")
    ],
    n_rows: Annotated[int, Option(help="The number of rows to draw.")],
    values: Annotated[Values, Flags(SimulationSettings)],
    storing: StorageFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Write simulated rows as Parquet, with the true model."""
    from distcptd import storage
    from distcptd.jobs.simulate import TRUTH_FILE, Simulator, write_simulation

    simulator = Simulator.checked({**values, "n_rows": n_rows})
    with executing(run) as execution:
        n_files = write_simulation(simulator, out, storing["storage_options"], execution)
    if as_json:
        output.print_json(
            {**output.model_json(simulator.truth), "n_rows": n_rows, "n_files": n_files}
        )
    else:
        print(f"Wrote {n_rows:,} rows and {TRUTH_FILE} to {storage.shown(out)}")
