"""What a solver knows of the rows that it fits: counts, scales and penalty weights.

A predictor has three scales. The *user's* is that of the data. The *stored* one is near zero mean
and unit variance over all rows (:class:`Design`). The *solver's* is standardized for one subset of
the rows (:class:`Problem`), so that a fold learns nothing from the rows that it holds out.
"""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.errors import InputError
from distcptd.kernels.hessian import HessianLayout
from distcptd.model.e_step import Posterior
from distcptd.model.levels import centred, level_starts
from distcptd.model.mixture import Mixture
from distcptd.model.parameterization import Parameterization
from distcptd.model.params import Params
from distcptd.rows.people import PeopleCounts
from distcptd.rows.runs import RunCount
from distcptd.rows.subset import Subset
from distcptd.rows.sums import CrossProducts, LevelCounts, Moments
from distcptd.rows.tasks import Task, ask
from distcptd.settings.fit import FitSettings
from distcptd.solver import routes
from distcptd.solver.design import Design

# Stored columns have a variance near 1, and their moments are known to about 1e-13.
_CONSTANT_VARIANCE = 1e-11
_MOST_SLOPES_IN_DOUBLE = 200
# The whole Gram matrix is computed once if that takes no more multiplications than this.
_CHEAP_GRAM = 2 * 10**9
_CHEAP_GRAM_COLUMNS = 512
# Fewer rows are not worth compiling the E-step twice for. Larger tables are not held twice.
_LEAST_ROWS_TO_COPY = 1000
_MOST_CELLS_TO_COPY = 2**23


