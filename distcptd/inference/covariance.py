"""The covariance of the estimates, and the intervals and tests that follow from one."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import special

from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.inference.replicates import replicate_estimates
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.block import Rows
from distcptd.rows.people import by_unit, first_rows
from distcptd.rows.tasks import Task

_NEGLIGIBLE = 1e-9
_UNITS_FOR_A_PARAMETER = 5
_LEAST_DESIGN_EFFECT = 0.1


class WaldTest(NamedTuple):
    """A joint test. With a sampling design, ``p_value`` is that of the adjusted F statistic."""

    statistic: float | None
    df: int
    denominator_df: int | None
    p_value: float | None


@dataclass(frozen=True)
class Reference:
    """The distribution of an estimate over its standard error: Student's, or else the normal.

    But for a joint test, the degrees of freedom may be an array, with those of each estimate.
    """

    degrees_of_freedom: Any = None

    def half_width(self, level: float) -> Any:
        """Return half the width of an interval at this confidence level, in standard errors."""
        tail = (1 + level) / 2
        df = self.degrees_of_freedom
        return special.ndtri(tail) if df is None else special.stdtrit(df, tail)

    def p_values(self, ratios: np.ndarray) -> np.ndarray:
        df = self.degrees_of_freedom
        below = -np.abs(ratios)
        return np.asarray(2 * (special.ndtr(below) if df is None else special.stdtr(df, below)))

    def wald(self, estimates: np.ndarray, covariance: np.ndarray) -> WaldTest:
        """Test that all ``estimates`` are zero. That takes at least as many degrees of freedom."""
        df = self.degrees_of_freedom
        errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        usable = values > _NEGLIGIBLE
        count = int(usable.sum())
        if not count or (df is not None and len(estimates) > df):
            return WaldTest(None, len(estimates), None, None)
        statistic = float((((estimates / errors) @ vectors[:, usable]) ** 2 / values[usable]).sum())
        if df is None:
            return WaldTest(statistic, count, None, float(special.chdtrc(count, statistic)))
        left = df - count + 1
        p_value = special.fdtrc(count, left, statistic * left / (count * df))
        return WaldTest(statistic, count, left, float(p_value))


@dataclass(frozen=True)
class OuterProducts(ModelSum):
    """Σ w s s' and Σ w s over the scores s of the rows, or of the people, and Σ w."""

    directions: Directions

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.directions),) * 2, (len(self.directions),), (1,)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        at = self.model.at(rows)
        scores = by_unit(rows, self.directions.chained(at.z, at.score * np.sqrt(at.weight)))
        weight = at.weight[first_rows(rows)]
        sums[0] += scores.T @ scores
        sums[1] += np.sqrt(weight) @ scores
        sums[2] += weight.sum()


def _scores_and_delta(
    directions: Directions, mean_delta: np.ndarray, first: RowEvaluator | None, at: AtRows
) -> np.ndarray:
    """Return the scores, δ(x) less its mean, and then the scores of a ``first`` step if any."""
    vectors = directions.chained(at.z, at.score, n_spare=len(mean_delta))
    vectors[:, len(directions) :] = (at.delta.T - mean_delta) * first_rows(at.rows)[:, None]
    if first is None:
        return vectors
    return np.hstack([vectors, directions.chained(at.z, first.at(at.rows).score)])


def _by_outer_products(
    model: RowEvaluator, directions: Directions, root: np.ndarray
) -> Task[np.ndarray]:
    """Return (k, k): what turns a ``root`` of the information into one of the scores' products."""
    products, *_ = yield from OuterProducts(model, directions).totals()
    values, axes = np.linalg.eigh(root.T @ products @ root)
    return np.asarray(axes / np.sqrt(np.maximum(values, _NEGLIGIBLE)))


def covariance_of(maximum: Maximum, kind: str, sampling: SamplingDesign | None) -> Task[np.ndarray]:
    """Return the covariance of the K parameters, and then of the R means of δ(x) at the true ones.

    Those means vary with the predictors that were sampled, but "opg" takes them as fixed, as poLCA
    does. A ``sampling`` is for the sandwich alone.
    """
    found = maximum.information
    root, directions, first = maximum.root, maximum.directions, maximum.first_step
    rank = len(found.delta)
    if sampling is not None and sampling.replicates:
        estimates = yield from replicate_estimates(maximum, sampling.replicates)
        return sampling.replicates.covariance(estimates[0], estimates[1:])
    if sampling is not None:
        own, *earlier = (bread for _, bread in maximum.steps)
        bread = scipy.linalg.block_diag(own, np.eye(rank) / found.n_units)
        bread = np.hstack([bread, *(np.pad(each, ((0, rank), (0, 0))) for each in earlier)])
        vectors = partial(
            _scores_and_delta, directions, found.delta, first.model if first else None
        )
        meat = yield from sampling_variance(sampling, maximum.model, vectors, bread.shape[1])
        return np.asarray(bread @ meat @ bread.T)
    spread = np.maximum(found.delta_square - found.delta**2, 0) / found.n_units
    if kind == "opg":
        spread[:] = 0
        root = maximum.curvature.regular
        root = root @ (yield from _by_outer_products(maximum.model, directions, root))
        if first:
            turned = yield from _by_outer_products(first.model, directions, first.root)
            root = np.hstack([root, first.effect @ turned])
    return np.asarray(scipy.linalg.block_diag(root @ root.T, np.diag(spread)))


def n_understated(maximum: Maximum, sandwich: np.ndarray, sampling: SamplingDesign) -> int:
    """Count the directions whose design effect is too small to be believed.

    With few units for each parameter some are small by chance, and with a finite population all
    may be. Then none is counted.
    """
    count = len(maximum.directions)
    if (
        sampling.fractions is not None
        or sampling.degrees_of_freedom < _UNITS_FOR_A_PARAMETER * count
    ):
        return 0
    whitening = maximum.information.observed @ maximum.curvature.regular
    effects = np.linalg.eigvalsh(whitening.T @ sandwich[:count, :count] @ whitening)
    return int(np.count_nonzero(effects < _LEAST_DESIGN_EFFECT))
