"""The results of finished work, kept in a file so that a run can be resumed."""

import json
import logging
import signal
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from distcptd import storage
from distcptd.engine.scheduling import checkpoint_format
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.errors import InputError
from distcptd.interrupts import in_main_thread
from distcptd.model.mixture import Mixture
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_FRACTION_OF_TIME = 0.05
_log = logging.getLogger("distcptd")


class Checkpoint:
    """The checkpoint at ``address``, read if it exists. Without an address, nothing is kept."""

    def __init__(self, address: storage.Address | None, options: storage.Options = None) -> None:
        self.address = address
        self._options = options
        self._identity: dict[str, Any] = {}
        self._results: dict[str, TaskResult] = {}
        self._next_save = 0.0
        self._unsaved = False
        if address is None:
            return
        storage.check_writable(address, options)
        if storage.exists(address, options):
            raw = storage.read_bytes(address, options)
            self._identity, self._results = checkpoint_format.from_bytes(
                raw, storage.shown(address)
            )

    @property
    def seed(self) -> int | None:
        """The seed of the run that wrote the file, if there is a file."""
        return self._identity.get("seed")

    @property
    def n_rows(self) -> int | None:
        """The number of rows of that run, if it had loaded them."""
        return next(iter(self._identity.get("data") or ()), None)

    def require_settings(self, settings: FitSettings, grid: SweepSettings | None) -> None:
        """Record a job's settings, and refuse a file that has other ones.

        A setting that the file lacks is newer than the file, and counts as its default.
        """
        if "job" in self._identity:
            defaults = checkpoint_format.stored_settings(FitSettings(), grid and SweepSettings())
            self._identity = defaults | self._identity
        for name, value in checkpoint_format.stored_settings(settings, grid).items():
            self._require(name, value, f"{name}={self._identity.get(name)!r}, not {value!r}")

    def require_start(self, start: Mixture | None) -> None:
        """Record the model that a fit starts from, if any, and refuse a file that has another."""
        if self._results:
            self._identity.setdefault("start", None)
        checksum = start and zlib.crc32(start.intercept.tobytes() + start.delta.tobytes())
        self._require("start", checksum, "another model to start from")

    def require_data(self, fingerprints: Iterable[list[Any]]) -> None:
        """Record the rows' first fingerprint, and refuse a file that has none of them."""
        matching = (each for each in fingerprints if self._identity.get("data", each) == each)
        self._require("data", next(matching, None), "other data")

    def _require(self, name: str, value: Any, difference: str) -> None:
        if self.address is None:
            return
        saved = self._identity.setdefault(name, value)
        if json.loads(json.dumps(saved)) != json.loads(json.dumps(value)):  # tuples become lists
            raise InputError(
                f"The checkpoint {storage.shown(self.address)} is of a run with {difference}. "
                "Delete it or name another one to start afresh."
            )

    def results(self) -> dict[str, TaskResult]:
        """Return what it holds now, by key."""
        return dict(self._results)

    def get(self, key: str) -> TaskResult | None:
        return self._results.get(key)

    def put(self, key: str, result: TaskResult, replacing: Iterable[str] = ()) -> None:
        """Record a result and forget those under ``replacing``. Save if a save is due."""
        if self.address is not None:
            self._results[key] = result
            for superseded in replacing:
                self._results.pop(superseded, None)
            self._unsaved = True
            if time.monotonic() >= self._next_save:
                self._save()

    def _save(self) -> None:
        if self.address is None or not self._unsaved:
            return
        began = time.monotonic()
        try:
            packed = checkpoint_format.to_bytes(self._identity, self._results)
            storage.write_bytes(self.address, packed, self._options)
            self._unsaved = False
        except InputError as error:  # a failed save is no reason to stop the run
            _log.warning("%s The run goes on.", error)
        now = time.monotonic()
        pause = max(_LEAST_SECONDS_BETWEEN_SAVES, (now - began) / _MOST_FRACTION_OF_TIME)
        self._next_save = now + pause

    @contextmanager
    def saving_on_exit(self) -> Iterator[None]:
        """Save when the block ends, also by an error, Ctrl-C or SIGTERM."""
        if self._results:
            _log.info("Resuming from the checkpoint, which has %d steps.", len(self._results))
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
