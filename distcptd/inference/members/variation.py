"""How a statistic of the rows and their responsibilities would vary with the sample.

That has two sources: the rows themselves, and the error of the mixture's estimates. Both are
linearized, and summed in one sandwich. Or else the statistic is computed again in replicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.inference.replicates import Refits
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# Given responsibilities (R, n), it returns each row's part in the errors, with rows last.
Influence = Callable[[np.ndarray], np.ndarray]


class Statistic(Protocol):
    """Estimates, whose errors would be a weighted sum over the rows if the mixture were known.

    A row's part must be linear in its responsibilities, but for a constant.
    """

    @property
    def model(self) -> RowEvaluator: ...

    @property
    def values(self) -> np.ndarray: ...

    def influence(self, rows: Rows) -> Influence: ...


Found = TypeVar("Found", bound=Statistic)


@dataclass(frozen=True)
class _Derivatives(ModelSum):
    """The derivatives (Q, K) of a statistic by the mixture's directions."""

    statistic: Statistic
    directions: Directions

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.statistic.values.size, len(self.directions))]

    @cached_property
    def _of_components(self) -> Sequence[tuple[Directions, np.ndarray]]:
        rank, width = self.model.logits.shape
        return [self.directions.on_logits(slice(r * width, (r + 1) * width)) for r in range(rank)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        at, influence = self.model.at(rows), self.statistic.influence(rows)
        as_it_is = influence(at.resp)
        for s, (own, indices) in enumerate(self._of_components):
            # Raising log δ_s f_s moves π toward being certain of s, at the rate π_s.
            change = influence(np.eye(self.model.rank)[:, [s]]) - as_it_is
            scores = own.chained(at.z, at.within[s] * (at.resp[s] * at.weight))
            sums[0][:, indices] += change.reshape(-1, len(rows)).astype(scores.dtype) @ scores


@dataclass(frozen=True)
class _WholeInfluence:
    """Each row's part (n, Q) in the errors. That through each step's scores is (K, Q)."""

    statistic: Statistic
    directions: Directions
    steps: Sequence[tuple[RowEvaluator | None, np.ndarray]]

    def __call__(self, at: AtRows) -> np.ndarray:
        parts = self.statistic.influence(at.rows)(at.resp).reshape(-1, len(at.rows)).T
        for model, through_scores in self.steps:
            score = at.score if model is None else model.at(at.rows).score
            parts = parts + self.directions.chained(at.z, score) @ through_scores.astype(
                score.dtype
            )
        return np.asarray(parts)


@dataclass(frozen=True)
class Variation:
    """A ``model`` with what is known of its error: a ``maximum``, ``refits``, or neither."""

    model: RowEvaluator
    sampling: SamplingDesign
    maximum: Maximum | None = None
    refits: Refits | None = None

    @property
    def degrees_of_freedom(self) -> int:
        degrees = self.sampling.degrees_of_freedom
        return min(degrees, self.refits.replicates.degrees_of_freedom) if self.refits else degrees

    def of(
        self, estimate: Callable[[RowEvaluator], Task[Found]], diagonal: bool = False
    ) -> Task[tuple[Found, np.ndarray]]:
        """Return a statistic, and the covariance of its flattened values or its ``diagonal``."""
        found = yield from estimate(self.model)
        if self.refits:

            def values(model: RowEvaluator) -> Task[np.ndarray]:
                return (yield from estimate(model)).values

            return found, (yield from self.refits.covariance(values, diagonal))
        directions, steps = Directions([]), []
        if self.maximum:
            directions = self.maximum.directions
            (derivatives,) = yield from _Derivatives(found.model, found, directions).totals()
            steps = [(model, bread.T @ derivatives.T) for model, bread in self.maximum.steps]
        influence, size = _WholeInfluence(found, directions, steps), found.values.size
        return found, (
            yield from sampling_variance(self.sampling, found.model, influence, size, diagonal)
        )
