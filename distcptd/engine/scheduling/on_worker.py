"""Tasks that run wholly on one worker: on a sample of the rows, or on all rows in a pool."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distcptd.engine.scheduling import group_sums
from distcptd.engine.scheduling.rounds import RunningTask, TaskResult, run_round, run_task
from distcptd.engine.shards.arrange import in_order
from distcptd.engine.shards.layout import Layout
from distcptd.engine.shards.shard import Blocks, Shard
from distcptd.rows.block import Rows
from distcptd.rows.groups import GroupSum
from distcptd.rows.sampling import Chances, Sample
from distcptd.rows.subset import TRAINING
from distcptd.rows.sums import Sum
from distcptd.rows.tasks import FromHeldRows, OnSample, Task, ignore_progress


def own_sample(shard: Shard, sample: Sample, chances: Chances | None) -> list[Rows]:
    """Return this worker's part of a sample of the training rows."""
    blocks = shard.own.get(TRAINING, ())
    parts = list(shard.in_threads(partial(sample.of, chances=chances), blocks))
    return [Rows.joined(parts)] if parts else []


def keep_sample(shard: Shard, sample: Sample, *each_workers: list[Rows]) -> None:
    """Store a whole sample as blocks."""
    rows = Rows.joined([part for parts in each_workers for part in parts])
    shard.samples[sample] = _laid_out(in_order(rows, np.array(sample.acting, int)))


def _laid_out(rows: Rows) -> Blocks:
    return {TRAINING: Layout.for_gathered(rows, rows.weight.dtype.type).blocks(rows)}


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

    def group_sum(self, request: GroupSum) -> Any:
        return group_sums.over_blocks(self.shard, self.blocks, request)

    def from_held_rows(self, request: FromHeldRows) -> Any:
        self.shard.begin_work()
        blocks = self.blocks[TRAINING]
        with self.shard.lock:
            if request.key not in (kept := blocks[0].cache.setdefault("made of all", {})):
                kept[request.key] = request.make(blocks)
            return kept[request.key]

    def on_samples(self, requests: Sequence[OnSample]) -> list[TaskResult]:
        with self.shard.lock:
            for sample in {request.sample for request in requests} - self.shard.samples.keys():
                chances = sample.chances(self.sums)
                parts = [sample.of(block, chances) for block in self.blocks[TRAINING]]
                keep_sample(self.shard, sample, parts)
        return run_on_samples(self.shard, requests)


def run_on_samples(shard: Shard, requests: Sequence[OnSample]) -> list[TaskResult]:
    """Run the requests' tasks side by side, on samples that this worker already holds."""

    def run(request: OnSample) -> TaskResult:
        responder = _LocalResponder(shard, shard.samples[request.sample])
        return run_task(request.function(*request.arguments), responder, ignore_progress)

    return shard.side_by_side(run, requests)


def run_on_all_rows(shard: Shard, function: Callable[..., Task[Any]], arguments: Any) -> TaskResult:
    """Run the task ``function(*arguments)`` on a worker of a pool."""
    responder = _LocalResponder(shard, shard.all_blocks)
    return run_task(function(*arguments), responder, ignore_progress)


def run_on_other_rows(shard: Shard, rows: Rows, task: Task[Any]) -> TaskResult:
    """Run a task as if ``rows`` were the training rows. The worker's own stay as they are."""
    with closing(Shard(shard.threads, shard.memory)) as other:
        responder = _LocalResponder(other, _laid_out(in_order(rows, np.arange(rows.x.n_columns))))
        running = RunningTask(task, ignore_progress)
        running.advance()
        while running.result is None:
            shard.work_done += 1
            run_round([running], responder)
        return running.result
