"""The penalties. Each is one class, which both solvers use.

A *group* is the set of coefficients that one norm runs over: one predictor's rows of ``theta``, by
a range of its columns. A shared part has the groups of one more component, and transitions and a
gate each add one more group to each predictor. Equation numbers are those of Molstad and Zhang.

A new penalty is a subclass of :class:`Penalty` in ``PENALTIES``, and one more choice of the
setting ``penalty``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from distcptd.compiled.simd import whole_vectors
from distcptd.solver.design import Design
from distcptd.solver.penalties.coordinate_descent import (
    block_coordinate_descent,
    descent_with_shared_part,
    norms_after_a_step,
)
from distcptd.solver.penalties.groups import add_group_products, multiply_groups
from distcptd.solver.problem import Problem

# The weight of a group that must stay at zero. Infinity would make its penalty NaN.
EXCLUDED = 1e30


class KroneckerHessian(NamedTuple):
    """The Hessian ``gram`` ⊗ diag(``curvature``) of a quadratic model of the loss.

    Attributes
    ----------
    gram
        The Gram matrix of the working set, :func:`padded`. It is empty if only its diagonal counts.
    lipschitz : (predictors,)
        The largest eigenvalue of each predictor's block of the Gram matrix.
    curvature
        One value for each column of ``theta`` that is updated.
    n_sweeps
        The most sweeps over the predictors that are worth their cost.
    """

    gram: np.ndarray
    lipschitz: np.ndarray
    curvature: np.ndarray
    n_sweeps: int


def padded(gram: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
    """Return a Gram matrix in this precision, with rows that are whole vectors."""
    result = np.zeros((len(gram), whole_vectors(len(gram), dtype)), dtype)
    result[:, : len(gram)] = gram
    return result


@dataclass(frozen=True)
class Penalty(ABC):
    """The group elastic net: Σ over groups of ``lasso``·‖b‖ + ``ridge``·‖b‖²/2.

    A subclass says what the groups are. An instance covers some whole predictors.

    Attributes
    ----------
    term_edges : (predictors + 1,)
        The rows of ``theta`` at which the predictors begin, and where the last one ends.
    group_edges : (groups + 1,)
        The columns of ``theta`` at which the groups begin, and where the last one ends.
    lasso, ridge : (predictors, groups)
    shared_columns
        The columns of ``theta`` that hold a shared part, if any. They follow the components'.
    """

    term_edges: np.ndarray
    group_edges: np.ndarray
    lasso: np.ndarray
    ridge: np.ndarray
    shared_columns: range = range(0)

    # Whether the penalty is least where each response's coefficients sum to zero.
    least_when_centred: ClassVar[bool] = True

    @staticmethod
    @abstractmethod
    def group_sizes(rank: int, design: Design) -> np.ndarray:
        """Return the sizes of the consecutive groups that a predictor's R·C coefficients form."""

    @cached_property
    def _most_terms(self) -> int:
        return int(np.diff(self.term_edges).max(initial=1))

    def value(self, norms: np.ndarray) -> float:
        """Return the penalty, given the groups' norms."""
        return float(np.vdot(norms, self.lasso) + np.vdot(norms, self.ridge * norms) / 2)

    def prox(
        self, theta: np.ndarray, gradient: np.ndarray, metric: float | KroneckerHessian
    ) -> None:
        """Take a proximal gradient step, in place.

        It leads to the minimum of the penalty plus a quadratic around ``theta`` with this
        ``gradient``. ``metric`` is the quadratic's Hessian, or a step size τ for the Hessian I / τ.
        """
        if isinstance(metric, KroneckerHessian):
            groups = (self.term_edges, self.group_edges, self.lasso, self.ridge)
            width = whole_vectors(len(metric.curvature) + 1, np.float32)
            change = np.zeros((width, metric.gram.shape[1] or len(theta)), metric.gram.dtype)
            coupling = np.zeros((self._most_terms, width), metric.gram.dtype)
            workspace = np.empty((2, (self._most_terms + 1) * width))
            if shared := self.shared_columns:
                arguments = (
                    *metric,
                    *groups,
                    shared.start,
                    shared.stop,
                    change,
                    coupling,
                    workspace,
                )
                weights = np.empty(shared.start)
                descent_with_shared_part(theta, gradient, *arguments, weights)
            else:
                block_coordinate_descent(
                    theta, gradient, *metric, *groups, change, coupling, workspace
                )
            return
        # With a step size there is a closed form, eq. 20:  max(1 - λτ / ‖u‖, 0)·u
        theta[:, : gradient.shape[1]] -= metric * gradient
        norms = np.maximum(self.norms(theta), 1e-300)
        shrinkage = np.maximum(norms - metric * self.lasso, 0) / norms
        self.scale_groups(theta, shrinkage / (1 + metric * self.ridge))

    def parabola(
        self, theta: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the curvatures of the parabola that touches the penalty after a proximal step.

        They have the shape of ``theta``, and so has the step's own ``curvature``. Also return which
        groups are not zero there.
        """
        norms = np.empty(self.lasso.shape)
        workspace = np.empty((2, whole_vectors(self._most_terms * theta.shape[1] + 1, float) * 2))
        groups = (self.term_edges, self.group_edges, self.lasso, self.ridge)
        norms_after_a_step(theta, gradient, curvature, *groups, workspace, norms)
        weights = np.ones_like(theta)
        weights[0] = 0
        self.scale_groups(weights, np.minimum(self.lasso / (norms + 1e-100), EXCLUDED) + self.ridge)
        return weights, (norms > 0) | (self.lasso == 0)

    def subgradient(self, theta: np.ndarray, norms: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the objective's subgradient of least norm, given its smooth part's gradient."""
        nonzero = norms > 0
        subgradient = theta.copy()
        subgradient[0] = 0
        self.scale_groups(subgradient, self.lasso / np.where(nonzero, norms, np.inf) + self.ridge)
        subgradient += gradient
        if nonzero.all():
            return subgradient
        # At zero, the penalty's subdifferential is a ball, which cancels this much of the gradient.
        gradient_norms = np.maximum(self.norms(gradient), 1e-300)
        uncancelled = np.maximum(gradient_norms - self.lasso, 0) / gradient_norms
        self.scale_groups(subgradient, np.where(nonzero, 1, uncancelled))
        return subgradient

    def not_through_zero(self, proposal: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Set to zero, in place, the groups that were zero at ``start`` or have since passed it."""
        if self.lasso.size:
            kept = (self.inner_products(proposal, start) > 0) | (self.lasso == 0)
            if not kept.all():
                self.scale_groups(proposal, kept)
        return proposal

    def distance_to_optimality(self, subgradient: np.ndarray) -> np.ndarray:
        """Return each predictor's violation of the KKT conditions, which is zero at an optimum."""
        return np.asarray(self.norms(subgradient).max(axis=1))

    def inner_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the inner product within each group, of shape (predictors, groups)."""
        products = np.zeros(self.lasso.shape)
        add_group_products(left, right, self.term_edges, self.group_edges, products)
        return products

    def norms(self, matrix: np.ndarray) -> np.ndarray:
        """Return the norm of each group, of shape (predictors, groups)."""
        return np.asarray(np.sqrt(self.inner_products(matrix, matrix)))

    def scale_groups(self, matrix: np.ndarray, factors: np.ndarray) -> None:
        """Multiply each group of ``matrix`` by its factor, in place."""
        factors = factors.astype(np.float64, copy=False)
        multiply_groups(matrix, factors, self.term_edges, self.group_edges)

    def of_predictor(self, j: int | None) -> Self:
        """Return the penalty on the rows of predictor ``j`` alone. For None, it is empty."""
        first, stop = (0, 0) if j is None else (j, j + 1)
        return replace(
            self,
            term_edges=self.term_edges[first : stop + 1] - self.term_edges[first],
            lasso=self.lasso[first:stop],
            ridge=self.ridge[first:stop],
        )


class GlobalPenalty(Penalty):
    """The paper's G, eq. 17: Σ_j ‖B[j, :, :]‖. A predictor is in all components or in none."""

    @staticmethod
    def group_sizes(rank: int, design: Design) -> np.ndarray:
        return np.array([rank * design.n_levels.sum()])


class LocalPenalty(Penalty):
    """The paper's H, eq. 18: Σ_j Σ_r ‖B[j, r, :]‖. Each component selects its own predictors."""

    @staticmethod
    def group_sizes(rank: int, design: Design) -> np.ndarray:
        return np.full(rank, design.n_levels.sum())


class EntrywisePenalty(Penalty):
    """The lasso: Σ_j Σ_r Σ_c |B[j, r, c]|. An ordinal response has one slope, so one group."""

    least_when_centred = False  # it is least where the median is zero, and finds that itself

    @staticmethod
    def group_sizes(rank: int, design: Design) -> np.ndarray:
        sizes = np.ones(len(design.n_levels), int)
        sizes[design.ordinal.responses] = design.n_levels[design.ordinal.responses]
        return np.tile(sizes.repeat(design.n_levels // sizes), rank)


PENALTIES: dict[str, type[Penalty]] = {
    "global": GlobalPenalty,
    "local": LocalPenalty,
    "entrywise": EntrywisePenalty,
}


def penalty_on(problem: Problem, columns: np.ndarray, rank: int) -> Penalty:
    """Return the problem's penalty on ``columns``, which must be those of whole predictors."""
    settings = problem.settings
    kind = PENALTIES[settings.penalty]
    design = problem.design
    predictor_of_column = design.predictor_of_column[columns]
    first_columns = np.flatnonzero(np.diff(predictor_of_column, prepend=-1))
    predictors = predictor_of_column[first_columns]
    sizes = kind.group_sizes(rank, design)
    n_own = len(sizes)
    lams = np.full(n_own, settings.lam)
    shared_columns = range(0)
    if (may_share := problem.parameterization.may_share) is not None:
        of_shared = kind.group_sizes(1, design)
        shared_columns = range(sizes.sum(), sizes.sum() + of_shared.sum())
        sizes = np.append(sizes, of_shared)
        lams = np.append(lams * (settings.deviation_factor or 1), [settings.lam] * len(of_shared))
    n_response_groups = len(sizes)
    if chain := problem.parameterization.chain:
        sizes = np.append(sizes, chain.n_matrices * rank * (rank + chain.absorbing))
        lams = np.append(lams, problem.gate_lam)
    if settings.gating:
        sizes = np.append(sizes, rank)
        lams = np.append(lams, problem.gate_lam)
    lasso = np.outer(settings.l1_ratio * problem.lasso[predictors], lams)
    lasso[design.gate_only[predictors], :n_response_groups] = EXCLUDED
    if chain:
        lasso[~design.in_transitions[predictors], n_response_groups] = EXCLUDED
    if may_share is not None:
        lasso[design.shared[predictors], :n_own] = EXCLUDED
        lasso[~may_share[predictors], n_own:n_response_groups] = EXCLUDED
    ridge = np.outer((1 - settings.l1_ratio) * problem.ridge[predictors], lams)
    term_edges = 1 + np.append(first_columns, len(columns))
    return kind(term_edges, np.append(0, sizes.cumsum()), lasso, ridge, shared_columns)
