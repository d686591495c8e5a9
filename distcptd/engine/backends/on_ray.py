"""Workers as Ray actors."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import ray
from ray._private.state import available_resources_per_node
from ray.exceptions import GetTimeoutError, RayError

from distcptd.engine.backends.private_ray import private_ray
from distcptd.engine.backends.sizing import (
    ResourceRequest,
    allocate,
    check_version,
    cores,
    start_shard,
)
from distcptd.engine.scheduling.cluster import Future, Heartbeat, Worker, WorkerLost
from distcptd.errors import ClusterError
from distcptd.interrupts import uninterrupted
from distcptd.version import __version__

_HEARTBEAT_SECONDS = 2.0
_SECONDS_FOR_FREE_CORES = 10.0
_SECONDS_TO_REPORT_CORES = 0.5
# Not empty while the session is a private Ray.
_worker_variables: dict[str, str] = {}


@contextmanager
def session(address: str | None) -> Iterator[None]:
    """Use the open session and leave it open. Else join ``address``, or start a private Ray."""
    address = address or os.environ.get("RAY_ADDRESS")
    if ray.is_initialized():
        yield
    elif address and address != "local":
        try:
            try:
                ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
            except (OSError, RuntimeError, ValueError, RayError) as error:
                raise ClusterError(f"Cannot join Ray at {address}: {_brief(error)}.") from None
            yield
        finally:
            with uninterrupted():
                ray.shutdown()
    else:
        with private_ray(cores()) as variables:
            _worker_variables.update(variables)
            try:
                yield
            finally:
                _worker_variables.clear()


def _actor_class() -> Any:
    """Return the actor's class. It is sent by value, so a node that lacks distcptd can say so."""

    class ShardActor:
        shard: Any = None

        def identify(self, variables: dict[str, str]) -> tuple[str, str]:
            import importlib
            import socket

            os.environ.update(variables)
            place = f"node {socket.gethostname()} ({ray.util.get_node_ip_address()})"
            try:
                self.run = importlib.import_module("distcptd.engine.shards.shard").call
                return place, importlib.import_module("distcptd").__version__
            except ImportError as error:
                return place, f"! {error}"

        def begin(self, make: Callable[..., Any], *arguments: Any) -> None:
            self.shard = make(*arguments)

        def call(self, *arguments: Any) -> Any:
            return self.run(self.shard, *arguments)

        @ray.method(concurrency_group="heartbeat")
        def heartbeat(self) -> tuple[int, Any]:
            return self.shard.work_done, self.shard.progress

    return ray.remote(concurrency_groups={"heartbeat": 1})(ShardActor)  # type: ignore[call-overload]


def _brief(error: Exception) -> str:
    """Return the part of one of Ray's long messages that gives the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    telling = [line for line in lines if re.search("is dead|node|memory|exit", line, re.IGNORECASE)]
    text = (telling or lines or [type(error).__name__])[0]
    return re.split(r" There are some potential| Refer to ", text)[0][:300].rstrip(".")


def _free_cores() -> list[int]:
    return [int(node.get("CPU", 0)) for node in available_resources_per_node().values()]


def _usable_cores() -> list[int]:
    """Return each node's free cores, or all its cores if Ray is private or none is free."""
    total = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
    if _worker_variables:
        return total
    if sum(_free_cores()) < sum(total):
        time.sleep(_SECONDS_TO_REPORT_CORES)  # the last fit's may not show as free yet
    return free if any(free := _free_cores()) else total


@contextmanager
def open_cluster(address: str | None, request: ResourceRequest) -> Iterator["RayCluster"]:
    """Yield a cluster in a :func:`session`, and end its actors afterwards."""
    with session(address), closing(RayCluster(request)) as cluster:
        yield cluster


