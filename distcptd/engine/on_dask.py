"""Workers as shards that live in the processes of a Dask cluster."""

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed

from distcptd import __version__
from distcptd.engine.cluster import Future, Pulse, Worker, WorkerLost
from distcptd.engine.shard import Shard, call
from distcptd.engine.sizing import Wishes, check_greeting, cores, divide, start_shard
from distcptd.errors import ClusterError

_PULSE_SECONDS = 2.0
# On a worker. Dask may run several calls at once, but a shard takes one at a time.
_shards: dict[str, tuple[Shard, threading.Lock]] = {}


def _has_client() -> bool:
    try:
        distributed.default_client()
    except ValueError:
        return False
    return True


@contextmanager
def session(address: str | None, n_workers: int | None) -> Iterator[None]:
    """Use the current client, join ``address`` or start a cluster on loopback."""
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


def _pulse(key: str) -> tuple[int, Any]:
    return _shards[key][0].beats, _shards[key][0].doing


def _end(key: str) -> None:
    if entry := _shards.pop(key, None):
        threading.Thread(target=entry[0].close, daemon=True).start()


@dataclass(frozen=True)
class _Seat:
    address: str
    key: str


class _Sealed:
    """A call whose arguments Dask neither searches nor rebuilds. Futures come last."""

    def __init__(self, function: Callable[..., Any], arguments: list[Any]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, key: str, *values: Any) -> Any:
        shard, lock = _shards[key]
        with lock:
            return call(shard, self.function, *self.arguments, *values)


class DaskCluster:
    def __init__(self, wishes: Wishes) -> None:
        self._client, self._wishes = distributed.default_client(), wishes
        self._seats: list[_Seat] = []
        self._shunned: set[str] = set()
        self._size = divide(list(self._hosts().values()), wishes)
        self.name = self._size.describe("Dask shard")

    def _hosts(self) -> dict[str, int]:
        """Return the threads of each Dask worker, waiting until there is one."""
        deadline = time.monotonic() + self._wishes.wait
        while not (
            hosts := {a: n for a, n in self._client.nthreads().items() if a not in self._shunned}
        ):
            if time.monotonic() > deadline:
                raise ClusterError(f"The Dask cluster had no worker for {self._wishes.wait:g} s.")
            time.sleep(0.2)
        return hosts

    def _run(self, address: str, function: Any, *arguments: Any, seconds: float) -> Any:
        client = self._client
        run = client.sync(
            client._run, function, *arguments, workers=[address], callback_timeout=seconds
        )
        return run[address]

    def _seat(self) -> _Seat:
        def greet() -> str:  # sent by value, so that a worker without distcptd can say so
            try:
                return str(__import__("distcptd.engine.on_dask").__version__)
            except ImportError as error:
                return f"! {error}"

        hosts, load = self._hosts(), Counter(seat.address for seat in self._seats)
        seat = _Seat(min(hosts, key=lambda a: (load[a] / hosts[a], a)), uuid.uuid4().hex)
        wait = self._wishes.wait
        try:
            check_greeting(
                self.place_of(seat), self._run(seat.address, greet, seconds=wait), __version__
            )
            self._run(
                seat.address,
                _begin,
                seat.key,
                self._size.threads,
                self._wishes.memory,
                seconds=wait,
            )
        except OSError as error:
            self._shunned.add(seat.address)
            raise WorkerLost(str(error) or "it did not answer") from None
        self._seats.append(seat)
        return seat

    def start(self) -> list[Worker]:
        return [self._seat() for _ in range(self._size.n_workers)]

    def replace(self, worker: Worker) -> Worker:
        if worker in self._seats:
            self._seats.remove(worker)
            self._shunned.add(worker.address)
            self._release(worker)
        return self._seat()

    def _release(self, seat: _Seat) -> None:
        with suppress(Exception):  # the worker may be gone
            if seat.address in self._client.nthreads():
                self._run(seat.address, _end, seat.key, seconds=_PULSE_SECONDS)

    def place_of(self, worker: Worker) -> str:
        return f"Dask worker {worker.address}"

    def put(self, value: Any) -> Any:
        return value

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        futures = [a for a in arguments if isinstance(a, distributed.Future)]
        plain = _Sealed(function, [a for a in arguments if not isinstance(a, distributed.Future)])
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
            return future.result(timeout=self._wishes.wait)
        except Exception as error:  # our own errors come as values
            raise WorkerLost(str(error)[:300] or type(error).__name__) from None

    def pulses(self, workers: Sequence[Worker]) -> list[Pulse]:
        present = self._client.nthreads()

        def of(seat: _Seat) -> Pulse:
            if seat.address not in present:
                return Pulse(death="it has left the cluster")
            try:
                return Pulse(*self._run(seat.address, _pulse, seat.key, seconds=_PULSE_SECONDS))
            except OSError:
                return Pulse()
            except KeyError:
                return Pulse(death="it was restarted")

        return list(map(of, workers))

    def close(self) -> None:
        while self._seats:
            self._release(self._seats.pop())
