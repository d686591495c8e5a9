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
from distcptd.model.mixture import Mixture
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
    history : (n,)
        For the rows of people, a structured array. Given the person's earlier rows, it has each
        row's ``log_delta`` and ``log_likelihood``. Given all, it has ``resp`` and any drawn
        ``states``. It also has its ``step``, and whether it ``is_absorbed`` and ``is_last``.
    """

    model: FittedModel
    batch: Batch
    rows: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    x: Any
    responses: Responses
    is_alike: bool = False
    history: np.ndarray | None = None

    @cached_property
    def y(self) -> np.ndarray:
        """The level codes (n, M)."""
        return responses.dense(self.responses)

    @cached_property
    def distribution(self) -> Distribution:
        found = self.model.mixture.at(self.x, self.is_alike)
        return found if self.history is None else replace(found, log_delta=self.log_delta)

    @property
    def log_delta(self) -> np.ndarray:
        """(n, R): the log of each component's chance, before the row's responses are seen."""
        if self.history is None:
            return self.model.mixture.log_delta_at(self.x)
        return np.asarray(self.history["log_delta"])

    @property
    def resp(self) -> np.ndarray:
        """(n, S): π, given all of a person's rows."""
        if self.history is None:
            return np.asarray(np.exp(self.posterior().log_resp))
        return np.asarray(self.history["resp"])

    def only(self, chosen: Sequence[int]) -> np.ndarray:
        """Return the codes (n, M) of the ``chosen`` responses, and -1 for all others."""
        is_chosen = np.zeros(self.y.shape[1], bool)
        is_chosen[list(chosen)] = True
        return np.where(is_chosen, self.y, np.int16(-1))

    @property
    def _has_many_levels(self) -> bool:
        return has_many_levels(self.model.mixture.n_levels)

    def _groups(self) -> np.ndarray:
        return alike.groups_of(self.x[:, self.model.mixture.acting])

    def take(self, rows: np.ndarray, is_alike: bool = False) -> "Chunk":
        history = None if self.history is None else self.history[rows]
        arrays = self.rows[rows], self.count[rows], self.weight[rows], self.x[rows]
        return Chunk(self.model, self.batch, *arrays, self.responses[rows], is_alike, history)

    def _by_kernel(self, mixture: Mixture, y: Responses) -> e_step.Responsibilities:
        order = np.argsort(self._groups(), kind="stable")
        step = EStep(Subset(), mixture.logits, LOSS_ONLY)
        resp, log_likelihood = step.responsibilities(Rows.of(self.x[order], y[order]))
        places = np.argsort(order)
        return e_step.Responsibilities(np.log(resp[places]), log_likelihood[places])

    def log_density(self, y: Responses | None = None) -> np.ndarray:
        """Take the E-step's first step, at the rows' responses or else at ``y``."""
        y, mixture = self.responses if y is None else y, self.model.mixture
        if self._has_many_levels:
            log_resp, log_likelihood = self._by_kernel(mixture.with_equal_weights, y)
            return np.asarray(log_resp + log_likelihood[:, None] + np.log(len(mixture.delta)))
        has_level = e_step.indicators(responses.dense(y), mixture.n_levels)
        return e_step.log_densities(self.distribution.log_p, has_level)

    def posterior(self, y: Responses | None = None) -> e_step.Responsibilities:
        """Take its first two steps. Of a person's other rows, only the earlier ones count."""
        own, mixture = self.responses if y is None else y, self.model.mixture
        if self._has_many_levels and self.history is None:
            found = self._by_kernel(mixture, own)
        else:
            log_delta = self.log_delta if self._has_many_levels else self.distribution.log_delta
            found = mixture.posterior(self.log_density(own), log_delta)
        counts = responses.has_any(own)
        if self.history is not None and y is None:
            counts |= bool(mixture.params.n_exits)  # even to be present is an outcome
            found = found._replace(log_likelihood=self.history["log_likelihood"])
        return found._replace(log_likelihood=np.where(counts, found.log_likelihood, 0.0))

    def parts(self, cells_per_row: int = 0) -> Iterator[tuple[np.ndarray, "Chunk"]]:
        """Yield parts whose ``distribution`` is small, each with the places of its rows."""
        if not self._has_many_levels:
            yield np.arange(len(self.rows)), self
            return
        rank, n_levels = self.model.mixture.intercept.shape
        cells_per_row = max(cells_per_row, n_levels)
        for rows, is_alike in alike.parts(self._groups(), rank * n_levels, cells_per_row):
            yield rows, self.take(rows, is_alike)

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
        merged = replace(self.take(firsts), weight=np.bincount(groups, self.weight))
        for rows, _ in alike.parts(np.arange(len(firsts)), self.model.mixture.intercept.size, 0):
            yield merged.take(rows)
