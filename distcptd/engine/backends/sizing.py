"""How many workers to start, with how many threads and how much memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from distcptd.engine.backends.machine import cores, machine_memory
from distcptd.engine.shards.shard import Shard
from distcptd.errors import ClusterError, counted

# Beyond this, threads queue for the interpreter between blocks.
_MOST_THREADS = 16


def memory_share(threads: int, n_on_machine: int = 1) -> int:
    """Return a worker's part of this machine's memory: that of its cores, or else an equal one."""
    return int(machine_memory() * min(1 / n_on_machine, threads / cores()))


def start_shard(threads: int, memory: int | None, n_on_machine: int = 1) -> Shard:
    """Return an empty shard, one of ``n_on_machine``. By default it has its share of memory."""
    return Shard(threads, memory or memory_share(threads, n_on_machine))


@dataclass(frozen=True)
class ResourceRequest:
    """The workers that the user asked for. What is None is chosen by :func:`allocate`.

    Attributes
    ----------
    threads, memory
        Each worker's cores and bytes.
    wait
        The seconds that the cluster has to place them.
    pool
        Whether they will run whole fits side by side.
    """

    n_workers: int | None
    threads: int | None
    memory: int | None
    wait: float
    pool: bool


@dataclass(frozen=True)
class Allocation:
    """The number of workers to start, and the cores of each."""

    n_workers: int
    threads: int

    def describe(self, noun: str) -> str:
        return f"{counted(self.n_workers, noun)} of {counted(self.threads, 'thread')}"


def allocate(node_cores: Sequence[int], request: ResourceRequest) -> Allocation:
    """Divide the nodes' cores among workers.

    Shards are few, with a node's cores as threads. A pool has one worker for each core.
    """
    nodes = [count for count in node_cores if count > 0] or [1]

    def fitting(threads: int) -> int:
        return sum(count // threads for count in nodes)

    threads = request.threads or (1 if request.pool else None)
    if threads is None and request.n_workers is None:
        threads = min(nodes) // math.ceil(min(nodes) / _MOST_THREADS)
    elif threads is None:
        options = range(1, min(max(nodes), _MOST_THREADS) + 1)
        threads = max((t for t in options if fitting(t) >= (request.n_workers or 1)), default=1)
    return Allocation(request.n_workers or max(1, fitting(threads)), threads)


def check_version(place: str, theirs: str, ours: str) -> None:
    """Refuse a worker with another version. If it has none, ``theirs`` is "!" and the error."""
    if theirs.startswith("!"):
        raise ClusterError(
            f"distcptd cannot be imported on {place}:{theirs[1:]}. Install {ours} there."
        )
    if theirs != ours:
        raise ClusterError(f"There is distcptd {theirs} on {place}, but {ours} on the driver.")
