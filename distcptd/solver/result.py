"""What a solver returns, and the history that it keeps on the way."""

import time
from dataclasses import dataclass

import numpy as np

from distcptd.model.mixture import EMPTY
from distcptd.solver.e_step import Iterate
from distcptd.solver.params import Params
from distcptd.solver.tasks import Progress, Task, ask
from distcptd.solver.working_set import Screening

HISTORY_FIELDS = np.dtype(
    [("objective", "f8"), ("kkt", "f8"), ("n_selected", "i8"), ("seconds", "f8")]
)
_WINDOW = 5
_WINDOWS_OF_HOPE = 8


@dataclass(frozen=True)
class Patience:
    """When a fit that only has to be compared with others may stop short of ``tol``.

    Attributes
    ----------
    least_progress
        It stops once the last few iterations have lowered the objective by less than this.
    rival
        It also stops once it has no hope, at their pace, of getting below this objective.
    """

    least_progress: float
    rival: float = np.inf


class History:
    """One entry for each iteration. The first is the starting point."""

    def __init__(self, patience: Patience | None = None) -> None:
        self._patience = patience
        self._began = time.perf_counter()
        self.entries: list[tuple[float, float, int, float]] = []

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def is_slow(self) -> bool:
        """Whether the fit has used up its patience."""
        if self._patience is None or len(self) <= _WINDOW:
            return False
        objective = self.entries[-1][0]
        progress = self.entries[-1 - _WINDOW][0] - objective
        behind = objective - self._patience.rival
        return progress < max(self._patience.least_progress, behind / _WINDOWS_OF_HOPE)

    def record(self, current: Iterate) -> Task[None]:
        """Add an entry, and report it as progress unless the fit is a rough one."""
        n_selected = int(np.count_nonzero(current.norms.any(axis=1)))
        seconds = time.perf_counter() - self._began
        self.entries.append((current.objective, current.kkt, n_selected, seconds))
        if self._patience is not None:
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
            delta=np.maximum(delta / delta.sum(), EMPTY),
            objective=float(last.objective),
            loss=last.smooth.loss,
            kkt=last.kkt,
            converged=bool(last.kkt <= tol),
            history=np.array(history.entries, HISTORY_FIELDS),
            screening=Screening.at(last) if keep_screening else None,
        )
