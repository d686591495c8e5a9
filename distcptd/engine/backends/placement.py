"""Choosing a backend for a job, and starting its workers."""

import importlib.util
import math
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from distcptd.engine.backends import Backend, DaskBackend, LocalBackend, RayBackend
from distcptd.engine.backends.local import InProcess
from distcptd.engine.backends.machine import cores, machine_memory
from distcptd.engine.backends.sizing import ResourceRequest
from distcptd.engine.scheduling.cluster import Cluster
from distcptd.engine.scheduling.worker_group import RetryPolicy, WorkerGroup
from distcptd.engine.shards.blas import single_threaded_blas
from distcptd.engine.shards.shard import Shard
from distcptd.interrupts import redelivering
from distcptd.rows.tasks import Progress, ProgressCallback
from distcptd.settings import checks
from distcptd.settings.declaration import checked_values
from distcptd.settings.fit import RunSettings

_BY_NAME: dict[str, type[Backend]] = {"local": LocalBackend, "ray": RayBackend, "dask": DaskBackend}
# Below this many values, a round to a cluster takes longer than a pass in this process.
_LEAST_CELLS_FOR_A_CLUSTER = 5e7
# What a pool must save to pay for starting its workers, and for starting Ray as well.
_SECONDS_TO_START_WORKERS = 4.0
_SECONDS_TO_START_RAY = 15.0


@dataclass(frozen=True)
class Placement:
    """The user's ``backend`` and ``n_workers``, checked."""

    backend: str | Backend = "auto"
    n_workers: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.backend, Backend):
            checks.choice("backend", self.backend, ("auto", *_BY_NAME))
        checked_values(RunSettings, vars(self))

    def choose(
        self, n_cells: float, serial_seconds: float = 0, owner: str | None = None
    ) -> Backend:
        """Return the backend. ``auto`` uses a cluster at hand for a large job.

        It starts one only for a long sweep. Threads divide the passes as well as workers do, so
        what a pool adds is to divide the time that many fits spend on the driver.

        Parameters
        ----------
        n_cells
            The number of values in the table.
        serial_seconds
            The time that the job's fits would spend on the driver.
        owner
            The name of the backend that already holds the table, if any.
        """
        if isinstance(self.backend, Backend):
            return self.backend
        if name := (owner if self.backend == "auto" else self.backend):
            return _BY_NAME[name]()
        ray = sys.modules.get("ray")
        if os.environ.get("RAY_ADDRESS") or (ray is not None and ray.is_initialized()):
            large = n_cells >= _LEAST_CELLS_FOR_A_CLUSTER
            worthwhile = large or serial_seconds > 2 * _SECONDS_TO_START_WORKERS
        else:
            saved = serial_seconds * (1 - 1 / (self.n_workers or cores()))
            worthwhile = saved > _SECONDS_TO_START_RAY and uses_pool(RayBackend(), n_cells)
        return RayBackend() if worthwhile and importlib.util.find_spec("ray") else LocalBackend()


def _memory_budget(backend: Backend) -> int | None:
    return None if backend.memory is None else checks.n_bytes("memory", backend.memory)


def uses_pool(backend: Backend, n_cells: float) -> bool:
    """Whether fits can run side by side, each on one worker, because every node can hold all rows.

    Ray's object store, where they would be, has 30% of a node's memory. On Dask, each worker has
    a copy of its own.
    """
    budget = _memory_budget(backend)
    if budget is None and isinstance(backend, DaskBackend):
        budget = backend._adapter().least_memory()
    most_bytes = min(0.1 * machine_memory(), 0.4 * (budget or math.inf))
    return not isinstance(backend, LocalBackend) and 8 * n_cells <= most_bytes


@contextmanager
def open_workers(
    backend: Backend, n_workers: int | None, on_progress: ProgressCallback, pool: bool = False
) -> Iterator[WorkerGroup]:
    """Start workers, and end them and any session that was opened for them, whatever happens.

    Workers for a ``pool`` have one core each. Meanwhile BLAS has one thread in this process, and
    Ctrl-C works even while a kernel compiles.
    """
    memory = _memory_budget(backend)
    with redelivering(), single_threaded_blas(), ExitStack() as stack:
        cluster: Cluster
        if isinstance(backend, LocalBackend):
            here = Shard(
                n_workers or cores(),
                memory or machine_memory(),
                lambda progress: workers.on_progress(progress),
            )
            cluster = stack.enter_context(closing(InProcess(here)))
            policy = RetryPolicy(timeout=math.inf, retries=0)
        else:
            on_progress(Progress("Starting workers"))
            here = stack.enter_context(closing(Shard(threads=1, memory=0)))
            request = ResourceRequest(n_workers, backend.threads, memory, backend.wait, pool)
            cluster = stack.enter_context(backend._adapter().open_cluster(backend.address, request))
            policy = RetryPolicy(backend.timeout, backend.retries)
        workers = WorkerGroup(cluster, here, policy, on_progress)
        yield workers
