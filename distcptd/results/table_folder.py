"""A folder of CSV tables, which several commands may share although their tables share names."""

from collections.abc import Iterable, Mapping

from distcptd import storage
from distcptd.data.formats import writing
from distcptd.errors import DataWarning, warn
from distcptd.results.table import Table

REPORT = "report"


def possible_files(folder: storage.Address | None, command: str, names: Iterable[str]) -> list[str]:
    """Return the files that :func:`save_tables` may write."""
    each = (file for name in names for file in (f"{name}.csv", f"{command}-{name}.csv"))
    return [storage.inside(folder, file) for file in each] if folder else []


def save_tables(
    tables: Mapping[str, Table], folder: storage.Address, command: str, options: storage.Options
) -> list[str]:
    """Write each table as NAME.csv, or as COMMAND-NAME.csv if that is another command's.

    A file is another's if it begins with other columns. The report has the same tables as other
    commands, and they count as its own where it has left its fit.csv, or estimates without δ.
    """

    def stored(name: str) -> bytes | None:
        file = storage.inside(folder, f"{name}.csv")
        return storage.read_bytes(file, options) if storage.exists(file, options) else None

    has_report = stored("fit") is not None
    if command == REPORT and (estimates := stored("estimates")):
        has_report |= b'\n"delta",' not in estimates
    written = []
    for name, table in tables.items():
        content, earlier = writing.as_csv(table._rows), stored(name)
        file, own = possible_files(folder, command, [name])
        if stored(f"{command}-{name}") is not None:
            file = own
        elif earlier is not None and earlier != content:
            is_reports = has_report and stored(f"{REPORT}-{name}") is None
            headers = (
                each.splitlines()[0].split(b",") if each else [b""] for each in (earlier, content)
            )
            is_alike = all(a == b for a, b in zip(*headers, strict=False))
            if not is_alike or is_reports != (command == REPORT):
                shown = storage.shown(file), storage.shown(own)
                warn(f"{shown[0]} is not of {command}, so its table is {shown[1]}.", DataWarning)
                file = own
        storage.write_bytes(file, content, options)
        written.append(file)
    return written
