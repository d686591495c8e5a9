"""What a solver knows of the rows that it fits: counts, scales and penalty weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcptd.errors import InputError
from distcptd.model.levels import centred, level_starts
from distcptd.model.mixture import Mixture
from distcptd.model.sums import Census, CrossProducts, Moments, Rows
from distcptd.solver.params import Params
from distcptd.solver.protocol import Task, ask
from distcptd.solver.settings import Settings

# Stored columns have a spread near 1, and their moments are known to about 1e-13.
_CONSTANT_VARIANCE = 1e-11
# The whole Gram matrix is computed once if that takes no more multiplications than this.
_CHEAP_GRAM = 2 * 10**9
_CHEAP_GRAM_COLUMNS = 512


@dataclass(frozen=True)
class Design:
    """The loaded data. Predictor j is stored as ``(x - origin[j]) / unit[j]``.

    Attributes
    ----------
    group : (p,)
        The variable that each column belongs to; ascending. It is the penalty group.
    penalty_factor, gate_only : (variables,)
    weight_unit
        Weights are stored divided by this.
    pseudo_row_weight
        The stored weight of one of the pseudo-rows of ``smoothing``.
    """

    n_rows: int
    n_levels: np.ndarray
    group: np.ndarray
    penalty_factor: np.ndarray
    gate_only: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    has_missing: bool
    dtype: Any
    weight_unit: float
    pseudo_row_weight: float


@dataclass(frozen=True)
class Problem:
    """One set of training rows. Solvers see predictor j as ``(stored - centre[j]) * gain[j]``.

    Attributes
    ----------
    effective_rows
        (Σw)² / Σw².
    frequencies : (C,)
        The pooled frequency of each level, never zero.
    mean, deviation, centre, gain : (p,)
        ``gain`` is zero for a constant column, which keeps its coefficients at zero.
    lasso, ridge : (variables,)
        The weights of ‖b‖ and of ‖b‖²/2 at ``lam`` = 1, before ``l1_ratio`` divides them.
    smoothing
        The pseudo-rows' total weight, as a share of the real rows'.
    whole_gram
        The Gram matrix of all columns, where that is cheap.
    """

    design: Design
    settings: Settings
    rows: Rows
    n_rows: int
    effective_rows: float
    frequencies: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    centre: np.ndarray
    gain: np.ndarray
    lasso: np.ndarray
    ridge: np.ndarray
    smoothing: float
    whole_gram: np.ndarray | None = None

    @property
    def n_columns(self) -> int:
        return len(self.gain)

    def having(self, **settings: Any) -> "Problem":
        """Return this problem with another ``rank``, ``lam``, ``tol``, ``max_iter`` or seed."""
        return replace(self, settings=replace(self.settings, **settings))

    def gram(self, columns: np.ndarray) -> Task[np.ndarray]:
        """Return X'WX / Σw of the standardized ``columns``."""
        if self.whole_gram is not None:
            return np.ascontiguousarray(self.whole_gram[np.ix_(columns, columns)])
        if not len(columns):
            return np.zeros((0, 0))
        totals = yield from ask(CrossProducts(self.rows, columns))
        mean, gain = self.mean[columns], self.gain[columns]
        offset = mean - self.centre[columns]
        gram = totals.reshape(len(columns), -1)
        gram = gram - np.column_stack([mean, offset]) @ np.array([mean, -offset])
        gram *= gain
        gram *= gain[:, None]
        return np.asarray(gram)

    def to_stored(self, params: Params) -> Params:
        """Express ``params`` for the stored predictors, which all problems of a design share."""
        theta = params.theta.copy()
        theta[1:] *= self.gain[params.columns, None]
        theta[0] -= self.centre[params.columns] @ theta[1:]
        return replace(params, theta=theta)

    def from_stored(self, params: Params) -> Params:
        """Undo :meth:`to_stored`."""
        theta, gain = params.theta.copy(), self.gain[params.columns]
        theta[0] += self.centre[params.columns] @ theta[1:]
        if not self.settings.fit_intercept:
            theta[0, : -params.rank] = 0
        theta[1:] *= _reciprocal(gain)[:, None]
        return replace(params, theta=theta)

    def mixture(self, params: Params, delta: np.ndarray) -> Mixture:
        """Return the model in the user's units: largest component first, and empty ones last."""
        order = np.argsort(-delta, kind="stable")
        params, design, columns = params.components(order), self.design, params.columns
        theta = np.zeros((1 + self.n_columns, params.theta.shape[1]))
        stored = self.to_stored(params).theta
        theta[1 + columns] = stored[1:] / design.unit[columns, None]
        theta[0] = stored[0] - design.origin[columns] @ theta[1 + columns]
        whole = Params(np.arange(self.n_columns), theta, params.rank)
        logits = centred(whole.logits, design.n_levels)
        logits[0] *= self.settings.fit_intercept
        gate = whole.gate if self.settings.gating else None
        found = Mixture(delta[order], logits[0], logits[1:], design.n_levels, gate)
        return found.padded(self.settings.rank)

    def params(self, mixture: Mixture) -> Params:
        """Undo :meth:`mixture`."""
        columns, design = mixture.selected, self.design
        logits = np.concatenate([mixture.intercept[None], mixture.coef[columns]])
        gate = (
            np.log(mixture.delta)
            if mixture.gate is None
            else mixture.gate[np.append(0, 1 + columns)]
        )
        params = Params.of(columns, logits, gate).components(np.arange(mixture.effective_rank))
        params.theta[0] += design.origin[columns] @ params.theta[1:]
        params.theta[1:] *= design.unit[columns, None]
        return self.from_stored(params)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0))


