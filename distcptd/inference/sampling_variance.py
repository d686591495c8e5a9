"""The variance of a weighted total under the sampling design, as R's survey package has it.

Units, which are clusters or else rows, are taken as drawn with replacement within strata. Each of a
stratum's n units adds n/(n - 1) times the square of its total about the stratum's mean. A unit
whose rows were all left out still belongs to the sample, and has a total of zero.

A cluster may lie on several workers. So totals are exchanged among the workers, one range of the
clusters' hashes at a time, and the driver sees only their sum of squares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.extras import Units
from distcptd.engine.shards.shard import Shard
from distcptd.inference.rows import CHUNK_ROWS, AtRows, RowModel
from distcptd.kernels.block import Block, Rows
from distcptd.kernels.draws import scrambled
from distcptd.kernels.subset import TRAINING, Subset

# One exchange moves at most about this many numbers from each worker.
_MOST_NUMBERS = 2**23


class _Part(NamedTuple):
    """One of ``n_parts`` equal ranges of hashes."""

    place: int
    n_parts: int

    def has(self, hashes: np.ndarray) -> np.ndarray:
        return np.asarray((hashes.view(np.uint64) >> 8) % self.n_parts == self.place)


def _parts(n_numbers: float) -> list[_Part]:
    count = int(n_numbers // _MOST_NUMBERS) + 1
    return [_Part(place, count) for place in range(count)]


@dataclass(frozen=True)
class SamplingDesign:
    """How the rows were sampled.

    Attributes
    ----------
    strata : (H,)
        Their hashes, ascending. Without strata there is one, which is zero.
    n_units, n_inside : (H,)
        The units of each stratum, and those of them that have rows in the subset.
    """

    has_clusters: bool
    strata: np.ndarray
    n_units: np.ndarray
    n_inside: np.ndarray

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.n_inside.sum() - np.count_nonzero(self.n_inside))

    @property
    def lonely(self) -> np.ndarray:
        """The strata that have rows in the subset, but a single unit."""
        return np.asarray(self.strata[(self.n_units == 1) & (self.n_inside > 0)])

    def factors(self, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what multiplies the square of a unit's total, and of its stratum's.

        A lonely unit is compared with zero, the mean of all scores, which errs on the safe side.
        """
        n = self.n_units[np.searchsorted(self.strata, stratum)]
        others = np.maximum(n - 1, 1)
        return n / others, -1.0 * (n > 1) / others


def _units_of(shard: Shard, subset: Subset, part: _Part) -> tuple[Units, Units]:
    """Return all of a worker's units in ``part``, and those that have rows in ``subset``."""
    everywhere = [
        Units(*(values[part.has(units.group)] for values in units))
        for units in shard.left_out.values()
    ]
    inside: list[Units] = []
    for block in shard.own.get(TRAINING, ()):
        shard.work_done += 1
        none = np.zeros(len(block.position), np.int64)
        group, stratum = (none if h is None else h for h in (block.group, block.stratum))
        wanted = part.has(group)
        counted = subset.weights(block).ravel()[: len(group)] > 0
        for found, rows in ((everywhere, wanted), (inside, wanted & counted)):
            found.append(Units.merged(Units(group[rows], stratum[rows], block.counts[rows])))
    return Units.merged(*everywhere), Units.merged(*inside)


def _merged_units(_: Shard, *parts: tuple[Units, Units]) -> tuple[Units, ...]:
    return tuple(Units.merged(*alike) for alike in zip(*parts, strict=True))


def _count_units(shard: Shard, strata: np.ndarray, *parts: tuple[Units, Units]) -> np.ndarray:
    return np.array(
        [
            np.bincount(np.searchsorted(strata, stratum), np.where(group, 1, count), len(strata))
            for group, stratum, count in _merged_units(shard, *parts)
        ]
    )


def _outline(shard: Shard) -> tuple[np.ndarray, int]:
    """Return a worker's strata, and a bound on its number of clusters."""
    pairs = [(block.group, block.stratum) for block in shard.own.get(TRAINING, ())]
    pairs += [(units.group, units.stratum) for units in shard.left_out.values()]
    strata = [np.zeros(1, np.int64) if h is None else np.unique(h) for _, h in pairs]
    n_clusters = sum(np.count_nonzero(np.unique(h)) for h, _ in pairs if h is not None)
    return np.unique(np.concatenate([np.empty(0, np.int64), *strata])), int(n_clusters)


def sampling_design(workers: WorkerGroup, subset: Subset) -> SamplingDesign:
    """Count the units of each stratum."""
    of_workers, bounds = zip(*workers.each(lambda _: (_outline,)), strict=True)
    strata = np.unique(np.concatenate(of_workers))
    gives = [(_units_of, subset, part) for part in _parts(6 * sum(bounds))]
    n_units, n_inside = workers.exchange(gives, _merged_units, (_count_units, strata))
    return SamplingDesign(any(bounds), strata, n_units, n_inside)


class _Totals(NamedTuple):
    """The totals (G, K) of clusters and strata, and what multiplies each one's square.

    ``squares`` is the finished part of the variance: that of rows which are units themselves.
    """

    keys: np.ndarray
    factors: np.ndarray
    totals: np.ndarray
    squares: np.ndarray | float = 0.0


