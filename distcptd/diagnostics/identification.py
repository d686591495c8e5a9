"""Whether a mixture has more parameters than the table of its responses has cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.errors import counted
from distcptd.hashing import scrambled
from distcptd.inference.evaluator import RowEvaluator
from distcptd.model.levels import n_outcomes
from distcptd.model.params import Params
from distcptd.rows.block import Block
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange
from distcptd.rows.tasks import Task, ask
from distcptd.solver.counting import n_parameters
from distcptd.solver.problem import Problem


@dataclass(frozen=True)
class _DistinctX(GroupSum):
    """A key for each distinct row of the model's terms. A block gives at most ``n_groups``."""

    model: RowEvaluator

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        found = np.empty(0, np.int64)
        for rows in (c for block in blocks for c in self.model.chunks(self.model.rows_of(block))):
            bits = np.zeros(len(rows), np.uint64)
            # Blocks were stored about origins of their own, so equal values differ in last bits.
            for term in np.floor(1024 * self.model.terms(rows) + 0.4871).astype(np.int64):
                bits = scrambled(bits + term.view(np.uint64))
            if len(found := np.union1d(found, bits.view(np.int64))) >= self.n_groups:
                break
        return GroupTotals.of(found, found, np.ones((len(found), 1)), keys.has(found))


def too_few_cells(problem: Problem, params: Params) -> Task[int | None]:
    """Return the number of free cells, if the parameters of a mixture are more than that.

    Each distinct x has a table of the responses, of which all cells but one are free.
    """
    count, cells = n_parameters(problem, params), n_outcomes(problem.design.n_levels)
    # A person's table has the responses of all rows. With 64 of them it is beyond any count.
    cells = (cells + bool(params.n_exits)) ** min(problem.design.longest, 64) - 1
    if (
        problem.settings.rank == 1
        or count <= cells
        or (problem.design.people and len(params.columns))
    ):
        return None
    if len(params.columns) and cells:
        model = RowEvaluator.of(problem, params)
        cells *= len((yield from ask(_DistinctX(count // cells + 1, 1, model))).keys)
    return cells if count > cells else None


def not_identified(n_parameters: int, n_cells: int) -> str:
    return (
        f"The model is not identified: it has {n_parameters:,} parameters, but the table of the "
        f"responses has only {counted(n_cells, 'free cell')}."
    )
