"""Running, saving and showing an analysis, which is a job that returns a ``Table``."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from distcptd.cli.flags import Values
from distcptd.cli.options import executing
from distcptd.cli.output import Result

if TYPE_CHECKING:
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.results.table import Table


class Further(NamedTuple):
    """The folder for a ``command``'s further tables, if it has one, and their ``names``."""

    folder: str | None
    command: str
    names: Sequence[str]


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
    further: Further,
    run: Values,
) -> Result:
    """Run a job on a model and its data. Save its table as ``out``, and the ``further`` ones."""
    from distcptd.data.formats import writing
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.results import model_file, table_folder

    options = given.X.storage_options
    fitted = model_file.load(model, options)
    with executing(run) as execution:
        data = inputs.for_resampling(fitted, given)
        files = [out, *table_folder.possible_files(*further)]
        outputs.refuse_overwriting(files, [given.X, model], options)
        for file in filter(None, files[:2]):
            writing.check_output(file, options)
        table = job(fitted, data, *settings, execution)
    if out:
        table.save(out, options)
    written = []
    if further.folder:
        written = table_folder.save_tables(table.tables, further.folder, further.command, options)
    return result_of(table, [out, *written])