def _by_key(
    keys: np.ndarray, factors: np.ndarray, vectors: np.ndarray, shares: np.ndarray
) -> _Totals:
    """Add up ``shares`` of the ``vectors`` with the same key. A share of zero leaves one out."""
    (chosen,) = np.nonzero(shares)
    found, first, inverse = np.unique(keys[chosen], return_index=True, return_inverse=True)
    entries = shares[chosen].astype(vectors.dtype), (inverse, chosen)
    adding = scipy.sparse.csr_array(entries, (len(found), len(vectors)))
    return _Totals(found, factors[chosen[first]], adding @ vectors)


def _merged(_: Shard | None, *parts: _Totals) -> _Totals:
    keys, factors, totals, squares = zip(*parts, strict=True)
    joined = np.concatenate(totals, dtype=np.float64)
    merged = _by_key(np.concatenate(keys), np.concatenate(factors), joined, np.ones(len(joined)))
    return merged._replace(squares=sum(squares))


def _squares(vectors: np.ndarray, factors: np.ndarray, diagonal: bool) -> np.ndarray:
    """Return Σ factor·v v' over the rows v of ``vectors``, or its diagonal, for factors ≥ 0."""
    vectors = vectors * np.sqrt(factors).astype(vectors.dtype)[:, None]
    return np.asarray(np.einsum("nk,nk->k", vectors, vectors) if diagonal else vectors.T @ vectors)


@dataclass(frozen=True)
class _Variance:
    """The workers' part in :func:`sampling_variance`."""

    design: SamplingDesign
    model: RowModel
    vectors: Callable[[AtRows], np.ndarray]
    width: int
    diagonal: bool

    def _wanted(self, part: _Part, block: Block) -> Rows:
        keys = [hashes for hashes in (block.group, block.stratum) if hashes is not None]
        if part.n_parts == 1 or not keys:
            return self.model.rows_of(block)
        return self.model.rows_of(block, np.any([part.has(hashes) for hashes in keys], axis=0))

    def of_rows(self, part: _Part, rows: Rows) -> _Totals:
        found = []
        squares = np.zeros((self.width,) * (2 - self.diagonal) * (not self.design.has_clusters))
        for at in self.model.chunks(rows):
            vectors = self.vectors(at)
            group, stratum = at.rows.group, at.rows.stratum
            of_unit, of_stratum = self.design.factors(stratum)
            if stratum.any():  # a stratum's key is even, and a cluster's odd
                keys = scrambled(stratum.view(np.uint64)).view(np.int64) & ~1
                found.append(_by_key(keys, of_stratum, vectors, at.weight * part.has(stratum)))
            if self.design.has_clusters:
                found.append(_by_key(group, of_unit, vectors, at.weight * part.has(group)))
            else:
                squares += _squares(vectors, of_unit * at.weight**2 / at.rows.count, self.diagonal)
        return _merged(None, self.none, *found)._replace(squares=squares)

    @property
    def none(self) -> _Totals:
        return _Totals(np.empty(0, np.int64), np.empty(0), np.empty((0, self.width)))

    def batches(self, part: _Part, blocks: list[Block]) -> Iterator[Rows]:
        """Yield the rows that add to ``part``. Where a block has few, several are joined."""
        waiting: list[Rows] = []
        for block in blocks:
            waiting.append(self._wanted(part, block))
            if sum(map(len, waiting)) >= 2 * CHUNK_ROWS or block is blocks[-1]:
                yield Rows.joined(waiting)
                waiting = []


def _totals_of(shard: Shard, variance: _Variance, part: _Part) -> _Totals:
    held = [variance.none]
    batches = variance.batches(part, shard.own.get(TRAINING, []))
    for found in shard.in_threads(partial(variance.of_rows, part), batches):
        held.append(found)
        if sum(each.totals.size + np.size(each.squares) for each in held[1:]) > _MOST_NUMBERS:
            held = [_merged(None, *held)]
    return _merged(None, *held)


def _sum_of_squares(_: Shard, diagonal: bool, *parts: _Totals) -> np.ndarray:
    _keys, factors, totals, squares = parts[0] if len(parts) == 1 else _merged(None, *parts)
    added, taken = (
        _squares(totals[chosen], np.abs(factors[chosen]), diagonal)
        for chosen in (factors > 0, factors < 0)
    )
    return np.asarray(added - taken + squares)


def sampling_variance(
    workers: WorkerGroup,
    design: SamplingDesign,
    model: RowModel,
    vectors: Callable[[AtRows], np.ndarray],
    width: int,
    diagonal: bool = False,
) -> np.ndarray:
    """Return the covariance of Σ w·v, or its ``diagonal``.

    ``vectors`` gives v, of shape (n, ``width``). The sum must be zero, as that of scores is.
    """
    variance = _Variance(design, model, vectors, width, diagonal)
    n_totals = len(design.strata) + design.has_clusters * design.n_inside.sum()
    gives = [(_totals_of, variance, part) for part in _parts(n_totals * width)]
    return workers.exchange(gives, _merged, (_sum_of_squares, diagonal))
