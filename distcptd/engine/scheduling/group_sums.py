"""Answering a :class:`GroupSum`: workers total their own groups, and pass them to each other."""

from functools import partial
from typing import Any

import numpy as np

from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.shard import Blocks, Shard
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange

# One range of keys has at most about this many numbers on each worker.
_MOST_NUMBERS = 2**23


def _ranges(request: GroupSum) -> list[KeyRange]:
    count = request.n_groups * (request.width + 2) // _MOST_NUMBERS + 1
    return [KeyRange(place, count) for place in range(count)]


def _totals(
    shard: Shard, request: GroupSum, keys: KeyRange, blocks: Blocks | None = None
) -> GroupTotals:
    # A range has only a part of each block's rows, so as many blocks as ranges are taken together.
    tables = ((blocks or shard.own).get(table, []) for table in request.tables)
    size = keys.n_ranges
    batches = (own[k : k + size] for own in tables for k in range(0, len(own), size))
    held: list[GroupTotals] = []
    n_waiting = 0
    for found in shard.in_threads(partial(request.totals, keys=keys), batches):
        held.append(found)
        n_waiting += found.values.size + np.size(found.ungrouped)
        if n_waiting > _MOST_NUMBERS:
            held, n_waiting = [_merged(shard, request, *held)], 0
            if len(held[0].keys) > request.most_groups:
                break
    return _merged(shard, request, *held)


def _merged(_: Shard, request: GroupSum, *parts: GroupTotals) -> GroupTotals:
    return GroupTotals.merged(parts, request.width)


def _finished(shard: Shard, request: GroupSum, *parts: GroupTotals) -> Any:
    return request.finish(parts[0] if len(parts) == 1 else _merged(shard, request, *parts))


def over_workers(workers: WorkerGroup, request: GroupSum) -> Any:
    """Answer from the rows of all workers."""
    gives = [(_totals, request, keys) for keys in _ranges(request)]
    return workers.exchange(gives, (_merged, request), (_finished, request))


def over_blocks(shard: Shard, blocks: Blocks, request: GroupSum) -> Any:
    """Answer from ``blocks``, which one worker holds."""
    first, *others = (request.finish(_totals(shard, request, k, blocks)) for k in _ranges(request))
    return sum(others, first)
