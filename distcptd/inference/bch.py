"""The means of outcomes in each component, by the method of Bolck, Croon and Hagenaars.

Grouping rows by their most likely component mixes the components, which draws their means together.
The method undoes that by the inverse of the classification table. That is the same as solving
Σ_i a_i (o_i - π_i'μ) = 0 for the means μ, with a_i marking the most likely component, and these
equations give the sandwich. It counts the error in the mixture's own estimates too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distcptd.errors import InputError
from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task

# A classification table is singular if its least eigenvalue, which is at most 1, is below this.
_SINGULAR = 1e-6


class OutcomeMeans(NamedTuple):
    """The means (V, R) of the outcomes' V values, and their covariance (V, R, V, R).

    An outcome has one value if it is a number, and else an indicator for each level. ``n_rows`` has
    each outcome's rows. ``is_proportional`` says that rows were shared among the components by
    their responsibilities, because the most likely ones left the table singular.
    """

    means: np.ndarray
    covariance: np.ndarray
    n_rows: np.ndarray
    is_proportional: bool


@dataclass(frozen=True)
class _Equations(ModelSum):
    """For each outcome Σ a π' and its derivative by the parameters, and for each value Σ a o.

    ``n_levels`` is zero for an outcome that is a number.
    """

    directions: Directions
    n_levels: np.ndarray
    is_proportional: bool = False

    @property
    def outcome_of_value(self) -> np.ndarray:
        return np.arange(len(self.n_levels)).repeat(np.maximum(self.n_levels, 1))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, rank = len(self.n_levels), self.model.rank
        tables = (count, rank, rank)
        return [
            (count,),
            tables,
            (*tables, len(self.directions)),
            (len(self.outcome_of_value), rank),
        ]

    def at(self, at: AtRows) -> tuple[np.ndarray, np.ndarray]:
        """Return a (outcomes, R, n), which is zero where one is missing, and the values (V, n)."""
        outcomes = at.rows.outcomes.T
        values = [
            outcome == np.arange(count)[:, None] if count else np.nan_to_num(outcome)[None]
            for outcome, count in zip(outcomes, self.n_levels, strict=True)
        ]
        assigned = at.resp if self.is_proportional else at.most_likely
        return ~np.isnan(outcomes)[:, None] * assigned, np.vstack(values, dtype=np.float64)

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_rows, tables, derivatives, of_values = sums
        at = self.model.at(rows)
        assigned, values = self.at(at)
        assigned = assigned * at.weight.astype(np.float64)
        n_rows += rows.count @ ~np.isnan(rows.outcomes)
        tables += assigned @ at.resp.T
        of_values += np.einsum("vrn,vn->vr", assigned[self.outcome_of_value], values)
        if not len(self.directions):
            return
        for r in range(self.model.rank):
            factors = -at.resp * at.resp[r]  # the derivative of π_r by each log δ_s f_s
            factors[r] += at.resp[r]
            derivatives[:, :, r] += assigned @ self.directions.chained(at.z, at.mixed(factors))


@dataclass(frozen=True)
class _Influence:
    """Each row's part in the error of the means. ``through_scores`` (K, V·R) is the mixture's."""

    equations: _Equations
    means: np.ndarray
    inverses: np.ndarray
    through_scores: np.ndarray

    def __call__(self, at: AtRows) -> np.ndarray:
        equations = self.equations
        assigned, values = equations.at(at)
        factors = (self.inverses @ assigned)[equations.outcome_of_value]
        own = factors * (values - self.means @ at.resp)[:, None]
        scores = equations.directions.chained(at.z, at.score)
        return np.asarray(own.reshape(self.means.size, -1).T - scores @ self.through_scores)


def _is_singular(table: np.ndarray) -> bool:
    chances = table / np.maximum(table.sum(axis=0), 1e-300)
    return bool(np.abs(np.linalg.eigvals(chances)).min() < _SINGULAR)


def outcome_means(
    sampling: SamplingDesign,
    model: RowEvaluator,
    maximum: Maximum | None,
    outcomes: dict[str, int],
) -> Task[OutcomeMeans]:
    """Estimate the means of the loaded ``outcomes``, which are given with their numbers of levels.

    ``maximum`` has the information of ``model``. Without it, the model is taken as known.
    """
    directions = Directions([]) if maximum is None else maximum.directions
    equations = _Equations(model, directions, np.array(list(outcomes.values())))
    for is_proportional in (False, True):
        equations = replace(equations, is_proportional=is_proportional)
        n_rows, tables, derivatives, sums = yield from equations.totals()
        if not (singular := [n for n, t in zip(outcomes, tables, strict=True) if _is_singular(t)]):
            break
    else:
        raise InputError(
            f"The rows that have {singular[0]!r} do not tell the components apart, so those "
            "have no means of their own. Use a lower rank, or an outcome that more rows have."
        )
    inverses = np.linalg.inv(tables)
    of_value = equations.outcome_of_value
    means = np.einsum("vrs,vs->vr", inverses[of_value], sums)
    jacobian = np.concatenate(
        [
            inverses[o] @ np.einsum("srk,r->sk", derivatives[o], m)
            for o, m in zip(of_value, means, strict=True)
        ]
    )
    through_scores = jacobian.T if maximum is None else maximum.curvature.solve(jacobian.T)
    influence = _Influence(equations, means, inverses, through_scores)
    covariance = yield from sampling_variance(sampling, model, influence, means.size)
    return OutcomeMeans(means, covariance.reshape(2 * means.shape), n_rows, is_proportional)
