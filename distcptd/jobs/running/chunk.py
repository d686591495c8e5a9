"""A chunk: some encoded rows of a table, with the fitted model at them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcptd import responses
from distcptd.data.batch import Batch
from distcptd.kernels.requests import LOSS_ONLY, EStep
from distcptd.model import alike, e_step
from distcptd.model.distribution import Distribution
from distcptd.model.levels import has_many_levels
from distcptd.responses import Responses
from distcptd.results.fitted import FittedModel
from distcptd.rows.block import Rows
from distcptd.rows.subset import Subset


@dataclass(frozen=True)
class Chunk:
    """The rows of a batch that count.

    Attributes
    ----------
    rows : (n,)
        Which rows of the batch these are.
    count, weight : (n,)
        How many rows each stands for, and their total weight.
    x, responses : (n, p) and (n, M)
        ``x`` has no missing value. A response that was not read is missing.
    is_alike
        Whether the rows agree in all columns that act on the responses.
    """

    model: FittedModel
    batch: Batch
    rows: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    x: Any
    responses: Responses
    is_alike: bool = False

    @cached_property
    def y(self) -> np.ndarray:
        """The level codes (n, M)."""
        return responses.dense(self.responses)

    @cached_property
    def distribution(self) -> Distribution:
        return self.model.mixture.at(self.x, self.is_alike)

    @property
    def _has_many_levels(self) -> bool:
        return has_many_levels(self.model.mixture.n_levels)

    def _groups(self) -> np.ndarray:
        return alike.groups_of(self.x[:, self.model.mixture.acting])

    def _take(self, rows: np.ndarray, is_alike: bool) -> "Chunk":
        arrays = self.rows[rows], self.count[rows], self.weight[rows], self.x[rows]
        return Chunk(self.model, self.batch, *arrays, self.responses[rows], is_alike)

    def posterior(self, y: Responses | None = None) -> e_step.Responsibilities:
        """Take the E-step's first two steps, at the rows' responses or else at ``y``."""
        y, mixture = self.responses if y is None else y, self.model.mixture
        if self._has_many_levels:
            order = np.argsort(self._groups(), kind="stable")
            step = EStep(Subset(), mixture.logits, LOSS_ONLY)
            resp, log_likelihood = step.responsibilities(Rows.of(self.x[order], y[order]))
            places = np.argsort(order)
            found = e_step.Responsibilities(np.log(resp[places]), log_likelihood[places])
        else:
            has_level = e_step.indicators(responses.dense(y), mixture.n_levels)
            found = self.distribution.responsibilities(has_level)
        log_likelihood = np.where(responses.has_any(y), found.log_likelihood, 0.0)
        return found._replace(log_likelihood=log_likelihood)

    def parts(self, cells_per_row: int = 0) -> Iterator[tuple[np.ndarray, "Chunk"]]:
        """Yield parts whose ``distribution`` is small, each with the places of its rows."""
        if not self._has_many_levels:
            yield np.arange(len(self.rows)), self
            return
        rank, n_levels = self.model.mixture.intercept.shape
        cells_per_row = max(cells_per_row, n_levels)
        for rows, is_alike in alike.parts(self._groups(), rank * n_levels, cells_per_row):
            yield rows, self._take(rows, is_alike)

    def by_parts(
        self, function: Callable[["Chunk"], Sequence[np.ndarray]], cells_per_row: int = 0
    ) -> Sequence[np.ndarray]:
        """Return what ``function`` would give for all rows: some arrays (n, ...)."""
        if not self._has_many_levels:
            return function(self)
        whole: list[np.ndarray] = []
        for rows, part in self.parts(cells_per_row):
            arrays = function(part)
            whole = whole or [np.empty((len(self.rows), *a.shape[1:]), a.dtype) for a in arrays]
            for out, values in zip(whole, arrays, strict=True):
                out[rows] = values
        return whole

    def distinct_parts(self) -> Iterator["Chunk"]:
        """Yield parts in which each x of the model's comes once, with its rows' total weight."""
        if not self._has_many_levels:
            yield self
            return
        groups = alike.groups_of(self.x[:, self.model.mixture.selected])
        _, firsts = np.unique(groups, return_index=True)
        merged = replace(self._take(firsts, False), weight=np.bincount(groups, self.weight))
        for rows, _ in alike.parts(np.arange(len(firsts)), self.model.mixture.intercept.size, 0):
            yield merged._take(rows, False)
