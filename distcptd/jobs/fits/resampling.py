"""Fitting many resamples of loaded rows. A resample is a set of row weights, so no data moves."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distcptd.data.encoding.scan import ColumnScan
from distcptd.data.values.groups import of_labels
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem, run_workflow
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, warn
from distcptd.jobs.fits.reloading import Reloaded
from distcptd.rows.subset import resampled_groups
from distcptd.rows.tasks import Progress, Result, Task
from distcptd.sweep.folds import group_sizes

_FEW_GROUPS = 20


def _few_groups(name: str, scanned: ColumnScan) -> np.ndarray | None:
    """Return the numbers of the groups if they are few, and say so."""
    sizes = group_sizes(name, scanned)
    if sizes is None or len(sizes) >= _FEW_GROUPS:
        return None
    way_out = "To resample single rows, set groups to ''."
    if len(sizes) < 2:
        raise InputError(f"{name!r} has one group only, which cannot be resampled. {way_out}")
    message = f"{name!r} has only {len(sizes)} groups to resample, so the intervals are rough."
    warn(f"{message} {way_out}", DataWarning)
    return of_labels(sizes)


def seeds_for(loaded: Reloaded, count: int, random_state: int) -> list[int]:
    """Return a seed for each resample. One that would draw none of a few groups is replaced."""
    roles, few_groups = loaded.table.data.roles, None
    if roles.groups and not roles.strata:  # within strata, few labels may be many clusters
        few_groups = _few_groups(roles.groups, loaded.table.scan.columns[roles.groups])
    rng = np.random.default_rng(random_state)
    seeds: list[int] = rng.integers(2**62, size=count).tolist()
    for k in range(len(seeds)):
        while few_groups is not None and not resampled_groups(few_groups, seeds[k]).any():
            seeds[k] = int(rng.integers(2**62))
    return seeds


def run_each(
    loaded: Reloaded, task: Callable[..., Task[Result]], calls: Sequence[tuple[Any, ...]]
) -> list[Result]:
    """Run ``task`` with the arguments of each call. Leave out those that fail, and warn of them."""
    workers, n_done = loaded.workers, itertools.count(1)
    on_progress = workers.on_progress

    def run_one(k: int) -> Workflow[TaskResult]:
        (ended,) = yield [WorkItem(f"replicate {k}", task, calls[k])]
        on_progress(Progress("Resampling", "", next(n_done), len(calls)))
        return ended

    def run_all() -> Workflow[list[TaskResult]]:
        return (yield list(map(run_one, range(len(calls)))))

    with workers.silent():
        runner = PoolRunner(workers) if loaded.pool else ShardRunner(workers)
        ended = run_workflow(run_all(), runner, Checkpoint(None))
    results = [each.value for each in ended if each.error is None]
    if errors := [each.error for each in ended if each.error is not None]:
        if len(results) < 2:
            raise errors[0]
        warn(f"{len(errors)} replicates failed and are left out: {errors[0]}", ConvergenceWarning)
    return results
