"""What a backend must offer. Recovery, sums and pools are built on this, once for all backends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from distcptd.rows.tasks import Progress

Worker: TypeAlias = Any
Future: TypeAlias = Any


class WorkerLost(Exception):
    """A reply will not come. ``hung`` is the index of a worker that lives but does no work."""

    def __init__(self, cause: str, hung: int | None = None) -> None:
        super().__init__(cause)
        self.hung = hung


@dataclass(frozen=True)
class Heartbeat:
    """A worker's sign of life.

    Attributes
    ----------
    work_done
        A count that grows while the worker works, or None if it did not answer in time.
    progress
        Its last report on the call that it is running.
    cause_of_death
        It is empty unless the worker is known to be dead.
    """

    work_done: int | None = None
    progress: Progress | None = None
    cause_of_death: str = ""


class Cluster(Protocol):
    """Starts workers, each with a :class:`Shard`, and runs functions on them.

    Attributes
    ----------
    name
        Words for its workers, such as "2 Ray actors of 1 thread".
    is_in_process
        Whether arguments reach a worker without being copied.
    """

    name: str
    is_in_process: bool

    def start(self) -> list[Worker]:
        """Start all the workers, with empty shards."""

    def replace(self, worker: Worker) -> Worker:
        """End a worker, and start one with an empty shard wherever there is room."""

    def place_of(self, worker: Worker) -> str:
        """Say where a worker runs, for messages."""

    def put(self, value: Any) -> Any:
        """Send once what many calls will take as an argument."""

    def submit(self, worker: Worker, function: Callable[..., Any], *arguments: Any) -> Future:
        """Run ``function(shard, *arguments)``. Futures, which come last, stand for their values."""

    def wait(self, futures: Sequence[Future], seconds: float) -> list[Future]:
        """Return the futures that have ended, as soon as one has, without fetching their values."""

    def result(self, future: Future) -> Any:
        """Return the value of a future that has ended, or raise :class:`WorkerLost`."""

    def heartbeats(self, workers: Sequence[Worker]) -> list[Heartbeat]:
        """Ask workers for a sign of life, even while they are busy."""

    def close(self) -> None:
        """End all the workers."""
