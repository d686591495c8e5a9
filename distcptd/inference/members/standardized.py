"""Each component's mean of an outcome, if its members had the covariates of all rows.

The outcome is regressed on the covariates in each component: linearly, or for a share by logistic
regression. A row counts there by its weight b of Bolck, Croon and Hagenaars, whose expectation is 1
in its true component and 0 in the others. The fitted values are then averaged over all rows.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import special

from distcptd.inference.evaluator import ModelSum
from distcptd.inference.members.assignment import Assigning
from distcptd.inference.members.columns import Columns, Means, inverse_of
from distcptd.inference.members.covariates import Covariates
from distcptd.inference.members.variation import Influence
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# A normal prior on the slopes of a logistic regression keeps them finite. Its deviation is 5.
_PRECISION = 0.04
_LONGEST_STEP, _WIDEST_LOGIT, _MOST_STEPS = 2.0, 12.0, 40
# A component cannot have slopes of its own if they multiply the variance of its mean by this.
# Where it has next to no members, it counts as having this share of its due.
_MOST_INFLATION, _LEAST_DENSITY = 20.0, 1e-3
_ROWS_FOR_A_SLOPE = 10


@dataclass(frozen=True)
class _Tables(ModelSum):
    """For each column its members, Σ π and Σ a π'; for each value Σ a o and Σ o; and Σ 1."""

    columns: Columns
    covariates: Covariates

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank, n_values = len(self.columns), self.model.rank, len(self.columns.of_value)
        return [(count, rank), (count, rank), (count, rank, rank), (n_values, rank + 1), (1,)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_members, sizes, tables, totals, whole = sums
        at, (is_known, values) = self.model.at(rows), self.columns.at(rows)
        is_complete = self.covariates.is_complete(rows)
        weight, assigned = at.weight * is_complete, rows.outcomes.T[-self.model.rank :]
        n_members += (is_known * rows.count * is_complete) @ at.resp.T
        sizes += (is_known * weight) @ at.resp.T
        tables += (assigned * (is_known * weight)[:, None]) @ at.resp.T
        totals += values @ np.vstack([assigned * weight, weight]).T
        whole += weight.sum(dtype=np.float64)


@dataclass(frozen=True)
class _Standardized(Means):
    """The regressions, whose ``coefficients`` are (V, R, T), and what the errors need of them.

    Attributes
    ----------
    whole_weight
        That of the rows that have all covariates.
    leverage : (V, R, R, T)
        How each mean moves with a row's residual in each component, at each of its terms.
    of_table : (V, R, R, R)
        How it moves with the classification table.
    """

    covariates: Covariates
    whole_weight: float
    coefficients: np.ndarray
    leverage: np.ndarray = field(default_factory=lambda: np.empty(0))
    of_table: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def is_share(self) -> np.ndarray:
        return np.array([column.is_share for column in self.columns.each])[self.columns.of_value]

    def known(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        is_known, values = self.columns.at(rows)
        return is_known & self.covariates.is_complete(rows), values

    def bch_weights(self, rows: Rows) -> np.ndarray:
        """Return b, of shape (columns, R, n)."""
        return np.asarray(
            self.assigned(rows) * self.sizes[..., None] * self.known(rows)[0][:, None]
        )

    def regressions(self, rows: Rows) -> tuple[np.ndarray, ...]:
        """Return the terms (T, n); and b, the fitted values and the residuals, each (V, R, n)."""
        t = self.covariates.terms(rows)
        fitted = self.coefficients @ t
        fitted[self.is_share] = special.expit(fitted[self.is_share])
        residuals = self.columns.at(rows)[1][:, None] - fitted
        # A share that has run off to 0 or 1 says nothing of the slopes.
        residuals[self.is_share] *= np.abs(self.coefficients[self.is_share, :, :1]) < _WIDEST_LOGIT
        return t, self.bch_weights(rows)[self.columns.of_value], fitted, residuals

    def of_components(self, rows: Rows) -> Influence:
        t, b, fitted, residuals = self.regressions(rows)
        own = ((self.leverage @ t) * (b * residuals)[:, None]).sum(axis=2)
        own += (fitted - self.values[:, :-1, None]) * (t[0] / self.whole_weight)
        is_known = self.known(rows)[0][self.columns.of_value, None, None]
        by_resp = np.einsum("vqss->vqs", self.of_table)[..., None] * is_known
        by_resp -= self.of_table.swapaxes(2, 3) @ b[:, None]
        return lambda resp: own + (by_resp * resp).sum(axis=2)


def _products(t: np.ndarray) -> np.ndarray:
    return np.asarray((t[:, None] * t).reshape(-1, t.shape[1]).T)


@dataclass(frozen=True)
class _Overlap(ModelSum):
    """Of the linear terms t: Σ b t t' and Σ b² t t' for each column and component, and Σ t t'."""

    at: _Standardized

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        square = (self.at.covariates.n_linear,) * 2
        return [(2, *self.at.sizes.shape, *square), square]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        b, t = self.at.bch_weights(rows), self.at.covariates.terms(rows)[: len(sums[1])]
        weight = self.model.weight_factor * rows.weight.astype(np.float64)
        sums[0] += ((np.array([b, b**2]) * weight) @ _products(t)).reshape(sums[0].shape)
        sums[1] += (t * weight) @ t.T


@dataclass(frozen=True)
class _Newton(ModelSum):
    """For each value and component r: Σ b_s t e_r for all s, its curvature, and Σ m and Σ m' t."""

    at: _Standardized

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank, n_terms = shape = self.at.coefficients.shape
        return [(count, rank, rank, n_terms), (*shape, n_terms), (count, rank), shape]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        scores, curvature, totals, derivatives = sums
        t, b, fitted, residuals = self.at.regressions(rows)
        weight = self.model.weight_factor * rows.weight.astype(np.float64) * t[0]
        slope = np.where(self.at.is_share[:, None, None], fitted * (1 - fitted), 1) * weight
        for s in range(self.model.rank):
            scores[:, :, s] += (residuals * b[:, [s]] * weight) @ t.T
        curvature += ((b * slope) @ _products(t)).reshape(curvature.shape)
        totals += fitted @ weight
        derivatives += slope @ t.T


def _unadjusted(model: Assigning, columns: Columns, covariates: Covariates) -> Task[_Standardized]:
    """Return regressions that have only intercepts, at the means as they are."""
    n_members, sizes, tables, totals, (whole,) = yield from _Tables(
        model, columns, covariates
    ).totals()
    inverses, of_value = np.array(list(map(inverse_of, tables, columns.each))), columns.of_value
    means = (inverses[of_value] @ totals[:, :-1, None])[..., 0]
    values = np.column_stack([means, totals[:, -1] / sizes.sum(axis=1)[of_value]])
    coefficients = means[..., None] * np.eye(1, covariates.n_terms)
    found = _Standardized(
        model, columns, values, n_members, sizes, inverses, covariates, whole, coefficients
    )
    coefficients[found.is_share, :, 0] = special.logit(
        np.clip(means[found.is_share], 1e-6, 1 - 1e-6)
    )
    return found


def own_slopes(
    model: Assigning, columns: Columns, covariates: Covariates
) -> Task[tuple[np.ndarray, np.ndarray]]:
    """Say whether each component can have slopes of its own for each column: (columns, R) twice.

    It needs members across the covariates of all rows. And it needs enough of them, or of a
    share's cases.
    """
    found = yield from _unadjusted(model, columns, covariates)
    sums, whole = yield from _Overlap(model, found).totals()
    values, axes = np.linalg.eigh(whole / whole[0, 0])
    axes = (axes / np.sqrt(np.maximum(values, 1e-300)))[:, values > 1e-9]
    grams, squares = axes.T @ (sums / found.sizes[..., None, None]) @ axes
    densities, own = np.linalg.eigh(grams)
    along = whole[0] / whole[0, 0] @ axes @ own / np.maximum(densities, _LEAST_DENSITY)
    variance = np.einsum("kri,krij,krj->kr", along, own.swapaxes(2, 3) @ squares @ own, along)
    overlaps = variance < _MOST_INFLATION * sums[1, :, :, 0, 0] / found.sizes
    means = found.values[:, :-1]
    rarest = np.ones_like(found.sizes)
    np.minimum.at(
        rarest, columns.of_value[found.is_share], np.minimum(means, 1 - means)[found.is_share]
    )
    return overlaps, rarest * found.n_members >= _ROWS_FOR_A_SLOPE * covariates.n_linear


def _expansion(rank: int, n_terms: int, n_own: int) -> np.ndarray:
    """Return (R·T, P), which gives each component ``n_own`` first terms, and all the rest."""
    identity = np.eye(n_terms)
    own, common = (
        np.kron(np.eye(rank), identity[:, :n_own]),
        np.tile(identity[:, n_own:], (rank, 1)),
    )
    return np.hstack([own, common])


def standardized_means(
    model: Assigning, columns: Columns, covariates: Covariates, has_own_slopes: np.ndarray
) -> Task[Means]:
    """Estimate the means of ``columns``, each standardized over the ``covariates``.

    The components share any curvature, and unless a column ``has_own_slopes`` the slopes too.
    """
    found = yield from _unadjusted(model, columns, covariates)
    coefficients, is_share = found.coefficients, found.is_share
    _, rank, n_terms = coefficients.shape
    n_own = np.where(has_own_slopes, covariates.n_linear, 1)[columns.of_value]
    inverses = np.empty((len(n_own), rank * n_terms, rank * n_terms))
    for k in range(_MOST_STEPS):
        scores, curvature, means, derivatives = yield from _Newton(model, found).totals()
        step = np.empty_like(coefficients)
        for v, count in enumerate(n_own):
            expansion = _expansion(rank, n_terms, count)
            n_sharing = expansion @ expansion.sum(axis=0)
            ridge = _PRECISION * is_share[v] * np.tile(np.arange(n_terms) > 0, rank) / n_sharing
            hessian = scipy.linalg.block_diag(*curvature[v]) + np.diag(ridge)
            values, axes = np.linalg.eigh(expansion.T @ hessian @ expansion)
            axes = expansion @ axes
            inverses[v] = (axes / np.maximum(np.abs(values), 1e-6)) @ axes.T
            gradient = np.einsum("rrt->rt", scores[v]).ravel() - ridge * coefficients[v].ravel()
            step[v].flat = inverses[v] @ gradient
        step[is_share] = np.clip(step[is_share], -_LONGEST_STEP, _LONGEST_STEP)
        if k and not (np.abs(step[is_share]) > 1e-7).any():
            break
        coefficients += step
    leverage = np.einsum(
        "vrtqu,vqu->vqrt", inverses.reshape(-1, rank, n_terms, rank, n_terms), derivatives
    )
    leverage /= found.whole_weight
    return replace(
        found,
        values=np.column_stack([means / found.whole_weight, found.values[:, -1]]),
        leverage=leverage,
        of_table=np.einsum("vqrt,vrst->vqrs", leverage, scores)
        / found.sizes[columns.of_value, None, None],
    )
