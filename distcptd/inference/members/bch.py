"""The means of outcomes in each component, by the method of Bolck, Croon and Hagenaars.

Grouping rows by an assignment a mixes the components, which draws their means together. The method
undoes that by the inverse of the classification table. That is the same as solving
Σ_i a_i (o_i - π_i'μ) = 0 for the means μ, and these equations give the sandwich.

With predictors, μ in those equations is m(x), a linear regression in each component, whose mean
over the component is reported. The assignment keeps that right whatever the true shape of m, and
the regression takes most of the noise away.

For a column that the model uses, π has taken its value into account. So m is that value itself,
and the mean is the one weighted by π.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.inference.evaluator import ModelSum
from distcptd.inference.members.assignment import Assigning
from distcptd.inference.members.columns import Columns, Means, inverse_of
from distcptd.inference.members.variation import Influence
from distcptd.model.params import Params
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# An outcome's regressions have at most so many coefficients, and these bounds for rows and for all.
_MOST_COEFFICIENTS = 200
_ROWS_FOR_A_COEFFICIENT = 25
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class _Equations(ModelSum):
    """With f = π ⊗ terms: for each column Σ f f', Σ a f' and Σ f; for each value Σ f o and Σ a o.

    ``terms`` are rows of θ.
    """

    columns: Columns
    terms: np.ndarray

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank = len(self.columns), self.model.rank
        width = rank * len(self.terms)
        of_values = len(self.columns.of_value), width + rank
        return [(count, rank), (count, width + rank + 1, width), of_values]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_members, products, of_values = sums
        at, (is_known, values) = self.model.at(rows), self.columns.at(rows)
        terms = self.model.terms(rows)[self.terms].astype(np.float64)
        f = (at.resp[:, None] * terms).reshape(-1, len(rows))
        assigned = rows.outcomes.T[-self.model.rank :]
        left = np.vstack([f, assigned, np.ones(len(rows))]) * at.weight
        n_members += (is_known * rows.count) @ at.resp.T
        of_all = left @ f.T
        for totals, own in zip(products, is_known, strict=True):
            totals += of_all if own.all() else left[:, own] @ f[:, own].T
        of_values += values @ left[:-1].T


@dataclass(frozen=True)
class _Solution(Means):
    """The solved equations. ``coefficients`` (V, R, T) are on ``terms``, which are rows of θ."""

    terms: np.ndarray
    coefficients: np.ndarray

    def of_components(self, rows: Rows) -> Influence:
        of_value, (is_known, values) = self.columns.of_value, self.known(rows)
        fitted = self.coefficients @ self.model.terms(rows)[self.terms].astype(np.float64)
        is_own = np.array([column.is_own for column in self.columns.each])[of_value]
        fitted[is_own] = values[is_own, None]
        factors = (self.assigned(rows) * is_known[:, None])[of_value]
        spread = fitted - self.values[:, :-1, None]
        spread *= (is_known[:, None] / self.sizes[..., None])[of_value]
        return lambda resp: factors * (values - (fitted * resp).sum(1))[:, None] + spread * resp


def strongest_columns(params: Params, columns: Columns) -> np.ndarray:
    """Return the predictors' columns that outcomes are regressed on, the strongest first."""
    if all(column.is_own for column in columns.each):
        return params.columns[:0]
    most = min(_MOST_COEFFICIENTS, int(np.sqrt(_MOST_NUMBERS / len(columns)))) // params.rank
    sizes = np.square(params.theta[1:]).sum(axis=1)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return params.columns[order[: max(most - 1, 0)]]


def _solved(
    products: np.ndarray, of_values: np.ndarray, n_terms: int, n_rows: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (V, R, T) and the means (V, R) of one outcome's values."""
    width = products.shape[1]
    rank = width // n_terms
    gram, with_assigned, totals = products[:width], products[width:-1], products[-1]
    n_used = max(1, n_rows // (_ROWS_FOR_A_COEFFICIENT * rank))
    scale = (np.arange(width) % n_terms < n_used) / np.sqrt(np.maximum(gram.diagonal(), 1e-30))
    inverse = np.linalg.pinv(gram * np.outer(scale, scale), 1e-6, hermitian=True)
    flat = (of_values[:, :width] * scale) @ inverse * scale
    # Least squares gives the slopes. The intercepts are those that solve the equations.
    left = of_values[:, width:] - flat @ with_assigned.T
    flat[:, ::n_terms] += np.linalg.solve(with_assigned[:, ::n_terms], left.T).T
    coefficients, totals = flat.reshape(-1, rank, n_terms), totals.reshape(rank, n_terms)
    return coefficients, (coefficients * totals).sum(axis=2) / totals[:, 0]


def member_means(model: Assigning, columns: Columns, regressors: np.ndarray) -> Task[Means]:
    """Estimate the means of ``columns``, given the :func:`strongest_columns`."""
    terms = np.append(0, 1 + np.searchsorted(model.params.columns, regressors))
    n_members, products, of_values = yield from _Equations(model, columns, terms).totals()
    rank, n_terms = model.rank, len(terms)
    sizes = np.maximum(products[:, -1, ::n_terms], 1e-100)
    weighted = of_values[:, : rank * n_terms : n_terms]
    means = np.column_stack([weighted, weighted.sum(axis=1)])
    means /= np.column_stack([sizes, sizes.sum(axis=1)])[columns.of_value]
    coefficients, inverses = np.zeros((len(means), rank, n_terms)), np.zeros((*sizes.shape, rank))
    for k, column in enumerate(columns.each):
        if not column.is_own:
            own, n_rows = columns.of_value == k, n_members[k].sum().round()
            inverses[k] = inverse_of(products[k, -1 - rank : -1, ::n_terms], column)
            coefficients[own], means[own, :-1] = _solved(
                products[k], of_values[own], n_terms, n_rows
            )
    return _Solution(model, columns, means, n_members, sizes, inverses, terms, coefficients)
