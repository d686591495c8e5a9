"""The means of outcomes in each component, by the method of Bolck, Croon and Hagenaars.

Grouping rows by an assignment a mixes the components, which draws their means together. The method
undoes that by the inverse of the classification table. That is the same as solving
Σ_i a_i (o_i - π_i'μ) = 0 for the means μ, and these equations give the sandwich.

With predictors, μ in those equations is m(x), a linear regression in each component, whose mean
over the component is reported. The assignment keeps that right whatever the true shape of m, and
the regression takes most of the noise away. The errors count that of the mixture's estimates too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distcptd.errors import InputError
from distcptd.inference.assignment import Assigning
from distcptd.inference.evaluator import AtRows, ModelSum
from distcptd.inference.maximum import Maximum
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# A classification table is singular if its least eigenvalue, which is at most 1, is below this.
_SINGULAR = 1e-6
# An outcome's regressions have at most so many coefficients, and these bounds for rows and for all.
_MOST_COEFFICIENTS = 200
_ROWS_FOR_A_COEFFICIENT = 25
_MOST_NUMBERS = 2**22


class OutcomeMeans(NamedTuple):
    """The means (V, R) of the outcomes' V values, and their covariance (V, R, V, R).

    An outcome has one value if it is a number, and else an indicator for each level.

    Attributes
    ----------
    n_rows, n_members : (outcomes,) and (outcomes, R)
        The rows that have each outcome, and how many of them are expected in each component.
    of_one_row : (outcomes, R)
        What a variance of 1 within a component adds to that of its mean.
    had_no_mode
        Whether the most likely components left the table singular, and so were not used.
    """

    means: np.ndarray
    covariance: np.ndarray
    n_rows: np.ndarray
    n_members: np.ndarray
    of_one_row: np.ndarray
    had_no_mode: bool


class _Outcomes(NamedTuple):
    """Which rows have each outcome (outcomes, n); the values (V, n); a (R, n); the terms (T, n)."""

    is_known: np.ndarray
    values: np.ndarray
    assigned: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True)
class _Equations(ModelSum):
    """With f = π ⊗ terms: for each outcome Σ f f', Σ a f' and Σ f; for each value Σ f o and Σ a o.

    ``n_levels`` is zero for an outcome that is a number. ``terms`` are rows of θ.
    """

    n_levels: np.ndarray
    terms: np.ndarray

    @property
    def outcome_of_value(self) -> np.ndarray:
        return np.arange(len(self.n_levels)).repeat(np.maximum(self.n_levels, 1))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank = len(self.n_levels), self.model.rank
        width = rank * len(self.terms)
        of_values = len(self.outcome_of_value), width + rank
        return [(count, rank), (count, width + rank + 1, width), of_values]

    def at(self, rows: Rows) -> _Outcomes:
        outcomes, assigned = np.split(rows.outcomes.T, [len(self.n_levels)])
        values = [
            outcome == np.arange(count)[:, None] if count else np.nan_to_num(outcome)[None]
            for outcome, count in zip(outcomes, self.n_levels, strict=True)
        ]
        terms = self.model.terms(rows)[self.terms].astype(np.float64)
        return _Outcomes(~np.isnan(outcomes), np.vstack(values, dtype=np.float64), assigned, terms)

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_members, products, of_values = sums
        at, own = self.model.at(rows), self.at(rows)
        f = (at.resp[:, None] * own.terms).reshape(-1, len(rows))
        left = np.vstack([f, own.assigned, np.ones(len(rows))]) * at.weight
        n_members += (own.is_known * rows.count) @ at.resp.T
        of_all = left @ f.T
        for totals, is_known in zip(products, own.is_known, strict=True):
            totals += of_all if is_known.all() else left[:, is_known] @ f[:, is_known].T
        of_values += own.values @ left[:-1].T


@dataclass(frozen=True)
class _Solution(ModelSum):
    """The solved ``equations``. It sums the means' derivatives by the mixture's ``directions``.

    Attributes
    ----------
    coefficients : (V, R, T)
    inverses, sizes : (outcomes, R, R) and (outcomes, R)
        The inverse of each outcome's table Σ a π', and Σ π.
    """

    equations: _Equations
    directions: Directions
    coefficients: np.ndarray
    means: np.ndarray
    inverses: np.ndarray
    sizes: np.ndarray

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.means.size, len(self.directions)), self.sizes.shape]

    def _parts(self, own: _Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's weight in the means, its m(x), and its part in m's mean: (V, R, n)."""
        of_value = self.equations.outcome_of_value
        is_known = own.is_known[of_value, None]
        fitted = self.coefficients @ own.terms
        spread = (fitted - self.means[..., None]) / self.sizes[of_value, :, None]
        return (self.inverses @ own.assigned)[of_value] * is_known, fitted, spread * is_known

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        derivatives, of_one_row = sums
        at, own = self.model.at(rows), self.equations.at(rows)
        squares = np.square(self.inverses @ own.assigned) * own.is_known[:, None] * at.resp
        of_one_row += squares @ (at.weight.astype(np.float64) ** 2 / rows.count)
        if not len(self.directions):
            return
        factors, fitted, spread = self._parts(own)
        overall = (fitted * at.resp).sum(axis=1)
        for s, is_own in enumerate(np.eye(self.model.rank)[:, :, None]):
            # π_r changes with log δ_s f_s by π_s (1 - π_r) if r is s, and else by -π_s π_r.
            change = spread * (is_own - at.resp) - factors * (fitted[:, s] - overall)[:, None]
            scores = self.directions.chained(at.z, at.mixed(is_own * at.resp * at.weight))
            derivatives += change.reshape(self.means.size, -1) @ scores

    def influence(self, at: AtRows) -> np.ndarray:
        """Return each row's part in the error of the means, if the mixture were known."""
        own = self.equations.at(at.rows)
        factors, fitted, spread = self._parts(own)
        residuals = own.values - (fitted * at.resp).sum(axis=1)
        parts = factors * residuals[:, None] + spread * at.resp
        return np.asarray(parts.reshape(self.means.size, -1).T)


