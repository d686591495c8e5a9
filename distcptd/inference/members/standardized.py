"""Each component's mean of an outcome, if its members had the covariates of all rows.

The outcome is regressed on the covariates in each component: linearly, or for a share by logistic
regression. A row counts there by its weight b of Bolck, Croon and Hagenaars, whose expectation is 1
in its true component and 0 in the others. The fitted values are then averaged over all rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from distcptd.errors import InputError
from distcptd.inference.evaluator import ModelSum
from distcptd.inference.members.assignment import Assigning
from distcptd.inference.members.columns import Columns, Means, inverse_of
from distcptd.inference.members.variation import Influence
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# A number may act through a natural spline with these knots, in standard deviations, if the
# smallest component has so many members for each term.
_KNOTS = np.array([-1.5, -0.5, 0.5, 1.5])
_MEMBERS_FOR_A_TERM = 50
_MOST_TERMS = 200
# A normal prior on the slopes of a logistic regression keeps them finite. Its deviation is 5.
_PRECISION = 0.04
_LONGEST_STEP, _WIDEST_LOGIT, _MOST_STEPS = 2.0, 20.0, 40
# A component's covariates are too unlike the others' if standardizing multiplies a variance by
# this. Where it has next to no members, it counts as having this share of its due.
_MOST_INFLATION, _LEAST_DENSITY = 100.0, 1e-3


@dataclass(frozen=True)
class Covariates:
    """The columns to standardize over. ``centre`` and ``scale`` (V,) are those of their values."""

    columns: Columns
    centre: np.ndarray
    scale: np.ndarray
    is_curved: np.ndarray

    @cached_property
    def _has_term(self) -> np.ndarray:
        """A category's first level is the reference."""
        of_value = self.columns.of_value
        is_number = np.array([not column.n_levels for column in self.columns.each])[of_value]
        return np.asarray(is_number | (np.diff(of_value, prepend=-1) == 0))

    @property
    def n_terms(self) -> int:
        return int(1 + self._has_term.sum() + (len(_KNOTS) - 2) * self.is_curved.sum())

    def terms(self, rows: Rows) -> np.ndarray:
        """Return (T, n): ones, and the covariates' terms. All are zero if one is missing."""
        is_known, values = self.columns.at(rows)
        z = (values - self.centre[:, None]) * self.scale[:, None]
        cubes = np.maximum(z[self.is_curved] - _KNOTS[:, None, None], 0) ** 3
        slopes = (cubes[:-1] - cubes[-1]) / (_KNOTS[-1] - _KNOTS[:-1, None, None])
        curves = (slopes[:-1] - slopes[-1]).reshape(-1, len(rows))
        return np.vstack([np.ones(len(rows)), z[self._has_term], curves]) * is_known.all(axis=0)


@dataclass(frozen=True)
class _Moments(ModelSum):
    """Over the rows that have all ``columns``: the members, and Σ 1, Σ v and Σ v² of each value."""

    columns: Columns

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.model.rank,), (3, len(self.columns.of_value))]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        at, (is_known, values) = self.model.at(rows), self.columns.at(rows)
        sums[0] += at.resp @ (rows.count * is_known.all(axis=0))
        sums[1] += np.array([values**0, values, values**2]) @ (at.weight * is_known.all(axis=0))


def covariates_of(model: Assigning, columns: Columns) -> Task[Covariates]:
    """Measure the ``columns``, and decide whether numbers get curves."""
    n_members, (weight, first, second) = yield from _Moments(model, columns).totals()
    if not weight[0]:
        raise InputError("No row has all the columns of adjust.")
    centre = first / weight
    variance = second / weight - centre**2
    varies = variance > 1e-12 * centre**2 + 1e-300
    is_number = (
        np.array([not column.is_share for column in columns.each])[columns.of_value] & varies
    )
    scale = np.where(is_number, np.maximum(variance, 1e-300) ** -0.5, varies)
    found = Covariates(columns, centre, scale, is_number)
    if found.n_terms > min(n_members.min() / _MEMBERS_FOR_A_TERM, _MOST_TERMS):
        found = replace(found, is_curved=np.zeros_like(is_number))
    if found.n_terms > _MOST_TERMS:
        raise InputError(f"adjust makes {found.n_terms:,} terms, and the limit is {_MOST_TERMS}.")
    return found


