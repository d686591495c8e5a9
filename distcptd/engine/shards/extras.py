"""What a load keeps of each row besides the model's columns: its group, stratum and outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.values.columns import is_missing
from distcptd.data.values.groups import hashes
from distcptd.kernels.draws import scrambled


class Units(NamedTuple):
    """Sampling units: the hashes of groups and strata, zero if there are none, and their rows."""

    group: np.ndarray
    stratum: np.ndarray
    n_rows: np.ndarray

    @classmethod
    def merged(cls, *parts: "Units") -> "Units":
        """Return the units of all ``parts``, each once."""
        none = cls(*np.empty((3, 0), np.int64))
        group, stratum, count = map(np.concatenate, zip(none, *parts, strict=True))
        keys = group if group.any() else stratum
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return cls(group[first], stratum[first], np.bincount(inverse, count, len(first)))


@dataclass(frozen=True)
class Extras:
    """The columns of groups and of strata, and the outcomes that the model does not use."""

    groups: str | None = None
    strata: str | None = None
    outcomes: tuple[Variable, ...] = ()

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

    def left_out(self, batch: Batch, kept: np.ndarray, count_column: str | None) -> Units:
        """Return the units of the rows that do not count, which still belong to the sample."""
        if kept.all() or not self.of_design:
            return Units.merged()
        count = batch.numbers([count_column])[0] if count_column else np.ones(batch.n_rows)
        rows = ~kept & np.isfinite(count) & (count > 0)
        for name in self.of_design:
            rows &= ~is_missing(batch.column(name))
        return Units.merged(Units(*self.hashes(batch, rows), count[rows]))

    def values(self, batch: Batch, kept: np.ndarray) -> np.ndarray:
        """Return the outcomes (n, k) of the ``kept`` rows: numbers or level codes, or NaN."""
        values = np.empty((np.count_nonzero(kept), len(self.outcomes)))
        for k, outcome in enumerate(self.outcomes):
            if outcome.levels:
                codes = outcome.codes(batch, kept, UnseenLevels())
                values[:, k] = np.where(codes < 0, np.nan, codes)
                continue
            alone = Encoding((), (outcome,))
            alone.refuse_huge(batch, kept, 1e100)
            x = alone.x(batch, kept, UnseenLevels())
            values[:, [k]] = x.toarray() if scipy.sparse.issparse(x) else x
        return values