@dataclass(frozen=True)
class _Influence:
    """Each row's part in the error of the means. ``through_scores`` (K, V·R) is the mixture's."""

    solution: _Solution
    through_scores: np.ndarray

    def __call__(self, at: AtRows) -> np.ndarray:
        scores = self.solution.directions.chained(at.z, at.score)
        return np.asarray(self.solution.influence(at) + scores @ self.through_scores)


def _is_singular(table: np.ndarray) -> bool:
    chances = table / np.maximum(table.sum(axis=0), 1e-300)
    return bool(np.abs(np.linalg.eigvals(chances)).min() < _SINGULAR)


def _strongest_terms(model: Assigning, n_outcomes: int) -> np.ndarray:
    """Return the rows of θ that outcomes are regressed on: the intercept, and then by size."""
    most = min(_MOST_COEFFICIENTS, int(np.sqrt(_MOST_NUMBERS / n_outcomes))) // model.rank
    sizes = np.square(model.params.theta[1:]).sum(axis=1)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return np.append(0, 1 + order[: max(most - 1, 0)])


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


def outcome_means(
    sampling: SamplingDesign, model: Assigning, maximum: Maximum | None, outcomes: dict[str, int]
) -> Task[OutcomeMeans]:
    """Estimate the means of the loaded ``outcomes``, which are given with their numbers of levels.

    ``maximum`` has the information of ``model``. Without it, the model is taken as known.
    """
    terms = _strongest_terms(model, len(outcomes))
    n_terms, n_levels = len(terms), np.array(list(outcomes.values()))
    for is_modal in dict.fromkeys((model.is_modal, False)):
        equations = _Equations(replace(model, is_modal=is_modal), n_levels, terms)
        n_members, products, of_values = yield from equations.totals()
        tables = products[:, -1 - model.rank : -1, ::n_terms]
        if not (singular := [n for n, t in zip(outcomes, tables, strict=True) if _is_singular(t)]):
            break
    else:
        raise InputError(
            f"The rows that have {singular[0]!r} do not tell the components apart, so those "
            "have no means of their own. Use a lower rank, or an outcome that more rows have."
        )
    n_rows = n_members.sum(axis=1).round()
    each = (
        _solved(products[k], of_values[equations.outcome_of_value == k], n_terms, n_rows[k])
        for k in range(len(outcomes))
    )
    coefficients, means = map(np.concatenate, zip(*each, strict=True))
    solution = _Solution(
        model=equations.model,
        equations=equations,
        directions=Directions([]) if maximum is None else maximum.directions,
        coefficients=coefficients,
        means=means,
        inverses=np.linalg.inv(tables),
        sizes=products[:, -1, ::n_terms],
    )
    derivatives, of_one_row = yield from solution.totals()
    through_scores = derivatives.T if maximum is None else maximum.curvature.solve(derivatives.T)
    influence = _Influence(solution, through_scores)
    covariance = yield from sampling_variance(sampling, equations.model, influence, means.size)
    covariance = covariance.reshape(2 * means.shape)
    return OutcomeMeans(
        means, covariance, n_rows, n_members, of_one_row, is_modal != model.is_modal
    )
