"""How a table would be read, and what a fit to it would need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from distcptd.data.encoding import schema
from distcptd.data.encoding.scan import ColumnScan, Scan
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.inputs.input_table import InputTable
from distcptd.engine.scanning import scan_table
from distcptd.engine.shards.layout import PARAMETER_COPIES, Layout
from distcptd.errors import InputError, byte_size, counted, listing
from distcptd.jobs.running.execution import Execution
from distcptd.results.sections import Section

_MOST_SHOWN = 200
_MOST_ALIKE = 40


@dataclass(frozen=True)
class Column:
    """How one column would be read. ``problem`` says why a fit would refuse it, if one would."""

    name: str
    role: str
    kind: str = ""
    levels: tuple[object, ...] = ()
    n_missing: int | None = None
    problem: str = ""


@dataclass(frozen=True)
class Inspection:
    """What ``distcptd inspect`` found. Its fields are the keys of ``--json``.

    Attributes
    ----------
    n_rows, n_rows_used
        All rows, and those that count, with counts expanded.
    worker_bytes, driver_bytes
        The memory for the rows, over all workers, and that for the solver at ``rank``.
    """

    n_files: int
    n_rows: int
    n_rows_used: int
    n_encoded_columns: int
    rank: int
    worker_bytes: int
    driver_bytes: int
    columns: list[Column]


def _column(data: InputTable, name: str, scanned: ColumnScan) -> tuple[Column, Variable | None]:
    roles = data.roles
    role = "response" if name in roles.responses else "predictor"
    merge_case = data.source.rules.merge_case
    try:
        if role == "response":
            variable = schema.response(name, scanned, merge_case)
        else:
            variable = schema.predictor(name, scanned, merge_case, name in roles.categorical)
    except InputError as error:
        return Column(name, role, n_missing=scanned.n_missing, problem=str(error)), None
    levels = tuple(variable.levels[code] for code in variable.codes_in_order)
    return Column(name, role, variable.kind, levels, scanned.n_missing), variable


def _others(data: InputTable, names: list[str]) -> Iterator[Column]:
    row_filter = data.roles.row_filter
    special = {row_filter.weight: "weight", row_filter.count: "count"}
    special |= dict.fromkeys(data.source.rules.lists, "multi-valued")
    return (Column(name, special.get(name, "not used")) for name in names)


def _used(data: InputTable) -> list[str]:
    return [*data.roles.responses, *data.roles.predictors]


def _bytes_of_responses(scan: Scan, encoding: Encoding) -> float:
    """Guess the size of a wide table's responses, as entries or else as codes."""
    scans = (scan.columns[name] for name in encoding.response_names)
    n_entries = sum(each.n_values - max(each.counts.values()) for each in scans)
    stored = min(scan.n_kept, scan.n_rows)
    return stored * min(8 + 6 * n_entries / scan.n_kept, 2 * len(encoding.responses))


def inspect(data: InputTable, rank: int, execution: Execution) -> Inspection:
    """Read the whole table once. What a fit would refuse is reported, not raised."""
    with execution.open_workers(execution.backend_for(data)) as workers:
        data, scan = scan_table(workers, data, _used)
    roles = data.roles
    source = data.source
    found = {name: _column(data, name, scan.columns[name]) for name in _used(data)}
    responses, predictors = (
        tuple(v for name in names if (v := found[name][1]))
        for names in (roles.responses, roles.predictors)
    )
    schema.warn_of_constants(responses)
    encoding = Encoding(responses, predictors)
    p = encoding.n_columns
    layout = Layout.of(source.n_rows, p, source.sparse, float64=False)
    sparse_bytes = (
        1.5 * sum(span.fragment.metadata.n_bytes for span in source.spans) * source.sparse
    )
    if encoding.is_wide:
        sparse_bytes += _bytes_of_responses(scan, encoding)
    columns = [column for column, _ in found.values()]
    return Inspection(
        n_files=len({span.file.identity if span.file else id(span) for span in source.spans}),
        n_rows=scan.n_rows,
        n_rows_used=scan.n_kept,
        n_encoded_columns=p,
        rank=rank,
        worker_bytes=int(
            min(scan.n_kept, scan.n_rows) * sum(layout.row_bytes(encoding)) + sparse_bytes
        ),
        driver_bytes=int(8 * PARAMETER_COPIES * (p + 1) * rank * np.sum(encoding.n_levels)),
        columns=[*columns, *_others(data, [name for name in source.kinds if name not in found])],
    )


def _cells(alike: list[Column]) -> list[str]:
    """Return the row for some columns that are read in the same way."""
    first, last = alike[0], alike[-1]
    name = first.name if first is last else f"{first.name} to {last.name} ({len(alike):,} columns)"
    counts = sorted({column.n_missing for column in alike if column.n_missing is not None})
    missing = " to ".join(f"{count:,}" for count in counts[:1] + counts[1:][-1:])
    levels = f"{len(first.levels)}: {listing(first.levels, 6)}" if first.levels else ""
    return [name, first.role, "REFUSED" if first.problem else first.kind, missing, levels]


def _rows(columns: list[Column]) -> Iterator[list[Column]]:
    """Yield the columns of each row. A long stretch of like ones, such as labels, shares one."""
    for _, stretch in groupby(columns, lambda each: (each.role, each.kind, each.levels)):
        alike = list(stretch)
        yield from [alike] if len(alike) > _MOST_ALIKE else ([column] for column in alike)


def inspection_summary(found: Inspection) -> list[Section]:
    lines = [
        f"{found.n_rows:,} rows in {counted(found.n_files, 'file')}, of which "
        f"{found.n_rows_used:,} count; the predictors make {found.n_encoded_columns:,} columns",
        f"A fit of rank {found.rank} needs about {byte_size(found.worker_bytes)} for the rows, "
        f"over all workers, and {byte_size(found.driver_bytes)} on the driver",
    ]
    table = Section(lines, ["column", "role", "read as", "missing", "levels"], [], [0, 1, 2, 4])
    rows = list(_rows(found.columns))
    sections = [replace(table, rows=list(map(_cells, rows[:_MOST_SHOWN])))]
    if n_left_out := sum(map(len, rows[_MOST_SHOWN:])):
        sections.append(Section([f"and {n_left_out:,} more; --json lists all"]))
    if problems := [column.problem for column in found.columns if column.problem]:
        sections.append(Section(problems))
    return sections