@dataclass(frozen=True)
class Problem:
    """One subset of training rows. Solvers see column j as ``(stored - centre[j]) * scale[j]``.

    Attributes
    ----------
    n_rows, n_distinct, effective_rows
        The number of rows in ``subset``, that of those a pass takes once equal ones are merged, and
        Kish's effective sample size (Σw)² / Σw².
    n_runs
        The number of runs of equal x that a pass takes.
    frequencies : (C,)
        The pooled frequency of each level, never zero.
    mean, deviation : (p,)
        The mean and standard deviation of the stored columns.
    centre, scale : (p,)
        ``scale`` is zero for a constant column, which keeps its coefficients at zero.
    lasso, ridge : (predictors,)
        The weights of ‖b‖ and of ‖b‖²/2 at ``lam`` = 1, before ``l1_ratio`` divides them.
    smoothing
        The pseudo-rows' total weight, as a fraction of the real rows'.
    whole_gram : (p, p)
        The Gram matrix of all columns, or None if that is costly.
    fixed_profiles
        Whether the responses' coefficients count as known, so that they stay where they start and
        inference leaves them out. That needs a fit without a penalty and without pseudo-rows.
    correction
        A linear term of the loss, in the shape of θ on all columns, if it has any.
    n_people
        The number of people in ``subset``, if the rows are those of people.
    deadline
        The time, as ``time.time`` gives it, at which solvers stop wherever they are.
    """

    design: Design
    settings: FitSettings
    subset: Subset
    n_rows: int
    n_distinct: int
    effective_rows: float
    n_runs: int
    frequencies: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    lasso: np.ndarray
    ridge: np.ndarray
    smoothing: float
    whole_gram: np.ndarray | None = None
    fixed_profiles: bool = False
    correction: Params | None = None
    deadline: float = np.inf
    n_people: int | None = None

    @property
    def n_units(self) -> int:
        """The number of people, or else of rows: the n of BIC."""
        return self.n_people or self.n_rows

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline

    @property
    def n_columns(self) -> int:
        return len(self.scale)

    def size_on(self, n_columns: int) -> int:
        """Return the number of the responses' coefficients on so many columns, and at least 1."""
        return max(int(self.settings.rank * (self.design.n_levels - 1).sum() * (1 + n_columns)), 1)

    @property
    def has_intercept(self) -> bool:
        return self.design.has_intercept(self.settings)

    @cached_property
    def parameterization(self) -> Parameterization:
        design, settings = self.design, self.settings
        may_share = None
        if settings.rank > 1 and (settings.deviation_factor or settings.shared):
            # Deviations that have no penalty would leave a shared part unidentified.
            is_shrunk = (settings.deviation_factor or 0) * settings.lam * self.lasso > 0
            may_share = design.shared | is_shrunk
        return Parameterization(
            design.n_levels,
            design.ordinal,
            design.predictor_of_column,
            self.centre,
            self.scale,
            design.gate_only,
            design.shared,
            may_share,
            self.has_intercept,
            settings.gating,
            design.people or Posterior(),
            fixed_profiles=self.fixed_profiles or settings.fix_profiles,
        )

    @cached_property
    def has_rare_outcomes(self) -> bool:
        return routes.has_rare_outcomes(self.design.n_levels, self.frequencies)

    @property
    def has_too_many_pairs(self) -> bool:
        """Whether sums over all pairs of levels would cost many passes."""
        return routes.has_too_many_pairs(self.design.n_levels, self.has_rare_outcomes)

    @property
    def has_long_runs(self) -> bool:
        return self.subset.by_runs and self.n_distinct >= routes.LONG_RUN * self.n_runs

    def hessian_layout(self, columns: np.ndarray, rank: int) -> HessianLayout | None:
        """Return the blocks of the Hessian that the M-step on ``columns`` uses, if it uses any."""
        is_possible = (
            self.subset.by_runs and self.has_intercept and not len(self.design.ordinal.responses)
        )
        if not (is_possible and self.has_rare_outcomes):
            return None
        sharing = self.parameterization.may_share is not None
        return routes.hessian_layout(
            self.design,
            columns,
            rank,
            gating=self.settings.gating,
            sharing=sharing,
            n_runs=self.n_runs,
        )

    @property
    def gate_lam(self) -> float:
        return self.settings.lam if self.settings.gate_lam is None else self.settings.gate_lam

    @property
    def is_penalized(self) -> bool:
        """Whether the penalty acts on any coefficient."""
        settings, design = self.settings, self.design
        in_gate: Any = self.gate_lam if settings.gating and settings.rank > 1 else 0
        if (chain := self.parameterization.chain) and settings.rank + chain.absorbing > 1:
            in_gate = in_gate + self.gate_lam * design.in_transitions
        return bool((design.penalty_factor * (settings.lam * ~design.gate_only + in_gate)).any())

    @property
    def dtype(self) -> Any:
        """The floating-point type of its E-steps."""
        return np.float32 if self.subset.single else self.design.dtype

    def in_single_precision(self) -> "Problem":
        """Return this problem with faster E-steps that round more, where a copy is worth having."""
        worthwhile = (
            self.n_distinct >= _LEAST_ROWS_TO_COPY
            and not self.has_long_runs
            and 0 < self.design.n_rows * self.n_columns <= _MOST_CELLS_TO_COPY
        )
        return replace(self, subset=replace(self.subset, single=True)) if worthwhile else self

    def having(self, **settings: Any) -> "Problem":
        """Return this problem with other settings. Those that decide its scales must stay."""
        return replace(self, settings=replace(self.settings, **settings))

    @property
    def step_dtype(self) -> type[np.floating]:
        """The precision of what only shapes steps. It is double where that costs little.

        In single precision, two ways of giving the same rows take slightly different steps, and
        so agree only as far as ``tol``.
        """
        few = self.n_columns * self.design.n_levels.sum() <= _MOST_SLOPES_IN_DOUBLE
        return np.float64 if few else np.float32

    def gram(self, columns: np.ndarray) -> Task[np.ndarray]:
        """Return X'WX / Σw of ``columns``, on the solver's scale."""
        if self.whole_gram is not None:
            return np.ascontiguousarray(self.whole_gram[np.ix_(columns, columns)])
        if not len(columns):
            return np.zeros((0, 0))
        totals = yield from ask(CrossProducts(self.subset, columns))
        mean = self.mean[columns]
        offset = mean - self.centre[columns]
        gram = totals.reshape(len(columns), -1)
        gram = gram - np.column_stack([mean, offset]) @ np.array([mean, -offset])
        gram *= self.scale[columns]
        gram *= self.scale[columns, None]
        return np.asarray(gram)

    def to_stored(self, params: Params) -> Params:
        """Express ``params`` on the stored scale, which all problems of a design agree on."""
        theta = params.theta.copy()
        theta[1:] *= self.scale[params.columns, None]
        theta[0] -= self.centre[params.columns] @ theta[1:]
        return replace(params, theta=theta)

    def taken_from(self, other: "Problem", params: Params) -> Params:
        """Express parameters of the ``other`` problem on the scale of this one."""
        return self.from_stored(other.to_stored(params))

    def from_stored(self, params: Params) -> Params:
        """Undo :meth:`to_stored`."""
        params = params.like(params.theta.copy())
        params.theta[0] += self.centre[params.columns] @ params.theta[1:]
        if not self.has_intercept:
            params.intercepts[:] = 0
        params.theta[1:] *= _reciprocal(self.scale[params.columns])[:, None]
        return params

    def order(self, delta: np.ndarray) -> np.ndarray:
        """Return the components as a model has them: the largest first, unless they were fixed."""
        return np.argsort(0 * delta if self.settings.fix_profiles else -delta, kind="stable")

    def mixture(self, params: Params, delta: np.ndarray) -> Mixture:
        """Return the model on the user's scale: components in their order, and empty ones last."""
        design, order = self.design, self.order(delta)
        theta = self.to_stored(params.components(order)).theta
        theta[1:] /= design.unit[params.columns, None]
        theta[0] -= design.origin[params.columns] @ theta[1:]
        whole = params.like(theta).on(np.arange(self.n_columns))
        whole.coef[:] = centred(whole.coef, design.n_levels)
        if not self.settings.fit_intercept:
            if design.constant_column is not None:
                whole.slopes[design.constant_column] = whole.intercepts / design.constant
            whole.intercepts[:] = 0
        if not self.settings.gating:
            whole.gate[0] = np.log(delta[order])
        posterior = self.parameterization.posterior
        found = Mixture(whole, delta[order], design.n_levels, self.settings.gating, posterior)
        found = found.padded(self.settings.rank)
        if self.settings.profile_lam:  # there, empty components add nothing to the norm
            found.intercept[params.rank :] = centred(
                params.intercepts.mean(axis=0), design.n_levels
            )
        return found

    def params(self, mixture: Mixture) -> Params:
        """Undo :meth:`mixture`."""
        columns = mixture.selected
        given = mixture.params.on(columns)
        params = Params.of(columns, given.coef, given.gate).with_transitions(given.transitions)
        params = params.components(np.arange(mixture.effective_rank))
        params.theta[0] += self.design.origin[columns] @ params.theta[1:]
        params.theta[1:] *= self.design.unit[columns, None]
        return self.from_stored(params)