@dataclass(frozen=True)
class _Tables(ModelSum):
    """For each column its members, Σ a π' and Σ a t t'; for each value Σ o; and Σ t t'."""

    columns: Columns
    covariates: Covariates

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank, n_terms = len(self.columns), self.model.rank, self.covariates.n_terms
        of_columns = [(count, rank), (count, rank), (count, rank, rank), (count, rank, n_terms**2)]
        return [*of_columns, (len(self.columns.of_value),), (n_terms, n_terms)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_members, sizes, tables, grams, totals, whole = sums
        at, (is_known, values) = self.model.at(rows), self.columns.at(rows)
        t = self.covariates.terms(rows)
        is_known = is_known * t[0]
        assigned = rows.outcomes.T[-self.model.rank :] * (is_known * at.weight)[:, None]
        n_members += (is_known * rows.count) @ at.resp.T
        sizes += (is_known * at.weight) @ at.resp.T
        tables += assigned @ at.resp.T
        grams += assigned @ (t[:, None] * t).reshape(-1, len(rows)).T
        totals += values @ (at.weight * t[0])
        whole += (t * at.weight) @ t.T


@dataclass(frozen=True)
class _Standardized(Means):
    """The regressions, whose ``coefficients`` are (V, R, T), and what the errors need of them.

    Attributes
    ----------
    leverage : (V, R, T)
        How a row's residual, at each of its terms, moves the mean.
    of_table : (V, R, R)
        How an error of the classification table does.
    whole_weight
        That of the rows that have all covariates.
    """

    covariates: Covariates
    coefficients: np.ndarray
    leverage: np.ndarray
    of_table: np.ndarray
    whole_weight: float

    @cached_property
    def is_share(self) -> np.ndarray:
        return np.array([column.is_share for column in self.columns.each])[self.columns.of_value]

    def known(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        is_known, values = self.columns.at(rows)
        return is_known & self.covariates.columns.at(rows)[0].all(axis=0), values

    def regressions(self, rows: Rows) -> tuple[np.ndarray, ...]:
        """Return the terms (T, n); and b, the fitted values and the residuals, each (V, R, n)."""
        t, (is_known, values) = self.covariates.terms(rows), self.known(rows)
        b = self.assigned(rows) * self.sizes[..., None] * is_known[:, None]
        fitted = self.coefficients @ t
        fitted[self.is_share] = special.expit(fitted[self.is_share])
        return t, b[self.columns.of_value], fitted, values[:, None] - fitted

    def of_components(self, rows: Rows) -> Influence:
        t, b, fitted, residuals = self.regressions(rows)
        own = b * (self.leverage @ t) * residuals
        own += (fitted - self.values[:, :-1, None]) * (t[0] / self.whole_weight)
        return lambda resp: own - b * (self.of_table @ resp)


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
        curvature += ((b * slope) @ (t[:, None] * t).reshape(-1, len(rows)).T).reshape(
            curvature.shape
        )
        totals += fitted @ weight
        derivatives += slope @ t.T


def _is_supported(grams: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Say whether each component's mean products (..., T, T) of the terms cover those of all."""
    values, axes = np.linalg.eigh(whole)
    axes = (axes / np.sqrt(np.maximum(values, 1e-300)))[:, values > 1e-9]
    densities, own = np.linalg.eigh(axes.T @ grams @ axes)
    inflation = ((whole[0] @ axes @ own) ** 2 / np.maximum(densities, _LEAST_DENSITY)).sum(axis=-1)
    return np.asarray(inflation < _MOST_INFLATION)


def _ridge(grams: np.ndarray) -> np.ndarray:
    """Return what gives each combination of the slopes at least the information of one row."""
    spread = grams[..., 1:, 1:] - grams[..., 1:, :1] * grams[..., :1, 1:] / grams[..., :1, :1]
    values, axes = np.linalg.eigh(spread)
    ridge = np.zeros_like(grams)
    ridge[..., 1:, 1:] = (axes * np.maximum(1 - values, 0)[..., None, :]) @ axes.swapaxes(-1, -2)
    return ridge


def standardized_means(model: Assigning, columns: Columns, covariates: Covariates) -> Task[Means]:
    """Estimate the means of ``columns``, each standardized over the ``covariates``."""
    sums = yield from _Tables(model, columns, covariates).totals()
    n_members, sizes, tables, grams, totals, whole = sums
    inverses = np.array(list(map(inverse_of, tables, columns.each)))
    n_terms, of_value = len(whole), columns.of_value
    grams = (inverses @ grams).reshape(*sizes.shape, n_terms, n_terms)
    has_estimate = _is_supported(grams, whole / whole[0, 0])
    overall = totals / sizes.sum(axis=1)[of_value]
    zeros = np.zeros((len(overall), model.rank, n_terms))
    found = _Standardized(
        *(model, columns, zeros[..., 0], n_members, sizes, inverses, has_estimate),
        *(covariates, zeros.copy(), zeros, zeros, whole[0, 0]),
    )  # fmt: skip
    is_share, coefficients = found.is_share, found.coefficients
    ridge = _ridge(grams * sizes[..., None, None])[of_value]
    ridge[is_share] = ridge[is_share] / 4 + _PRECISION * np.diag(np.arange(n_terms) > 0)
    coefficients[is_share, :, 0] = special.logit(np.clip(overall[is_share, None], 1e-6, 1 - 1e-6))
    for k in range(_MOST_STEPS):
        scores, curvature, means, derivatives = yield from _Newton(model, found).totals()
        gradient = np.einsum("vrrt->vrt", scores) - (ridge @ coefficients[..., None])[..., 0]
        values, axes = np.linalg.eigh(curvature + ridge)
        inverse = (axes / np.maximum(np.abs(values), 1e-6)[..., None, :]) @ axes.swapaxes(-1, -2)
        step = (inverse @ gradient[..., None])[..., 0]
        longest = np.abs(step).max(axis=2, keepdims=True) * is_share[:, None, None]
        step *= _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        # A share that is on its way to 0 or 1 has arrived.
        step[is_share] *= np.abs(coefficients[is_share, :, :1]) < _WIDEST_LOGIT
        is_moving = np.abs(step[is_share]).max(axis=2) * has_estimate[of_value][is_share] > 1e-7
        if k and not is_moving.any():
            break
        coefficients += step
    leverage = (inverse @ derivatives[..., None])[..., 0] / whole[0, 0]
    return replace(
        found,
        values=np.column_stack([means / whole[0, 0], overall]),
        leverage=leverage,
        of_table=np.einsum("vrt,vrst->vrs", leverage, scores) / sizes[of_value, None],
    )
