"""The objects that say where work runs, and the choice that ``backend="auto"`` makes."""

import importlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from distcptd import checks
from distcptd.engine.blas import single_threaded_blas
from distcptd.engine.cluster import Cluster, InProcess
from distcptd.engine.crew import Crew, Patience
from distcptd.engine.rounds import Watcher
from distcptd.engine.sizing import Wishes, cores, machine_memory
from distcptd.errors import InputError, MissingLibrary
from distcptd.interrupts import redelivering
from distcptd.solver.protocol import Progress

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
# Below this many values, a round to a cluster takes longer than a pass here.
_LEAST_CELLS_FOR_A_CLUSTER = 5e7
# What a pool must save to pay for starting its workers, and for starting Ray as well.
_SECONDS_TO_START_WORKERS, _SECONDS_TO_START_RAY = 4.0, 15.0
_open_sessions: list[ExitStack] = []


def _bytes(memory: int | str | None) -> int | None:
    if memory is None:
        return None
    match = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e\+?[0-9]+)?) *([kmgt]i?)?b?", str(memory).lower())
    if not match or float(match[1]) * _UNITS[match[2] or ""] < 1:
        raise InputError(
            f"memory must be a number of bytes or a size such as '4GB', not {memory!r}."
        )
    return int(float(match[1]) * _UNITS[match[2] or ""])


@dataclass(frozen=True, kw_only=True)
class LocalBackend:
    """Work in this process, on ``n_workers`` threads.

    Parameters
    ----------
    memory
        A budget such as ``"4GB"``. Rows beyond it stream from a temporary file.
    """

    memory: int | str | None = None

    def __post_init__(self) -> None:
        _bytes(self.memory)


@dataclass(frozen=True)
class _ClusterBackend:
    address: str | None = None
    _: KW_ONLY
    threads: int | None = None
    memory: int | str | None = None
    wait: float = 60.0
    timeout: float = 300.0
    retries: int = 3

    _adapter: ClassVar[tuple[str, str]]

    def __post_init__(self) -> None:
        _bytes(self.memory)
        if self.threads is not None:
            checks.whole_number("threads", self.threads)
        checks.number("wait", self.wait, positive=True)
        checks.number("timeout", self.timeout, positive=True)
        checks.whole_number("retries", self.retries, least=0)

    def _module(self) -> Any:
        try:
            return importlib.import_module(self._adapter[0])
        except ModuleNotFoundError as error:
            if error.name not in ("dask", "distributed"):
                raise
            raise MissingLibrary(
                "backend='dask' needs: the dask extra, or pip install 'dask[distributed]'"
            ) from None

    def __enter__(self) -> Self:
        stack = ExitStack()
        stack.enter_context(self._module().session(self.address, None))
        _open_sessions.append(stack)
        return self

    def __exit__(self, *_: object) -> None:
        _open_sessions.pop().close()


@dataclass(frozen=True)
class RayBackend(_ClusterBackend):
    """Work on Ray actors. In a ``with`` block, the session stays open from one fit to the next.

    Parameters
    ----------
    address
        The cluster to join if no session is open. By default ``RAY_ADDRESS``, and without
        that, a private Ray on this machine.
    threads
        Cores for each worker. By default the nodes' cores are divided among the workers.
    memory
        Each worker's budget, such as ``"4GB"``. Rows beyond it stream from a temporary file.
    wait
        Seconds for the cluster to place the workers. Raise it for an autoscaler.
    timeout
        Seconds that a busy worker may make no progress before it is replaced.
    retries
        How often in a row lost work is tried again.
    """

    _adapter = ("distcptd.engine.on_ray", "RayCluster")


@dataclass(frozen=True)
class DaskBackend(_ClusterBackend):
    """Work on a Dask cluster: at ``address``, the current client's, or a private one.

    The other parameters are those of :class:`RayBackend`.
    """

    _adapter = ("distcptd.engine.on_dask", "DaskCluster")


Backend = LocalBackend | RayBackend | DaskBackend
_BY_NAME: dict[str, type[Backend]] = {"local": LocalBackend, "ray": RayBackend, "dask": DaskBackend}


@dataclass(frozen=True)
class Where:
    """The user's ``backend`` and ``n_workers``, checked."""

    backend: str | Backend = "auto"
    n_workers: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.backend, Backend):
            checks.choice("backend", self.backend, ("auto", *_BY_NAME))
        if self.n_workers is not None:
            checks.whole_number("n_workers", self.n_workers)

    def choose(self, n_cells: float, serial_seconds: float = 0) -> Backend:
        """``auto`` uses a cluster at hand for a large job, and starts one for a long sweep.

        Threads share out the passes as well as workers do. What a pool adds is to share out
        the ``serial_seconds`` that many fits spend on the driver.
        """
        if isinstance(self.backend, Backend):
            return self.backend
        if self.backend != "auto":
            return _BY_NAME[self.backend]()
        ray = sys.modules.get("ray")
        if os.environ.get("RAY_ADDRESS") or (ray is not None and ray.is_initialized()):
            large = n_cells >= _LEAST_CELLS_FOR_A_CLUSTER
            worthwhile = large or serial_seconds > 2 * _SECONDS_TO_START_WORKERS
        else:
            saved = serial_seconds * (1 - 1 / (self.n_workers or cores()))
            worthwhile = saved > _SECONDS_TO_START_RAY and _fits_a_worker(n_cells, None)
        return RayBackend() if worthwhile else LocalBackend()


def _fits_a_worker(n_cells: float, memory: int | str | None) -> bool:
    """Whether every node can hold all rows. Ray's object store has 30% of a node's memory."""
    budget = _bytes(memory)
    return 8 * n_cells <= min(0.1 * machine_memory(), 0.4 * budget if budget else float("inf"))


def uses_pool(backend: Backend, n_cells: float) -> bool:
    """Whether many fits run side by side, each on one worker."""
    return not isinstance(backend, LocalBackend) and _fits_a_worker(n_cells, backend.memory)


@contextmanager
def open_crew(
    backend: Backend, n_workers: int | None, pool: bool, watch: Watcher
) -> Iterator[Crew]:
    """Start workers, and end them and any session that was opened for them, whatever happens."""
    with ExitStack() as stack:
        stack.enter_context(redelivering())
        stack.enter_context(single_threaded_blas())
        cluster: Cluster
        if isinstance(backend, LocalBackend):
            memory = _bytes(backend.memory) or machine_memory()
            cluster = InProcess(n_workers or cores(), memory, lambda report: crew.watch(report))
            patience = Patience(1e9, 0)
        else:
            watch(Progress("Starting workers"))
            module, patience = backend._module(), Patience(backend.timeout, backend.retries)
            stack.enter_context(module.session(backend.address, n_workers))
            wishes = Wishes(n_workers, backend.threads, _bytes(backend.memory), backend.wait, pool)
            cluster = getattr(module, backend._adapter[1])(wishes)
        stack.callback(cluster.close)
        crew = Crew(cluster, patience, watch)
        yield crew
