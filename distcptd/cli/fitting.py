"""The commands that make models and data: fit, sweep and simulate."""

from typing import Annotated, Any

from typer import Option

from distcptd import defaults
from distcptd.cli import output
from distcptd.cli.options import (
    AsJson,
    Columns,
    Data,
    Modelling,
    Reading,
    Running,
    Storage,
    numbers,
)
from distcptd.errors import InputError

_RANKS, _LAMS = ",".join(map(str, defaults.RANKS)), str(defaults.N_LAMS)


def fit(
    data: Data,
    columns: Columns,
    modelling: Modelling,
    reading: Reading,
    running: Running,
    out: Annotated[str | None, Option(help="Where to save the model.", metavar="FILE")] = None,
    rank: Annotated[int, Option(help="The number of components.")] = defaults.RANK,
    lam: Annotated[float, Option(help="The weight of the penalty.")] = defaults.LAM,
    gate_lam: Annotated[float | None, Option(help="That of the gate's; by default lam.")] = None,
    as_json: AsJson = False,
) -> None:
    """Fit one rank and one penalty."""
    from distcptd import storage
    from distcptd.workflow import fitting, inputs, summary
    from distcptd.workflow.sections import Section

    with running.working() as watch:
        spec = modelling.spec(running, watch, rank=rank, lam=lam, gate_lam=gate_lam)
        table = inputs.for_fitting(reading.dataset(data, **columns.arguments))
        if out is not None:
            output.refuse_overwriting(out, table, modelling.checkpoint)
            storage.check_writable(out, reading.options)
        fitted = fitting.fit(table, spec)
    if out is not None:
        fitted.save(out, reading.options)
    if as_json:
        output.print_json(output.model_facts(fitted))
    else:
        ending = (
            f"Saved {storage.shown(out)}" if out else "Not saved; --out names a file for the model."
        )
        output.print_sections([*summary.model_summary(fitted), Section([ending])])


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for item in text.split(","):
        ends = numbers("--ranks", item[:1] + item[1:].replace("-", ",", 1), int)
        if ends[0] > ends[-1] or ends[-1] - ends[0] > 1000:
            raise InputError(f"--ranks has the bad range {item!r}.")
        ranks += range(ends[0], ends[-1] + 1)
    return ranks


def _cv(text: str | None) -> Any:
    if text is None or not text.replace(".", "", 1).isdecimal():
        return text
    return float(text) if "." in text else int(text)


def sweep(
    data: Data,
    out: Annotated[str, Option(help="A folder for best.cptd and results.csv.", metavar="DIR")],
    columns: Columns,
    modelling: Modelling,
    reading: Reading,
    running: Running,
    ranks: Annotated[str, Option(help="Such as 1,2,4,8 or 1-6.")] = _RANKS,
    lams: Annotated[str, Option(help="A count, or values such as 0.1,0.03.")] = _LAMS,
    gate_lam: Annotated[
        str | None, Option(help="Values for the gate; searched by default.")
    ] = None,
    cv: Annotated[str | None, Option(help="Folds, a fraction to hold out, or bic.")] = None,
    groups: Annotated[str | None, Option(help="Rows alike in this column share a fold.")] = None,
    validation: Annotated[str | None, Option(help="Data that judges, in place of cv.")] = None,
    rule: Annotated[str, Option(help="min, or one_se for a simpler model.")] = "min",
    as_json: AsJson = False,
) -> None:
    """Choose the rank and the penalty, and save the best model."""
    from distcptd import storage
    from distcptd.data import writing
    from distcptd.sweep.grid import Grid
    from distcptd.workflow import inputs, summary, sweeping
    from distcptd.workflow.sections import Section

    values = int(lams) if lams.isdecimal() and int(lams) else numbers("--lams", lams)
    gate_lams = None if gate_lam is None else numbers("--gate-lam", gate_lam)
    grid = Grid.checked(_ranks(ranks), values, gate_lams, _cv(cv), rule)
    best, results = (storage.inside(out, name) for name in (output.BEST_FILE, output.RESULTS_FILE))
    with running.working() as watch:
        spec = modelling.spec(running, watch, rank=1, lam=0.0, gate_lam=None)
        table = inputs.for_fitting(reading.dataset(data, **columns.arguments), groups=groups)
        held = None
        if validation is not None:
            held = inputs.for_validating(table, reading.dataset(validation, weight=columns.weight))
        for address in (best, results):
            output.refuse_overwriting(address, table, validation, modelling.checkpoint)
            storage.check_writable(address, reading.options)
        swept = sweeping.sweep(table, spec, grid, held)
    swept.best.save(best, reading.options)
    rows = writing.from_records(swept.table)
    writing.write_tables([rows], results, reading.options)
    if as_json:
        output.print_json({**output.model_facts(swept.best), "results": rows.to_pylist()})
    else:
        ending = Section(
            [f"Saved {output.BEST_FILE} and {output.RESULTS_FILE} in {storage.shown(out)}"]
        )
        choice = summary.sweep_summary(swept.table, swept.judged_by)
        output.print_sections([*summary.model_summary(swept.best), choice, ending])


def simulate(
    out: Annotated[str, Option(help="A folder for the rows and truth.cptd.", metavar="DIR")],
    n_rows: Annotated[int, Option(help="The number of rows.")],
    storing: Storage,
    running: Running,
    rank: Annotated[int | None, Option(help="The number of components; 2 by default.")] = None,
    delta: Annotated[str | None, Option(help="Their weights, such as 0.7,0.3.")] = None,
    sigma: Annotated[float, Option(help="The coefficients' standard deviation.")] = 1.0,
    n_predictors: int = 100,
    n_relevant: int = 5,
    n_responses: int = 4,
    n_levels: int = 4,
    correlation: Annotated[float, Option(help="Of neighbouring predictors.")] = 0.5,
    rows_per_file: int = defaults.ROWS_PER_FILE,
    seed: int = 0,
    as_json: AsJson = False,
) -> None:
    """Write simulated rows as Parquet, with the true model."""
    from distcptd import checks, storage
    from distcptd.workflow import simulating

    weights = None if delta is None else numbers("--delta", delta)
    generator = simulating.Generator(
        rank, weights, sigma, n_predictors, n_relevant, n_responses, n_levels, correlation, seed
    )
    checks.whole_number("n_rows", n_rows)
    with running.working() as watch:
        where = running.placement
        n_files = simulating.write(
            generator, n_rows, rows_per_file, out, storing.options, where, watch
        )
    if as_json:
        output.print_json(
            {**output.model_facts(generator.truth), "n_rows": n_rows, "n_files": n_files}
        )
    else:
        print(f"Wrote {n_rows:,} rows and {simulating.TRUTH_FILE} to {storage.shown(out)}")
