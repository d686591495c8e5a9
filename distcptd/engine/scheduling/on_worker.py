"""Tasks that run wholly on one worker: on a sample of the rows, or on all rows in a pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd.engine.scheduling.rounds import TaskResult, run_task
from distcptd.engine.shards.layout import Layout
from distcptd.engine.shards.shard import Blocks, Shard
from distcptd.kernels.block import Rows
from distcptd.kernels.draws import Purpose, uniform
from distcptd.kernels.subset import TRAINING
from distcptd.kernels.sums import Sum
from distcptd.solver.tasks import OnSample, Task


def _sample(blocks: Blocks, fraction: float, seed: int) -> list[Rows]:
    return [
        block.take(np.flatnonzero(uniform(block.position, seed, Purpose.SAMPLE) < fraction))
        for block in blocks.get(TRAINING, ())
    ]


def own_sample(shard: Shard, fraction: float, seed: int) -> list[Rows]:
    """Return this worker's part of a random sample of the training rows."""
    parts = _sample(shard.own, fraction, seed)
    return [Rows.joined(parts)] if parts else []


def keep_sample(shard: Shard, key: tuple[int, int], *each_workers: list[Rows]) -> None:
    """Store a whole sample as blocks, under its size and seed."""
    rows = Rows.joined([part for parts in each_workers for part in parts])
    layout = Layout.for_gathered(len(rows), len(rows.x.dense_columns), rows.weight.dtype.type)
    shard.samples[key] = {TRAINING: layout.blocks(rows)}


def own_blocks(shard: Shard) -> Blocks:
    return shard.own


def keep_all_blocks(shard: Shard, index: int, *each_workers: Blocks) -> None:
    """Hold all rows. On Ray they are views of the node's object store, this shard's own too."""
    tables = {table for blocks in each_workers for table in blocks}
    shard.all_blocks = {
        table: [block for blocks in each_workers for block in blocks.get(table, ())]
        for table in tables
    }
    shard.own = each_workers[index]


@dataclass(frozen=True)
class _LocalResponder:
    """Answers a task's requests from blocks that are all on this worker."""

    shard: Shard
    blocks: Blocks

    def sums(self, requests: Sequence[Sum]) -> np.ndarray:
        return self.shard.add_up(requests, self.blocks)

    def on_samples(self, requests: Sequence[OnSample]) -> list[TaskResult]:
        n_rows = sum(len(block.position) for block in self.blocks[TRAINING])
        for request in requests:
            if request.key not in self.shard.samples:
                sample = _sample(self.blocks, request.size / n_rows, request.seed)
                keep_sample(self.shard, request.key, sample)
        return [run_on_sample(self.shard, request) for request in requests]


def run_on_sample(shard: Shard, request: OnSample) -> TaskResult:
    """Run the request's task on a sample that this worker already holds."""
    responder = _LocalResponder(shard, shard.samples[request.key])
    return run_task(request.function(*request.arguments), responder, shard.report)


def run_on_all_rows(shard: Shard, function: Callable[..., Task[Any]], arguments: Any) -> TaskResult:
    """Run the task ``function(*arguments)`` on a worker of a pool."""
    return run_task(function(*arguments), _LocalResponder(shard, shard.all_blocks), shard.report)
