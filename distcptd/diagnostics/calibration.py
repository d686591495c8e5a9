"""How well the probabilities of levels and of events match what happened: calibration and AUC.

Rows are counted in narrow bins of the predicted logit, so all that is needed is a sum over shards.
Rows in one bin count as tied.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy import special

from distcptd.inference.evaluator import ModelSum
from distcptd.model.distribution import Distribution
from distcptd.model.e_step import indicators
from distcptd.model.events import Event
from distcptd.model.levels import has_many_levels, level_starts
from distcptd.rows.block import Block, Rows

_WIDEST_LOGIT = 14.0
_LEAST_BINS, _MOST_BINS, _BINS_IN_ALL = 512, 2**16, 2**19
_NEWTON_STEPS = 25


@dataclass(frozen=True)
class Targets:
    """What is checked: some ``events`` by name, and then some ``levels`` of the C axis."""

    events: Mapping[str, Event]
    levels: np.ndarray

    def __len__(self) -> int:
        return len(self.events) + len(self.levels)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """For each bin the weight, the cases and the expected cases; and the squared errors."""
        n_bins = int(np.clip(_BINS_IN_ALL // max(len(self), 1), _LEAST_BINS, _MOST_BINS))
        return [(3, len(self), n_bins), (len(self),)]

    def _seen(self, distribution: Distribution, y: np.ndarray) -> list[np.ndarray]:
        """Return the chances (n, targets), which of them can be checked, and which came true."""
        n_levels = distribution.n_levels
        of_level = np.arange(len(n_levels)).repeat(n_levels)[self.levels]
        codes = y.take(of_level, axis=1)
        chances = distribution.mixed(np.exp(distribution.log_p[:, :, self.levels]))
        own = (self.levels - level_starts(n_levels)[of_level]).astype(np.int16)
        columns = []
        for event in self.events.values():
            named, answers = distribution.of(event.responses), y[:, event.responses]
            is_known = (answers >= 0).all(axis=1, keepdims=True)
            happened = event.within(1.0 * indicators(answers, named.n_levels)[:, None]) > 0.5
            columns.append((event.probability(named)[:, None], is_known, happened & is_known))
        columns.append((chances, codes >= 0, codes == own))
        return [np.hstack(parts) for parts in zip(*columns, strict=True)]

    def add(
        self, distribution: Distribution, y: np.ndarray, weight: np.ndarray, sums: list[np.ndarray]
    ) -> None:
        """Add the contribution of some rows to arrays of these :attr:`shapes`."""
        bins, squares = sums
        p, is_known, happened = self._seen(distribution, y)
        if has_many_levels(distribution.n_levels):  # rows with the same chances are added first
            keys = (p[:, :: 1 + len(self) // 16]).sum(axis=1)
            _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
            adding = scipy.sparse.csr_array((weight, (groups, np.arange(len(p)))))
            p, total, cases = p[firsts], adding @ is_known, adding @ happened
        else:
            total, cases = is_known * weight[:, None], happened * weight[:, None]
        n_bins = bins.shape[2]
        places = (special.logit(np.minimum(p, 1)) / _WIDEST_LOGIT + 1) * (n_bins / 2)
        places = np.clip(places, 0, n_bins - 1).astype(np.intp) + n_bins * np.arange(len(self))
        for totals, values in zip(bins, (total, cases, total * p), strict=True):
            np.add.at(totals.reshape(-1), places.ravel(), values.ravel())
        squares += (cases * (1 - 2 * p) + total * p**2).sum(axis=0)


@dataclass(frozen=True)
class CalibrationSum(ModelSum):
    """The sums of some ``targets`` over loaded rows."""

    targets: Targets

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return self.targets.shapes

    def add(self, block: Block, totals: np.ndarray) -> None:
        if len(rows := self.rows_of(block)):
            self.add_chunk(rows, self._split(totals))

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        weight = self.model.weight_factor * rows.weight.astype(np.float64)
        for places, distribution in self.model.distributions(rows):
            self.targets.add(distribution, rows[places].codes, weight[places], sums)


@dataclass(frozen=True)
class Calibration:
    """The figures of each target, from its sums. One that they cannot tell is NaN."""

    bins: np.ndarray
    squares: np.ndarray

    @cached_property
    def totals(self) -> np.ndarray:
        """(3, targets): the weight, the cases and the expected cases."""
        return np.asarray(self.bins.sum(axis=2))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values / np.where(self.totals[0] > 0, self.totals[0], np.nan))

    @property
    def observed(self) -> np.ndarray:
        return self._mean(self.totals[1])

    @property
    def predicted(self) -> np.ndarray:
        return self._mean(self.totals[2])

    @property
    def brier_score(self) -> np.ndarray:
        return self._mean(self.squares)

    @cached_property
    def auc(self) -> np.ndarray:
        """The chance that a case has a higher probability than another row. Ties count half."""
        total, cases, _ = self.bins
        others = np.maximum(total - cases, 0)
        pairs = cases.sum(axis=1) * others.sum(axis=1)
        ahead = (cases * (others.cumsum(axis=1) - others / 2)).sum(axis=1)
        return np.asarray(ahead / np.where(pairs > 1e-12 * self.totals[0] ** 2, pairs, np.nan))

    @property
    def slope(self) -> np.ndarray:
        """That of a logistic regression on the predicted logit. Below 1, those are too extreme."""
        total, cases, expected = self.bins
        logits = special.logit(np.clip(expected / np.maximum(total, 1e-300), 1e-9, 1 - 1e-9))
        intercept, slope = np.zeros((len(total), 1)), np.ones((len(total), 1))
        for _ in range(_NEWTON_STEPS):
            p = special.expit(intercept + slope * logits)
            errors, curvature = cases - total * p, total * p * (1 - p)
            whole = curvature.sum(axis=1, keepdims=True) + 1e-300
            mean = (curvature * logits).sum(axis=1, keepdims=True) / whole
            spread = (curvature * (logits - mean) ** 2).sum(axis=1, keepdims=True)
            step = (errors * (logits - mean)).sum(axis=1, keepdims=True) / (spread + 1e-12 * whole)
            step = np.clip(step, -0.5, 0.5)
            slope += step
            intercept += np.clip(errors.sum(axis=1, keepdims=True) / whole, -1, 1) - step * mean
        is_settled = (np.abs(step[:, 0]) < 1e-4) & (np.count_nonzero(total, axis=1) > 1)
        return np.where(is_settled & ~np.isnan(self.auc), slope[:, 0], np.nan)

    def groups(self, count: int) -> np.ndarray:
        """Return (3, targets, count): the sums of about equal groups of rows, by rising chance."""
        total = self.bins[0]
        middle = (total.cumsum(axis=1) - total / 2) / np.maximum(self.totals[0, :, None], 1e-300)
        places = np.minimum(middle * count, count - 1).astype(int) + count * np.c_[: len(total)]
        size = count * len(total)
        each = [np.bincount(places.ravel(), sums.ravel(), size) for sums in self.bins]
        return np.reshape(each, (3, len(total), count))
