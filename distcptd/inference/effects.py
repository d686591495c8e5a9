"""Probabilities that are averaged over rows in which a predictor is changed, and their errors.

An effect is the difference between two such *scenarios*, and a curve is a series of them. The
errors are by the delta method, or from replicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from distcptd.data.encoding.scenarios import with_each
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.inference.evaluator import ModelSum, RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.inference.replicates import Refits
from distcptd.model import alike
from distcptd.model.levels import has_many_levels
from distcptd.model.quantities import Quantity
from distcptd.rows.block import Block
from distcptd.rows.tasks import Task
from distcptd.solver.design import Design

_CELLS_AT_ONCE = 2**18
_FEW_COLUMNS = 6


class Scenarios(NamedTuple):
    """A predictor set to each of some ``values``, or with ``are_shifts`` changed by each.

    ``contrasts`` (k, values) makes the wanted figures of the averages.
    """

    variable: Variable
    values: Sequence[Any]
    contrasts: np.ndarray
    are_shifts: bool = False


@dataclass(frozen=True)
class ScenarioAverage:
    """A ``quantity`` in some ``scenarios``, averaged over the rows or an even ``share`` of them."""

    encoding: Encoding
    design: Design
    quantity: Quantity
    scenarios: Sequence[Scenarios]
    share: float = 1.0


@dataclass(frozen=True)
class _ScenarioSums(ModelSum):
    """The weight, and for each scenario the quantity's total and its derivatives by θ.

    ``encoding`` is that of the parameters' columns. ``terms`` are the rows of θ that get
    derivatives: those by the responses' logits, and then those by the gate's.
    """

    question: ScenarioAverage
    encoding: Encoding
    terms: np.ndarray

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        quantity = self.question.quantity
        count = sum(len(each.values) for each in self.question.scenarios)
        of_theta = count, self.model.rank, len(self.terms), len(quantity.places[0]) + quantity.size
        return [(1,), (count, quantity.size), of_theta]

    def _changed(self, x: np.ndarray) -> Iterator[np.ndarray]:
        for variable, values, _, are_shifts in self.question.scenarios:
            if (own := self.encoding.columns_of.get(variable.name)) is None:
                yield from (x for _ in values)
            else:
                each = (x[:, own] + value for value in values) if are_shifts else values
                yield from with_each(self.encoding, x, variable, each)

    def _add_rows(self, x: np.ndarray, weight: np.ndarray, sums: Sequence[np.ndarray]) -> None:
        """Add rows that have the columns ``x`` (n, q), in the user's units."""
        model, design, quantity = self.model, self.question.design, self.question.quantity
        origin, unit = design.origin[model.params.columns], design.unit[model.params.columns]
        sums[0] += weight.sum()
        for changed, totals, derivatives in zip(self._changed(x), *sums[1:], strict=True):
            z = model.terms_at(((changed - origin) / unit).T)
            distribution = model.distribution_at(z)
            p = np.exp(distribution.log_p)
            within = quantity.within(p)
            mixed = distribution.mixed(within)
            totals += weight @ mixed
            if not len(self.terms):
                continue
            shares = (np.exp(distribution.log_delta).T * weight)[:, None] * z[self.terms]
            each = np.concatenate([quantity.derivatives(p), within], axis=2).transpose(1, 0, 2)
            derivatives += (
                shares.sum(axis=2, keepdims=True) if each.shape[1] == 1 else shares
            ) @ each
            derivatives[..., -quantity.size :] -= shares @ mixed

    def add(self, block: Block, totals: np.ndarray) -> None:
        model, design, sums = self.model, self.question.design, self._split(totals)
        chances = np.minimum(self.question.share * block.counts, 1)
        chosen = np.diff(np.floor(np.append(0.5, chances).cumsum())) > 0
        if not len(rows := model.rows_of(block, chosen)):
            return
        columns = model.params.columns
        x = model.stored(rows).T * design.unit[columns] + design.origin[columns]
        weight: np.ndarray = rows.weight / np.minimum(self.question.share * rows.count, 1)
        if len(columns) <= _FEW_COLUMNS or has_many_levels(
            model.n_levels
        ):  # equal rows are taken once
            groups = alike.groups_of(x)
            x, weight = x[np.unique(groups, return_index=True)[1]], np.bincount(groups, weight)
        size = max(16, _CELLS_AT_ONCE // (model.rank * (len(model.levels) + len(self.terms) + 1)))
        for start in range(0, len(x), size):
            self._add_rows(x[start : start + size], weight[start : start + size], sums)

    def jacobian(self, derivatives: np.ndarray) -> scipy.sparse.csr_array:
        """Arrange the derivatives of k figures as (k·Q, θ's size)."""
        quantity, params = self.question.quantity, self.model.params
        outputs, levels = quantity.places
        places = params.like(np.arange(params.theta.shape[1])[None])
        of_gate = places.gate.T.repeat(quantity.size, axis=1)
        of_term = np.hstack([places.intercepts[:, self.model.levels[levels]], of_gate])
        columns = of_term[:, None] + params.theta.shape[1] * self.terms[:, None]
        own = np.append(outputs, np.arange(quantity.size))
        rows = own + quantity.size * np.arange(len(derivatives))[:, None, None, None]
        entries = (each.ravel() for each in np.broadcast_arrays(rows, columns))
        shape = len(derivatives) * quantity.size, params.theta.size
        return scipy.sparse.csr_array((derivatives.ravel(), tuple(entries)), shape)


def _answer(
    question: ScenarioAverage, model: RowEvaluator, with_jacobian: bool
) -> Task[tuple[np.ndarray, scipy.sparse.csr_array]]:
    """Return the figures (k, Q), and their derivatives by θ."""
    design = question.design
    effects = np.union1d(
        design.predictors_of(model.params.columns), design.sources_of(model.params.columns)
    )
    columns = np.flatnonzero(np.isin(design.predictor_of_column, effects))
    model = replace(model, params=model.params.on(columns)).on(question.quantity.responses)
    terms = model.own_rows if with_jacobian else np.arange(0)
    averages = _ScenarioSums(model, question, question.encoding.with_effects(effects), terms)
    sums = yield from averages.totals()
    contrasts = scipy.sparse.block_diag([each.contrasts for each in question.scenarios], "csr")
    figures, derivatives = (
        (contrasts @ each.reshape(len(each), -1) / sums[0]).reshape(
            contrasts.shape[0], *each.shape[1:]
        )
        for each in sums[1:]
    )
    return figures, averages.jacobian(derivatives)


class ScenarioMeans(NamedTuple):
    """Figures (k, Q) with their standard errors, which are NaN if they have a reason."""

    estimate: np.ndarray
    std_error: np.ndarray
    reason: np.ndarray


def answer(
    question: ScenarioAverage,
    model: RowEvaluator,
    error: tuple[Maximum, np.ndarray] | Refits | None,
) -> Task[ScenarioMeans]:
    """Answer by the delta method, given a maximum and its covariance, or else from refits."""
    values, jacobian = yield from _answer(question, model, isinstance(error, tuple))
    reasons = np.full(values.shape, None)
    variance = np.full(values.size, np.nan)
    if isinstance(error, tuple):
        maximum, covariance = error
        gradients = scipy.sparse.csr_array(jacobian @ maximum.in_theta)
        count = gradients.shape[1]
        variance = gradients.multiply(gradients @ covariance[:count, :count]).sum(axis=1)
        values = values + (gradients @ maximum.step).reshape(values.shape)
        reasons.flat[:] = maximum.reasons(gradients)
    elif error:

        def figures(model: RowEvaluator) -> Task[np.ndarray]:
            return (yield from _answer(question, model, False))[0]

        variance = yield from error.covariance(figures, diagonal=True)
    errors = np.sqrt(np.maximum(variance, 0)).reshape(values.shape)
    return ScenarioMeans(values, np.where(reasons.astype(bool), np.nan, errors), reasons)