@dataclass(frozen=True)
class Counts:
    """A census of some rows; ``rows`` now gives weighted means."""

    rows: Rows
    n_rows: int
    effective_rows: float
    level_shares: np.ndarray


def count(design: Design, rows: Rows) -> Task[Counts]:
    """Count ``rows``, which must not be none."""
    totals = yield from ask(Census(replace(rows, factor=1 / design.n_rows), design.n_levels))
    n_rows, weight, squares = totals[:3]
    if weight <= 0:
        part = "held-out" if rows.held_out else "training"
        raise InputError(f"A split left no {part} rows. Use fewer folds, or more rows.")
    rows = replace(rows, factor=1 / (weight * design.n_rows))
    return Counts(rows, int(n_rows), design.n_rows * weight**2 / squares, totals[3:] / weight)


def _scaling(
    design: Design, settings: Settings, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's centre and gain, and each variable's factor on its coefficients.

    Solvers always work on columns of mean square about 1. Where the penalty applies on
    another scale, the difference moves into the variable's penalty weight.
    """
    centre = mean if settings.fit_intercept else -design.origin / design.unit
    spread = np.sqrt(variance + (mean - centre) ** 2)
    penalized_unit = np.sqrt(variance) if settings.standardize else 1 / design.unit
    gain = _reciprocal(penalized_unit) * (spread > 0)
    largest = np.zeros(len(design.penalty_factor))
    np.maximum.at(largest, design.group, spread * gain)
    factor = _reciprocal(largest)
    return centre, gain * factor[design.group], factor


def describe(design: Design, settings: Settings, rows: Rows) -> Task[Problem]:
    """Measure the training ``rows``."""
    counts = yield from count(design, rows)
    rows, p, n_levels = counts.rows, len(design.group), design.n_levels
    first, second, missing = (yield from ask(Moments(rows, p))).reshape(3, p)
    mean = first * _reciprocal(np.where(missing < 1 - 1e-12, 1 - missing, 0))
    variance = second - first * mean
    variance[variance <= _CONSTANT_VARIANCE * np.maximum(1, mean**2)] = 0
    if design.has_missing:
        rows = replace(rows, fill=mean.astype(design.dtype))
    centre, gain, factor = _scaling(design, settings, mean, variance)
    # The k indicators of a variable of more than two levels have k - 1 degrees of freedom.
    # Where only two occur in these rows, weight √2 makes them the one column they would have been.
    n_indicators = np.bincount(design.group, gain > 0, len(factor))
    degrees = np.where(n_indicators > 2, n_indicators - 1, np.maximum(n_indicators, 1))
    pseudo_row = design.pseudo_row_weight * rows.factor
    shares = np.where(counts.level_shares > 0, counts.level_shares, pseudo_row / 2)
    problem = Problem(
        design=design,
        settings=settings,
        rows=rows,
        n_rows=counts.n_rows,
        effective_rows=counts.effective_rows,
        frequencies=shares / np.add.reduceat(shares, level_starts(n_levels)).repeat(n_levels),
        mean=mean,
        deviation=np.sqrt(variance),
        centre=centre,
        gain=gain,
        lasso=design.penalty_factor * factor * np.sqrt(degrees),
        ridge=design.penalty_factor * factor**2,
        smoothing=settings.smoothing * pseudo_row if settings.fit_intercept else 0.0,
    )
    if p <= _CHEAP_GRAM_COLUMNS and counts.n_rows * p**2 <= _CHEAP_GRAM:
        problem = replace(problem, whole_gram=(yield from problem.gram(np.arange(p))))
    return problem
