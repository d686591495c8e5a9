"""The maximum of the likelihood, the information there, and what that leaves undetermined."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from distcptd.errors import InputError, byte_size
from distcptd.inference.differences import information_by_differences
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.information import Information, information
from distcptd.inference.terms import Terms
from distcptd.model.directions import Directions
from distcptd.model.levels import has_many_levels
from distcptd.model.params import Params
from distcptd.rows.tasks import Progress, Task, ask, quietly
from distcptd.solver import em
from distcptd.solver.e_step import loss_at
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult

# What single precision can reach, and what EM is asked for where rows × parameters are few.
_LOOSE_TOL = 1e-6
_TIGHT_TOL = 1e-10
_CHEAP = 2e7
_LEAST_ITERATIONS = 1000
# A gate alone has few parameters, and is better finished by Newton's method.
_MOST_FOR_A_GATE = 100
# Within this many standard errors of the maximum, one last step needs no new information.
_NEAR = 0.1
_MOST_NEWTON_STEPS = 3
# The likelihood is flat along a direction that has less information than this, so that a logit's
# standard error exceeds 30; or less than this share of what its parameters have singly; or along
# which Newton's method would still move a logit this far, as it does toward a boundary.
LEAST_INFORMATION = 1e-3
_ROUNDING = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-6}
_LONGEST_STEP = 0.25

MOST_PARAMETERS = 5000
# An eigendecomposition and a sandwich hold about this many square matrices.
_MATRICES = 8

BOUNDARY = "on the boundary"
COLLINEAR = "collinear with other predictors"
CONSTANT = "constant in these rows"
UNIDENTIFIED = "not identified"


@dataclass(frozen=True)
class Curvature:
    """The observed information, split into the directions that it determines and flat ones.

    Attributes
    ----------
    regular, flat : (K, k) and (K, K - k)
        Directions, each divided by the root of its information. So the inverse of the information
        is ``regular @ regular.T``, as far as it exists. A flat one counts as barely informed.
    units : (K,)
        The change of each parameter that moves a logit by about 1 over a typical step of its term.
    """

    regular: np.ndarray
    flat: np.ndarray
    units: np.ndarray

    @classmethod
    def of(
        cls, found: Information, units: np.ndarray, rounding: float, free: Any = slice(None)
    ) -> "Curvature":
        """Only the parameters that are ``free`` move."""
        scaled = (found.observed * np.outer(units, units))[free][:, free]
        values, own = scipy.linalg.eigh(scaled, driver="evd", overwrite_a=True)
        vectors = np.zeros((len(units), len(values)))
        vectors[free] = own
        singly = (found.complete.diagonal() * units**2) @ vectors**2
        least = np.maximum(LEAST_INFORMATION, rounding * singly)
        step = np.abs((found.gradient * units) @ vectors) * np.abs(vectors).max(axis=0, initial=0)
        is_flat = (values < least) | (step > _LONGEST_STEP * values)
        vectors *= units[:, None] / np.sqrt(np.maximum(np.abs(values), least))
        return cls(vectors[:, ~is_flat], vectors[:, is_flat], units)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of the information."""
        return np.asarray(self.regular @ (self.regular.T @ right))


class FirstFit(NamedTuple):
    """What a model with fixed profiles keeps of the fit that gave them. A truth has no rows."""

    n_rows: int
    has_gate: bool


@dataclass(frozen=True)
class FirstStep:
    """The fit that gave fixed profiles, as its ``model`` at these rows (Bakk and Kuha 2018).

    Attributes
    ----------
    root, effect : (K, k)
        The ``regular`` directions of its information, and how each moves the final estimates.
    """

    model: RowEvaluator
    root: np.ndarray
    effect: np.ndarray


