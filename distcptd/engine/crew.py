"""The driver's workers, kept whole: a lost one is replaced and given its state again.

An operation that meets a loss is repeated from its start, and its partial answers are thrown
away. So no reply is counted twice and none is left out.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from distcptd.engine import shard
from distcptd.engine.cluster import Cluster, Future, Worker, WorkerLost
from distcptd.engine.rounds import Watcher
from distcptd.errors import ClusterError, InputError

Call: TypeAlias = tuple[Any, ...]  # a function of a shard, and its other arguments
Result = TypeVar("Result")

_PULSE_SECONDS = 1.0
_MOST_ADDED_AT_ONCE = 24
_log = logging.getLogger("distcptd")


@dataclass(frozen=True)
class Patience:
    """How long a worker may do nothing, and how often in a row work may be lost."""

    timeout: float
    retries: int


@dataclass
class _Errand:
    ticket: Any
    call: Call
    losses: int = 0


class Crew:
    def __init__(self, cluster: Cluster, patience: Patience, watch: Watcher) -> None:
        self.cluster, self.watch = cluster, watch
        self._patience = patience
        self._workers = self._start()
        self._journal: list[Callable[[Sequence[int]], Any]] = []
        self._last_sign = [(-1, 0.0)] * len(self)
        self._last_look = time.monotonic()
        self._errands: dict[int, tuple[Future, _Errand]] = {}

    def __len__(self) -> int:
        return len(self._workers)

    @contextmanager
    def silent(self) -> Iterator[None]:
        """Pass on no reports of single jobs, while a plan reports on them all."""
        watch, self.watch = self.watch, lambda _: None
        try:
            yield
        finally:
            self.watch = watch

    def _start(self) -> list[Worker]:
        losses = 0
        while True:
            try:
                return self.cluster.start()
            except WorkerLost as lost:
                if (losses := losses + 1) > self._patience.retries:
                    raise self._give_up(lost, losses) from None

    def _submit(self, index: int, call: Call) -> Future:
        self._last_sign[index] = (-1, time.monotonic())
        return self.cluster.submit(self._workers[index], *call)

    def _look(self, busy: Sequence[int]) -> None:
        """Raise if a busy worker has died or has done nothing for too long."""
        pulses = self.cluster.pulses([self._workers[index] for index in busy])
        self._last_look = now = time.monotonic()
        for index, pulse in zip(busy, pulses, strict=True):
            beats, since = self._last_sign[index]
            if pulse.death:
                raise WorkerLost(pulse.death)
            if pulse.beats not in (None, beats):
                self._last_sign[index] = (pulse.beats or 0, now)
            elif now - since > self._patience.timeout:
                raise WorkerLost(f"it did nothing for {self._patience.timeout:g} s", hung=index)
            if pulse.doing is not None and len(busy) == 1:
                self.watch(pulse.doing)

    def _first_ended(self, futures: dict[int, Future]) -> list[int]:
        while True:
            ended = self.cluster.wait(list(futures.values()), _PULSE_SECONDS)
            if not ended or time.monotonic() - self._last_look > 5 * _PULSE_SECONDS:
                self._look(list(futures))
            if ended:
                return [index for index, future in futures.items() if future in ended]

    def _ended(self, futures: dict[int, Future]) -> Iterator[int]:
        waiting = dict(futures)
        while waiting:
            for index in self._first_ended(waiting):
                del waiting[index]
                yield index

    def _value(self, index: int, future: Future) -> Any:
        value = self.cluster.result(future)
        if not isinstance(value, shard.Failure):
            return value
        place = self.cluster.place_of(self._workers[index])
        if isinstance(value.error, MemoryError):
            raise ClusterError(f"The worker on {place} ran out of memory: {value.error}")
        if isinstance(value.error, InputError) and str(value.error).startswith("Cannot read"):
            raise InputError(f"{value.error} (On {place}; every node must be able to read it.)")
        raise value.error

    def _ask(self, indices: Iterable[int], call_for: Callable[[int], Call | None]) -> list[Any]:
        futures = {k: self._submit(k, call) for k in indices if (call := call_for(k)) is not None}
        values = {k: self._value(k, futures[k]) for k in self._ended(futures)}
        return [values[k] for k in futures]

    def _unfetched(self, calls: dict[int, Call]) -> list[Future]:
        """Run calls and leave their values on the workers, for other calls to take."""
        futures = {k: self._submit(k, call) for k, call in calls.items()}
        list(self._ended(futures))
        return list(futures.values())

    def _give_up(self, lost: WorkerLost, losses: int) -> ClusterError:
        times = "once" if losses == 1 else f"{losses} times in a row"
        return ClusterError(f"A worker was lost {times}, so the work stops. The cause: {lost}.")

    def _heal(self, lost: WorkerLost) -> set[int]:
        """Replace the dead and the hung, replay their state, and return their indices."""
        broken: set[int] = set()
        for _ in range(self._patience.retries):
            pulses = self.cluster.pulses(self._workers)
            broken |= {k for k, pulse in enumerate(pulses) if pulse.death or k == lost.hung}
            try:
                for index in sorted(broken):
                    place, cause = self.cluster.place_of(self._workers[index]), pulses[index].death
                    _log.warning("Replacing the worker on %s: %s.", place, cause or lost)
                    self._workers[index] = self.cluster.replace(self._workers[index])
                for step in self._journal if broken else ():
                    step(sorted(broken))
            except WorkerLost as again:
                lost = again
            else:
                return broken
        raise self._give_up(lost, self._patience.retries + 1)

    def _retrying(self, operation: Callable[[], Result]) -> Result:
        losses = 0
        while True:
            try:
                return operation()
            except WorkerLost as lost:
                if (losses := losses + 1) > self._patience.retries:
                    raise self._give_up(lost, losses) from None
                self._heal(lost)

    def each(self, call_for: Callable[[int], Call | None]) -> list[Any]:
        """Run a call on each worker that has one, and return the answers in order."""
        return self._retrying(lambda: self._ask(range(len(self)), call_for))

    def _journaled(self, step: Callable[[Sequence[int]], Result]) -> Result:
        result = self._retrying(lambda: step(range(len(self))))
        self._journal.append(step)
        return result

    def prepare(self, call_for: Callable[[int], Call | None]) -> list[Any]:
        """As :meth:`each`, for calls that change a shard. Repeating one must do no harm."""
        return self._journaled(lambda indices: self._ask(indices, call_for))

    def share(self, give: Call, keep_for: Callable[[int], Call]) -> None:
        """Hand what each worker gives to every worker, without passing the driver."""

        def step(indices: Sequence[int]) -> None:
            gifts = self._unfetched(dict.fromkeys(range(len(self)), give))
            self._ask(indices, lambda index: (*keep_for(index), *gifts))

        self._journaled(step)

    def add_up(self, function: Callable[..., np.ndarray], argument: Any) -> np.ndarray:
        """Return the sum of the workers' answers; many workers add them in a tree."""

        def operation() -> np.ndarray:
            sent = self.cluster.put(argument) if len(self) > 3 else argument
            calls: dict[int, Call] = dict.fromkeys(range(len(self)), (function, sent))
            while len(calls) > _MOST_ADDED_AT_ONCE:
                holders, parts = list(calls), self._unfetched(calls)
                starts = range(0, len(parts), _MOST_ADDED_AT_ONCE)
                calls = {
                    holders[k]: (shard.total, *parts[k : k + _MOST_ADDED_AT_ONCE]) for k in starts
                }
            first, *others = self._ask(calls, calls.get)
            return np.asarray(sum(others, first))

        return self._retrying(operation)

    @property
    def n_idle(self) -> int:
        return len(self) - len(self._errands)

    def send(self, ticket: Any, call: Call) -> None:
        """Give a call that changes no shard to an idle worker. See :meth:`receive`."""
        index = next(k for k in range(len(self)) if k not in self._errands)
        self._errands[index] = (self._submit(index, call), _Errand(ticket, call))

    def receive(self) -> tuple[Any, Any]:
        """Return a ticket and its call's value, or a ``ClusterError`` if it was lost too often."""
        while True:
            futures, index = {k: future for k, (future, _) in self._errands.items()}, -1
            try:
                index = self._first_ended(futures)[0]
                value = self._value(index, futures[index])
                return self._errands.pop(index)[1].ticket, value
            except WorkerLost as lost:
                doomed = None
                for k in (self._heal(lost) | {index}) & futures.keys():
                    errand = self._errands[k][1]
                    errand.losses += 1
                    if doomed is None and errand.losses > self._patience.retries:
                        doomed = self._errands.pop(k)[1].ticket, self._give_up(lost, errand.losses)
                    else:
                        self._errands[k] = (self._submit(k, errand.call), errand)
                if doomed is not None:
                    return doomed

    def map(self, calls: Iterable[Call]) -> Iterator[Any]:
        """Yield the calls' values in order, keeping only a few of them waiting."""
        pending, early, n_sent, n_yielded = iter(calls), {}, 0, 0
        while True:
            while self.n_idle and n_sent - n_yielded < 2 * len(self):
                if (call := next(pending, None)) is None:
                    break
                self.send(n_sent, call)
                n_sent += 1
            if n_yielded == n_sent:
                return
            ticket, early[ticket] = self.receive()
            while n_yielded in early:
                if isinstance(value := early.pop(n_yielded), ClusterError):
                    raise value
                n_yielded += 1
                yield value
