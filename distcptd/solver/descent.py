"""What a solver returns."""

import time
from dataclasses import dataclass

import numpy as np

from distcptd.model.mixture import EMPTY
from distcptd.solver.objective import Point
from distcptd.solver.params import Params
from distcptd.solver.protocol import Progress
from distcptd.solver.working_set import Frontier

RECORD = np.dtype(
    [("objective", "f8"), ("kkt", "f8"), ("n_selected", "i8"), ("seconds", "f8")]
)  # fmt: skip


@dataclass(frozen=True)
class Descent:
    """The end of one run of a solver. ``history`` has one :data:`RECORD` an iteration.

    ``delta`` is the mean over rows of the components' weights. ``frontier`` tells a path which
    predictors may enter next.
    """

    params: Params
    delta: np.ndarray
    objective: float
    loss: float
    kkt: float
    converged: bool
    history: np.ndarray
    frontier: Frontier


class Log:
    """Keeps a record of each iteration; the first is the starting point."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._records: list[tuple[float, float, int, float]] = []

    def __len__(self) -> int:
        return len(self._records)

    def add(self, point: Point) -> Progress:
        selected = int(np.count_nonzero(point.norms.any(axis=1)))
        seconds = time.perf_counter() - self._began
        self._records.append((point.objective, point.kkt, selected, seconds))
        detail = (
            f"iteration {len(self)}, objective {point.objective:.6f}, "
            f"KKT residual {point.kkt:.1e}, {selected} predictors"
        )
        return Progress("Fitting", detail, reached=point.params)

    def ending_at(self, point: Point, tol: float) -> Descent:
        delta = point.smooth.delta
        return Descent(
            params=point.params.pruned(),
            delta=np.maximum(delta / delta.sum(), EMPTY),
            objective=float(point.objective),
            loss=point.smooth.loss,
            kkt=point.kkt,
            converged=bool(point.kkt <= tol),
            history=np.array(self._records, RECORD),
            frontier=Frontier.at(point),
        )
