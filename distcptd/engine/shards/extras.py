"""What a load keeps of each row besides the model's columns: its group, stratum and outcomes."""

from dataclasses import dataclass

import numpy as np

from distcptd.data.batch import Batch
from distcptd.data.encoding.variables import Variable, values_of
from distcptd.data.values.columns import is_missing
from distcptd.data.values.groups import hashes
from distcptd.hashing import scrambled
from distcptd.rows.block import Block, Rows
from distcptd.rows.groups import GroupTotals
from distcptd.rows.predictors import Predictors


@dataclass(frozen=True)
class Extras:
    """The columns of groups and of strata, and further ones that become the rows' ``outcomes``.

    With ``needs_sample_size``, the rows that do not count are counted even without a design. The
    last ``n_of_design`` outcomes are an fpc and replicate weights.
    """

    groups: str | None = None
    strata: str | None = None
    outcomes: tuple[Variable, ...] = ()
    needs_sample_size: bool = False
    n_of_design: int = 0

    @property
    def of_design(self) -> list[str]:
        return [name for name in (self.groups, self.strata) if name]

    @property
    def columns(self) -> list[str]:
        return [*self.of_design, *(outcome.name for outcome in self.outcomes)]

    def hashes(self, batch: Batch, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups and strata of ``rows``. Groups nest, so strata may reuse labels."""
        none = np.zeros(np.count_nonzero(rows), np.int64)
        group, stratum = (
            hashes(batch.column(name).filter(rows)) if name else none
            for name in (self.groups, self.strata)
        )
        if self.groups and self.strata:
            mixed = group.view(np.uint64) + scrambled(stratum.view(np.uint64))
            group = scrambled(mixed).view(np.int64) | 1
        return group, stratum

    def left_out(self, batch: Batch, kept: np.ndarray, count_column: str | None) -> list[Block]:
        """Return the units of the rows that do not count, which still belong to the sample."""
        if kept.all() or not (self.of_design or self.needs_sample_size):
            return []
        count = batch.numbers([count_column])[0] if count_column else np.ones(batch.n_rows)
        rows = ~kept & np.isfinite(count) & (count > 0)
        for name in self.of_design:
            rows &= ~is_missing(batch.column(name))
        group, stratum = self.hashes(batch, rows)
        units = GroupTotals.of(group if self.groups else stratum, stratum, count[rows, None])
        zeros, none = np.zeros_like(units.keys), np.empty((len(units.keys), 0))
        group = units.keys if self.groups else zeros
        x = Predictors(none, zeros[:0], None, 0)
        left = Rows(
            x, none, 0.0 * zeros, zeros, zeros, units.values[:, 0], group, units.labels, none
        )
        return [left.block(tile_size=1)] if len(left) else []

    def values(self, batch: Batch, kept: np.ndarray) -> np.ndarray:
        """Return the outcomes (n, k) of the ``kept`` rows: numbers or level codes, or NaN."""
        values = np.empty((np.count_nonzero(kept), len(self.outcomes)))
        for k, outcome in enumerate(self.outcomes):
            values[:, k] = values_of(outcome, batch, kept, limit=1e100)
        return values
