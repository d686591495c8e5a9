"""How sharply the components divide the rows: entropy, and the table of classification."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distcptd.inference.rows import AtRows, ModelSum, RowModel
from distcptd.kernels.block import Block
from distcptd.solver.tasks import Task, ask


def most_likely(at: AtRows) -> np.ndarray:
    """Return (R, n) zeros and ones, which mark each row's most likely component."""
    return np.asarray(at.resp.argmax(axis=0) == np.arange(len(at.resp))[:, None], np.float64)


@dataclass(frozen=True)
class Classification:
    """Sums over the ``n_rows`` rows that have any response, whose weights add up to that number.

    Attributes
    ----------
    table : (R, R)
        For the rows whose most likely component is the first index, their responsibilities.
    uncertainty
        The entropy of their responsibilities.
    """

    n_rows: int
    table: np.ndarray
    uncertainty: float

    @property
    def entropy(self) -> float | None:
        """The relative entropy: 1 if each row's component is certain, and 0 if none is likelier."""
        rank = len(self.table)
        if rank == 1 or not self.n_rows:
            return None
        return float(1 - self.uncertainty / (self.n_rows * np.log(rank)))


@dataclass(frozen=True)
class _ClassificationSum(ModelSum):
    @property
    def size(self) -> int:
        return 2 + self.model.rank**2

    def add(self, block: Block, totals: np.ndarray) -> None:
        for at in self.model.over(block):
            answered = (at.rows.y >= 0).any(axis=1)
            weight = at.weight.astype(np.float64) * answered
            totals[0] += at.rows.count @ answered
            totals[1] += special.entr(at.resp).sum(axis=0) @ weight
            totals[2:] += ((most_likely(at) * weight) @ at.resp.T).ravel()


def classification(model: RowModel) -> Task[Classification]:
    """Make one pass over the rows."""
    totals = yield from ask(_ClassificationSum(model))
    factor = totals[0] / max(totals[2:].sum(), 1e-300)
    table = factor * totals[2:].reshape(model.rank, model.rank)
    return Classification(int(totals[0]), table, float(factor * totals[1]))
