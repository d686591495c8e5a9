"""The observed information of the mixture, by Louis's identity, in one pass over the rows.

It is the information that the rows would have if their components were known, less the covariance
of the score over the component that a row may have come from. Both are sums of z z' ⊗ A, with z a
row's terms and A a symmetric matrix over the logits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.model.directions import Directions
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# One elementwise product takes about as long as this many multiplications within BLAS.
_ELEMENTWISE = 25
_MOST_PAIRS = 20_000


def _n_pairs(count: Any) -> Any:
    return count * (count + 1) // 2


def _pair_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> int:
    """Write left[a]·right[b], for each a ≤ b in turn, to ``out``. Return how many those are."""
    done = 0
    for a, row in enumerate(left):
        np.multiply(row, right[a:], out=out[done : done + len(right) - a])
        done += len(right) - a
    return done


def _weighted_grams(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σ v z z' for each row v of ``weights``, as upper triangles. ``z`` begins with ones.

    Rows are sorted by their categories, so in most chunks many terms are multiples of those ones.
    """
    count = len(z)
    needed = np.append(True, z[1:].min(axis=1) < z[1:].max(axis=1))
    if not needed.all():
        source = (needed.cumsum() - 1) * needed
        factor = np.where(needed, 1, z[:, 0])
        j, k = np.triu_indices(count)
        low, high = np.sort([source[j], source[k]], axis=0)
        places = low * needed.sum() - _n_pairs(low) + high
        return np.asarray(_weighted_grams(z[needed], weights)[:, places] * (factor[j] * factor[k]))
    if count > 4 * len(weights) or _n_pairs(count) > _MOST_PAIRS:
        upper = np.triu_indices(count)
        return np.array([((z * v) @ z.T)[upper] for v in weights])
    products = np.empty((_n_pairs(count), z.shape[1]), z.dtype)
    _pair_products(z, z, products)
    return np.asarray(weights @ products.T)


