"""The variance of a weighted total under the sampling design, as R's survey package has it.

Units, which are clusters, people or rows, are taken as drawn with replacement in strata. Each of a
stratum's n units adds n/(n - 1) times the square of its total about the stratum's mean. A unit
whose rows were all left out still belongs to the sample, and has a total of zero. A stratum's
sampling fraction f, if it is known, multiplies its part by 1 - f.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcptd.hashing import scrambled
from distcptd.inference.evaluator import AtRows, RowEvaluator
from distcptd.inference.replicates import ReplicateTotals, ReplicateWeights
from distcptd.rows.block import Block, Rows
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange
from distcptd.rows.people import by_unit, first_rows
from distcptd.rows.subset import LEFT_OUT, TRAINING, Subset
from distcptd.rows.tasks import Task, ask


@dataclass(frozen=True)
class SamplingDesign:
    """How the rows were sampled.

    Attributes
    ----------
    strata : (H,)
        Their hashes, ascending. Without strata there is one, which is zero.
    n_units, n_inside : (H,)
        The units of each stratum, and those of them that have rows in the subset.
    fractions : (H,)
        The sampling fractions, if they are known.
    lonely_rule
        As the setting ``lonely``.
    replicates
        A survey's replicate weights, which take the place of all else.
    """

    has_clusters: bool
    strata: np.ndarray
    n_units: np.ndarray
    n_inside: np.ndarray
    fractions: np.ndarray | None = None
    lonely_rule: str = "adjust"
    replicates: ReplicateWeights | None = None

    @property
    def degrees_of_freedom(self) -> int:
        if self.replicates:
            return self.replicates.degrees_of_freedom
        return int(self.n_inside.sum() - np.count_nonzero(self.n_inside))

    @property
    def _unsampled(self) -> np.ndarray:
        return np.ones(len(self.strata)) if self.fractions is None else 1 - self.fractions

    @property
    def lonely(self) -> np.ndarray:
        """The strata that have rows in the subset, but a single unit of several."""
        is_lonely = (self.n_units == 1) & (self.n_inside > 0) & (self._unsampled > 1e-7)
        return np.asarray(self.strata[is_lonely])

    def factors(self, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what multiplies the square of a unit's total, and of its stratum's.

        To "adjust", a lonely unit is compared with zero, the mean of all scores.
        """
        n = self.n_units
        scale = self._unsampled * ((n > 1) | (self.lonely_rule == "adjust")) / np.maximum(n - 1, 1)
        if self.lonely_rule == "average":
            scale /= 1 - len(self.lonely) / np.count_nonzero(self.n_inside)
        places = np.searchsorted(self.strata, stratum)
        return (n * scale)[places], (-scale * (n > 1))[places]


@dataclass(frozen=True)
class _ClustersInBlocks:
    """The sum over blocks of their numbers of clusters, which bounds that of the table."""

    subset: Subset
    size: int = 1

    def add(self, block: Block, totals: np.ndarray) -> None:
        totals += 0 if block.group is None else len(np.unique(block.group))


@dataclass(frozen=True)
class _Units(GroupSum):
    """For each stratum, its number of units, and that of those with rows in ``subset``."""

    subset: Subset
    tables = (TRAINING, LEFT_OUT)

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        parts = []
        for block in blocks:
            stratum = np.zeros_like(block.position) if block.stratum is None else block.stratum
            unit = stratum if block.group is None else block.group
            is_inside = self.subset.weights(block).ravel()[: len(unit)] > 0
            values = np.column_stack([np.ones(len(unit)), is_inside])
            counts = block.counts * first_rows(block)
            parts.append(GroupTotals.of(unit, stratum, values, counts * keys.has(unit)))
        return GroupTotals.merged(parts, self.width)

    def finish(self, totals: GroupTotals) -> GroupTotals:
        counts = np.sign(totals.values) if self.n_groups else totals.values
        return GroupTotals.of(totals.labels, totals.labels, counts)


def sampling_design(subset: Subset) -> Task[SamplingDesign]:
    """Count the units of each stratum."""
    bounds = yield [_ClustersInBlocks(Subset(table)) for table in _Units.tables]
    most_clusters = int(np.sum(bounds))
    strata = yield from ask(_Units(most_clusters, 2, subset))
    return SamplingDesign(most_clusters > 0, strata.keys, *strata.values.T)


@dataclass(frozen=True)
class _Variance(GroupSum):
    """The groups are the clusters and the strata. Each one's label is the factor of its square."""

    sampling: SamplingDesign
    model: RowEvaluator
    vectors: Callable[[AtRows], np.ndarray]
    diagonal: bool

    def _squares(self, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return Σ factor·v v' over the rows v of ``vectors``, or its diagonal, for factors ≥ 0."""
        vectors = vectors * np.sqrt(factors).astype(vectors.dtype)[:, None]
        return np.asarray(
            np.einsum("nk,nk->k", vectors, vectors) if self.diagonal else vectors.T @ vectors
        )

    def _rows_in(self, block: Block, keys: KeyRange) -> Rows:
        hashes = [each for each in (block.group, block.stratum) if each is not None]
        if keys.n_ranges == 1 or not hashes:
            return self.model.rows_of(block)
        return self.model.rows_of(block, np.any([keys.has(each) for each in hashes], axis=0))

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        parts = []
        of_rows = np.zeros(())
        for rows in self.model.chunks(
            Rows.joined([self._rows_in(block, keys) for block in blocks])
        ):
            at = self.model.at(rows)
            vectors = self.vectors(at)
            of_unit, of_stratum = self.sampling.factors(rows.stratum)
            if rows.stratum.any():  # a stratum's key is even, and a cluster's odd
                even = scrambled(rows.stratum.view(np.uint64)).view(np.int64) & ~1
                weight = at.weight * keys.has(rows.stratum)
                parts.append(GroupTotals.of(even, of_stratum, vectors, weight))
            if self.sampling.has_clusters:
                weight = at.weight * keys.has(rows.group)
                parts.append(GroupTotals.of(rows.group, of_unit, vectors, weight))
            else:
                factors = (of_unit * at.weight**2 / rows.count)[first_rows(rows)]
                squares = self._squares(by_unit(rows, vectors), factors)
                of_rows = np.add(of_rows, squares, dtype=np.float64)
        return replace(GroupTotals.merged(parts, self.width), ungrouped=of_rows)

    def finish(self, totals: GroupTotals) -> np.ndarray:
        added, taken = (
            self._squares(totals.values[chosen], np.abs(totals.labels[chosen]))
            for chosen in (totals.labels > 0, totals.labels < 0)
        )
        return np.asarray(added - taken + totals.ungrouped)


def sampling_variance(
    sampling: SamplingDesign,
    model: RowEvaluator,
    vectors: Callable[[AtRows], np.ndarray],
    width: int,
    diagonal: bool = False,
) -> Task[np.ndarray]:
    """Return the covariance of Σ w·v, or its ``diagonal``.

    ``vectors`` gives v, of shape (n, ``width``). The sum must be zero, as that of scores is.
    """
    if replicates := sampling.replicates:
        (totals,) = yield from ReplicateTotals(model, replicates, vectors, width).totals()
        return replicates.covariance(np.zeros(width), totals, diagonal)
    n_clusters = int(sampling.n_inside.sum()) if sampling.has_clusters else 0
    n_groups = len(sampling.strata) + n_clusters
    return np.asarray(
        (yield from ask(_Variance(n_groups, width, sampling, model, vectors, diagonal)))
    )
