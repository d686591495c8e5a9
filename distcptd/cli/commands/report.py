"""The command ``report``."""

import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

from typer import Argument, Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    Adjust,
    Clusters,
    ReadingFlags,
    RunFlags,
    Strata,
    SurveyFlags,
    Variables,
    placement_of,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings import parsing
from distcptd.settings.report import ReportSettings


def report(
    model: Annotated[
        str, Argument(help="A model file, or the folder that a sweep saved.", metavar="MODEL")
    ],
    data: Annotated[
        str | None,
        Argument(
            help="A table to check the model against. Intervals need the training data.",
            metavar="[DATA]",
        ),
    ] = None,
    *,
    out: Annotated[str, Option(help="The HTML file to write.", metavar="FILE")],
    tables: Annotated[
        str | None, Option(help="Also write the tables to this folder, as CSV.", metavar="DIR")
    ] = None,
    workbook: Annotated[
        str | None, Option(help="Also write all tables to this .xlsx file.", metavar="FILE")
    ] = None,
    variables: Variables = None,
    outcomes: Annotated[
        list[str] | None,
        Option(help="Show how the components fare in these columns.", metavar="NAMES"),
    ] = None,
    adjust: Adjust = None,
    ranks: Annotated[
        str | None, Option(help="Show this table, which compare-ranks wrote.", metavar="FILE")
    ] = None,
    clusters: Clusters = None,
    strata: Strata = None,
    inferring: Annotated[Values, Flags(ReportSettings, without=["covariance", "level"])],
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Write one self-contained HTML page on a model or a sweep."""
    from distcptd import storage
    from distcptd.estimators.classifier import load
    from distcptd.jobs.arguments import outputs
    from distcptd.report import write_report
    from distcptd.report.findings import TABLES
    from distcptd.results.sweep_table import parse_csv
    from distcptd.results.table_folder import REPORT, possible_files

    options = reading["storage_options"]
    results = results_file = None
    filesystem, path = storage.locate(model, options)
    with storage.explained("read", model, options):
        is_sweep = filesystem.isdir(path)
    if is_sweep:
        results_file = storage.inside(model, output.RESULTS_FILE)
        results = parse_csv(storage.read_bytes(results_file, options), storage.shown(results_file))
        model = storage.inside(model, output.BEST_FILE)
    files = [out, workbook, *possible_files(tables, REPORT, TABLES)]
    outputs.refuse_overwriting(files, [model, results_file], options)
    dataset = None if data is None else Dataset(data, **reading)
    placement = placement_of(run)
    named = {"variables": variables, "outcomes": outcomes, "adjust": adjust}
    columns: dict[str, Any] = {
        key: parsing.names(f"--{key}", texts) for key, texts in named.items() if texts
    }
    with redirect_stdout(sys.stderr):
        write_report(
            load(model, options),
            out,
            dataset,
            clusters=clusters,
            strata=strata,
            results=results,
            ranks=ranks,
            tables=tables,
            storage_options=options,
            backend=placement.backend,
            n_workers=placement.n_workers,
            verbose=not run["quiet"],
            workbook=workbook,
            **(inferring | survey | columns),
        )
    return Result({"out": storage.shown(out)}, [f"Wrote {storage.shown(out)}"])
