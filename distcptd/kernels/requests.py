"""The requests for sums that run the compiled E-step."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import read_only
from distcptd.kernels import posteriors
from distcptd.kernels.hessian import Hessian, HessianLayout
from distcptd.kernels.loop import Tiles, e_step_on_tiles
from distcptd.kernels.regression import RegressionModel
from distcptd.kernels.runs.reading import Entries
from distcptd.kernels.runs.workspace import kernel_for
from distcptd.kernels.shared_slopes import SharedSlopes, common_part, has_shared_slopes
from distcptd.kernels.totals import LOSS_SLOTS, EStepTotals, PeopleTotals
from distcptd.model.parameterization import Logits
from distcptd.model.people import People
from distcptd.rows.block import Block, Rows, untiled
from distcptd.rows.people import packed
from distcptd.rows.subset import Subset

# The ``n_gradients`` of an E-step that needs the loss and nothing else.
LOSS_ONLY = -1
_TILE_ROWS = 256


@dataclass(frozen=True)
class EStep:
    """The sums of :class:`EStepTotals`, in one pass over the rows.

    ``n_gradients`` is the number of columns in the gradient: that of the logits' own columns, that
    of all columns, or ``LOSS_ONLY``. Only an E-step by runs can add a ``hessian``.
    """

    subset: Subset
    logits: Logits
    n_gradients: int
    hessian: HessianLayout | None = None
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def _columns(self) -> np.ndarray:
        columns = self.logits.params.columns
        return np.arange(self.n_gradients) if self.n_gradients > len(columns) else columns

    @cached_property
    def shares_slopes(self) -> bool:
        """Whether it takes the kernel for shared slopes."""
        return not self.subset.by_runs and has_shared_slopes(self.logits, self._columns)

    @property
    def n_sloped(self) -> int:
        """The number of logits in a column's gradient."""
        logits, rank = self.logits, self.logits.params.rank
        return logits.n_varying - self.shares_slopes * logits.n_of_responses // rank * (rank - 1)

    @property
    def size(self) -> int:
        size = EStepTotals.size(self.logits, 0) + self.n_sloped * max(self.n_gradients, 0)
        size += PeopleTotals.size(self.logits)
        return size + self.hessian.size(self.logits.n_levels) if self.hessian else size

    def unpack(self, totals: np.ndarray) -> EStepTotals:
        return EStepTotals.of(totals, self.logits, self.n_sloped)

    def unpack_hessian(self, totals: np.ndarray) -> Hessian | None:
        first = EStepTotals.size(self.logits, self.n_gradients)
        own = totals[first : len(totals) - PeopleTotals.size(self.logits)]
        return self.hessian.unpack(own, self.logits.n_levels) if self.hessian else None

    def add(self, block: Block, totals: np.ndarray) -> None:
        self.log_likelihood(block, totals)

    def log_likelihood(self, block: Block, totals: np.ndarray) -> np.ndarray:
        """As :meth:`add`. Return each row's, of shape (tiles, T); zero in tiles left out."""
        densities, posterior, rows, chosen = self.prepared(block)
        e_step_on_tiles(densities, posterior, rows, chosen, self.n_gradients == LOSS_ONLY, totals)
        return np.asarray(rows.log_likelihood)

    def responsibilities(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return π (n, R) and each row's log-likelihood, whatever the rows' weights and folds.

        People must be whole, and each one's rows share the person's log-likelihood equally.
        """
        rows = replace(rows, weight=np.ones(len(rows)))
        by_person = isinstance(self.logits.posterior, People)
        block = packed(rows) if by_person else rows.block(_TILE_ROWS)
        own = np.flatnonzero(~block.is_filler) if by_person else slice(len(rows))
        subset = Subset(fill=self.subset.fill, by_runs=True)
        densities, posterior, tiles, chosen = replace(self, subset=subset).prepared(block)
        resp = np.empty((len(chosen), self.logits.params.rank, block.weight.shape[1]))
        tiles = tiles._replace(weighted_resp=resp)
        e_step_on_tiles(densities, posterior, tiles, chosen, True, np.zeros(LOSS_SLOTS))
        return untiled(resp, own), tiles.log_likelihood.ravel()[own]

    def classes(self, block: Block) -> np.ndarray:
        """Return each row's most likely component, of shape (tiles, T)."""
        densities, posterior, rows, chosen = self.prepared(block)
        n_tiles, size = rows.weight.shape
        resp = np.zeros((n_tiles, self.logits.params.rank, size), rows.weight.dtype)
        rows = rows._replace(weighted_resp=resp)
        e_step_on_tiles(densities, posterior, rows, chosen, True, np.zeros(LOSS_SLOTS))
        return np.asarray(resp.argmax(axis=1))

    def prepared(self, block: Block) -> tuple[Any, Any, Tiles, np.ndarray]:
        """Return this thread's densities and posterior, the block's rows, and the tiles to take."""
        subset = self.subset
        if subset.single:
            block = block.in_single_precision()
        chosen, weight = subset.tiles_and_weights(block)
        dense = read_only(np.asarray(block.x.dense).reshape(-1, weight.shape[1]))
        log_likelihood = np.zeros(weight.shape, weight.dtype)
        columns = read_only(block.x.dense_columns)
        outputs = log_likelihood, np.empty((0, 0, 0), weight.dtype)
        rows = Tiles(dense, block.x.entries(), columns, None, weight, *outputs, subset.normalizer)
        densities, rows = (self._runs if subset.by_runs else self._regression)(block, rows)
        workspace = densities.gate_logits, densities.sums, block, subset.fill
        posterior = posteriors.kernel_of(self.logits.posterior, self.logits, *workspace)
        return densities, posterior, rows, chosen

    def _runs(self, block: Block, rows: Tiles) -> tuple[Any, Tiles]:
        logits, columns = self.logits, self._columns
        acts = np.ones(block.x.n_columns, bool)
        acts[logits.gate_only] = False
        acting = columns[acts[columns]]
        y = Entries.of(block, acting, columns if logits.gating else acting)
        kernel = kernel_for(logits, columns, self.hessian, self.subset.fill, block, y)
        return kernel, rows._replace(y=y, entries=rows.entries or _no_entries(rows.weight.dtype))

    def _regression(self, block: Block, rows: Tiles) -> tuple[Any, Tiles]:
        kept, size = self._cache, rows.weight.shape[1]
        if (model := kept.get("model")) is None:
            sloped = common_part(self.logits) if self.shares_slopes else self.logits
            model = RegressionModel.of(sloped, self.n_gradients, self.subset.fill, block.x)
            kept["model"] = model
        key = threading.get_ident(), size
        capacity, densities = kept.get(key, (-1, None))
        if (needed := model.capacity_for(rows)) > capacity:
            if self.shares_slopes:
                densities = SharedSlopes.of(self.logits, model, size, needed)
            else:
                densities = model.kernel(self.logits, size, needed)
            kept[key] = needed, densities
        return densities, rows._replace(y=block.tiled_y)


@cache
def _no_entries(dtype: Any) -> tuple[np.ndarray, ...]:
    """With these in place of None, one compiled function serves all predictors."""
    return tuple(read_only(np.empty(0, kind)) for kind in (dtype, np.int32, np.int32))


@dataclass(frozen=True)
class MemberCounts(EStep):
    """The mean of π·Y, of shape (C, R): each level's cases, shared out among the components."""

    n_gradients: int = LOSS_ONLY

    @property
    def size(self) -> int:
        return self.logits.params.rank * int(self.logits.n_levels.sum())

    def add(self, block: Block, totals: np.ndarray) -> None:
        own = ~block.is_filler
        resp = np.zeros((len(own), self.logits.params.rank))
        resp[own], _ = self.responsibilities(block.take(np.flatnonzero(own)))
        resp *= self.subset.weights(block).reshape(-1, 1)[: len(resp)]
        counts = block.sparse_y.level_totals(resp, self.logits.n_levels)
        totals += exact.snapped(counts.ravel(), self.subset.normalizer)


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


@dataclass(frozen=True)
class ClassCrossTable:
    """The weighted share of the rows (R, R') that two models put in each pair of classes.

    A row's class is its most likely component. Both must have one subset.
    """

    first: EStep
    second: EStep

    @property
    def subset(self) -> Subset:
        return self.first.subset

    @property
    def size(self) -> int:
        return self.first.logits.params.rank * self.second.logits.params.rank

    def add(self, block: Block, totals: np.ndarray) -> None:
        cells = self.first.classes(block) * self.second.logits.params.rank
        cells += self.second.classes(block)
        counts = np.bincount(cells.ravel(), self.subset.weights(block).ravel(), self.size)
        totals += exact.snapped(counts, self.subset.normalizer)
