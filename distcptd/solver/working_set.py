"""The working set: the predictors that EM updates between two checks of all of them."""

from dataclasses import dataclass

import numpy as np

from distcptd.model.params import common_indices
from distcptd.solver.e_step import Iterate
from distcptd.solver.problem import Problem

_LEAST_NEW_PREDICTORS = 32
# A predictor enters when its gradient's norm reaches its penalty. One that has come this far may
# well enter before the next check.
_NEAR_ENTRY = 0.9
# And one that is expected to come this far at the next penalty of a path may well enter there.
_EXPECTED_NEAR_ENTRY = 0.95


@dataclass(frozen=True)
class Screening:
    """The predictors that are in a model or nearest to entering it.

    Attributes
    ----------
    predictors : (k,)
        Their indices, ascending.
    gradient_ratio : (k,)
        The norm of each one's gradient over its penalty. A predictor enters when this reaches 1.
    """

    predictors: np.ndarray
    gradient_ratio: np.ndarray

    @classmethod
    def at(cls, current: Iterate) -> "Screening":
        """Screen the predictors at an iterate that is on all columns."""
        penalty = current.penalty
        ratios = penalty.norms(current.smooth.gradient) / np.maximum(penalty.lasso, 1e-100)
        ratio = np.clip(ratios.max(axis=1), 1e-6, 1e6)
        size = 2 * _LEAST_NEW_PREDICTORS + 3 * np.count_nonzero(current.norms.any(axis=1))
        predictors = np.arange(len(ratio))
        if size < len(ratio):
            predictors = np.sort(np.argpartition(-ratio, size)[:size])
        return cls(predictors, ratio[predictors])

    def expected_to_enter(self, before: "Screening", n_steps: float) -> np.ndarray:
        """Return the predictors near entry after ``n_steps`` like the step from ``before``."""
        earlier = np.full(len(self.predictors), before.gradient_ratio.min(initial=1))
        ours, theirs = common_indices(self.predictors, before.predictors)
        earlier[ours] = before.gradient_ratio[theirs]
        expected = self.gradient_ratio * (self.gradient_ratio / earlier) ** n_steps
        return self.predictors[expected > _EXPECTED_NEAR_ENTRY]


def columns_of(problem: Problem, chosen: np.ndarray) -> np.ndarray:
    """Return the columns of the ``chosen`` predictors, or all columns if that is not many more."""
    columns = np.flatnonzero(chosen[problem.design.predictor_of_column])
    return np.arange(problem.n_columns) if len(columns) > 0.7 * problem.n_columns else columns


def choose_working_set(
    problem: Problem, current: Iterate, previous: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Return the columns to work on, and the KKT residual that is worth reaching on them.

    ``current`` is on all columns. The ``previous`` working set is kept if it still serves.
    """
    tol = problem.settings.tol
    columns, left_outside = _columns_and_violation_outside(problem, current, previous)
    target_kkt = max(left_outside / 3, current.kkt / 100)
    return columns, target_kkt if target_kkt > 30 * tol or left_outside > 3 * tol else tol


def _columns_and_violation_outside(
    problem: Problem, current: Iterate, previous: np.ndarray | None
) -> tuple[np.ndarray, float]:
    predictor_of_column = problem.design.predictor_of_column
    penalty = current.penalty
    chosen = np.asarray(current.norms.any(axis=1))
    gradient_norms = penalty.norms(current.smooth.gradient)
    near = np.flatnonzero(~chosen & (gradient_norms > _NEAR_ENTRY * penalty.lasso).any(axis=1))
    excess = (gradient_norms - penalty.lasso).max(axis=1)[near]
    most_new = max(_LEAST_NEW_PREDICTORS, int(chosen.sum()))
    if previous is not None:
        held = np.zeros_like(chosen)
        held[predictor_of_column[previous]] = True
        wanted = np.count_nonzero(chosen) + min(len(near), most_new)
        if not current.violations[~held].any() and np.count_nonzero(held) <= 2 * wanted + 4:
            return previous, 0.0
    chosen[near[np.argsort(-excess, kind="stable")[:most_new]]] = True
    columns = columns_of(problem, chosen)
    chosen[predictor_of_column[columns]] = True
    return columns, float(current.violations[~chosen].max(initial=0))
