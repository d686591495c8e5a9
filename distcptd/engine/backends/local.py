"""The backend that has one worker: this process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from distcptd.engine.scheduling.cluster import Future, Heartbeat, Worker
from distcptd.engine.shards.shard import Shard
from distcptd.errors import counted


@dataclass(eq=False)
class _Done:
    value: Any


class InProcess:
    """A :class:`Cluster` whose calls run at once, on the caller's thread and the shard's."""

    is_in_process = True

    def __init__(self, shard: Shard) -> None:
        self.name = f"in this process, on {counted(shard.threads, 'thread')}"
        self._shard = shard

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

    def heartbeats(self, workers: Sequence[Worker]) -> list[Heartbeat]:
        return [Heartbeat(self._shard.work_done)]

    def close(self) -> None:
        self._shard.close()
