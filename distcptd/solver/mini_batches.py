"""A rough fit by many noisy steps, each on a few hundred rows, at a rate that falls to zero.

Where predictors act, EM needs hundreds of passes to cross a flat valley, or to make a slope steep.
Adam moves at a steady pace there, and its noise carries it past shallow optima. It never converges,
so EM has the last word.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from distcptd import responses
from distcptd.kernels.adam import Adam, LogitMap, take_steps
from distcptd.kernels.loop import Tiles
from distcptd.kernels.requests import EStep
from distcptd.kernels.totals import EStepTotals
from distcptd.model.levels import centred, later_levels, level_starts
from distcptd.model.params import Params
from distcptd.rows.block import Block, Rows
from distcptd.rows.sampling import Chances
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import FromHeldRows, Task, ask
from distcptd.solver.penalties.group_lasso import penalty_on
from distcptd.solver.problem import Problem

_TILE_ROWS, _LEAST_TILES = 256, 2
_LEAST_STEPS, _MOST_STEPS = 300, 3000
# A step moves a logit by about this much through its intercept, and as much through all its slopes.
_RATE = 0.2
# The rate falls over this last share of the steps.
_COOLING = 0.7
# The penalty is replaced by a ridge that touches it, anew after each such share of the steps.
_N_STAGES = 16
# Fewer rows than this are divided into about so many.
_LEAST_ROWS = 2**17


def _shuffled(problem: Problem, blocks: Sequence[Block]) -> Block:
    """Return the rows on the solver's scale and in random order, with weights of mean 1.

    A row that is heavy, or has rare responses, is divided into several, which evens out the noise.
    """
    columns, subset = np.arange(problem.n_columns), problem.subset
    leverage = Chances.unscaled(problem.frequencies, problem.design.n_levels).leverage

    def of(block: Block) -> tuple[np.ndarray, ...]:
        weight = subset.weights(block).ravel()
        chosen = np.flatnonzero(weight)
        x = block.x.columns(columns, subset.fill).transpose(0, 2, 1).reshape(len(weight), -1)
        x = ((x[chosen] - problem.centre) * problem.scale).astype(np.float32)
        return x, responses.dense(block.y_of(chosen)), weight[chosen], leverage(block)[chosen]

    x, y, weight, leverages = map(np.concatenate, zip(*map(of, blocks), strict=True))
    shares = weight * leverages / (weight @ leverages)
    n_parts = np.maximum(np.rint(shares * max(len(x), _LEAST_ROWS)), 1).astype(int)
    order = np.arange(len(x)).repeat(n_parts)
    np.random.default_rng(problem.settings.random_state).shuffle(order)
    weight = weight / n_parts * (len(order) / weight.sum(dtype=float))
    return replace(Rows.of(x[order], y[order]), weight=weight[order]).block(_TILE_ROWS, np.float32)


@dataclass(frozen=True)
class _Coordinates:
    """The coefficients that Adam moves, each on its own, with no regard for any constraint.

    A binary response has one, and so have an ordinal one's slopes. Each is a row of ``in_theta``,
    which gives the flat θ, and of ``in_logits``, which gives the kernel's terms by its logits.
    ``squares`` has the squares of the first.
    """

    in_theta: scipy.sparse.csr_array
    in_logits: scipy.sparse.coo_array
    squares: scipy.sparse.csr_array


def _of_responses(n_levels: np.ndarray, scores: np.ndarray) -> scipy.sparse.csr_array:
    """Return one row for each response that has ``scores`` or two levels, and each other level."""
    starts = level_starts(n_levels)
    is_scored = np.add.reduceat(np.abs(scores), starts) > 0
    # With these factors, a coordinate moves a difference of two logits by about its own change.
    factors = np.where(is_scored.repeat(n_levels), scores, 0.7)
    factors[starts[n_levels == 2]], factors[starts[n_levels == 2] + 1] = -0.5, 0.5
    is_new = ~((n_levels == 2) | is_scored).repeat(n_levels)
    is_new[starts] = True
    return scipy.sparse.csr_array((factors, (is_new.cumsum() - 1, np.arange(len(factors)))))


@lru_cache(maxsize=8)
def _coordinates(
    sizes: tuple[int, ...], scores: tuple[float, ...], rank: int, n_columns: int, sharing: bool
) -> _Coordinates:
    n_levels, sparse = np.array(sizes), scipy.sparse
    each, later = sparse.eye_array(n_levels.sum(), format="csr"), later_levels(n_levels)
    contrasts = each[:, later] - each[:, level_starts(n_levels).repeat(n_levels - 1)]
    to_components = np.vstack([np.eye(rank), np.ones((int(sharing), rank))])
    gate = sparse.eye_array(rank)
    to_logits = sparse.block_diag([sparse.kron(to_components, contrasts, "csr"), gate])

    def of_a_term(scores: np.ndarray) -> scipy.sparse.coo_array:
        return sparse.block_diag([*[_of_responses(n_levels, scores)] * (rank + sharing), gate])

    slopes = sparse.kron(sparse.eye_array(n_columns), of_a_term(np.array(scores)), "csr")
    in_theta = sparse.csr_array(sparse.block_diag([of_a_term(np.zeros(len(scores))), slopes]))
    in_logits = in_theta @ sparse.kron(sparse.eye_array(1 + n_columns), to_logits, "csr")
    return _Coordinates(in_theta, in_logits.tocoo(), in_theta * in_theta)


def _rates(problem: Problem, like: Params) -> np.ndarray:
    """Return the rate of each entry of θ. It is zero for those that must stay."""
    rates = like.like(np.full(like.theta.shape, _RATE))
    rates.theta[1:] *= (problem.scale[:, None] > 0) / np.sqrt(len(like.theta))
    rates.gate[1:] *= problem.settings.gating
    rates.intercepts[:] *= problem.has_intercept
    rates.shared[0] = 0
    return rates.theta


def _kernel(
    problem: Problem, params: Params, block: Block, n_tiles: int, entries: scipy.sparse.coo_array
) -> tuple[Any, Any, Tiles, np.ndarray, np.ndarray, LogitMap]:
    """Return the first arguments of ``take_steps``, for batches of ``n_tiles``.

    Mixing weights are a gate without slopes, so one compiled function serves all models.
    """
    logits = replace(problem.parameterization, gating=True).expand(params)
    request = EStep(Subset(normalizer=1 / (n_tiles * _TILE_ROWS)), logits, problem.n_columns)
    densities, posterior, rows, _ = request.prepared(block)
    coef = densities.model.coef
    term, logit = np.divmod(entries.col, logits.n_varying)
    links = LogitMap(
        entries.row.astype(np.uint32),
        entries.data.astype(np.float32),
        ((term - 1) % len(params.theta) * coef.shape[1] + logit).astype(np.uint32),
        (entries.col + EStepTotals.size(logits, -1)).astype(np.uint32),
    )
    return densities, posterior, rows, coef.ravel(), np.zeros(request.size), links


def descend(problem: Problem, start: Params, n_rows: int) -> Task[Params]:
    """Return where steps on about ``n_rows`` rows in all lead. The rows must be on one worker."""
    design, columns = problem.design, np.arange(problem.n_columns)
    params = problem.parameterization.feasible(start).on(columns)
    key = problem.subset.fold, problem.subset.resample, problem.settings.random_state
    request = FromHeldRows(key, partial(_shuffled, problem))
    block = yield from ask(request)
    n_tiles = max(-(-n_rows // (_TILE_ROWS * _MOST_STEPS)), _LEAST_TILES)
    n_steps = max(n_rows // (_TILE_ROWS * n_tiles), _LEAST_STEPS)
    # Each start meets the tiles in an order of its own.
    rng = np.random.default_rng(zlib.crc32(params.theta.tobytes()))
    batches = np.resize(rng.permutation(len(block.weight)), (n_steps, n_tiles))
    cooling = np.minimum(np.linspace(1 / _COOLING, 0, n_steps, dtype=np.float32), 1)
    coordinates = _coordinates(
        tuple(design.n_levels),
        tuple(design.ordinal.scores),
        params.rank,
        len(columns),
        bool(params.n_shared),
    )
    sizes = coordinates.squares.sum(axis=1)
    adam = Adam(*np.zeros((len(Adam._fields), len(sizes)), np.float32))
    adam.values[:] = coordinates.in_theta @ params.theta.ravel() / sizes
    adam.rate[:] = coordinates.squares @ _rates(problem, params).ravel() / sizes
    kernel = _kernel(problem, params, block, n_tiles, coordinates.in_logits)
    penalty = penalty_on(problem, columns, params.rank)
    theta, edges = params.theta, np.linspace(0, n_steps, _N_STAGES + 1).astype(int)
    for first, stop in pairwise(edges):
        yield from ask(request)  # which shows that the worker is alive, and lets it stop
        # A group that is zero must be able to grow, so no norm counts as less than a step.
        least = cooling[first] * _RATE / np.sqrt(len(theta))
        ridge = np.ones_like(theta)
        ridge[0] = 0
        penalty.scale_groups(
            ridge, penalty.lasso / np.maximum(penalty.norms(theta), least) + penalty.ridge
        )
        adam.ridge[:] = np.minimum(coordinates.squares @ ridge.ravel(), 1e20)
        take_steps(*kernel, adam, batches[first:stop], cooling[first:stop], first)
        theta = (adam.values.astype(float) @ coordinates.in_theta).reshape(theta.shape)
    theta[np.abs(theta) < 1e-12] = 0
    found = params.like(theta)
    coef = centred(found.coef, design.n_levels)
    if not penalty.least_when_centred:
        coef[1:] = found.slopes
    return Params.of(columns, coef, found.gate, found.shared)
