"""The requests for sums that run the compiled E-step."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import read_only
from distcptd.kernels import posteriors
from distcptd.kernels.latent_class import LatentClassModel
from distcptd.kernels.loop import Tiles, e_step_on_tiles
from distcptd.kernels.regression import RegressionModel
from distcptd.kernels.totals import EStepTotals
from distcptd.model.parameterization import Logits
from distcptd.rows.block import Block
from distcptd.rows.subset import Subset

# The ``n_gradients`` of an E-step that needs the loss and nothing else.
LOSS_ONLY = -1


@dataclass(frozen=True)
class EStep:
    """The sums of :class:`EStepTotals`, in one pass over the rows.

    ``n_gradients`` is the number of columns in the gradient: that of the logits' own columns, that
    of all columns, or ``LOSS_ONLY``.
    """

    subset: Subset
    logits: Logits
    n_gradients: int
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def size(self) -> int:
        return EStepTotals.size(self.logits, max(self.n_gradients, 0))

    def unpack(self, totals: np.ndarray) -> EStepTotals:
        return EStepTotals.of(totals, self.logits)

    def add(self, block: Block, totals: np.ndarray) -> None:
        self.log_likelihood(block, totals)

    def log_likelihood(self, block: Block, totals: np.ndarray) -> np.ndarray:
        """As :meth:`add`. Return each row's, of shape (tiles, T); zero in tiles left out."""
        densities, posterior, rows, chosen = self._prepared(block)
        e_step_on_tiles(densities, posterior, rows, chosen, self.n_gradients == LOSS_ONLY, totals)
        return np.asarray(rows.log_likelihood)

    def _model_for(self, block: Block) -> Any:
        """Choose the fastest densities that serve."""
        if block.x.n_columns or self.logits.gating or block.weight.dtype != np.float64:
            return RegressionModel.of(self.logits, self.n_gradients, self.subset.fill, block.x)
        return LatentClassModel.of(self.logits)

    def _prepared(self, block: Block) -> tuple[Any, Any, Tiles, np.ndarray]:
        """Return this thread's densities and posterior, the block's rows, and the tiles to take."""
        subset, logits, cache = self.subset, self.logits, self._cache
        if subset.single:
            block = block.in_single_precision()
        chosen, weight = subset.tiles_and_weights(block)
        size = weight.shape[1]
        dense = read_only(np.asarray(block.x.dense).reshape(-1, size))
        log_likelihood = np.zeros(weight.shape, weight.dtype)
        columns, y = read_only(block.x.dense_columns), read_only(block.y)
        rows = Tiles(
            dense, block.x.entries(), columns, y, weight, log_likelihood, subset.normalizer
        )
        if (model := cache.get("model")) is None:
            model = cache["model"] = self._model_for(block)
        key = threading.get_ident(), size
        capacity, densities, posterior = cache.get(key, (-1, None, None))
        if (needed := model.capacity_for(rows)) > capacity:
            densities = model.kernel(logits, size, needed)
            workspace = densities.gate_logits, densities.sums
            posterior = posteriors.kernel_of(logits.posterior, logits, *workspace)
            cache[key] = needed, densities, posterior
        return densities, posterior, rows, chosen


@dataclass(frozen=True)
class ErrorProducts(EStep):
    """Each component's mean of π·(P - Y)(P - Y)', of shape (R, L, L), without first levels.

    It measures how far the responses vary together within a component, which the model denies.
    """

    n_gradients: int = 0

    @property
    def size(self) -> int:
        return self.logits.n_of_responses**2 // self.logits.params.rank

    def _model_for(self, block: Block) -> Any:
        return RegressionModel.of(self.logits, 0, self.subset.fill, block.x)

    def add(self, block: Block, totals: np.ndarray) -> None:
        densities, posterior, rows, chosen = self._prepared(block)
        rank, width = self.logits.params.intercepts.shape
        size = rows.weight.shape[1]
        unused = np.zeros(EStepTotals.size(self.logits, len(self.logits.params.columns)))
        products = np.zeros((rank, width, width))
        for index in range(len(chosen)):
            e_step_on_tiles(densities, posterior, rows, chosen[index : index + 1], False, unused)
            root = np.sqrt(densities.by_component[:, :size] + np.finfo(rows.weight.dtype).tiny)
            residuals = densities.logits[: rank * width, :size].reshape(rank, width, size)
            scores = residuals / root[:, None]
            products += scores @ scores.transpose(0, 2, 1)
        totals += exact.snapped(products.ravel(), self.subset.normalizer)


@dataclass(frozen=True)
class LossDifferences:
    """For each of the ``others``, Σw·d and Σw·d², where d is a row's loss less the ``reference``'s.

    They must all have one subset.
    """

    reference: EStep
    others: Sequence[EStep]

    @property
    def subset(self) -> Subset:
        return self.reference.subset

    @property
    def size(self) -> int:
        return 2 * len(self.others)

    def add(self, block: Block, totals: np.ndarray) -> None:
        weight = self.subset.weights(block)
        counted = weight > 0

        def log_likelihood(step: EStep) -> np.ndarray:
            return step.log_likelihood(block, np.zeros(step.size))[counted].astype(float)

        reference = log_likelihood(self.reference)
        for k, other in enumerate(self.others):
            difference = reference - log_likelihood(other)
            weighted = weight[counted] * difference
            sums = np.array([weighted.sum(), (weighted * difference).sum()])
            totals[2 * k : 2 * k + 2] += exact.snapped(sums, self.subset.normalizer)
