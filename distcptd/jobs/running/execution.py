"""How a job runs, as opposed to what it computes."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.data.inputs.input_table import InputTable
from distcptd.engine.backends import Backend
from distcptd.engine.backends.placement import Placement, open_workers
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.errors import InputError
from distcptd.rows.tasks import ProgressCallback, ignore_progress
from distcptd.settings import checks


@dataclass(frozen=True)
class Execution:
    """Where a job runs, whom it tells of its progress, and the address of its checkpoint.

    ``workers`` are those that an earlier step of the job has started, if any.
    """

    placement: Placement = field(default_factory=Placement)
    on_progress: ProgressCallback = ignore_progress
    checkpoint: storage.Address | None = None
    workers: WorkerGroup | None = None

    def backend_for(self, data: InputTable, serial_seconds: float = 0) -> Backend:
        """Choose the backend for a job on ``data``. See :meth:`Placement.choose`."""
        return self.placement.choose(data.source.n_cells, serial_seconds, data.owner)

    def open_workers(
        self, backend: Backend, pool: bool = False
    ) -> AbstractContextManager[WorkerGroup]:
        if self.workers is not None:
            return nullcontext(self.workers)
        return open_workers(backend, self.placement.n_workers, self.on_progress, pool)


def seed_of(random_state: Any) -> int:
    """Return the seed that was given, or draw one from a generator. None is NumPy's global one."""
    if isinstance(random_state, Integral):
        return checks.seed("random_state", random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31))
    raise InputError(
        f"random_state must be a whole number, a generator or None, not {random_state!r}."
    )
