"""Long answers from a worker, a page at a time, so that no reply holds all of a large file."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from distcptd.engine.shards.shard import Shard

PAGE_BYTES = 2**25


@dataclass(frozen=True)
class Page:
    """Some consecutive items of an answer. ``next_start`` is None if they are the last ones."""

    items: list[Any]
    next_start: int | None


def _size_in_bytes(item: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []  # arrays are measured without a copy
    header = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


def read_page(
    shard: Shard, produce: Callable[[Shard], Iterable[Any]], page_bytes: int, start: int = 0
) -> Page:
    """Return about ``page_bytes`` of the items of ``produce(shard)``, from item ``start`` on.

    The shard keeps a cursor for the next page. A worker that lacks it, as one that replaces a lost
    worker does, produces the earlier items again and skips them.
    """
    position, cursor = shard.cursor or (None, None)
    shard.cursor = None
    if cursor is None or position != start:
        cursor = islice(produce(shard), start, None)
    items = []
    size = 0
    for item in cursor:
        items.append(item)
        size += _size_in_bytes(item)
        if size >= page_bytes:
            shard.cursor = (start + len(items), cursor)
            return Page(items, start + len(items))
    return Page(items, None)
