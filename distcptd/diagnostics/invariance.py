"""Measurement invariance: does a predictor act on a response beyond what the component explains?

The test is the score test for one such direct effect, the same in all components. Its residual is
Σ_r π_r e_r z, for a level's error e and the predictor's term z. That is the residual of a pair of
responses with z in the place of the second one, so ``residuals.py`` tests it alike.
"""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.diagnostics.pairs import Products, WithinComponents
from distcptd.diagnostics.residuals import Estimated, Residual, score_tests
from distcptd.diagnostics.screening import MOST_TESTED
from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.maximum import term_steps
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.inference.terms import Terms
from distcptd.model.levels import later_levels, level_starts
from distcptd.rows.block import Block, Rows
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem


@dataclass(frozen=True)
class _WithPredictors(WithinComponents):
    """After the responses come some predictors, with so many ``n_terms`` each.

    ``terms`` says which of the model's those are, and ``factors`` gives them steps of about 1.
    """

    n_terms: np.ndarray
    terms: np.ndarray
    factors: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.append(self.n_levels, 1 + self.n_terms)

    @property
    def is_tested(self) -> np.ndarray:
        is_response = np.arange(len(self.sizes)) < len(self.n_levels)
        return np.outer(is_response, ~is_response)

    def has_values(self, codes: np.ndarray) -> np.ndarray:
        return np.pad(codes >= 0, ((0, 0), (0, len(self.n_terms))), constant_values=True)

    def _with_terms(self, products: Products, at: AtRows, power: int) -> Products:
        z = (at.z[self.terms] * self.factors[:, None].astype(at.z.dtype)) ** power
        each = np.broadcast_to(z, (len(products.values), *z.shape))
        return Products(products.weights, np.concatenate([products.values, each], axis=1))

    def residuals(self, at: AtRows) -> Products:
        return self._with_terms(super().residuals(at), at, 1)

    def squares(self, at: AtRows) -> Products:
        return self._with_terms(super().squares(at), at, 2)

    def plain_variances(self, at: AtRows) -> Products:
        return self._with_terms(super().plain_variances(at), at, 2)


@dataclass(frozen=True)
class _CrudeResiduals(ModelSum):
    """For each of some ``terms`` and each later level, Σ z e and a rough variance of it."""

    terms: np.ndarray

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.terms), int((self.model.n_levels - 1).sum()))] * 2

    def add(self, block: Block, totals: np.ndarray) -> None:
        if len(rows := self.rows_of(block)):
            self.add_chunk(rows, self._split(totals))

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        model, n_levels = self.model, self.model.n_levels
        later, of_level = later_levels(n_levels), np.arange(len(n_levels)).repeat(n_levels - 1)
        own = (later - level_starts(n_levels)[of_level]).astype(np.int16)
        resp, z = model.responsibilities(rows), model.terms(rows)[model.own_rows[self.terms]]
        weight = model.weight_factor * rows.weight
        for places, distribution in model.distributions(rows):
            codes = model.codes(rows[places]).take(of_level, axis=1)
            given = replace(distribution, log_delta=np.log(resp[places]).astype(z.dtype))
            chances = given.mixed(np.exp(given.log_p[:, :, later])) * (codes >= 0)
            sums[0] += (z[:, places] * weight[places]) @ ((codes == own) - chances)
            sums[1] += (z[:, places] ** 2 * weight[places]) @ chances


def worst_responses(
    model: RowEvaluator, candidates: np.ndarray, terms: np.ndarray
) -> Task[np.ndarray]:
    """Return those of the ``candidates`` on which some of the ``terms`` seems to act most."""
    sizes = model.n_levels[candidates] - 1
    residuals, variances = yield from _CrudeResiduals(model.on(candidates), terms).totals()
    worst = np.maximum.reduceat((residuals**2 / (variances + 1)).max(axis=0), level_starts(sizes))
    order = np.argsort(-worst, kind="stable")
    return np.sort(candidates[order[sizes[order].cumsum() <= MOST_TESTED]])


def direct_effects(
    problem: Problem,
    model: RowEvaluator,
    terms: Terms,
    tested: dict[int, np.ndarray],
    estimated: Estimated,
    sampling: SamplingDesign | None,
) -> Task[list[Residual]]:
    """Test each response against each effect that ``tested`` has the terms of, worst first.

    A result's ``first`` is the response, and its ``second`` the effect.
    """
    chosen = np.concatenate(list(tested.values()))
    plain = WithinComponents.of(problem, model)
    n_terms = np.array(list(map(len, tested.values())))
    factors = 1 / term_steps(problem, terms)[chosen]
    kind = _WithPredictors(plain.n_levels, plain.commonest, n_terms, chosen, factors)
    found, _ = yield from score_tests(problem.n_rows, model, kind, estimated, sampling)
    indices = [*model.responses.tolist(), *tested]
    found = [
        each._replace(first=indices[each.first], second=indices[each.second]) for each in found
    ]
    return sorted(found, key=lambda residual: -residual.z)