@dataclass(frozen=True)
class CountedSubset:
    """A subset of rows with its size. Its sums are now normalized, and so are weighted means.

    ``level_frequencies`` (C,) is the weighted fraction of its rows that have each level.
    ``effective_units`` is Kish's effective number of people, or else of rows.
    """

    subset: Subset
    n_rows: int
    n_distinct: int
    effective_rows: float
    n_runs: int
    level_frequencies: np.ndarray
    effective_units: float
    n_people: int | None


def count_rows(design: Design, subset: Subset) -> Task[CountedSubset]:
    """Count the rows of ``subset``, and refuse it if there are none."""
    totals, (n_runs,) = yield [
        LevelCounts(replace(subset, normalizer=1 / design.n_rows), design.n_levels),
        RunCount(subset, design.acting_columns),
    ]
    n_rows, n_distinct, weight, squares = totals[:4]
    if weight <= 0:
        part = "held-out" if subset.held_out else "training"
        raise InputError(f"A split left no {part} rows. Use fewer folds, or more rows.")
    n_people, of_units = None, squares
    if design.people:
        request = PeopleCounts(replace(subset, normalizer=1 / design.n_rows), design.longest)
        count, of_units = yield from ask(request)
        n_people, of_units = int(count), of_units * design.longest
    by_runs = routes.runs_are_faster(design, n_distinct / n_runs, totals[4:] / weight)
    return CountedSubset(
        subset=replace(subset, normalizer=1 / (weight * design.n_rows), by_runs=by_runs),
        n_runs=int(n_runs),
        n_rows=int(n_rows),
        n_distinct=int(n_distinct),
        effective_rows=design.n_rows * weight**2 / squares,
        level_frequencies=totals[4:] / weight,
        effective_units=design.n_rows * weight**2 / of_units,
        n_people=n_people,
    )


