"""What a solver returns, and the history that it keeps on the way."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd.model.mixture import EMPTY
from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask
from distcptd.solver.e_step import Iterate
from distcptd.solver.working_set import Screening

HISTORY_FIELDS = np.dtype(
    [("objective", "f8"), ("kkt", "f8"), ("n_selected", "i8"), ("seconds", "f8")]
)
# Progress is measured over this many iterations, and projected over this many such windows.
_WINDOW = 5
_MOST_WINDOWS_BEHIND = 8


@dataclass(frozen=True)
class StoppingRule:
    """When a fit that only has to be compared with others may stop short of ``tol``.

    Attributes
    ----------
    tolerance
        It stops once the last few iterations have lowered the objective by less than this.
    rival
        It also stops once their pace is too slow to bring it below this objective.
    goal
        It stops at once when the objective is no higher than this.
    """

    tolerance: float
    rival: float = np.inf
    goal: float = -np.inf

    def is_met(self, objectives: Any) -> bool:
        """Whether a fit may stop whose last iterations had these ``objectives``."""
        if objectives[-1] <= self.goal or len(objectives) <= _WINDOW:
            return bool(objectives[-1] <= self.goal)
        progress, behind = objectives[-1 - _WINDOW] - objectives[-1], objectives[-1] - self.rival
        return bool(progress < max(self.tolerance, behind / _MOST_WINDOWS_BEHIND))


class History:
    """One entry for each iteration. The first is the starting point."""

    def __init__(self, stopping: StoppingRule | None = None) -> None:
        self._stopping = stopping
        self._began = time.perf_counter()
        self.entries: list[tuple[float, float, int, float]] = []

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def is_slow(self) -> bool:
        """Whether the stopping rule says that the fit may stop."""
        last = [entry[0] for entry in self.entries[-1 - _WINDOW :]]
        return self._stopping is not None and self._stopping.is_met(last)

    def record(self, current: Iterate) -> Task[None]:
        """Add an entry, and report it as progress unless the fit has a stopping rule."""
        n_selected = int(np.count_nonzero(current.norms.any(axis=1)))
        seconds = time.perf_counter() - self._began
        self.entries.append((current.objective, current.kkt, n_selected, seconds))
        if self._stopping is not None:
            return
        detail = (
            f"iteration {len(self)}, objective {current.objective:.6f}, "
            f"KKT residual {current.kkt:.1e}, {n_selected} predictors"
        )
        yield from ask(Progress("Fitting", detail, is_iteration=True))


@dataclass(frozen=True)
class SolverResult:
    """The end of one run of a solver.

    Attributes
    ----------
    params
        They have only the columns that are not zero.
    delta : (R,)
        The mixing weights. With a gate, these are their means over the rows.
    objective, loss, kkt
        The objective, the mean negative log-likelihood and the KKT residual.
    history
        A structured array of ``HISTORY_FIELDS``, with one entry for each iteration.
    screening
        The predictors that are nearest to entering the model, if a path asked for them.
    """

    params: Params
    delta: np.ndarray
    objective: float
    loss: float
    kkt: float
    converged: bool
    history: np.ndarray
    screening: Screening | None

    @classmethod
    def at(
        cls, last: Iterate, history: History, tol: float, keep_screening: bool
    ) -> "SolverResult":
        """Return the result of a run that ended at ``last``, which is on all columns."""
        delta = last.smooth.mean_delta
        return cls(
            params=last.params.combined().pruned(),
            delta=np.maximum(delta / delta.sum(), EMPTY**0.5 if last.params.n_matrices else EMPTY),
            objective=float(last.objective),
            loss=last.smooth.loss,
            kkt=last.kkt,
            converged=bool(last.kkt <= tol),
            history=np.array(history.entries, HISTORY_FIELDS),
            screening=Screening.at(last) if keep_screening else None,
        )
