"""Responses that are one and the same, which no rank can make independent within components."""

from dataclasses import dataclass

import numpy as np

from distcptd.hashing import scrambled
from distcptd.model.levels import level_starts
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, ask
from distcptd.solver.problem import Problem

# Rare labels coincide by chance in fewer rows than this.
_LEAST_ROWS = 5


@dataclass(frozen=True)
class _Checksums:
    """For each level, the sum of a random whole number for each row that has it."""

    subset: Subset
    n_levels: np.ndarray

    @property
    def size(self) -> int:
        return int(self.n_levels.sum())

    def add(self, block: Block, totals: np.ndarray) -> None:
        # With 26 bits, sums of a hundred million rows are exact.
        marks = 1.0 + (scrambled(block.position.astype(np.uint64) + np.uint64(1)) >> np.uint64(38))
        totals += SparseCodes.of(block.y_of()).level_totals(marks[:, None], self.n_levels)[:, 0]


def _alike(of_levels: np.ndarray, n_levels: np.ndarray, among: list[int]) -> list[list[int]]:
    """Return the sets of responses whose levels have the same numbers, in any order."""
    values, starts = of_levels.tolist(), np.append(level_starts(n_levels), len(of_levels)).tolist()
    found: dict[tuple[float, ...], list[int]] = {}
    for m in among:
        found.setdefault(tuple(sorted(values[starts[m] : starts[m + 1]])), []).append(m)
    return [each for each in found.values() if len(each) > 1]


def identical_responses(problem: Problem) -> Task[list[list[int]]]:
    """Return the sets of responses that divide the rows alike, whatever their levels are called."""
    n_levels, frequencies = problem.design.n_levels, problem.frequencies
    n_others = problem.n_rows * (1 - np.maximum.reduceat(frequencies, level_starts(n_levels)))
    varying = np.flatnonzero(n_others > _LEAST_ROWS - 0.5).tolist()
    if not (suspects := _alike(frequencies.round(9), n_levels, varying)):
        return []
    checksums = yield from ask(_Checksums(problem.subset, n_levels))
    return _alike(checksums, n_levels, [m for each in suspects for m in each])
