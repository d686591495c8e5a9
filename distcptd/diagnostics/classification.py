"""How sharply the components divide the rows: entropy, and the table of classification."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distcptd.inference.evaluator import ModelSum, RowEvaluator
from distcptd.responses import has_any
from distcptd.rows.block import Rows
from distcptd.rows.people import first_rows
from distcptd.rows.tasks import Task


@dataclass(frozen=True)
class Classification:
    """Sums over the ``n_rows`` rows that have any response, whose weights add up to that number.

    A person who keeps one component counts once.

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
    def shapes(self) -> list[tuple[int, ...]]:
        return [(1,), (1,), (self.model.rank,) * 2]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_rows, uncertainty, table = sums
        at = self.model.at(rows)
        answered = has_any(rows.y)
        if rows.visits is not None and not self.model.params.n_matrices:
            answered = first_rows(rows)
        weight = at.weight.astype(np.float64) * answered
        n_rows += rows.count @ answered
        uncertainty += special.entr(at.resp).sum(axis=0) @ weight
        table += (at.most_likely * weight) @ at.resp.T


def classification(model: RowEvaluator) -> Task[Classification]:
    """Make one pass over the rows."""
    (n_rows,), (uncertainty,), table = yield from _ClassificationSum(
        model.for_components()
    ).totals()
    factor = n_rows / max(table.sum(), 1e-300)
    return Classification(int(n_rows), factor * table, float(factor * uncertainty))