def build_problem(design: Design, settings: FitSettings, subset: Subset) -> Task[Problem]:
    """Measure the training rows of ``subset``, and return the problem of fitting them."""
    counted = yield from count_rows(design, subset)
    subset = counted.subset
    p = len(design.predictor_of_column)
    mean, variance = yield from _mean_and_variance(subset, p)
    if design.has_missing:
        subset = replace(subset, fill=mean.astype(design.dtype))
    centre, scale, penalty_unit = _standardization(design, settings, mean, variance)
    # The k indicators of a predictor of more than two levels have k - 1 degrees of freedom.
    # Where only two occur in these rows, weight √2 makes them the one column they would have been.
    n_indicators = np.bincount(design.predictor_of_column, scale > 0, len(penalty_unit))
    degrees = np.where(n_indicators > 2, n_indicators - 1, np.maximum(n_indicators, 1))
    degrees[len(degrees) - len(design.derived_degrees) :] = design.derived_degrees
    pseudo_row = design.pseudo_row_weight * subset.normalizer
    counts = np.where(counted.level_frequencies > 0, counted.level_frequencies, pseudo_row / 2)
    totals = np.add.reduceat(counts, level_starts(design.n_levels))
    problem = Problem(
        design=design,
        settings=settings,
        subset=subset,
        n_rows=counted.n_rows,
        n_distinct=counted.n_distinct,
        effective_rows=counted.effective_rows,
        n_runs=counted.n_runs,
        n_people=counted.n_people,
        frequencies=counts / totals.repeat(design.n_levels),
        mean=mean,
        deviation=np.sqrt(variance),
        centre=centre,
        scale=scale,
        lasso=design.penalty_factor * penalty_unit * np.sqrt(degrees),
        ridge=design.penalty_factor * penalty_unit**2,
        smoothing=settings.smoothing * pseudo_row if design.has_intercept(settings) else 0.0,
    )
    if p <= _CHEAP_GRAM_COLUMNS and counted.n_rows * p**2 <= _CHEAP_GRAM:
        problem = replace(problem, whole_gram=(yield from problem.gram(np.arange(p))))
    return problem


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / ``values``, with 0 in place of infinity."""
    return np.asarray(np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0))


def _mean_and_variance(subset: Subset, p: int) -> Task[tuple[np.ndarray, np.ndarray]]:
    """Return each column's mean, and its variance once the mean has filled its missing values."""
    first, second, missing = (yield from ask(Moments(subset, p))).reshape(3, p)
    mean = first * _reciprocal(np.where(missing < 1 - 1e-12, 1 - missing, 0))
    variance = second - first * mean
    variance[variance <= _CONSTANT_VARIANCE * np.maximum(1, mean**2)] = 0
    return mean, variance


def _standardization(
    design: Design, settings: FitSettings, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's centre and scale, and each predictor's unit in the penalty.

    Solvers always work on columns of mean square about 1. Where the penalty applies on another
    scale, that unit converts the predictor's coefficients to it.
    """
    centre = mean if design.has_intercept(settings) else -design.origin / design.unit
    root_mean_square = np.sqrt(variance + (mean - centre) ** 2)
    penalized_unit = np.sqrt(variance) if settings.standardize else 1 / design.unit
    scale = _reciprocal(penalized_unit) * (root_mean_square > 0)
    largest = np.zeros(len(design.penalty_factor))
    np.maximum.at(largest, design.predictor_of_column, root_mean_square * scale)
    penalty_unit = _reciprocal(largest)
    return centre, scale * penalty_unit[design.predictor_of_column], penalty_unit