@dataclass(frozen=True)
class _Grid:
    """The sums for each pair of some ``terms``, and each of the pairs of logits ``a`` ≤ ``b``."""

    terms: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @property
    def size(self) -> int:
        return len(self.a) * _n_pairs(len(self.terms))

    def add(self, z: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> None:
        if self.size:
            totals += _weighted_grams(z[self.terms], weights).ravel()

    def matrix(
        self, totals: np.ndarray, cells: scipy.sparse.csr_array, n_logits: int
    ) -> np.ndarray:
        """Return the sums as a matrix over the parameters."""
        j, k = np.triu_indices(len(self.terms))
        sums = totals.reshape(len(self.a), len(j)) * np.where(self.a == self.b, 0.5, 1)[:, None]
        sums *= np.where(j == k, 0.5, 1)
        j, k = self.terms[j] * n_logits, self.terms[k] * n_logits
        half = np.zeros((cells.shape[1],) * 2)
        for a, b in ((self.a, self.b), (self.b, self.a)):
            places = np.add.outer(a, j).ravel(), np.add.outer(b, k).ravel()
            of_cells = scipy.sparse.csr_array((sums.ravel(), places), (cells.shape[0],) * 2)
            half += (cells.T @ of_cells @ cells).toarray()
        return half + half.T


@dataclass(frozen=True)
class Information:
    """Sums over rows whose weights add up to ``n_rows``.

    Attributes
    ----------
    gradient : (K,)
        That of the log-likelihood.
    observed, complete : (K, K)
        Minus its Hessian, and what that would be if each row's component were known.
    gram : (T, T)
        That of the terms.
    delta, delta_square : (R,)
        The means of δ(x) and of its square.
    delta_jacobian : (R, K)
        The derivative of ``delta``.
    n_people
        If the rows are those of people, the total of their weights. δ's are then means over them.
    """

    n_rows: float
    gradient: np.ndarray
    observed: np.ndarray
    complete: np.ndarray
    gram: np.ndarray
    delta: np.ndarray
    delta_square: np.ndarray
    delta_jacobian: np.ndarray
    n_people: float | None = None

    @property
    def n_units(self) -> float:
        return self.n_people or self.n_rows


@dataclass(frozen=True)
class _InformationSum(ModelSum):
    directions: Directions

    @property
    def _n_terms(self) -> int:
        return len(self.model.own_rows)

    def _terms_on(self, logits: slice) -> np.ndarray:
        blocks = self.directions.on_logits(logits)[0].blocks
        return np.unique(np.concatenate([[0], *(block.terms for block in blocks)]))

    @cached_property
    def _level_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of later levels that belong to one response."""
        of_level = np.arange(len(self.model.n_levels)).repeat(self.model.n_levels - 1)
        a, b = np.nonzero(np.triu(np.equal.outer(of_level, of_level)))
        return a, b

    @cached_property
    def _of_components(self) -> list[tuple[Directions, np.ndarray]]:
        rank, width = self.model.logits.shape
        return [self.directions.on_logits(slice(r * width, (r + 1) * width)) for r in range(rank)]

    @cached_property
    def _by_pairs(self) -> bool:
        """Whether the score's covariance is cheaper as pairs of terms by pairs of logits."""
        n_pairs = _n_pairs(self.model.logits.size), _n_pairs(self._n_terms)
        sizes = np.array([len(self.directions), *(len(own) for own, _ in self._of_components)])
        by_pairs = n_pairs[0] * n_pairs[1] + _ELEMENTWISE * sum(n_pairs)
        directly = sizes @ sizes / 2 + _ELEMENTWISE * sizes.sum()
        return bool(by_pairs < directly and max(n_pairs) <= _MOST_PAIRS)

    @cached_property
    def _grids(self) -> list[_Grid]:
        """Those of the Gram matrix, the responses, the gate, and perhaps the score's covariance."""
        rank, width = self.model.logits.shape
        starts = width * np.arange(rank)
        every = np.arange(self._n_terms)
        a, b = (np.add.outer(starts, levels).ravel() for levels in self._level_pairs)
        r, s = (starts[components] + width - 1 for components in np.triu_indices(rank))
        all_pairs = np.triu_indices(rank * width if rank > 1 and self._by_pairs else 0)
        return [
            _Grid(every, *np.triu_indices(1)),
            _Grid(self._terms_on(slice(width - 1)), a, b),
            _Grid(self._terms_on(slice(width - 1, None, width)), r, s),
            _Grid(every, *all_pairs),
        ]

    @property
    def _is_direct(self) -> bool:
        return self.model.rank > 1 and not self._by_pairs

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        direct = (len(self.directions) if self._is_direct else 0,) * 2
        gradient = self._n_terms, self.model.logits.size
        return [*((grid.size,) for grid in self._grids), direct, gradient, (2, self.model.rank)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        *of_grids, direct, gradient, delta = sums
        a, b = self._level_pairs
        r, s = np.triu_indices(self.model.rank)
        at = self.model.at(rows)
        weight = at.weight
        same = (a == b).astype(weight.dtype)[:, None]
        levels = (at.resp * weight)[:, None] * at.p[:, a] * (same - at.p[:, b])
        gate = weight * at.delta[r] * ((r == s).astype(weight.dtype)[:, None] - at.delta[s])
        weights = [weight[None], levels.reshape(-1, len(weight)), gate]
        for grid, of_pairs, totals in zip(self._grids, weights, of_grids, strict=False):
            grid.add(at.z, of_pairs, totals)
        # A row whose component is certain, to the last digit, has no covariance.
        unsure = at.where(at.resp.max(axis=0) < 1)
        if len(unsure.weight) and self._is_direct:
            self._add_covariance(unsure, direct)
        elif len(unsure.weight) and self._grids[-1].size:
            self._grids[-1].add(unsure.z, _covariance_by_pairs(unsure), of_grids[-1])
        gradient += (at.z * weight).astype(np.float64) @ at.score.T
        delta += np.array([at.delta, at.delta**2]) @ weight.astype(np.float64)

    def _add_covariance(self, at: AtRows, totals: np.ndarray) -> None:
        for (own, indices), within, resp in zip(
            self._of_components, at.within, at.resp, strict=True
        ):
            scores = own.chained(at.z, within * np.sqrt(at.weight * resp))
            totals[np.ix_(indices, indices)] += scores.T @ scores
        mean = self.directions.chained(at.z, at.mixed(at.resp * np.sqrt(at.weight)))
        totals -= mean.T @ mean

    def information(self) -> Task[Information]:
        of_gram, *of_grids, direct, gradient, delta = yield from self.totals()
        rank, width = self.model.logits.shape
        cells = self.directions.matrix(self._n_terms, rank * width)
        levels, gate, covariance = (
            grid.matrix(sums, cells, rank * width)
            for grid, sums in zip(self._grids[1:], of_grids, strict=True)
        )
        if self._is_direct:
            covariance = direct
        gram = np.zeros((self._n_terms,) * 2)
        gram[np.triu_indices(self._n_terms)] = of_gram
        n_rows = float(gram[0, 0])
        # The derivative of δ by the gate's logits is also their information.
        of_later = cells[2 * width - 1 : rank * width : width] @ gate / n_rows
        complete = levels + gate
        return Information(
            n_rows=n_rows,
            gradient=cells.T @ gradient.ravel(),
            observed=complete - covariance,
            complete=complete,
            gram=gram + np.triu(gram, 1).T,
            delta=delta[0] / n_rows,
            delta_square=delta[1] / n_rows,
            delta_jacobian=np.vstack([-of_later.sum(axis=0), of_later]),
        )


def _covariance_by_pairs(at: AtRows) -> np.ndarray:
    """Return the weighted covariance of the score, for each pair of logits: (pairs, n)."""
    rank, width, n_rows = at.within.shape
    out = np.empty((_n_pairs(rank * width), n_rows), at.weight.dtype)
    done = 0
    for r in range(rank):
        factors = -at.resp[r:]
        factors[0] = np.delete(at.resp, r, axis=0).sum(axis=0)  # 1 - π, without its rounding
        factors *= at.weight * at.resp[r]
        right = (at.within[r:] * factors[:, None]).reshape(-1, n_rows)
        done += _pair_products(at.within[r], right, out[done:])
    return out


def information(model: RowEvaluator, directions: Directions) -> Task[Information]:
    """Make one pass over the rows for the information on ``directions``."""
    return _InformationSum(model, directions).information()
