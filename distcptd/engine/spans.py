"""The one way to read a table without loading it: a function of each span, run on the workers."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.engine.scheduling import pages
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.shard import Shard

Item = TypeVar("Item")
ROWS_IN_A_SPAN = 2**21


def _check_readable(_: Shard, span: Span) -> None:
    span.check_readable()


def _numbered(produce: Any, place: int, span: Span, shard: Shard) -> Iterator[tuple[int, Any]]:
    return ((place, item) for item in produce(shard, span))


def map_spans(
    workers: WorkerGroup,
    source: Source,
    produce: Callable[[Shard, Span], Iterable[Item]],
    n_rows: int = ROWS_IN_A_SPAN,
) -> Iterator[tuple[int, Item]]:
    """Yield the items of ``produce(shard, span)`` in the table's order.

    Each comes with the place of its span in ``source.split(n_rows)``. Rows that are in this
    process's memory are not worth sending, and are dealt with here.
    """
    spans = enumerate(span for _, span in source.split(n_rows))
    for in_memory, run in groupby(spans, lambda at: at[1].fragment.metadata.in_memory):
        own = list(run)
        if in_memory or workers.cluster.is_in_process:
            for place, span in own:
                yield from _numbered(produce, place, span, workers.here)
            continue
        workers.each(lambda _: (_check_readable, own[0][1]))  # noqa: B023
        calls = (
            (pages.read_page, partial(_numbered, produce, place, piece), pages.PAGE_BYTES)
            for place, span in own
            for piece in source.shared_out(span, len(workers))
        )
        for page in workers.map(calls):
            yield from page.items