@dataclass(frozen=True)
class Maximum:
    """An unpenalized fit, with the information there. After a ``first_step``, it is the gate's."""

    problem: Problem
    result: SolverResult
    terms: Terms
    directions: Directions
    model: RowEvaluator
    information: Information
    curvature: Curvature
    first_step: FirstStep | None = None

    @property
    def root(self) -> np.ndarray:
        """(K, k): times its transpose, this is the covariance that the model implies."""
        regular = self.curvature.regular
        return np.hstack([regular, self.first_step.effect]) if self.first_step else regular

    @property
    def steps(self) -> list[tuple[RowEvaluator | None, np.ndarray]]:
        """Each step's model, or None for this one, and how (K, K) its scores move the estimates."""
        regular, first = self.curvature.regular, self.first_step
        own: tuple[RowEvaluator | None, np.ndarray] = None, regular @ regular.T
        return [own, (first.model, first.effect @ first.root.T)] if first else [own]

    @cached_property
    def step(self) -> np.ndarray:
        """(K,): Newton's step, which takes the estimates the rest of the way."""
        return self.curvature.solve(self.information.gradient)

    @property
    def distance(self) -> float:
        """The length of :attr:`step` in standard errors."""
        return float(np.sqrt(max(self.step @ self.information.gradient, 0)))

    @cached_property
    def in_theta(self) -> scipy.sparse.csr_array:
        """(θ's size, K): what each parameter adds to the flattened θ."""
        return self.model.in_theta(self.directions)

    def moved(self, params: Params, step: np.ndarray) -> Params:
        """Return ``params`` after a ``step`` (K,) along the directions."""
        return params.like(params.theta + (self.in_theta @ step).reshape(params.theta.shape))

    def reasons(self, gradients: scipy.sparse.csr_array) -> list[str | None]:
        """Say why each function of the parameters, given its gradient, has no estimate, if so."""
        curvature = self.curvature
        reasons: list[str | None] = [None] * gradients.shape[0]
        along = gradients @ curvature.flat
        if not along.size:
            return reasons
        variance = np.square(gradients @ self.root).sum(axis=1)
        (undetermined,) = np.nonzero(np.square(along).sum(axis=1) > variance)
        # Toward a boundary, even rows whose components were known would say next to nothing.
        directions = along[undetermined] @ curvature.flat.T
        directions /= np.linalg.norm(directions / curvature.units, axis=1, keepdims=True)
        complete = np.einsum("fk,fk->f", directions @ self.information.complete, directions)
        few = max(1.0, 100 * self.information.n_rows * self.result.kkt)
        for k, information_if_known in zip(undetermined, complete, strict=True):
            reasons[k] = BOUNDARY if information_if_known < few else UNIDENTIFIED
        return reasons

    @cached_property
    def is_collinear(self) -> np.ndarray:
        """(T,): which terms' coefficients the others' can stand in for."""
        values, vectors = np.linalg.eigh(self.information.gram / self.information.n_rows)
        null = vectors[:, values < 10 * _ROUNDING[np.dtype(self.problem.design.dtype)]]
        to_user = self.terms.to_user[:, self.terms.own_rows].toarray()
        return np.asarray(np.square(to_user @ null).sum(axis=1) > 1e-6 * (to_user**2).sum(axis=1))


def term_steps(problem: Problem, terms: Terms) -> np.ndarray:
    """Return each term's typical step: its standard deviation, but an indicator's from 0 to 1."""
    design = problem.design
    columns = terms.columns[terms.own_rows[1:] - 1]
    deviation = (problem.deviation * problem.scale)[columns]
    indicator = np.array([term.category is not None for term in terms.terms[1:]], bool)
    mean = (design.origin + design.unit * problem.mean)[columns]
    indicator &= np.isclose(
        (design.unit * problem.deviation)[columns] ** 2, mean * (1 - mean), 0.05
    )
    step = np.where(indicator, (problem.scale / design.unit)[columns], deviation)
    return np.append(1, np.where(step > 0, step, 1))


def _units(problem: Problem, terms: Terms, directions: Directions) -> np.ndarray:
    of_terms = 1 / term_steps(problem, terms)
    each = [of_terms[b.terms].repeat(b.vectors.shape[1]) for b in directions.blocks]
    return np.concatenate([np.empty(0), *each])


def _refuse_too_many(count: int, terms: Terms) -> None:
    """Refuse a covariance matrix that is too large for the driver, and say what would do."""
    if count > MOST_PARAMETERS:
        raise InputError(
            f"The model has {count:,} free parameters, for {len(terms.terms) - 1:,} terms. Their "
            f"covariance would need about {byte_size(8 * _MATRICES * count**2)}, and the limit is "
            f"{MOST_PARAMETERS:,} parameters. Fit a smaller model: a larger lam or fewer "
            "predictors, a lower rank, or shared, gate_only or ordinal effects, or fewer labels by "
            "min_cases or code_map. Or use bootstrap "
            "with refit, which has no such limit."
        )


