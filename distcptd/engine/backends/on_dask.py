"""Workers as shards that live in the processes of a Dask cluster."""

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed

from distcptd.engine.backends.sizing import (
    ResourceRequest,
    allocate,
    check_version,
    cores,
    start_shard,
)
from distcptd.engine.scheduling.cluster import Future, Heartbeat, Worker, WorkerLost
from distcptd.engine.shards.shard import Shard, call
from distcptd.errors import ClusterError
from distcptd.version import __version__

_HEARTBEAT_SECONDS = 2.0
# On a worker. Dask may run several calls at once, but a shard takes one at a time.
_shards: dict[str, tuple[Shard, threading.Lock]] = {}


def _has_client() -> bool:
    try:
        distributed.default_client()
    except ValueError:
        return False
    return True


@contextmanager
def session(address: str | None, n_workers: int | None = None) -> Iterator[None]:
    """Use the current client, join ``address`` or start ``n_workers`` on loopback."""
    if address is None and _has_client():
        yield
    elif address is not None:
        try:
            client = distributed.Client(address)
        except OSError as error:
            raise ClusterError(f"Cannot join Dask at {address}: {error}.") from None
        with client:
            yield
    else:
        count = n_workers or cores()
        with (
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=max(1, cores() // count),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            ) as cluster,
            distributed.Client(cluster),
        ):
            yield


def _begin(key: str, threads: int, memory: int | None, dask_worker: Any) -> None:
    limit = memory or dask_worker.memory_manager.memory_limit
    _shards[key] = (start_shard(threads, limit), threading.Lock())


def _heartbeat(key: str) -> tuple[int, Any]:
    return _shards[key][0].work_done, _shards[key][0].progress


def _end(key: str) -> None:
    if entry := _shards.pop(key, None):
        threading.Thread(target=entry[0].close, daemon=True).start()


@dataclass(frozen=True)
class _ShardAddress:
    """The Dask worker that holds a shard, and the shard's key there."""

    address: str
    key: str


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
        self._lost_addresses: set[str] = set()
        self._allocation = allocate(list(self._hosts().values()), request)
        self.name = self._allocation.describe("Dask shard")

    def _hosts(self) -> dict[str, int]:
        """Return the threads of each Dask worker, waiting until there is one."""
        deadline = time.monotonic() + self._request.wait
        while not (
            hosts := {
                a: n for a, n in self._client.nthreads().items() if a not in self._lost_addresses
            }
        ):
            if time.monotonic() > deadline:
                raise ClusterError(f"The Dask cluster had no worker for {self._request.wait:g} s.")
            time.sleep(0.2)
        return hosts

    def _run(self, address: str, function: Any, *arguments: Any, seconds: float) -> Any:
        client = self._client
        run = client.sync(
            client._run, function, *arguments, workers=[address], callback_timeout=seconds
        )
        return run[address]

    def _start_shard(self) -> _ShardAddress:
        def identify() -> str:  # sent by value, so that a worker without distcptd can say so
            try:
                return str(__import__("distcptd.engine.backends.on_dask").__version__)
            except ImportError as error:
                return f"! {error}"

        hosts = self._hosts()
        load = Counter(shard.address for shard in self._shards)
        shard = _ShardAddress(min(hosts, key=lambda a: (load[a] / hosts[a], a)), uuid.uuid4().hex)
        wait = self._request.wait
        try:
            check_version(
                self.place_of(shard), self._run(shard.address, identify, seconds=wait), __version__
            )
            self._run(
                shard.address,
                _begin,
                shard.key,
                self._allocation.threads,
                self._request.memory,
                seconds=wait,
            )
        except OSError as error:
            self._lost_addresses.add(shard.address)
            raise WorkerLost(str(error) or "it did not answer") from None
        self._shards.append(shard)
        return shard

    def start(self) -> list[Worker]:
        return [self._start_shard() for _ in range(self._allocation.n_workers)]

    def replace(self, worker: Worker) -> Worker:
        if worker in self._shards:
            self._shards.remove(worker)
            self._lost_addresses.add(worker.address)
            self._release(worker)
        return self._start_shard()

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
