"""What a backend must offer. Recovery, sums and pools are built on this, once for all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from distcptd.engine.rounds import Watcher
from distcptd.engine.shard import Shard
from distcptd.solver.protocol import Progress

Worker: TypeAlias = Any
Future: TypeAlias = Any


class WorkerLost(Exception):
    """A reply will not come. ``hung`` is the index of a worker that lives but does no work."""

    def __init__(self, cause: str, hung: int | None = None) -> None:
        super().__init__(cause)
        self.hung = hung


@dataclass(frozen=True)
class Pulse:
    """A worker's sign of life. ``beats`` is None if it was silent; ``death`` says why it died."""

    beats: int | None = None
    doing: Progress | None = None
    death: str = ""


class Cluster(Protocol):
    """Starts workers, each with a :class:`Shard`, and runs functions on them."""

    @property
    def name(self) -> str: ...

    def start(self) -> list[Worker]: ...

    def replace(self, worker: Worker) -> Worker:
        """End a worker, and start one with an empty shard wherever there is room."""

    def place_of(self, worker: Worker) -> str: ...

    def put(self, value: Any) -> Any:
        """Send once what many calls will take as an argument."""

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        """Run ``function(shard, *arguments)``. Futures, which come last, stand for their values."""

    def wait(self, futures: Sequence[Future], seconds: float) -> list[Future]:
        """Return those that have ended, as soon as one has, without fetching their values."""

    def result(self, future: Future) -> Any:
        """Return the value of a future that has ended, or raise :class:`WorkerLost`."""

    def pulses(self, workers: Sequence[Worker]) -> list[Pulse]:
        """Ask workers for a sign of life, even while they are busy."""

    def close(self) -> None: ...


@dataclass(eq=False)
class _Done:
    value: Any


class InProcess:
    """One worker, whose calls run at once on the caller's thread and the shard's."""

    def __init__(self, threads: int, memory: int, watch: Watcher) -> None:
        self.name = f"in this process, on {threads} thread{'s' * (threads > 1)}"
        self._shard = Shard(threads, memory, watch)

    def start(self) -> list[Worker]:
        return [self._shard]

    def replace(self, worker: Worker) -> Worker:
        raise AssertionError("this process cannot lose itself")

    def place_of(self, worker: Worker) -> str:
        return ""

    def put(self, value: Any) -> Any:
        return value

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        values = (a.value if isinstance(a, _Done) else a for a in arguments)
        return _Done(function(worker, *values))

    def wait(self, futures: Sequence[Future], seconds: float) -> list[Future]:
        return list(futures)

    def result(self, future: Future) -> Any:
        return future.value

    def pulses(self, workers: Sequence[Worker]) -> list[Pulse]:
        return [Pulse(self._shard.beats)]

    def close(self) -> None:
        self._shard.close()
