"""A table's first reading: workers count its rows and find its levels and labels."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from distcptd.data.encoding import identifiers, schema
from distcptd.data.encoding.rare_labels import without_rare_labels
from distcptd.data.encoding.scan import Scan, ScanPlan, scan_batches
from distcptd.data.inputs import labelled_columns, multi_valued
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.sources.notations import with_notations
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.span import Span
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.shard import Shard
from distcptd.engine.spans import ROWS_IN_A_SPAN, map_spans
from distcptd.errors import InputError
from distcptd.rows.tasks import Progress

# A float holds each row's position in the expanded table exactly.
_MOST_ROWS = 10**15
_log = logging.getLogger("distcptd")


def _scan_span(plan: ScanPlan, shard: Shard, span: Span) -> Iterator[Scan]:
    whole = Scan()
    for whole in scan_batches(span, plan):  # noqa: B007
        shard.work_done += 1
    yield whole


def _scan(workers: WorkerGroup, data: InputTable, plan: ScanPlan) -> tuple[InputTable, Scan]:
    source = data.source
    fragments = [index for index, _ in source.split(ROWS_IN_A_SPAN)]
    whole = Scan()
    lengths = [0] * len(source.spans)
    workers.on_progress(Progress("Scanning", source.name, 0, len(fragments)))
    for place, part in map_spans(workers, source, partial(_scan_span, plan)):
        whole.merge(part)
        lengths[fragments[place]] += part.n_rows
        workers.on_progress(Progress("Scanning", source.name, place + 1, len(fragments)))
    if whole.n_kept > _MOST_ROWS:
        raise InputError(f"The counts add up to more than the limit of {_MOST_ROWS:,} rows.")
    return replace(data, source=source.counted(lengths)), whole


def _with_labels(data: InputTable, scan: Scan) -> InputTable:
    """Give the table the labels that the scan found, and with them its final roles."""
    if data.with_labels is not None:
        final = data.with_labels(multi_valued.with_labels(data.source, scan.lists))
        final = multi_valued.without_filtered_labels(final, scan.lists)
        multi_valued.warn_of_single_labels(final, scan.lists)
        data = multi_valued.with_sparse_labels(final)
    categories = {*data.roles.responses, *data.roles.categorical}
    source = labelled_columns.with_value_labels(data.source, scan.codes, categories)
    for name in scan.as_labels.keys() & source.spans[0].rules.labelled:
        scan.columns[name] = scan.as_labels[name]
    return replace(data, source=source, undecided=())


def _requiring(data: InputTable, responses: Sequence[str]) -> InputTable:
    """Let only rows count that have one of ``responses``. A cell's labels are missing together."""
    origin = data.source.spans[0].origin
    one_of_each = tuple({origin(name): name for name in responses}.values())
    row_filter = replace(data.roles.row_filter, responses=one_of_each)
    return replace(data, roles=replace(data.roles, row_filter=row_filter))


def _rows_that_count(data: InputTable) -> RowFilter:
    """Return the table's filter in a form that does not depend on which labels are known."""
    row_filter = data.roles.row_filter
    complete, responses = (
        tuple(sorted(set(map(data.source.spans[0].origin, names))))
        for names in (row_filter.complete, row_filter.responses)
    )
    return replace(row_filter, complete=complete, responses=responses)


def scan_table(
    workers: WorkerGroup,
    opened: InputTable,
    columns_of: Callable[[InputTable], list[str]],
    keep_unanswered: bool = False,
) -> tuple[InputTable, Scan]:
    """Return the table with its rows counted and its labels found, and what its columns hold.

    ``columns_of`` names the columns of interest. The table is read once more only if it turns out
    otherwise than was assumed, as when text follows a column's first numbers. A row without any
    response says nothing of the model, so it does not count. Those of people are sorted out later.
    """
    keep_unanswered |= opened.roles.subject is not None
    opened = _requiring(opened, () if keep_unanswered else opened.roles.responses)
    data, scan = _scan(workers, opened, ScanPlan.of(opened, columns_of(opened)))
    data = _with_labels(data, scan)
    data = _requiring(data, () if keep_unanswered else data.roles.responses)
    columns = columns_of(data)
    scan.columns |= scan.label_columns(data.source, columns)
    unparsed = {name: column for name, column in scan.columns.items() if column.not_number}
    ambiguous = [name for name, column in unparsed.items() if schema.may_show_a_notation(column)]
    source = with_notations(data.source, ambiguous, read_on=True)
    source = identifiers.as_written(source, data.roles, scan)
    if not (
        all(a.rules == b.rules for a, b in zip(source.spans, data.source.spans, strict=True))
        and all(column.is_counted for column in unparsed.values())
        and scan.columns.keys() >= set(columns)
        and _rows_that_count(data) == _rows_that_count(opened)
    ):
        first, plan = scan, ScanPlan.of(data, columns)
        plan = replace(plan, counted={*plan.counted, *unparsed})
        data, scan = _scan(workers, replace(data, source=source), plan)
        scan.lists = first.lists
        identifiers.warn_of_codes(data.roles, first, scan)
    if scan.n_unanswered:
        _log.info("%s rows have no response, and are left out.", f"{scan.n_unanswered:,}")
    else:
        data = _requiring(data, ())
    return without_rare_labels(data, scan), scan
