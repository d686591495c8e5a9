"""The estimates that a user reads, each a function of the free parameters, with its interval."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from distcptd.data.encoding.variables import Encoding
from distcptd.inference.covariance import Reference, WaldTest
from distcptd.inference.degrees_of_freedom import Degrees
from distcptd.inference.log_odds import LogOdds, Structure, log_odds_of, values_of
from distcptd.inference.maximum import COLLINEAR, CONSTANT, Maximum
from distcptd.model.levels import log_softmax

_FIXED = "fixed at 1"
_HELD = "held fixed"
TOO_FEW = "too few clusters or rows"


class Numbers(NamedTuple):
    """Estimates with their standard errors and intervals. The last are NaN if there is a reason."""

    estimate: np.ndarray
    std_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reason: list[str | None]


@dataclass(frozen=True)
class Estimates:
    """The estimates at a ``maximum``. ``references`` has the levels that the user chose.

    Under a sampling design, an estimate may have fewer ``degrees`` than the ``distribution``.
    """

    maximum: Maximum
    encoding: Encoding
    references: Mapping[str, int]
    covariance: np.ndarray
    distribution: Reference
    level: float
    degrees: Degrees | None = None

    @cached_property
    def log_odds(self) -> list[LogOdds]:
        problem = self.maximum.problem
        design = problem.design
        marks = design.gate_only, design.shared
        structure = Structure(
            self.maximum.model.rank, problem.has_intercept, *marks, problem.settings, design.people
        )
        if problem.fixed_profiles:
            structure = structure._replace(
                has_intercept=False, gate_only=np.ones_like(design.gate_only)
            )
        return log_odds_of(self.encoding, self.maximum.terms, structure, self.references)

    @cached_property
    def _linear(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The value of each of :attr:`log_odds`, and its gradient."""
        terms = self.maximum.terms
        theta = self.maximum.model.params.theta
        table = np.array([(e.term, e.column, e.against) for e in self.log_odds], int)
        term, column, against = table.reshape(-1, 3).T
        of_terms = terms.to_user[term].tocoo()
        shape = (len(term), theta.size)
        plus, minus = (
            scipy.sparse.csr_array(
                (of_terms.data, (of_terms.row, of_terms.col * theta.shape[1] + c[of_terms.row])),
                shape,
            )
            for c in (column, against)
        )
        gradients = scipy.sparse.csr_array((plus - minus) @ self.maximum.in_theta)
        values = values_of(self.log_odds, terms, theta)
        return values + gradients @ self.maximum.step, gradients

    @cached_property
    def distribution_of_log_odds(self) -> Reference:
        if self.degrees is None:
            return self.distribution
        names = self.encoding.response_names
        by_name: dict[str | None, Any] = dict(zip(names, self.degrees.of_responses, strict=True))
        by_name[None] = self.distribution.degrees_of_freedom
        each = (min(by_name[e.response], self.degrees.of_terms[e.term]) for e in self.log_odds)
        return Reference(np.fromiter(each, float))

    def _covariance_of(self, gradients: Any) -> np.ndarray:
        count = gradients.shape[1]
        return np.asarray(gradients @ (gradients @ self.covariance[:count, :count]).T)

    def _numbers(
        self,
        values: np.ndarray,
        gradients: Any,
        reasons: list[str | None],
        distribution: Reference,
        is_share: bool = False,
    ) -> Numbers:
        """The interval of a probability is made on the logit scale, so that it stays in (0, 1)."""
        count = gradients.shape[1]
        variance = gradients.multiply(gradients @ self.covariance[:count, :count]).sum(axis=1)
        lacking = np.array([reason is not None for reason in reasons], bool)
        values = np.where(lacking, np.nan, values)
        half_width = distribution.half_width(self.level)  # NaN without a degree of freedom
        too_few = np.broadcast_to(np.isnan(half_width), lacking.shape)
        reasons = [r or (TOO_FEW if few else None) for r, few in zip(reasons, too_few, strict=True)]
        errors = np.where(lacking | too_few, np.nan, np.sqrt(np.maximum(variance, 0)))
        half = half_width * errors
        if not is_share:
            return Numbers(values, errors, values - half, values + half, reasons)
        inner = np.clip(values, 1e-15, 1 - 1e-15)
        half /= inner * (1 - inner)
        low, high = (special.expit(special.logit(inner) + side * half) for side in (-1, 1))
        return Numbers(values, errors, low, high, reasons)

    @cached_property
    def of_log_odds(self) -> Numbers:
        maximum = self.maximum
        values, gradients = self._linear
        reasons = maximum.reasons(gradients)
        for k, entry in enumerate(self.log_odds):
            if entry.term and not maximum.problem.scale[maximum.terms.terms[entry.term].column]:
                reasons[k] = CONSTANT
            elif reasons[k] and maximum.is_collinear[entry.term]:
                reasons[k] = COLLINEAR
        return self._numbers(values, gradients, reasons, self.distribution_of_log_odds)

    def covariance_of_log_odds(self, chosen: Any = slice(None)) -> np.ndarray:
        """Return the covariance of the ``chosen`` ones, with NaN for those that have no number."""
        known = np.where(np.isnan(self.of_log_odds.std_error[chosen]), np.nan, 1)
        return self._covariance_of(self._linear[1][chosen]) * np.outer(known, known)

    def of_delta(self) -> Numbers:
        found = self.maximum.information
        rank = len(found.delta)
        if rank == 1:
            none = np.full(1, np.nan)
            return Numbers(np.ones(1), none, none, none, [_FIXED])
        values = found.delta + found.delta_jacobian @ self.maximum.step
        reasons = self.maximum.reasons(scipy.sparse.csr_array(found.delta_jacobian))
        gradients = scipy.sparse.csr_array(np.hstack([found.delta_jacobian, np.eye(rank)]))
        return self._numbers(values, gradients, reasons, self.distribution, is_share=True)

    def _terms_at(self, x: np.ndarray) -> np.ndarray:
        model, design = self.maximum.model, self.maximum.problem.design
        stored = ((x - design.origin) / design.unit)[model.params.columns, None]
        return model.terms_at(stored)[:, 0]

    def of_profiles(self, x: np.ndarray) -> Numbers:
        """Return the R·C probabilities of the components, at the encoded columns ``x`` (p,).

        One on the boundary keeps its estimate, which is 0 or 1.
        """
        maximum, z = self.maximum, self._terms_at(x)
        model, design = maximum.model, maximum.problem.design
        params = model.params
        if maximum.problem.fixed_profiles:
            log_p = log_softmax((z @ params.flat_coef).reshape(params.rank, -1), design.n_levels)
            none = np.full(log_p.size, np.nan)
            return Numbers(np.exp(log_p).ravel(), none, none, none, [_HELD] * log_p.size)
        sizes, distribution = np.tile(model.n_levels, model.rank), self.distribution
        if self.degrees is not None:
            distribution = Reference(np.tile(self.degrees.of_responses, model.rank).repeat(sizes))
        return self._of_softmaxes(z, 0, sizes, distribution)

    def of_transitions(self, x: np.ndarray) -> Numbers:
        """Return the same for the K·R·S chances of the transitions."""
        params = self.maximum.model.params
        sizes = np.full(params.n_matrices * params.rank, params.rank + params.n_exits)
        first = params.flat_coef.shape[1]
        return self._of_softmaxes(self._terms_at(x), first, sizes, self.distribution)

    def _of_softmaxes(
        self, z: np.ndarray, first: int, sizes: np.ndarray, distribution: Reference
    ) -> Numbers:
        """Their logits are θ's columns from the ``first`` on, at the terms ``z``."""
        maximum, theta = self.maximum, self.maximum.model.params.theta
        identity = scipy.sparse.eye_array(sizes.sum(), theta.shape[1], k=first)
        of_logits = scipy.sparse.kron(z[None], identity, "csr") @ maximum.in_theta
        logits = z @ theta[:, first : first + sizes.sum()] + of_logits @ maximum.step
        p = np.exp(log_softmax(logits, sizes))
        # The derivative of each level's logit, against all the other levels of its response.
        blocks = []
        for own in np.split(p, sizes.cumsum()[:-1]):
            others = (1 - np.eye(len(own))) * np.maximum(own, 1e-300)
            blocks.append(
                np.eye(len(own)) - others / np.maximum(others.sum(axis=1), 1e-300)[:, None]
            )
        gradients = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks) @ of_logits)
        reasons = maximum.reasons(gradients)
        reasons = [
            _FIXED if c == 1 else r for r, c in zip(reasons, sizes.repeat(sizes), strict=True)
        ]
        gradients = scipy.sparse.csr_array(gradients.multiply((p * (1 - p))[:, None]))
        numbers = self._numbers(p, gradients, reasons, distribution, is_share=True)
        at_an_end = np.isnan(numbers.estimate) & (np.minimum(p, 1 - p) < 1e-3)
        return numbers._replace(estimate=np.where(at_an_end, p.round(), numbers.estimate))

    def wald_tests(self) -> Iterator[tuple[str, WaldTest, int]]:
        """Yield each effect's name, its test, and how many coefficients without a number it omits.

        A predictor's test takes in its curve and its interactions, and the gate. It has the least
        degrees of freedom of its coefficients, so it does without a level that few units have.
        """
        encoding = self.encoding
        terms = self.maximum.terms.terms
        effects = np.array([terms[entry.term].effect for entry in self.log_odds], int)
        sources = encoding.predictors_of_effect[effects[effects >= 0]]
        values, errors = self.of_log_odds[:2]
        degrees = self.distribution_of_log_odds.degrees_of_freedom
        of_terms = np.full(len(terms), np.inf) if self.degrees is None else self.degrees.of_terms
        is_common = np.isinf(of_terms[[entry.term for entry in self.log_odds]])
        for j in np.unique(effects[effects >= 0]).tolist():
            involved = effects == j
            involved[effects >= 0] |= (sources == j).any(axis=1)
            usable = involved & ~np.isnan(errors)
            (chosen,) = np.nonzero(usable & is_common if (usable & is_common).any() else usable)
            distribution = self.distribution
            if self.degrees is not None and len(chosen):
                distribution = Reference(int(degrees[chosen].min()))
            test = distribution.wald(values[chosen], self.covariance_of_log_odds(chosen))
            yield encoding.effect_names[j], test, int(involved.sum()) - len(chosen)
