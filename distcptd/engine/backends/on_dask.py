"""Workers as shards that live in the processes of a Dask cluster."""

import logging
import socket
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed
import psutil

from distcptd.engine.backends.frames import dask_client
from distcptd.engine.backends.machine import cores, machine_memory
from distcptd.engine.backends.private_dask import is_private, private_dask
from distcptd.engine.backends.sizing import (
    ResourceRequest,
    allocate,
    check_version,
)
from distcptd.engine.scheduling.cluster import Future, Heartbeat, Worker, WorkerLost
from distcptd.engine.shards.shard import Shard, call
from distcptd.errors import ClusterError
from distcptd.version import __version__

_HEARTBEAT_SECONDS = 2.0
_SECONDS_FOR_STRAGGLERS = 15.0
# On a worker. Dask may run several calls at once, but a shard takes one at a time.
_shards: dict[str, tuple[Shard, threading.Lock]] = {}


_log = logging.getLogger("distcptd")


@contextmanager
def session(address: str | None, n_workers: int | None = None) -> Iterator[None]:
    """Use the current client, join ``address`` or start ``n_workers`` on loopback."""
    if address is None and dask_client():
        yield
    elif address is not None:
        try:
            client = distributed.Client(address)
        except OSError as error:
            raise ClusterError(f"Cannot join Dask at {address}: {error}.") from None
        with client:
            yield
    else:
        with private_dask(n_workers) as cluster, distributed.Client(cluster):
            yield


