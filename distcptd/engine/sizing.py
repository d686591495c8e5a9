"""How many workers to start, with how many threads and how much memory."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from distcptd.engine.shard import Shard
from distcptd.errors import ClusterError

# Beyond this, threads queue for the interpreter between blocks.
_MOST_THREADS = 16


def _container_limit(name: str) -> list[float]:
    with suppress(OSError, ValueError):
        return [float(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    return []


def cores() -> int:
    """Return the cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _container_limit("cpu.max")
    return max(1, min(count or 1, math.ceil(quota[0] / quota[1]) if quota else count or 1))


def machine_memory() -> int:
    return int(min([psutil.virtual_memory().total, *_container_limit("memory.max")]))


def start_shard(threads: int, memory: int | None) -> Shard:
    """Without a budget, a worker has the share of the memory that it has of the cores."""
    return Shard(threads, memory or int(machine_memory() * min(1, threads / cores())))


@dataclass(frozen=True)
class Wishes:
    """What the user asked for; None leaves it to us. A ``pool`` runs whole fits side by side."""

    n_workers: int | None
    threads: int | None
    memory: int | None
    wait: float
    pool: bool


@dataclass(frozen=True)
class Size:
    n_workers: int
    threads: int

    def describe(self, noun: str) -> str:
        def counted(count: int, thing: str) -> str:
            return f"{count} {thing}{'s' * (count > 1)}"

        return f"{counted(self.n_workers, noun)} of {counted(self.threads, 'thread')}"


def divide(node_cores: Sequence[int], wishes: Wishes) -> Size:
    """Shards are few, with a node's cores as threads; a pool has a worker for each core."""
    nodes = [count for count in node_cores if count > 0] or [1]

    def fitting(threads: int) -> int:
        return sum(count // threads for count in nodes)

    threads = wishes.threads or (1 if wishes.pool else None)
    if threads is None and wishes.n_workers is None:
        threads = min(nodes) // math.ceil(min(nodes) / _MOST_THREADS)
    elif threads is None:
        options = range(1, min(max(nodes), _MOST_THREADS) + 1)
        threads = max((t for t in options if fitting(t) >= (wishes.n_workers or 1)), default=1)
    return Size(wishes.n_workers or max(1, fitting(threads)), threads)


def check_greeting(place: str, theirs: str, ours: str) -> None:
    """Refuse a worker by what it said of its distcptd: a version, or "!" and an import error."""
    if theirs.startswith("!"):
        raise ClusterError(
            f"distcptd cannot be imported on {place}:{theirs[1:]}. Install {ours} there."
        )
    if theirs != ours:
        raise ClusterError(f"There is distcptd {theirs} on {place}, but {ours} on the driver.")
