"""The commands for the tables of a paper: infer, diagnose, compare-ranks and distal."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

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
    Strata,
    executing,
)
from distcptd.data.dataset import Dataset
from distcptd.settings import parsing
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import (
    ComparisonSettings,
    DistalSettings,
    InferenceSettings,
    comparison_settings,
)

if TYPE_CHECKING:
    from distcptd.data.inputs.input_table import InputTable
    from distcptd.results.table import Table

_Out = Annotated[
    str | None, Option(help="Write the table to this .csv, .tsv or .parquet file.", metavar="FILE")
]
_Tables = Annotated[
    str | None, Option(help="Write the further tables to this folder, as CSV.", metavar="DIR")
]


def _check_outputs(files: Iterable[str | None], data: "InputTable", model: str | None) -> None:
    from distcptd.data.formats import writing

    for file in filter(None, files):
        output.refuse_overwriting(file, data, model)
        writing.check_output(file, data.storage_options)


def _show(result: "Table", written: Iterable[str | None], as_json: bool) -> None:
    from distcptd import storage
    from distcptd.results.sections import Section

    files = [storage.shown(file) for file in written if file]
    if as_json:
        tables = {name: list(table) for name, table in result.tables.items()}
        output.print_json(
            {
                **result.statistics,
                "rows": list(result),
                **tables,
                "notes": result.notes,
                "out": files,
            }
        )
    else:
        ending = [Section([f"Wrote {file}" for file in files])] * bool(files)
        output.print_sections([*result._sections, *ending])


def _analyse(
    job: Callable[..., "Table"],
    settings: Iterable[Any],
    model: str,
    given: dict[str, Any],
    files: tuple[str | None, str | None, list[str]],
    run: Values,
    as_json: bool,
) -> None:
    """Run a job on a model and its data. ``files`` is --out, --tables and the tables' names."""
    from distcptd import storage
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs
    from distcptd.results import model_file

    options = given["X"].storage_options
    out, folder, names = files
    further = {name: storage.inside(folder, f"{name}.csv") for name in names} if folder else {}
    fitted = model_file.load(model, options)
    with executing(run) as execution:
        data = inputs.for_resampling(fitted, Arguments(**given))
        _check_outputs([out, *further.values()], data, model)
        result = job(fitted, data, *settings, execution)
    if out:
        result.save(out, options)
    for name, file in further.items():
        result.tables[name].save(file, options)
    _show(result, [out, *further.values()], as_json)


def infer(
    model: Model,
    data: Data,
    *,
    out: _Out = None,
    tables: _Tables = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(InferenceSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Give standard errors, odds ratios and Wald tests."""
    settings = InferenceSettings(**checked_values(InferenceSettings, values))
    from distcptd.jobs.infer import infer

    given = {"X": Dataset(data, **reading), "groups": clusters, "strata": strata}
    _analyse(infer, [settings], model, given, (out, tables, ["wald", "profiles"]), run, as_json)


def diagnose(
    model: Model,
    data: Data,
    *,
    out: _Out = None,
    tables: _Tables = None,
    clusters: Clusters = None,
    strata: Strata = None,
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Check whether the rank is enough, pair by pair."""
    from distcptd.jobs.diagnose import diagnose

    given = {"X": Dataset(data, **reading), "groups": clusters, "strata": strata}
    _analyse(diagnose, [], model, given, (out, tables, ["classification"]), run, as_json)


def distal(
    model: Model,
    data: Data,
    *,
    outcomes: Annotated[
        list[str],
        Option(help="The outcomes' columns, which the model must not use.", metavar="NAMES"),
    ],
    out: _Out = None,
    tables: _Tables = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(DistalSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Relate the components to other outcomes, by BCH."""
    settings = DistalSettings(**checked_values(DistalSettings, values))
    from distcptd.jobs.distal import distal

    given = {"X": Dataset(data, **reading), "groups": clusters, "strata": strata}
    named = {**given, "outcomes": parsing.names("--outcomes", outcomes)}
    _analyse(distal, [settings], model, named, (out, tables, ["wald"]), run, as_json)


def compare_ranks(
    data: Data,
    *,
    out: _Out = None,
    models: Annotated[
        str | None,
        Option(help="Save each rank's model in this folder, as rank-3.cptd.", metavar="DIR"),
    ] = None,
    roles: RoleFlags,
    values: Annotated[Values, Flags(ComparisonSettings)],
    reading: ReadingFlags,
    run: RunFlags,
    as_json: AsJson = False,
) -> None:
    """Fit several ranks, and compare them by BIC and more."""
    comparison, settings = comparison_settings(values)
    from distcptd import storage
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.compare_ranks import compare_ranks
    from distcptd.results import model_file

    options = reading["storage_options"]
    files = (
        {r: storage.inside(models, f"rank-{r}.cptd") for r in comparison.ranks} if models else {}
    )
    with executing(run) as execution:
        table = inputs.for_fitting(Dataset(data, **roles, **reading))
        _check_outputs([out], table, None)
        for file in files.values():
            storage.check_writable(file, options)
        result, fitted = compare_ranks(table, comparison, settings, execution)
    if out:
        result.save(out, options)
    for rank, file in files.items():
        model_file.save(fitted[rank], file, options)
    _show(result, [out, *files.values()], as_json)
