"""A row's residual in each cell of a pair of responses, whose mean is zero under the model.

With e the level that a row has less its probability in a component, there are two kinds: within
components, Σ_r π_r e_ra e_rb; and overall, the covariance less that which the model predicts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from distcptd.inference.evaluator import AtRows, RowEvaluator
from distcptd.model.levels import level_starts, levels_of
from distcptd.solver.problem import Problem


class Products(NamedTuple):
    """For levels a and b of each row, Σ_r ``weights``[r] · ``values``[r, a] · ``values``[r, b]."""

    weights: np.ndarray
    values: np.ndarray

    def total(self, weight: np.ndarray) -> np.ndarray:
        """Return their sum over the rows, (L, L)."""
        return np.asarray(sum((v * (w * weight)) @ v.T for w, v in zip(*self, strict=True)))


@dataclass(frozen=True)
class WithinComponents:
    """The score for an association within components.

    All of a response's levels have cells but the one at ``commonest``. So whatever is rare is a
    cell of its own, and not what the others leave.
    """

    n_levels: np.ndarray
    commonest: np.ndarray

    @classmethod
    def of(cls, problem: Problem, model: RowEvaluator) -> Self:
        frequencies, n_levels = problem.frequencies, model.n_levels
        if model.chosen is not None:
            frequencies = frequencies[levels_of(model.chosen, problem.design.n_levels)]
        each = np.split(frequencies, level_starts(n_levels)[1:])
        return cls(n_levels, np.array([own.argmax() for own in each]) * (n_levels > 2))

    @property
    def sizes(self) -> np.ndarray:
        """The number of levels of each member of a pair."""
        return self.n_levels

    @property
    def is_tested(self) -> np.ndarray:
        """Marks the pairs, by their two members."""
        return ~np.tri(len(self.n_levels), dtype=bool)

    def has_values(self, codes: np.ndarray) -> np.ndarray:
        """Return which rows have a value of each member."""
        return codes >= 0

    def _of_cells(self, later: np.ndarray, total: float) -> np.ndarray:
        """Put the first level, which has the rest of ``total``, in the place of the commonest."""
        values = later.copy() if self.commonest.any() else later
        starts = level_starts(self.n_levels - 1)
        for m in np.flatnonzero(self.commonest):
            others = later[:, starts[m] : starts[m] + self.n_levels[m] - 1].sum(axis=1)
            values[:, starts[m] + self.commonest[m] - 1] = (total - others) * (others != 0)
        return values

    def residuals(self, at: AtRows) -> Products:
        return Products(at.resp, self._of_cells(at.errors, 0))

    def squares(self, at: AtRows) -> Products:
        """Return what is near a residual's square where that is large, and has a known mean."""
        return Products(at.resp, self._of_cells(at.errors, 0) ** 2)

    def plain_variances(self, at: AtRows) -> Products:
        """Return that mean."""
        p = self._of_cells(at.p, 1)
        return Products(at.resp, np.abs(p * (1 - p)))


class Overall(WithinComponents):
    """The covariance of two levels given x, less the model's. It shows wrong components."""

    def _about_mean(self, at: AtRows, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = (values * at.delta[:, None]).sum(axis=0, keepdims=True)
        return mean, values - mean

    def residuals(self, at: AtRows) -> Products:
        errors = self._about_mean(at, self._of_cells(at.errors, 0))
        return Products(np.vstack([np.ones_like(at.weight), -at.delta]), np.concatenate(errors))

    def squares(self, at: AtRows) -> Products:
        mean, _ = self._about_mean(at, self._of_cells(at.errors, 0))
        return Products(np.ones_like(at.weight)[None], mean**2)

    def plain_variances(self, at: AtRows) -> Products:
        p = self._of_cells(at.p, 1)
        return Products(at.delta, np.abs(p * (1 - p)) + self._about_mean(at, p)[1] ** 2)


@dataclass(frozen=True)
class Cells:
    """The cells of some ``pairs`` (P, 2) of responses, pair after pair, the smallest first."""

    pairs: np.ndarray
    n_levels: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray((self.n_levels - 1)[self.pairs].prod(axis=1))

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The two later levels of each cell."""
        later = np.split(np.arange((self.n_levels - 1).sum()), level_starts(self.n_levels - 1)[1:])
        grids = [np.meshgrid(later[a], later[b], indexing="ij") for a, b in self.pairs]
        first, second = np.hstack([np.reshape(grid, (2, -1)) for grid in grids])
        return first, second

    def of(self, products: Products) -> np.ndarray:
        """Return each row's ``products`` in these cells, of shape (cells, n)."""
        (weights, values), (first, second) = products, self.levels
        total = np.empty((len(first), weights.shape[1]), values.dtype)
        for level in np.unique(first):
            weighted, cells = values[:, level] * weights, np.flatnonzero(first == level)
            total[cells] = np.einsum("rn,rkn->kn", weighted, values[:, second[cells]])
        return total

    def products(self, residuals: np.ndarray) -> np.ndarray:
        """Return Σ r r' within each pair, flat and end to end."""
        sizes, counts = np.unique(self.sizes, return_counts=True)
        alike = np.split(residuals, (sizes * counts).cumsum()[:-1])
        stacks = (
            part.reshape(-1, size, part.shape[1]) for part, size in zip(alike, sizes, strict=True)
        )
        return np.concatenate([(stack @ stack.transpose(0, 2, 1)).ravel() for stack in stacks])
