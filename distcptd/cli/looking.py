"""The commands that show things: inspect, show and report."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    AsJson,
    Clusters,
    Data,
    Model,
    ReadingFlags,
    RoleFlags,
    RunFlags,
    StorageFlags,
    Strata,
    executing,
)
from distcptd.data.dataset import Dataset
from distcptd.settings.fit import FitSettings
from distcptd.settings.inference import InferenceSettings


def inspect(
    data: Data,
    *,
    rank: Annotated[
        int, Option(help="The rank of the fit whose memory is estimated.", min=1)
    ] = FitSettings.rank,
    roles: RoleFlags,
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Show how columns will be read, and the memory for a fit."""
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.inspect import inspect, inspection_summary

    with executing(run) as execution:
        found = inspect(inputs.for_inspecting(Dataset(data, **roles, **reading)), rank, execution)
    if as_json:
        output.print_json(asdict(found))
    else:
        output.print_sections(inspection_summary(found))


def show(
    model: Model,
    *,
    coefficients: Annotated[
        str | None,
        Option(help="Also write the coefficients to this .csv or .parquet file.", metavar="FILE"),
    ] = None,
    storing: StorageFlags,
    as_json: AsJson = False,
) -> None:
    """Summarize a model."""
    from distcptd.results import model_file, model_tables, summary

    options = storing["storage_options"]
    fitted = model_file.load(model, options)
    if coefficients is not None:
        from distcptd.data.formats import writing

        writing.check_output(coefficients, options)
        table = writing.from_records(model_tables.coefficients(fitted))
        writing.write_tables([table], coefficients, options)
    if as_json:
        output.print_json(output.model_json(fitted))
    else:
        output.print_sections(summary.model_summary(fitted))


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
    ranks: Annotated[
        str | None, Option(help="Show this table, which compare-ranks wrote.", metavar="FILE")
    ] = None,
    clusters: Clusters = None,
    strata: Strata = None,
    inferring: Annotated[Values, Flags(InferenceSettings, without=["covariance", "level"])],
    reading: ReadingFlags,
    as_json: AsJson = False,
) -> None:
    """Write one self-contained HTML page on a model or a sweep."""
    from distcptd import storage
    from distcptd.estimators.classifier import load
    from distcptd.report import write_report
    from distcptd.report.findings import TABLES
    from distcptd.results.sweep_table import parse_csv

    options = reading["storage_options"]
    results = None
    filesystem, path = storage.locate(model, options)
    with storage.explained("read", model, options):
        is_sweep = filesystem.isdir(path)
    if is_sweep:
        results_file = storage.inside(model, output.RESULTS_FILE)
        results = parse_csv(storage.read_bytes(results_file, options), storage.shown(results_file))
        model = storage.inside(model, output.BEST_FILE)
    output.refuse_overwriting(out, None, model, data, ranks)
    dataset = None if data is None else Dataset(data, **reading)
    for name in TABLES if tables else ():
        output.refuse_overwriting(storage.inside(tables or "", f"{name}.csv"), None, data)
    more = {"clusters": clusters, "strata": strata, "ranks": ranks, "tables": tables, **inferring}
    write_report(
        load(model, options), out, dataset, results=results, storage_options=options, **more
    )
    if as_json:
        output.print_json({"out": storage.shown(out)})
    else:
        print(f"Wrote {storage.shown(out)}")
