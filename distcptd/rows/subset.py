"""Which rows a sum runs over."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcptd.compiled.jit import read_only
from distcptd.hashing import scrambled
from distcptd.rows.block import Block, tiled
from distcptd.rows.draws import Purpose, poisson, uniform

TRAINING = "training"
VALIDATION = "validation"
# The sampling units of the training rows that a filter left out. They have weight zero.
LEFT_OUT = "left out"

# A perturbed weight differs from its own by this fraction, so that no row is lost.
PERTURBATION = 0.5
_MOST_CACHED_RESAMPLES = 16


def resampled_groups(groups: np.ndarray, seed: int) -> np.ndarray:
    """Return how often each group occurs in the replicate ``seed``."""
    return poisson(uniform(groups, seed, Purpose.RESAMPLE), np.ones(len(groups)))


def _resampled_counts(block: Block, seed: int) -> np.ndarray:
    """Return how often each row occurs in the replicate ``seed``, of shape (tiles, T)."""
    cached: dict[int, np.ndarray] = block.cache.setdefault("bootstrap counts", {})
    if (counts := cached.get(seed)) is None:
        for oldest in list(cached)[:-_MOST_CACHED_RESAMPLES]:
            cached.pop(oldest, None)
        if block.group is None:
            draws = poisson(uniform(block.position, seed, Purpose.RESAMPLE), block.counts)
        else:
            draws = resampled_groups(block.group, seed) * block.counts
        draws = draws.astype(np.min_scalar_type(draws.max()))
        counts = cached[seed] = tiled(draws, block.weight.shape[1])
    return counts


def _perturbed(block: Block, seed: int) -> np.ndarray:
    """Return a factor (n,) on each weight. Among equal rows that count singly, it averages out."""
    keys = block.position if block.group is None else block.group
    signs = np.where(uniform(keys, seed, Purpose.PERTURBATION) < 0.5, -PERTURBATION, PERTURBATION)
    return np.asarray(1 + (signs / np.sqrt(block.counts) if block.group is None else signs))


@dataclass(frozen=True)
class Subset:
    """The rows that a sum runs over, and how they are weighted.

    Attributes
    ----------
    table
        ``TRAINING``, ``VALIDATION`` or ``LEFT_OUT``.
    fold, held_out
        The sum leaves out the rows of ``fold``. With ``held_out``, it takes only those.
    normalizer
        Multiplies each sum. It is one over the rows' total weight, once that is known.
    fill : (p,)
        The values that stand in for missing predictors. It is empty if none is missing.
    resample
        The seed of a bootstrap replicate, which counts each row, or each group, a Poisson(1)
        number of times.
    single
        Whether an E-step runs in single precision, also on rows that are stored in double.
    by_runs
        Whether an E-step takes the rows as runs of equal x, and their responses as entries.
    stride
        The sum takes only one in so many tiles.
    replicate
        Which of the rows' outcomes takes the place of their weights, and a factor on it.
    perturbation
        The seed of a replicate in which each row, or each group, is heavier or lighter at random.
    """

    table: str = TRAINING
    fold: int | None = None
    held_out: bool = False
    normalizer: float = 1.0
    fill: np.ndarray = field(default_factory=lambda: np.empty(0))
    resample: int | None = None
    single: bool = False
    by_runs: bool = False
    stride: int = 1
    replicate: tuple[int, float] | None = None
    perturbation: int | None = None

    @property
    def is_reweighted(self) -> bool:
        return (self.resample, self.replicate, self.perturbation) != (None, None, None)

    def replicate_weights(self, outcomes: Any, counts: np.ndarray) -> np.ndarray:
        assert self.replicate is not None
        place, factor = self.replicate
        return np.asarray(outcomes[:, place] * counts * factor)

    def _strided(self, block: Block) -> np.ndarray:
        first = int(scrambled(block.position[:1].astype(np.uint64))[0]) % self.stride
        return np.arange(first, len(block.weight), self.stride)

    def weights(self, block: Block) -> np.ndarray:
        """Return the block's weights (tiles, T), with zero for rows outside the subset."""
        weight, size = block.weight, block.weight.shape[1]
        if self.replicate is not None:
            own = self.replicate_weights(block.outcomes, block.counts)
            weight = tiled(own.astype(weight.dtype), size)
        if self.perturbation is not None:
            weight = weight * tiled(_perturbed(block, self.perturbation).astype(weight.dtype), size)
        if self.fold is not None:
            weight = weight * ((block.fold == self.fold) == self.held_out)
        if self.resample is not None:
            factor = _resampled_counts(block, self.resample)
            if block.count is not None:
                factor = factor / tiled(block.count, weight.shape[1], padding=1)
            weight = np.multiply(weight, factor, dtype=weight.dtype)
        if self.stride > 1:
            tiles, whole, weight = self._strided(block), weight, np.zeros_like(weight)
            weight[tiles] = whole[tiles]
        return read_only(weight)

    def tiles_and_weights(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the tiles that have rows of the subset, and :meth:`weights`."""
        weight = self.weights(block)
        whole = self.fold is None and self.stride == 1
        return np.arange(len(weight)) if whole else np.flatnonzero(weight.any(axis=1)), weight