def least_memory() -> int:
    """Return the bytes that the smallest worker has, or would have on a private cluster."""
    limits: list[int] = []
    if client := dask_client():
        answers = client.run(
            lambda dask_worker: dask_worker.memory_manager.memory_limit, on_error="ignore"
        )
        limits = list(filter(None, answers.values()))
    return min(limits, default=machine_memory() // cores())


def _begin(
    key: str, threads: int, memory: int | None, neighbours: tuple[int, int], dask_worker: Any
) -> None:
    """Start a shard. ``neighbours`` counts the shards on its Dask worker and on its machine."""
    on_worker, on_machine = neighbours
    share = machine_memory() // on_machine
    if limit := dask_worker.memory_manager.memory_limit:
        # Dask pauses and kills a worker by the size of its whole process.
        left = max(limit - psutil.Process().memory_info().rss, limit // 10)
        share = min(share, left // on_worker)
    _shards[key] = (Shard(threads, memory or share), threading.Lock())


def _worker_id(dask_worker: Any) -> str:
    return str(dask_worker.id)


def _heartbeat(key: str) -> tuple[int, Any]:
    return _shards[key][0].work_done, _shards[key][0].progress


def _end(key: str) -> None:
    if entry := _shards.pop(key, None):
        threading.Thread(target=entry[0].close, daemon=True).start()


@dataclass(frozen=True)
class _ShardAddress:
    """The Dask worker that holds a shard, its ID, the shard's key, and the name of the machine."""

    address: str
    worker_id: str
    key: str
    machine: str


class _OpaqueCall:
    """A call whose arguments Dask neither searches nor rebuilds. Futures come last."""

    def __init__(self, function: Callable[..., Any], arguments: list[Any]) -> None:
        self.function = function
        self.arguments = arguments

    def __call__(self, key: str, *values: Any) -> Any:
        shard, lock = _shards[key]
        with lock:
            return call(shard, self.function, *self.arguments, *values)


@contextmanager
def open_cluster(address: str | None, request: ResourceRequest) -> Iterator["DaskCluster"]:
    """Yield a cluster in a :func:`session`, and release its shards afterwards."""
    with session(address, request.n_workers), closing(DaskCluster(request)) as cluster:
        yield cluster


class DaskCluster:
    """A :class:`Cluster` of shards on Dask workers. One Dask worker may hold several."""

    is_in_process = False

    def __init__(self, request: ResourceRequest) -> None:
        self._client = distributed.default_client()
        self._request = request
        self._shards: list[_ShardAddress] = []
        self._lost: dict[str, str] = {}  # the ID of the worker that was lost at each address
        self._wait_for_those_asked()
        self._allocation = allocate(list(self._hosts().values()), request)
        self.name = self._allocation.describe("Dask shard")

    def _wait_for_those_asked(self) -> None:
        """Wait for a Dask worker for each shard, but not for long if there are threads for all."""
        asked = self._request.n_workers or 0
        present = self._client.nthreads()
        if len(present) >= asked or is_private(self._client.cluster):
            return
        wait = self._request.wait
        if sum(present.values()) >= asked * (self._request.threads or 1):
            wait = min(wait, _SECONDS_FOR_STRAGGLERS)
        _log.warning("Waiting up to %g s for %d Dask workers.", wait, asked)
        deadline = time.monotonic() + wait
        while len(present := self._client.nthreads()) < asked and time.monotonic() < deadline:
            time.sleep(0.2)
        if not present:
            raise ClusterError(f"The Dask cluster had no worker for {wait:g} s.")
        if len(present) < asked:
            _log.warning("Only %d came, and share the %d shards.", len(present), asked)

    def _is_lost(self, address: str) -> bool:
        """A worker that restarts on a fixed port has the address of a lost one, but another ID."""
        if address in self._lost:
            with suppress(OSError):
                if (
                    self._run(address, _worker_id, seconds=_HEARTBEAT_SECONDS)
                    != self._lost[address]
                ):
                    del self._lost[address]
        return address in self._lost

    def _hosts(self) -> dict[str, int]:
        """Return the threads of each Dask worker, waiting until there is one."""
        deadline = time.monotonic() + self._request.wait
        while not (
            hosts := {a: n for a, n in self._client.nthreads().items() if not self._is_lost(a)}
        ):
            if time.monotonic() > deadline:
                raise ClusterError(f"The Dask cluster had no worker for {self._request.wait:g} s.")
            time.sleep(0.2)
        return hosts

    def _run(self, address: str, function: Any, *arguments: Any, seconds: float) -> Any:
        run = self._client.run(function, *arguments, workers=[address], callback_timeout=seconds)
        return run[address]

    def _set_up(self, address: str, function: Any, *arguments: Any) -> Any:
        try:
            return self._run(address, function, *arguments, seconds=self._request.wait)
        except OSError as error:
            self._lost[address] = ""
            raise WorkerLost(str(error) or "it did not answer") from None

    def _start_shards(self, count: int) -> list[Worker]:
        # It is sent by value, so that a worker without the package can say so.
        def identify(dask_worker: Any) -> tuple[str, str, str]:
            try:
                version = str(__import__("distcptd.engine.backends.on_dask").__version__)
            except ImportError as error:
                version = f"! {error}"
            return socket.gethostname(), dask_worker.id, version

        hosts = self._hosts()
        shards = list(self._shards)
        for _ in range(count):
            load = Counter(shard.address for shard in shards)
            address = min(hosts, key=lambda a: (load[a] / hosts[a], a))
            machine, worker_id, version = self._set_up(address, identify)
            shards.append(_ShardAddress(address, worker_id, uuid.uuid4().hex, machine))
            check_version(self.place_of(shards[-1]), version, __version__)
        on_worker = Counter(shard.address for shard in shards)
        on_machine = Counter(shard.machine for shard in shards)
        size = self._allocation.threads, self._request.memory
        for shard in shards[-count:]:
            neighbours = on_worker[shard.address], on_machine[shard.machine]
            self._set_up(shard.address, _begin, shard.key, *size, neighbours)
            self._shards.append(shard)
        return self._shards[-count:]

    def start(self) -> list[Worker]:
        self.close()  # an earlier try may have started some
        return self._start_shards(self._allocation.n_workers)

    def replace(self, worker: Worker) -> Worker:
        if worker in self._shards:
            self._shards.remove(worker)
            self._lost[worker.address] = worker.worker_id
            self._release(worker)
        return self._start_shards(1)[0]

    def _release(self, shard: _ShardAddress) -> None:
        with suppress(Exception):  # the worker may be gone
            if shard.address in self._client.nthreads():
                self._run(shard.address, _end, shard.key, seconds=_HEARTBEAT_SECONDS)

    def place_of(self, worker: Worker) -> str:
        return f"Dask worker {worker.address}"

    def put(self, value: Any) -> Any:
        return value

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        futures = [a for a in arguments if isinstance(a, distributed.Future)]
        plain = _OpaqueCall(
            function, [a for a in arguments if not isinstance(a, distributed.Future)]
        )
        return self._client.submit(
            plain,
            worker.key,
            *futures,
            workers=[worker.address],
            key=f"distcptd-{uuid.uuid4().hex}",
        )

    def wait(self, futures: Sequence[Future], seconds: float) -> list[Future]:
        with suppress(TimeoutError, distributed.client.FuturesCancelledError):
            distributed.wait(futures, seconds, return_when="FIRST_COMPLETED")
        return [future for future in futures if future.done()]

    def result(self, future: Future) -> Any:
        try:
            return future.result(timeout=self._request.wait)
        except Exception as error:  # our own errors come as values
            raise WorkerLost(str(error)[:300] or type(error).__name__) from None

    def heartbeats(self, workers: Sequence[Worker]) -> list[Heartbeat]:
        present = self._client.nthreads()

        def of(shard: _ShardAddress) -> Heartbeat:
            if shard.address not in present:
                return Heartbeat(cause_of_death="it has left the cluster")
            try:
                return Heartbeat(
                    *self._run(shard.address, _heartbeat, shard.key, seconds=_HEARTBEAT_SECONDS)
                )
            except OSError:
                return Heartbeat()
            except KeyError:
                return Heartbeat(cause_of_death="it was restarted")

        return list(map(of, workers))

    def close(self) -> None:
        while self._shards:
            self._release(self._shards.pop())