class RayCluster:
    """A :class:`Cluster` of Ray actors."""

    is_in_process = False

    def __init__(self, request: ResourceRequest) -> None:
        self._request = request
        self._actor = _actor_class()
        self._allocation = allocate(_usable_cores(), request)
        self._places: dict[Worker, str] = {}
        self.name = self._allocation.describe("Ray actor")

    def _launch(self, count: int, n_cpus: int, seconds: float) -> list[Worker] | None:
        """Start actors, or none if they are not all placed in time."""
        options = self._actor.options(num_cpus=n_cpus, scheduling_strategy="SPREAD")
        actors = [options.remote() for _ in range(count)]
        self._places |= dict.fromkeys(actors, "a node")
        try:
            ray.get([actor.__ray_ready__.remote() for actor in actors], timeout=seconds)
            identities = ray.get([actor.identify.remote(_worker_variables) for actor in actors])
            for actor, (place, version) in zip(actors, identities, strict=True):
                check_version(place, version, __version__)
                self._places[actor] = place
            arguments = (start_shard, self._allocation.threads, self._request.memory)
            ray.get([actor.begin.remote(*arguments) for actor in actors])
        except RayError as error:
            for actor in actors:
                self._end(actor)
            if isinstance(error, GetTimeoutError):
                return None
            raise WorkerLost(_brief(error)) from None
        return actors

    def start(self) -> list[Worker]:
        size = self._allocation
        wait = self._request.wait
        n_cpus = self._allocation.threads
        if _worker_variables:  # no one else asks a private Ray for cores, and none will be added
            n_cpus = 0
        elif sum(free // size.threads for free in _free_cores()) < size.n_workers:
            logging.getLogger("distcptd").warning(
                "Waiting up to %g s for room for %s.", wait, self.name
            )
        if actors := self._launch(size.n_workers, n_cpus, wait):
            return actors
        total, free = (
            int(r.get("CPU", 0)) for r in (ray.cluster_resources(), ray.available_resources())
        )
        raise ClusterError(
            f"Ray could not place {self.name} within {wait:g} s: the cluster has {total} CPUs, "
            f"{free} of them free. Lower n_workers, or raise wait if an autoscaler is adding nodes."
        )

    def replace(self, worker: Worker) -> Worker:
        self._end(worker)
        threads = self._allocation.threads
        wait = self._request.wait
        time.sleep(_SECONDS_TO_REPORT_CORES)
        actors = None
        if max(_free_cores(), default=0) >= threads:
            actors = self._launch(1, threads, min(wait, _SECONDS_FOR_FREE_CORES))
        # Where the remaining nodes are full, they share their cores with the newcomer.
        if actors := actors or self._launch(1, 0, wait):
            return actors[0]
        raise ClusterError(f"Ray could not place a new worker within {wait:g} s.")

    def _end(self, worker: Worker) -> None:
        self._places.pop(worker, None)
        ray.kill(worker)

    def place_of(self, worker: Worker) -> str:
        return self._places.get(worker, "a node")

    def put(self, value: Any) -> Any:
        return ray.put(value)

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        return worker.call.remote(function, *arguments)

    def wait(self, futures: Sequence[Future], seconds: float) -> list[Future]:
        return list(ray.wait(list(futures), timeout=seconds, fetch_local=False)[0])

    def result(self, future: Future) -> Any:
        try:
            return ray.get(future)
        except RayError as error:
            raise WorkerLost(_brief(error)) from None

    def heartbeats(self, workers: Sequence[Worker]) -> list[Heartbeat]:
        futures = [worker.heartbeat.remote() for worker in workers]
        ray.wait(futures, num_returns=len(futures), timeout=_HEARTBEAT_SECONDS)
        return [_heartbeat(future) for future in futures]

    def close(self) -> None:
        if ray.is_initialized():
            for worker in list(self._places):
                self._end(worker)


def _heartbeat(future: Future) -> Heartbeat:
    try:
        return Heartbeat(*ray.get(future, timeout=0))
    except GetTimeoutError:
        return Heartbeat()
    except RayError as error:
        return Heartbeat(cause_of_death=_brief(error))
