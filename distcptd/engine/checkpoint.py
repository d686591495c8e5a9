"""The outcomes of finished jobs, kept in a file so that a run can be resumed."""

import dataclasses
import logging
import signal
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distcptd import archive, storage
from distcptd.engine.rounds import Outcome
from distcptd.engine.shard import Shard
from distcptd.errors import InputError
from distcptd.interrupts import in_main_thread
from distcptd.model.block import Block
from distcptd.solver.descent import Descent
from distcptd.solver.fit import Start
from distcptd.solver.params import Params
from distcptd.solver.path import PathPoint
from distcptd.solver.working_set import Frontier

FORMAT_VERSION = 1
# The names and fields of these classes are part of the format.
_STORED = {kind.__name__: kind for kind in (Outcome, Params, Descent, Frontier, Start, PathPoint)}
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_SHARE_OF_TIME = 0.05
_log = logging.getLogger("distcptd")


def _flat(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    fields = {field.name: _flat(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return {"class": type(value).__name__, **fields}


def _built(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return _STORED[value["class"]](**{k: _built(v) for k, v in value.items() if k != "class"})


def fingerprint(shard: Shard) -> int:
    """Return a number that changes with the rows held, and adds up over shards."""
    blocks = (block for table in shard.own.values() for block in table)
    return sum(shard.in_threads(Block.checksum, blocks))


class Checkpoint:
    """Without an address, it keeps nothing."""

    def __init__(self, address: storage.Address | None, options: storage.Options = None) -> None:
        self.address, self._options = address, options
        self._identity: dict[str, Any] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._due, self._unsaved = 0.0, False
        if address is None:
            return
        storage.check_writable(address, options)
        filesystem, path = storage.locate(address, options)
        with storage.explained("read", address, options):
            exists = filesystem.exists(path)
        if exists:
            raw, name = storage.read_bytes(address, options), storage.shown(address)
            with archive.unpacking(raw, name, "checkpoint", FORMAT_VERSION) as contents:
                self._identity = dict(contents["identity"])
                self._outcomes = {key: _built(flat) for key, flat in contents["outcomes"].items()}

    def recalled(self, name: str) -> Any:
        """Return a setting of the run that wrote the file, or None."""
        return self._identity.get(name)

    def require(self, identity: Mapping[str, Any]) -> None:
        """Record settings or facts of the data, and refuse a file that has other ones."""
        for name, value in identity.items():
            if (saved := self._identity.setdefault(name, value)) != value and self.address:
                difference = "other data" if name == "data" else f"{name}={saved!r}, not {value!r}"
                raise InputError(
                    f"The checkpoint {storage.shown(self.address)} is of a run with {difference}. "
                    "Delete it or name another one to start afresh."
                )

    def get(self, key: str) -> Outcome | None:
        return self._outcomes.get(key)

    def put(self, key: str, outcome: Outcome, replacing: str = "") -> None:
        if self.address is not None:
            self._outcomes[key], self._unsaved = outcome, True
            self._outcomes.pop(replacing, None)
            if time.monotonic() >= self._due:
                self._save()

    def _save(self) -> None:
        if self.address is None or not self._unsaved:
            return
        began = time.monotonic()
        outcomes = {key: _flat(outcome) for key, outcome in self._outcomes.items()}
        contents = {"identity": self._identity, "outcomes": outcomes}
        try:
            packed = archive.pack("checkpoint", FORMAT_VERSION, contents)
            storage.write_bytes(self.address, packed, self._options)
            self._unsaved = False
        except InputError as error:  # the run is worth more than its insurance
            _log.warning("%s The run goes on.", error)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS_BETWEEN_SAVES, (now - began) / _MOST_SHARE_OF_TIME)

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Save when the block ends, also by an error, Ctrl-C or SIGTERM."""
        if self._outcomes:
            _log.info("Resuming from the checkpoint, which has %d steps.", len(self._outcomes))
        catching = (
            self.address and in_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        )
        if catching:
            signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        try:
            yield
        finally:
            self._save()
            if catching:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
