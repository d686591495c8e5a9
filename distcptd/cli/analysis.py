"""Running, saving and showing an analysis, which is a job that returns a ``Table``."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from distcptd.cli import output
from distcptd.cli.flags import Values
from distcptd.cli.options import executing
from distcptd.cli.output import Result

if TYPE_CHECKING:
    from distcptd.data.inputs.input_table import Arguments, InputTable
    from distcptd.results.table import Table


def files_in(folder: str | None, tables: Iterable[str]) -> dict[str, str]:
    """Return the file of each of the further ``tables``, if there is a folder for them."""
    from distcptd import storage

    return {name: storage.inside(folder, f"{name}.csv") for name in tables} if folder else {}


def check_outputs(files: Iterable[str | None], data: "InputTable", model: str | None) -> None:
    from distcptd.data.formats import writing

    for file in filter(None, files):
        output.refuse_overwriting(file, data, model)
        writing.check_output(file, data.storage_options)


def result_of(table: "Table", written: Iterable[str | None]) -> Result:
    from distcptd import storage

    files = [storage.shown(file) for file in written if file]
    further = {name: list(other) for name, other in table.tables.items()}
    contents = {**table.statistics, "rows": list(table), **further, "notes": table.notes}
    ending = "\n".join(f"Wrote {file}" for file in files)
    return Result(contents | {"out": files}, [*table._sections, ending])


def analyse(
    job: Callable[..., "Table"],
    settings: Iterable[Any],
    model: str,
    given: "Arguments",
    out: str | None,
    further: dict[str, str],
    run: Values,
) -> Result:
    """Run a job on a model and its data. Save its table as ``out``, and the ``further`` ones."""
    from distcptd.jobs.arguments import inputs
    from distcptd.results import model_file

    options = given.X.storage_options
    fitted = model_file.load(model, options)
    with executing(run) as execution:
        data = inputs.for_resampling(fitted, given)
        check_outputs([out, *further.values()], data, model)
        table = job(fitted, data, *settings, execution)
    if out:
        table.save(out, options)
    for name, file in further.items():
        table.tables[name].save(file, options)
    return result_of(table, [out, *further.values()])
