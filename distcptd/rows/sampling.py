"""Samples that favour the rows with rare responses, and weight them down to make up for it.

Where outcomes are rare, most rows have none, and say little. A row is drawn with a chance in
proportion to its weight times its *leverage*: the norm of its standardized responses. A person is
drawn whole, with the mean chance of the rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcptd.compiled import exact
from distcptd.model.levels import level_starts
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block, Rows
from distcptd.rows.draws import Purpose, uniform
from distcptd.rows.people import without_fillers
from distcptd.rows.subset import Subset
from distcptd.rows.sums import LevelCounts, Sum
from distcptd.visits import is_first

# A level that is rarer than this counts as no rarer.
_LEAST_FREQUENCY = 1e-3


@dataclass(frozen=True)
class Sample:
    """At most about ``size`` of ``n_rows`` training rows, or all of them if it is None.

    Its rows are sorted so that those with equal values in the ``acting`` columns are together.
    """

    size: int | None
    seed: int
    n_rows: int
    n_levels: tuple[int, ...]
    acting: tuple[int, ...]

    def chances(self, sums: Callable[[Sequence[Sum]], np.ndarray]) -> "Chances | None":
        """Work out each row's chance, given what adds up ``sums`` over all rows."""
        if self.size is None:
            return None
        n_levels = np.array(self.n_levels)
        totals = sums([LevelCounts(Subset(normalizer=1 / self.n_rows), n_levels)])
        unit = Chances.unscaled(totals[4:] / totals[2], n_levels)
        (total,) = sums([_TotalChance(Subset(normalizer=1 / self.n_rows), unit)])
        return replace(unit, factor=self.size / (total * self.n_rows))

    def of(self, block: Block, chances: "Chances | None") -> Rows:
        """Return the block's rows that are in the sample, each with the weight it stands for."""
        if chances is None:
            return without_fillers(block.take())
        chance = chances.of(block)
        if block.visits is not None:
            person = is_first(block.visits).cumsum() - 1
            chance = (np.bincount(person, chance) / np.bincount(person))[person]
        chance = np.minimum(chance, 1)
        chosen = np.flatnonzero(uniform(block.position, self.seed, Purpose.SAMPLE) < chance)
        rows = block.take(chosen)
        return replace(rows, weight=(rows.weight / chance[chosen]).astype(rows.weight.dtype))


@dataclass(frozen=True)
class Chances:
    """A row's chance is ``factor`` · weight · √(Σ of the ``squares`` (C,) of its levels)."""

    squares: np.ndarray
    starts: np.ndarray
    factor: float

    @classmethod
    def unscaled(cls, frequencies: np.ndarray, n_levels: np.ndarray) -> "Chances":
        squares = (1 / np.maximum(frequencies, _LEAST_FREQUENCY) - 1) / n_levels.sum()
        return cls(squares, level_starts(n_levels), 1.0)

    def of(self, block: Block) -> np.ndarray:
        weight = block.weight.ravel()[: len(block.position)]
        return np.asarray(self.factor * self.leverage(block) * weight)

    def leverage(self, block: Block) -> np.ndarray:
        n_rows = len(block.position)
        total = np.full(n_rows, 1e-4)
        if isinstance(block.y, SparseCodes):
            total += block.y.row_sums(self.squares, self.starts)
        else:
            for m, start in enumerate(self.starts):
                codes = block.y[:, m].ravel()[:n_rows]
                total += self.squares[start + codes] * (codes >= 0)
        return np.sqrt(total)


@dataclass(frozen=True)
class _TotalChance:
    subset: Subset
    chances: Chances
    size: int = 1

    def add(self, block: Block, totals: np.ndarray) -> None:
        totals += exact.snapped(self.chances.of(block).sum(), self.subset.normalizer)
