"""Bivariate residuals: is a pair of responses more related than the components and x explain?

The plain χ² of the residuals of ``pairs.py`` is far too small, since the fit has absorbed part of
them. So the part that the fit's own scores explain is taken off, both them and their variance,
which makes this Neyman's C(α) test. On other rows than the fit's nothing was absorbed, and the
estimates' own error adds to the variance instead.

The variance comes from rows that are drawn from the model. That of the real rows would fail in
sparse tables. There a few rows make up a residual, whose tail is then Poisson's, and not normal.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from distcptd.diagnostics.pairs import Cells, Overall, WithinComponents
from distcptd.inference.degrees_of_freedom import count_informing_units
from distcptd.inference.evaluator import AtRows, ModelSum, RowEvaluator
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.block import Block, Rows
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem

MOST_CELLS = 4000
MOST_ADJUSTED_FOR = 2500
# The rows that are drawn: a few for each real one, within these bounds.
_DRAWS_FOR_A_ROW = 4
_LEAST_DRAWS = 40_000
_MOST_DRAWS = 400_000
_DRAWS_FOR_A_PARAMETER = 40
_NEGLIGIBLE = 1e-3


class Residual(NamedTuple):
    """The test of one pair of responses, by their indices. ``z`` is the normal score of its p."""

    first: int
    second: int
    statistic: float
    df: float
    z: float
    p_value: float
    cramers_v: float


class Estimated(NamedTuple):
    """What the tests allow for: the estimates of some ``directions``, which may not be all.

    ``n_other_rows`` is the number of rows of the fit, if it was to other rows than those tested.
    """

    directions: Directions
    are_all: bool = True
    n_other_rows: float | None = None


@dataclass(frozen=True)
class _Observed(ModelSum):
    """The residuals (L, L) of all pairs, their plain variances, each pair's rows, and the score."""

    directions: Directions
    kind: WithinComponents

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        n_levels = self.kind.sizes
        of_levels = (int((n_levels - 1).sum()),) * 2
        return [of_levels, of_levels, (len(n_levels),) * 2, (len(self.directions),)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        residuals, variances, n_rows, score = sums
        at = self.model.at(rows)
        residuals += self.kind.residuals(at).total(at.weight)
        variances += self.kind.plain_variances(at).total(at.weight)
        answered = self.kind.has_values(self.model.codes(rows)).T * np.sqrt(at.weight)
        n_rows += answered @ answered.T
        of_logits = (at.z * at.weight).astype(np.float64) @ at.score.T
        for block, place in zip(self.directions.blocks, self.directions.slices, strict=True):
            score[place] += (of_logits[block.terms] @ block.vectors).ravel()


@dataclass(frozen=True)
class _Simulated(ModelSum):
    """Over drawn rows, ``rate`` for each real one: their number, Σ s s', Σ s r', and Σ r r'.

    Last come the squares whose expectation is the cells' plain variance.
    """

    directions: Directions
    kind: WithinComponents
    cells: Cells
    rate: float

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        count, sizes = len(self.directions), self.cells.sizes
        of_cells = [(count, sizes.sum()), (np.square(sizes).sum(),), (sizes.sum(),)]
        return [(1,), (count, count), *of_cells]

    def rows_of(self, block: Block) -> Rows:
        rng = np.random.default_rng(int(block.position[0]))  # the same on any worker
        rows = self.model.rows_of(block)
        expected = self.rate * self.model.weight_factor * rows.weight.astype(np.float64)
        copies = np.diff(np.floor(rng.random() + np.append(0, expected.cumsum()))).astype(int)
        return self.model.redrawn(rows[np.arange(len(rows)).repeat(copies)], rng)

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        n_rows, of_scores, between, within, plain = sums
        at = self.model.at(rows)
        scores = self.directions.chained(at.z, at.score)
        residuals = self.cells.of(self.kind.residuals(at))
        n_rows += len(scores)
        of_scores += scores.T @ scores
        between += (residuals @ scores).T
        within += self.cells.products(residuals)
        plain += self.kind.squares(at).total(np.ones_like(at.weight))[self.cells.levels]


@dataclass(frozen=True)
class _Adjusted(ModelSum):
    """Gives each real row's residuals, less what its score explains, and sums their squares."""

    directions: Directions
    kind: WithinComponents
    cells: Cells
    slopes: np.ndarray
    mean: np.ndarray

    def __call__(self, at: AtRows) -> np.ndarray:
        scores = self.directions.chained(at.z, at.score)
        explained = scores @ self.slopes.astype(scores.dtype) + self.mean.astype(scores.dtype)
        return np.asarray(self.cells.of(self.kind.residuals(at)).T - explained)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [self.mean.shape]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        at = self.model.at(rows)
        sums[0] += at.weight @ self(at) ** 2


def _worst_pairs(n_levels: np.ndarray, crude: np.ndarray, n_rows: np.ndarray) -> tuple[Cells, int]:
    """Return as many pairs as ``MOST_CELLS`` allows, and the number that could be tested.

    ``crude`` (L, L) has the cells' squared residuals over their plain variances. ``n_rows`` is
    zero for a pair that is not to be tested.
    """
    of_level = np.eye(len(n_levels)).repeat(n_levels - 1, axis=0)
    sizes = np.outer(n_levels - 1, n_levels - 1)
    pairs = np.argwhere((sizes > 0) & (n_rows > 0))
    sizes, crude = sizes[tuple(pairs.T)], (of_level.T @ crude @ of_level)[tuple(pairs.T)]
    order = np.argsort((sizes - crude) / np.sqrt(sizes), kind="stable")
    order = order[sizes[order] <= MOST_CELLS]
    chosen = np.sort(order[sizes[order].cumsum() <= MOST_CELLS])
    return Cells(pairs[chosen[np.argsort(sizes[chosen], kind="stable")]], n_levels), len(pairs)


def _regression(of_scores: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the slopes of the residuals on the scores, and how many scores are independent."""
    values, vectors = np.linalg.eigh(of_scores)
    usable = (
        values > max(1e-6 * np.median(values[len(values) // 2 :]), 0.1)
        if len(values)
        else values > 0
    )
    vectors = vectors[:, usable]
    return (vectors / values[usable]) @ (vectors.T @ between), int(usable.sum())


def _scaled_statistic(
    residuals: np.ndarray, variance: np.ndarray, excess: np.ndarray
) -> tuple[float, float]:
    """Return a statistic that is near χ², and its degrees of freedom.

    A direction whose variance is not well above 1, that of a single row, is far from
    normal. It gets less weight, and Satterthwaite's approximation allows for its heavy tail.
    ``excess`` is what each cell's squares in the real rows have beyond their expectation.
    """
    values, vectors = np.linalg.eigh(variance)
    values = np.maximum(values, 0)
    ridged = values + 1 / 2
    mean = float((values / ridged).sum())
    if mean < _NEGLIGIBLE:
        return 0.0, 0.0
    scale = float(((2 * values + 1) * values / ridged**2).sum() / (2 * mean))
    direction = vectors @ (residuals @ vectors / ridged)
    statistic = float(residuals @ direction)
    if statistic > mean:
        # If k rows make up a residual where λ are expected, its squares are k/λ times too large.
        # Pearson's (k - λ)²/λ then gives way to the deviance, 2(k log(k/λ) - k + λ).
        ratio = 1 + max(float(direction**2 @ excess) / statistic, 1e-4)
        statistic = mean + (statistic - mean) * 2 * special.kl_div(ratio, 1) / (ratio - 1) ** 2
    return statistic / scale, mean / scale


def _normal_score(statistic: float, df: float, p_value: float) -> float:
    """Where the p-value underflows, the root of the statistic's excess carries the order on."""
    if p_value > 1e-300:
        return float(-special.ndtri(min(p_value, 1 - 1e-15)))
    return float(max(np.sqrt(max(statistic - df * (1 + np.log(statistic / df)), 0)), 37.1))


def _has_both(
    model: RowEvaluator, kind: WithinComponents, pairs: np.ndarray, rows: Rows
) -> np.ndarray:
    return np.asarray(kind.has_values(model.codes(rows))[:, pairs].all(axis=2))


def _calibrated(squares: np.ndarray, drawn: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Scale a pair's ``squares`` of drawn rows so that their plain variances are the known ones.

    That takes most of the noise out of a rare cell. One that no draw has gets the ``plain`` one.
    """
    unseen = np.exp(-drawn)
    factor = np.sqrt(plain / (drawn + unseen))
    return np.asarray((squares + np.diag(unseen)) * np.outer(factor, factor))


def score_tests(
    n_rows: int,
    model: RowEvaluator,
    kind: WithinComponents,
    estimated: Estimated,
    sampling: SamplingDesign | None,
) -> Task[tuple[list[Residual], int]]:
    """Test the pairs of a ``kind``. A result has the places of its members among the kind's."""
    directions = estimated.directions
    totals, plain, of_pairs, score = yield from _Observed(model, directions, kind).totals()
    cells, n_pairs = _worst_pairs(kind.sizes, totals**2 / (plain + 0.5), of_pairs * kind.is_tested)
    if not len(cells.pairs):
        return [], n_pairs
    # Where only some responses are tested, all are still drawn, so a draw costs far more.
    draws_for_a_row = _DRAWS_FOR_A_ROW if model.chosen is None else 1
    wanted = max(draws_for_a_row * n_rows, _DRAWS_FOR_A_PARAMETER * len(directions))
    rate = float(np.clip(wanted, _LEAST_DRAWS, _MOST_DRAWS)) / n_rows
    simulated = _Simulated(model, directions, kind, cells, rate)
    (n_drawn,), of_scores, between, within, drawn = yield from simulated.totals()
    slopes, n_independent = _regression(of_scores, between)
    absorbed = slopes * (estimated.n_other_rows is None)
    residuals, plain = totals[cells.levels] - score @ absorbed, plain[cells.levels]
    adjusted = _Adjusted(model, directions, kind, cells, absorbed, residuals / n_rows)
    (if_simple,) = yield from adjusted.totals()
    if sampling is not None:
        of_design = yield from sampling_variance(sampling, model, adjusted, len(residuals), True)
        marks = partial(_has_both, model, kind, cells.pairs)
        _, degrees = yield from count_informing_units(sampling, model, marks, len(cells.pairs))
    found = []
    blocks = np.split(within, np.square(cells.sizes).cumsum()[:-1])
    for k, ((a, b), stop, size) in enumerate(
        zip(cells.pairs.tolist(), cells.sizes.cumsum(), cells.sizes, strict=True)
    ):
        own, whole = slice(stop - size, stop), blocks[k].reshape(size, size)
        left = (whole - between[:, own].T @ slopes[:, own]) * n_drawn / (n_drawn - n_independent)
        variance = of_rows = _calibrated(left, drawn[own], plain[own])
        if estimated.n_other_rows is not None:
            of_rows = _calibrated(whole, drawn[own], plain[own])
            # The estimates' error is the part that they explain, which is at most the whole.
            explained = of_rows - variance * estimated.are_all
            variance = of_rows + explained * n_rows / estimated.n_other_rows
        excess = if_simple[own] - of_rows.diagonal()
        statistic, df = _scaled_statistic(residuals[own], variance, excess)
        size_of_effect = np.sqrt(statistic / (of_pairs[a, b] * (kind.sizes[[a, b]].min() - 1)))
        p_value = special.chdtrc(df, statistic) if df else 1.0
        if sampling is not None and degrees[k] < 1:
            statistic, df, p_value = 0.0, 0.0, 1.0
        elif sampling is not None and df:
            statistic *= if_simple[own].sum() / max(of_design[own].sum(), 1e-300)
            p_value = special.fdtrc(df, df * degrees[k], statistic / df)
        z = _normal_score(statistic, df, p_value)
        found.append(
            Residual(a, b, statistic, df, z, float(p_value), min(float(size_of_effect), 1))
        )
    return found, n_pairs


def bivariate_residuals(
    problem: Problem, model: RowEvaluator, estimated: Estimated, sampling: SamplingDesign | None
) -> Task[tuple[list[Residual], int]]:
    """Return the pairs' tests, worst first, and the number of pairs that they were chosen from.

    A ``sampling`` divides each statistic by its mean design effect, as Rao and Scott do. On other
    rows the components themselves may be wrong, so a pair has the worse of two tests.
    """
    kinds = [WithinComponents]
    if estimated.n_other_rows is not None and model.rank > 1:
        kinds.append(Overall)
    worst: dict[tuple[int, int], Residual] = {}
    for kind in kinds:
        of_kind = kind.of(problem, model)
        found, n_pairs = yield from score_tests(problem.n_rows, model, of_kind, estimated, sampling)
        for each in found:
            p_value = each.p_value * (2 - each.p_value if len(kinds) > 1 else 1)
            z = _normal_score(each.statistic, each.df, p_value)
            if each[:2] not in worst or z > worst[each[:2]].z:
                first, second = model.responses[list(each[:2])].tolist()
                worst[each[:2]] = each._replace(first=first, second=second, z=z, p_value=p_value)
    return sorted(worst.values(), key=lambda residual: -residual.z), n_pairs


def holm(p_values: np.ndarray, n_tests: int) -> np.ndarray:
    """Adjust the ascending ``p_values``, which are the least of ``n_tests``, for being many."""
    scaled = p_values * (n_tests - np.arange(len(p_values)))
    return np.asarray(np.minimum(np.maximum.accumulate(scaled), 1))
