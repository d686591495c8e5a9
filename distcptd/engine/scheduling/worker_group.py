"""The driver's workers, kept whole: a lost one is replaced and given its state again.

An operation that meets a loss is repeated from its start, and its partial answers are thrown
away. So no reply is counted twice and none is left out.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from distcptd.engine.scheduling.cluster import Cluster, Future, WorkerLost
from distcptd.engine.scheduling.pages import Page
from distcptd.engine.shards.shard import Failure, Shard
from distcptd.errors import ClusterError, InputError
from distcptd.rows.sums import Sum
from distcptd.rows.tasks import ProgressCallback, ignore_progress

# A function whose first parameter is a shard, followed by its other arguments.
Call: TypeAlias = tuple[Any, ...]
Result = TypeVar("Result")

_SECONDS_BETWEEN_HEARTBEATS = 1.0
_MOST_ADDED_AT_ONCE = 24
_MOST_MERGED_AT_ONCE = 8
_log = logging.getLogger("distcptd")


@dataclass(frozen=True)
class RetryPolicy:
    """The seconds that a worker may make no progress, and how often in a row work may be lost."""

    timeout: float
    retries: int


@dataclass
class _PendingCall:
    ticket: Any
    call: Call
    losses: int = 0


@dataclass
class _MappedCall:
    """A call of `WorkerGroup.map`. It keeps its worker until its last reply is in."""

    call: Call
    worker: int
    replies: list[Any] = field(default_factory=list)
    finished: bool = False


def _add(_: Shard, first: Any, *others: Any) -> Any:
    return sum(others, first)


def _add_to(shard: Shard, call: Call, total: Any, *parts: Any) -> Any:
    function, *arguments = call
    value = function(shard, *arguments, *parts)
    return value if total is None else total + value


class WorkerGroup:
    """The workers of one job, by index. Calls that change a shard are kept in a journal.

    ``here`` is the shard for work that stays in this process.
    """

    def __init__(
        self, cluster: Cluster, here: Shard, policy: RetryPolicy, on_progress: ProgressCallback
    ) -> None:
        self.cluster = cluster
        self.here = here
        self.on_progress = on_progress
        self._policy = policy
        self._workers = self._retrying(cluster.start, recover=False)
        self._journal: list[Callable[[Sequence[int]], Any]] = []
        # Each worker's last count of work done, and when that last changed.
        self._last_progress = [(-1, 0.0)] * len(self)
        self._last_check = time.monotonic()
        self._pending: dict[int, tuple[Future, _PendingCall]] = {}

    def __len__(self) -> int:
        return len(self._workers)

    @contextmanager
    def silent(self) -> Iterator[None]:
        """Pass on no progress of single fits, while a workflow reports on them all."""
        on_progress = self.on_progress
        self.on_progress = ignore_progress
        try:
            yield
        finally:
            self.on_progress = on_progress

    def clear(self) -> None:
        """Drop all rows, so that the same workers can load others."""
        self._journal.clear()
        self.each(lambda _: (Shard.clear,))

    def each(self, call_for: Callable[[int], Call | None]) -> list[Any]:
        """Run a call on each worker that has one, and return the answers in order."""
        return self._retrying(lambda: self._run(range(len(self)), call_for))

    def update_each(self, call_for: Callable[[int], Call | None]) -> list[Any]:
        """As :meth:`each`, for calls that change a shard. Repeating one must do no harm."""
        return self._journaled(lambda indices: self._run(indices, call_for))

    def all_gather(self, give: Call, keep_for: Callable[[int], Call]) -> None:
        """Pass all workers' answers to ``give`` to each one's call, bypassing the driver."""

        def step(indices: Sequence[int]) -> None:
            given = self._run_unfetched(dict.fromkeys(range(len(self)), give))
            self._run(indices, lambda index: (*keep_for(index), *given))

        self._journaled(step)

    def deal(self, parts: Sequence[tuple[Call, Call]]) -> list[Any]:
        """As :meth:`all_gather`, but each part's answers go to one worker, and all take turns.

        A part is a call that gives, and one that keeps. Return the answers of those that keep.
        """

        def step(indices: Sequence[int]) -> list[Any]:
            answers = []
            for start in range(0, len(parts), len(self)):
                calls = {
                    k: (*keep, *self._run_unfetched(dict.fromkeys(range(len(self)), give)))
                    for k, (give, keep) in enumerate(parts[start : start + len(self)])
                    if k in indices
                }
                answers += self._run(calls, calls.get)
            return answers

        return self._journaled(step)

    def add_up(self, requests: Sequence[Sum]) -> np.ndarray:
        """Return the requests' totals, end to end. Many workers add theirs in a tree."""

        def operation() -> Any:
            sent = self.cluster.put(requests) if len(self) > 3 else requests
            return self._added(dict.fromkeys(range(len(self)), (Shard.add_up, sent)))

        return self._retrying(operation)

    def exchange(self, gives: Sequence[Call], merge: Call, finish: Call) -> Any:
        """Bring all workers' answers to each of ``gives`` together, and sum what ``finish`` makes.

        The answers go from worker to worker, and never to the driver. ``finish`` takes several as
        its last arguments. Among many workers, ``merge`` first makes one answer of several.
        """

        def gathered(give: Call) -> list[Future]:
            parts = self._run_unfetched(dict.fromkeys(range(len(self)), give))
            while len(parts) > (size := _MOST_MERGED_AT_ONCE):
                merges = {k: (*merge, *parts[k : k + size]) for k in range(0, len(parts), size)}
                parts = self._run_unfetched(merges)
            return parts

        def operation() -> Any:
            sums: dict[int, Any] = {}
            for start in range(0, len(gives), len(self)):
                batch = enumerate(gives[start : start + len(self)])
                calls = {k: (_add_to, finish, sums.get(k), *gathered(give)) for k, give in batch}
                sums |= zip(calls, self._run_unfetched(calls), strict=True)
            return self._added({index: (_add, total) for index, total in sums.items()})

        return self._retrying(operation)

    def _added(self, calls: dict[int, Call]) -> Any:
        while len(calls) > _MOST_ADDED_AT_ONCE:
            indices = list(calls)
            parts = self._run_unfetched(calls)
            starts = range(0, len(parts), _MOST_ADDED_AT_ONCE)
            calls = {indices[k]: (_add, *parts[k : k + _MOST_ADDED_AT_ONCE]) for k in starts}
        first, *others = self._run(calls, calls.get)
        return sum(others, first)

    @property
    def idle(self) -> list[int]:
        """The workers that are not running a call of :meth:`send`."""
        return [index for index in range(len(self)) if index not in self._pending]

    def send(self, index: int, call: Call, ticket: Any) -> None:
        """Give an idle worker a call that changes no rows. :meth:`receive` has its answer."""
        self._pending[index] = (self._submit(index, call), _PendingCall(ticket, call))

    def receive(self) -> tuple[Any, Any]:
        """Return a ticket and its call's answer, or a ``ClusterError`` if it was lost too often."""
        while True:
            futures = {k: future for k, (future, _) in self._pending.items()}
            index = -1
            try:
                index = self._wait_for_any(futures)[0]
                value = self._fetch(index, futures[index])
                return self._pending.pop(index)[1].ticket, value
            except WorkerLost as lost:
                failed = None
                for k in (self._recover(lost) | {index}) & futures.keys():
                    pending = self._pending[k][1]
                    pending.losses += 1
                    if failed is None and pending.losses > self._policy.retries:
                        failed = self._pending.pop(k)[1].ticket, _give_up(lost, pending.losses)
                    else:
                        self._pending[k] = (self._submit(k, pending.call), pending)
                if failed is not None:
                    return failed

    def map(self, calls: Iterable[Call]) -> Iterator[Any]:
        """Yield the calls' answers in order, keeping only a few of them waiting.

        A call that answers with a :class:`Page` is repeated on its worker for each further page.
        """
        unsent = iter(calls)
        queue: deque[_MappedCall] = deque()
        while True:
            busy = {mapped.worker for mapped in queue if not mapped.finished}
            free = [index for index in range(len(self)) if index not in busy]
            for index, call in zip(free[: 2 * len(self) - len(queue)], unsent, strict=False):
                queue.append(_MappedCall(call, index))
                self.send(index, call, queue[-1])
            if not queue:
                return
            first = queue[0]
            if not first.replies:
                mapped, value = self.receive()
                mapped.replies.append(value)
                mapped.finished = not isinstance(value, Page) or value.next_start is None
                continue
            if isinstance(value := first.replies.pop(), ClusterError):
                raise value
            if first.finished:
                queue.popleft()
            else:
                self.send(first.worker, (*first.call, value.next_start), first)
            yield value

    def _submit(self, index: int, call: Call) -> Future:
        self._last_progress[index] = (-1, time.monotonic())
        return self.cluster.submit(self._workers[index], *call)

    def _check_heartbeats(self, busy: Sequence[int]) -> None:
        """Raise if a busy worker has died or has made no progress for too long."""
        heartbeats = self.cluster.heartbeats([self._workers[index] for index in busy])
        self._last_check = now = time.monotonic()
        for index, heartbeat in zip(busy, heartbeats, strict=True):
            work_done, since = self._last_progress[index]
            if heartbeat.cause_of_death:
                raise WorkerLost(heartbeat.cause_of_death)
            if heartbeat.work_done not in (None, work_done):
                self._last_progress[index] = (heartbeat.work_done or 0, now)
            elif now - since > self._policy.timeout:
                raise WorkerLost(f"it did nothing for {self._policy.timeout:g} s", hung=index)
            if heartbeat.progress is not None and len(busy) == 1:
                self.on_progress(heartbeat.progress)

    def _wait_for_any(self, futures: dict[int, Future]) -> list[int]:
        while True:
            ended = self.cluster.wait(list(futures.values()), _SECONDS_BETWEEN_HEARTBEATS)
            if not ended or time.monotonic() - self._last_check > 5 * _SECONDS_BETWEEN_HEARTBEATS:
                self._check_heartbeats(list(futures))
            if ended:
                return [index for index, future in futures.items() if future in ended]

    def _as_completed(self, futures: dict[int, Future]) -> Iterator[int]:
        waiting = dict(futures)
        while waiting:
            for index in self._wait_for_any(waiting):
                del waiting[index]
                yield index

    def _fetch(self, index: int, future: Future) -> Any:
        """Return a call's answer, or raise its error."""
        value = self.cluster.result(future)
        if not isinstance(value, Failure):
            return value
        place = self.cluster.place_of(self._workers[index])
        if isinstance(value.error, MemoryError):
            raise ClusterError(f"The worker on {place} ran out of memory: {value.error}")
        if isinstance(value.error, InputError) and str(value.error).startswith("Cannot read"):
            raise InputError(f"{value.error} (On {place}; every node must be able to read it.)")
        raise value.error

    def _run(self, indices: Iterable[int], call_for: Callable[[int], Call | None]) -> list[Any]:
        futures = {k: self._submit(k, call) for k in indices if (call := call_for(k)) is not None}
        values = {k: self._fetch(k, futures[k]) for k in self._as_completed(futures)}
        return [values[k] for k in futures]

    def _run_unfetched(self, calls: dict[int, Call]) -> list[Future]:
        """Run calls and leave their answers on the workers, for other calls to take."""
        futures = {k: self._submit(k, call) for k, call in calls.items()}
        list(self._as_completed(futures))
        return list(futures.values())

    def _recover(self, lost: WorkerLost) -> set[int]:
        """Replace the dead and hung workers, replay the journal there, and return their indices."""
        broken: set[int] = set()
        for _ in range(self._policy.retries):
            causes = [beat.cause_of_death for beat in self.cluster.heartbeats(self._workers)]
            broken |= {k for k, cause in enumerate(causes) if cause or k == lost.hung}
            try:
                for index in sorted(broken):
                    place = self.cluster.place_of(self._workers[index])
                    _log.warning("Replacing the worker on %s: %s.", place, causes[index] or lost)
                    self._workers[index] = self.cluster.replace(self._workers[index])
                if broken:
                    for step in self._journal:
                        step(sorted(broken))
            except WorkerLost as again:
                lost = again
            else:
                return broken
        raise _give_up(lost, self._policy.retries + 1)

    def _retrying(self, operation: Callable[[], Result], recover: bool = True) -> Result:
        losses = 0
        while True:
            try:
                return operation()
            except WorkerLost as lost:
                losses += 1
                if losses > self._policy.retries:
                    raise _give_up(lost, losses) from None
                if recover:
                    self._recover(lost)

    def _journaled(self, step: Callable[[Sequence[int]], Result]) -> Result:
        result = self._retrying(lambda: step(range(len(self))))
        self._journal.append(step)
        return result


def _give_up(lost: WorkerLost, losses: int) -> ClusterError:
    times = "once" if losses == 1 else f"{losses} times in a row"
    return ClusterError(f"A worker was lost {times}, so the work stops. The cause: {lost}.")
