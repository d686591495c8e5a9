"""The log-densities and the gradient without predictors, where all rows share their probabilities.

A row's log-densities are then sums of look-ups, and the gradient follows from the weighted count of
each level in each component. That is about ten times as fast as ``regression.py``. It works in
double precision.
"""

from typing import NamedTuple

import numpy as np

from distcptd.compiled.jit import method, read_only
from distcptd.compiled.simd import aligned_zeros, filled, load, n_lanes, store
from distcptd.kernels.loop import Tiles
from distcptd.kernels.totals import Sums, add_sums
from distcptd.model.levels import level_starts
from distcptd.model.parameterization import Logits


class LatentClassModel(NamedTuple):
    """log P and P, as (M + C, whole vectors of components).

    Each response has a row for a missing value, whose log P is zero, and then its levels.
    """

    n_levels: np.ndarray
    log_p: np.ndarray
    p: np.ndarray

    @classmethod
    def of(cls, logits: Logits) -> "LatentClassModel":
        rank = logits.params.rank
        sizes = logits.n_levels + 1
        starts = level_starts(sizes)
        has_logit = np.ones(sizes.sum(), bool)
        has_logit[starts] = has_logit[starts + 1] = False
        log_p = aligned_zeros(len(has_logit), rank)
        log_p[has_logit, :rank] = logits.params.intercepts.T
        log_p[starts] = -np.inf
        log_p -= np.logaddexp.reduceat(log_p, starts).repeat(sizes, axis=0)
        log_p[starts] = 0
        return cls(read_only(logits.n_levels), log_p, np.exp(log_p))

    def capacity_for(self, rows: Tiles) -> int:
        return 0

    def kernel(self, logits: Logits, size: int, capacity: int) -> "LatentClass":
        """Return this thread's kernel, for tiles of ``size`` rows."""
        by_component = aligned_zeros(logits.params.rank, size + 1)
        by_row, counts = aligned_zeros(size, logits.params.rank), aligned_zeros(*self.p.shape)
        sums = Sums.of(np.zeros(Sums.size(logits)), logits)
        return LatentClass(self, by_component, by_row, counts, by_component[:0], sums)


class LatentClass(NamedTuple):
    """One thread's kernel. ``by_row`` is ``by_component`` transposed, and ``counts`` is like P."""

    model: LatentClassModel
    by_component: np.ndarray
    by_row: np.ndarray
    counts: np.ndarray
    gate_logits: np.ndarray
    sums: Sums

    @method
    def log_densities(self, rows: Tiles, t: int) -> None:
        n_levels, log_p, _ = self.model
        rank, size = len(self.by_component), len(self.by_row)
        for r in range(0, rank, n_lanes(log_p)):
            for i in range(size):
                density = filled(log_p, 0)
                first = 1
                for m in range(len(n_levels)):
                    density += load(log_p, first + rows.y[t, m, i], r)
                    first += n_levels[m] + 1
                store(self.by_row, i, r, density)
        for r in range(rank):
            for i in range(size):
                self.by_component[r, i] = self.by_row[i, r]

    @method
    def add_gradient(self, rows: Tiles, t: int, totals: np.ndarray) -> None:
        n_levels, counts = self.model.n_levels, self.counts
        rank, size = len(self.by_component), len(self.by_row)
        for r in range(rank):
            for i in range(size):
                self.by_row[i, r] = self.by_component[r, i]
        for r in range(0, rank, n_lanes(counts)):
            for i in range(size):
                resp = load(self.by_row, i, r)
                first = 1
                for m in range(len(n_levels)):
                    level = first + rows.y[t, m, i]
                    store(counts, level, r, load(counts, level, r) + resp)
                    first += n_levels[m] + 1

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        """Turn the counts of the block into sums, and clear them."""
        n_levels, _, p = self.model
        counts, sums = self.counts, self.sums
        logit = place = 0
        for r in range(len(self.by_component)):
            first = 1
            for m in range(len(n_levels)):
                known = 0.0
                for level in range(first, first + n_levels[m]):
                    known += counts[level, r]
                if m == 0:
                    sums.resp[r] = known + counts[0, r]
                for level in range(first, first + n_levels[m]):
                    expected = known * p[level, r]
                    sums.curvature[place] = expected * (1 - p[level, r])
                    place += 1
                    if level > first:
                        sums.residuals[logit] = expected - counts[level, r]
                        logit += 1
                first += n_levels[m] + 1
        add_sums(sums, rows.normalizer, totals)
        for level in range(len(counts)):
            for r in range(0, counts.shape[1], n_lanes(counts)):
                store(counts, level, r, filled(counts, 0))