def informed(
    problem: Problem, result: SolverResult, terms: Terms, first: FirstFit | None = None
) -> Task[Maximum]:
    """Make the pass for the information at ``result``, whose profiles may be of a ``first`` fit."""
    directions = terms.directions(problem, result.params.rank)
    model = RowEvaluator.of(problem, result.params, terms)
    yield from ask(Progress("Summing the information", f"{len(directions):,} parameters"))
    units = _units(problem, terms, directions)
    if problem.design.people:
        found = yield from information_by_differences(problem, model, directions, units)
    else:
        found = yield from information(model, directions)
    rounding = max(_ROUNDING[np.dtype(problem.design.dtype)], 3 * min(result.kkt, _LOOSE_TOL))
    if first is None or problem.fixed_profiles:
        curvature = Curvature.of(found, units, rounding)
        return Maximum(problem, result, terms, directions, model, found, curvature)
    width = model.logits.shape[1]
    _, of_gate = directions.on_logits(slice(width - 1, None, width))
    curvature = Curvature.of(found, units, rounding, of_gate)
    earlier, its_information, free = model, found, np.arange(len(units))
    if not first.has_gate:
        earlier = replace(model, params=model.params.without_gate(found.delta))
        its_information = yield from information(earlier, directions)
        free = np.delete(free, of_gate[model.rank - 1 :])
    its_curvature = Curvature.of(its_information, units, rounding, free)

    def effect(steps: np.ndarray) -> np.ndarray:
        """Keep what ``steps`` do to the profiles, and add how the gate follows them."""
        steps = steps * np.sqrt(problem.n_rows / (first.n_rows or np.inf))
        steps[of_gate] = 0
        return steps - curvature.solve(found.observed @ steps)

    step = FirstStep(earlier, its_curvature.regular, effect(its_curvature.regular))
    curvature = replace(curvature, flat=np.hstack([curvature.flat, effect(its_curvature.flat)]))
    return Maximum(problem, result, terms, directions, model, found, curvature, step)


def maximize(
    problem: Problem, start: Params, terms: Terms, first: FirstFit | None, keep_order: bool
) -> Task[Maximum]:
    """Run EM from ``start`` without pseudo-rows, on an unpenalized ``problem``.

    The largest component then comes first, unless they are to ``keep_order``.
    """
    n_parameters = len(terms.directions(problem, start.rank))
    _refuse_too_many(n_parameters, terms)
    is_double = np.dtype(problem.design.dtype) == np.float64
    cheap = is_double and (start.rank == 1 or problem.n_distinct * n_parameters <= _CHEAP)
    cheap = cheap and not has_many_levels(problem.design.n_levels)
    problem = replace(problem, smoothing=0.0).having(
        tol=min(problem.settings.tol, _TIGHT_TOL if cheap else _LOOSE_TOL),
        max_iter=_MOST_FOR_A_GATE
        if problem.fixed_profiles
        else max(problem.settings.max_iter, _LEAST_ITERATIONS),
    )
    yield from ask(Progress("Fitting without a penalty", f"{n_parameters:,} parameters"))
    result = yield from quietly(em.minimize(problem, start))
    if keep_order and result.params.rank < start.rank:
        raise InputError("A component vanishes when the model is fitted freely. Use a lower rank.")
    order = np.arange(start.rank) if keep_order else problem.order(result.delta)
    result = replace(result, params=result.params.components(order), delta=result.delta[order])
    maximum = yield from informed(problem, result, terms, first)
    # Along weakly informed directions EM is slow, and in single precision it stalls.
    for _ in range(_MOST_NEWTON_STEPS):
        if maximum.distance <= _NEAR or not (further := (yield from _after_step(maximum, first))):
            break
        maximum = further
    return maximum


def _after_step(maximum: Maximum, first: FirstFit | None) -> Task[Maximum | None]:
    """Take Newton's step, and return the point that it leads to if that is nearer the maximum."""
    problem, terms = maximum.problem, maximum.terms
    params = maximum.moved(maximum.model.params, maximum.step)
    loss = yield from loss_at(problem, params)
    if loss > maximum.result.loss * (1 + np.finfo(problem.dtype).eps):
        return None
    further = yield from informed(
        problem, replace(maximum.result, params=params, loss=loss), terms, first
    )
    return further if further.distance < maximum.distance else None
