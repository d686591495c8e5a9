"""The commands that show things: inspect, show and report."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from distcptd import defaults
from distcptd.cli import output
from distcptd.cli.options import AsJson, Columns, Data, Model, Reading, Running, Storage, Weight


def inspect(
    data: Data,
    columns: Columns,
    reading: Reading,
    running: Running,
    rank: Annotated[int, Option(help="For the estimate of memory.", min=1)] = defaults.RANK,
    as_json: AsJson = False,
) -> None:
    """Show how columns will be read, and the memory for a fit."""
    from distcptd.workflow import inputs, inspecting

    with running.working() as watch:
        table = inputs.for_inspecting(reading.dataset(data, **columns.arguments))
        found = inspecting.inspect(table, rank, running.placement, watch)
    if as_json:
        output.print_json(asdict(found))
    else:
        output.print_sections(inspecting.inspection_summary(found))


def show(
    model: Model,
    storing: Storage,
    coefficients: Annotated[
        str | None,
        Option(help="Also write the coefficients to a .csv or .parquet.", metavar="FILE"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Summarize a model."""
    from distcptd.workflow import summary, tables
    from distcptd.workflow.fitted import Fitted

    fitted = Fitted.load(model, storing.options)
    if coefficients is not None:
        from distcptd.data import writing

        writing.check_output(coefficients, storing.options)
        table = writing.from_records(tables.coefficients(fitted))
        writing.write_tables([table], coefficients, storing.options)
    if as_json:
        output.print_json(output.model_facts(fitted))
    else:
        output.print_sections(summary.model_summary(fitted))


def report(
    model: Annotated[
        str, Argument(help="A model file, or the folder of a sweep.", metavar="MODEL")
    ],
    out: Annotated[str, Option(help="The HTML file to write.", metavar="FILE")],
    reading: Reading,
    data: Annotated[
        str | None,
        Argument(help="Rows for the association and calibration plots.", metavar="[DATA]"),
    ] = None,
    weight: Weight = None,
    as_json: AsJson = False,
) -> None:
    """Write one self-contained HTML page on a model or a sweep."""
    from distcptd import storage
    from distcptd.estimators.classifier import load
    from distcptd.report import write_report
    from distcptd.sweep.results import parse_csv

    options, results = reading.options, None
    filesystem, path = storage.locate(model, options)
    with storage.explained("read", model, options):
        is_sweep = filesystem.isdir(path)
    if is_sweep:
        table, model = (
            storage.inside(model, name) for name in (output.RESULTS_FILE, output.BEST_FILE)
        )
        results = parse_csv(storage.read_bytes(table, options), storage.shown(table))
    output.refuse_overwriting(out, None, model, data)
    dataset = None if data is None else reading.dataset(data, weight=weight)
    write_report(load(model, options), out, dataset, results=results, storage_options=options)
    if as_json:
        output.print_json({"out": storage.shown(out)})
    else:
        print(f"Wrote {storage.shown(out)}")
