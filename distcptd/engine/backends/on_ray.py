"""Workers as Ray actors."""

import logging
import os
import pkgutil
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distcptd.engine.backends import ray_client
from distcptd.engine.backends.machine import cores
from distcptd.engine.backends.private_ray import private_ray
from distcptd.engine.backends.ray_internals import internal
from distcptd.engine.backends.sizing import (
    ResourceRequest,
    allocate,
    check_version,
    start_shard,
)
from distcptd.engine.scheduling.cluster import Future, Heartbeat, Worker, WorkerLost
from distcptd.errors import ClusterError
from distcptd.interrupts import uninterrupted
from distcptd.version import __version__

_HEARTBEAT_SECONDS = 2.0
_SECONDS_TO_REPORT_CORES = 0.5
# Not empty while the session is a private Ray.
_worker_variables: dict[str, str] = {}
_log = logging.getLogger("distcptd")


class _Place(NamedTuple):
    """Where an actor runs. Several nodes may share a host."""

    host: str = ""
    address: str = ""
    node: str = ""

    def __str__(self) -> str:
        return f"node {self.host} ({self.address})" if self.host else "a node"


def _join(address: str) -> None:
    connect = partial(ray.init, address, log_to_driver=False, logging_level=logging.ERROR)
    try:
        if address.startswith("ray://"):
            ray_client.join(connect)
        else:
            connect()
    except (OSError, RuntimeError, ValueError, ImportError, RayError) as error:
        raise ClusterError(f"Cannot join Ray at {address}: {_brief(error)}.") from None


@contextmanager
def session(address: str | None) -> Iterator[None]:
    """Use the open session and leave it open. Else join ``address``, or start a private Ray."""
    if not address or address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    if ray.is_initialized():
        yield
    elif address and address != "local":
        try:
            _join(address)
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

        def is_placed(self) -> bool:
            return True

        def identify(self, variables: dict[str, str]) -> tuple[tuple[str, ...], str]:
            import importlib
            import socket

            os.environ.update(variables)
            node = ray.get_runtime_context().get_node_id()
            place = socket.gethostname(), ray.util.get_node_ip_address(), node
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
    name = "ray._private.state:available_resources_per_node"
    ask = internal(name)
    if ray_client.is_connected():  # only a process on the cluster can ask
        nodes = ray.get(ray.remote(num_cpus=0)(lambda: pkgutil.resolve_name(name)()).remote())
    else:
        nodes = ask()
    return [int(node.get("CPU", 0)) for node in nodes.values()]


def _cores_by_node() -> dict[str, int]:
    return {n["NodeID"]: int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]}


def _usable_cores() -> list[int]:
    """Return each node's free cores, or all its cores if Ray is private or none is free."""
    total = list(_cores_by_node().values())
    if _worker_variables:
        return total
    if sum(_free_cores()) < sum(total):
        time.sleep(_SECONDS_TO_REPORT_CORES)  # the last fit's may not show as free yet
    return free if any(free := _free_cores()) else total


@contextmanager
def open_cluster(address: str | None, request: ResourceRequest) -> Iterator["RayCluster"]:
    """Yield a cluster in a :func:`session`, and end its actors afterwards."""
    with session(address), ray_client.watching_the_link(), closing(RayCluster(request)) as cluster:
        yield cluster


class RayCluster:
    """A :class:`Cluster` of Ray actors."""

    is_in_process = False

    def __init__(self, request: ResourceRequest) -> None:
        self._request = request
        self._actor = _actor_class()
        self._allocation = allocate(_usable_cores(), request)
        self._places: dict[Worker, _Place] = {}
        # No one else asks a private Ray for cores, and none will be added.
        self._n_cpus = 0 if _worker_variables else self._allocation.threads
        self._waited_in_vain = False
        self.name = self._allocation.describe("Ray actor")

    def _launch(self, count: int, n_cpus: int, strategy: Any = "SPREAD") -> list[Worker] | None:
        """Start actors, or none if they are not all placed in time."""
        options = self._actor.options(num_cpus=n_cpus, scheduling_strategy=strategy)
        actors = [options.remote() for _ in range(count)]
        self._places |= dict.fromkeys(actors, _Place())
        try:
            ray.get([actor.is_placed.remote() for actor in actors], timeout=self._request.wait)
            identities = ray.get([actor.identify.remote(_worker_variables) for actor in actors])
            for actor, (place, version) in zip(actors, identities, strict=True):
                self._places[actor] = _Place(*place)
                check_version(self.place_of(actor), version, __version__)
            on_host = Counter(place.host for place in self._places.values())
            arguments = (start_shard, self._allocation.threads, self._request.memory)
            ray.get([a.begin.remote(*arguments, on_host[self._places[a].host]) for a in actors])
        except RayError as error:
            for actor in actors:
                self._end(actor)
            if isinstance(error, GetTimeoutError):
                return None
            raise WorkerLost(_brief(error)) from None
        return actors

    def _has_cores_for(self, n_actors: int) -> bool:
        return sum(free // self._allocation.threads for free in _free_cores()) >= n_actors

    def start(self) -> list[Worker]:
        size = self._allocation
        wait = self._request.wait
        if self._n_cpus and not self._has_cores_for(size.n_workers):
            _log.warning("Waiting up to %g s for room for %s.", wait, self.name)
        if actors := self._launch(size.n_workers, self._n_cpus):
            return actors
        total, free = (
            int(r.get("CPU", 0)) for r in (ray.cluster_resources(), ray.available_resources())
        )
        raise ClusterError(
            f"Ray could not place {self.name} within {wait:g} s: the cluster has {total} CPUs, "
            f"{free} of them free. Lower n_workers, or raise wait if an autoscaler is adding nodes."
        )

    def replace(self, worker: Worker) -> Worker:
        """Ask for cores as the first actors did, so that an autoscaler sees the demand.

        If none come, the node with the most cores for each of our actors shares them.
        """
        self._end(worker)
        wait = self._request.wait
        time.sleep(_SECONDS_TO_REPORT_CORES)
        is_full = bool(self._n_cpus) and not self._has_cores_for(1)
        if not (is_full and self._waited_in_vain):
            if is_full:
                _log.warning("Waiting up to %g s for room for a new worker.", wait)
            actors = self._launch(1, self._n_cpus)
            self._waited_in_vain = actors is None
            if actors:
                return actors[0]
        load = Counter(place.node for place in self._places.values())
        cores_each = {node: n / (1 + load[node]) for node, n in _cores_by_node().items() if n}
        if cores_each:
            node = max(cores_each, key=cores_each.__getitem__)
            if actors := self._launch(1, 0, NodeAffinitySchedulingStrategy(node, soft=False)):
                _log.warning("The new worker shares the cores of %s.", self.place_of(actors[0]))
                return actors[0]
        raise ClusterError(
            f"Ray could not place a new worker within {wait:g} s. "
            "Raise wait if an autoscaler is adding nodes."
        )

    def _end(self, worker: Worker) -> None:
        self._places.pop(worker, None)
        ray.kill(worker)

    def place_of(self, worker: Worker) -> str:
        return str(self._places.get(worker, _Place()))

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
            with suppress(ConnectionError):  # Ray Client's server is gone, and the actors with it
                for worker in list(self._places):
                    self._end(worker)


def _heartbeat(future: Future) -> Heartbeat:
    try:
        return Heartbeat(*ray.get(future, timeout=0))
    except GetTimeoutError:
        return Heartbeat()
    except RayError as error:
        return Heartbeat(cause_of_death=_brief(error))
