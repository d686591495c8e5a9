"""A rough fit by many noisy steps, each on a few hundred rows, at a rate that falls to zero.

Where predictors act, EM needs hundreds of passes to cross a flat valley, or to make a slope steep.
Adam moves at a steady pace there, and its noise carries it past shallow optima. It never converges,
so EM has the last word.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from distcptd import responses
from distcptd.kernels.adam import Adam, LogitMap, take_steps
from distcptd.kernels.loop import Tiles
from distcptd.kernels.requests import EStep
from distcptd.kernels.totals import EStepTotals
from distcptd.model.levels import centred
from distcptd.model.params import Params
from distcptd.model.people import People
from distcptd.rows.block import Block, Rows
from distcptd.rows.people import first_rows, packed, ranges_of
from distcptd.rows.sampling import Chances
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import FromHeldRows, Task, ask
from distcptd.solver.coordinates import Coordinates, coordinates_of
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
# Fewer rows than this are divided into about so many, unless they would then have more cells.
_LEAST_ROWS, _MOST_CELLS = 2**17, 2**23


def _shuffled(problem: Problem, blocks: Sequence[Block]) -> Block:
    """Return the rows on the solver's scale and in random order, with weights of mean 1.

    A row that is heavy, or has rare responses, is divided into several, which evens out the noise.
    People are moved and divided whole.
    """
    columns, subset = np.arange(problem.n_columns), problem.subset
    leverage = Chances.unscaled(problem.frequencies, problem.design.n_levels).leverage

    def of(block: Block) -> tuple[np.ndarray, ...]:
        weight = subset.weights(block).ravel()
        chosen = np.flatnonzero(weight)
        x = block.x.columns(columns, subset.fill).transpose(0, 2, 1).reshape(len(weight), -1)
        x = ((x[chosen] - problem.centre) * problem.scale).astype(np.float32)
        y, visits = block.y_of(chosen), chosen if block.visits is None else block.visits[chosen]
        of_rows = weight[chosen], leverage(block)[chosen], first_rows(block)[chosen], visits
        return x, responses.dense(y), *of_rows

    x, y, weight, leverages, firsts, visits = map(
        np.concatenate, zip(*map(of, blocks), strict=True)
    )
    firsts = np.flatnonzero(firsts)
    lengths = np.diff(firsts, append=len(x))
    shares = np.add.reduceat(weight * leverages / (weight @ leverages), firsts) / lengths
    least = min(_LEAST_ROWS, _MOST_CELLS // (x.shape[1] + y.shape[1]))
    n_parts = np.maximum(np.rint(shares * max(len(x), least)), 1).astype(int)
    units = np.arange(len(firsts)).repeat(n_parts)
    np.random.default_rng(problem.settings.random_state).shuffle(units)
    order = ranges_of(firsts[units], lengths[units])
    weight = weight / n_parts.repeat(lengths) * (len(order) / weight.sum(dtype=float))
    rows = replace(Rows.of(x[order], y[order]), weight=weight[order])
    if not problem.design.people:
        return rows.block(_TILE_ROWS, np.float32)
    visits = visits[order]
    visits["person"] = 1 + np.arange(len(units)).repeat(lengths[units])
    return packed(replace(rows, visits=visits), np.float32)


def _rates(problem: Problem, like: Params) -> np.ndarray:
    """Return the rate of each entry of θ. It is zero for those that must stay."""
    rates = like.like(np.full(like.theta.shape, _RATE))
    rates.theta[1:] *= (problem.scale[:, None] > 0) / np.sqrt(len(like.theta))
    rates.gate[1:] *= problem.settings.gating
    rates.intercepts[:] *= problem.has_intercept
    rates.shared[0] = 0
    rates.transitions[:] *= 1 - np.eye(*like.transitions.shape[2:])
    rates.flat_transitions[1:] *= problem.design.in_transitions[
        problem.design.predictor_of_column, None
    ]
    return rates.theta


def _kernel(
    request: EStep, block: Block, entries: scipy.sparse.coo_array
) -> tuple[Any, Any, Tiles, np.ndarray, np.ndarray, np.ndarray, LogitMap]:
    """Return the first arguments of ``take_steps``."""
    logits = request.logits
    densities, posterior, rows, _ = request.prepared(block)
    n_moves = logits.transitions[0].size
    term, logit = np.divmod(entries.col, logits.n_varying + n_moves)
    move = logit - logits.n_of_responses
    logit -= n_moves * (move >= n_moves)
    model = densities.common.model if request.shares_slopes else densities.model
    is_own = logit < logits.n_of_responses
    sloped = logit - ~is_own * (logits.n_varying - request.n_sloped)
    in_coef = (term - 1) % len(logits.params.theta) * model.coef.shape[1] + sloped
    if request.shares_slopes:
        in_coef = np.where(is_own & (term == 0), model.coef.size + logit, in_coef)
    in_totals = np.where(term, (term - 1) * request.n_sloped + sloped, logit - logits.n_varying)
    in_totals += EStepTotals.size(logits, 0)
    coef = densities.coefficients if request.shares_slopes else model.coef.ravel()
    of_posterior, is_move, is_kept = coef[:0], (move >= 0) & (move < n_moves), term >= 0
    if isinstance(chain := logits.posterior, People) and n_moves:
        terms, of_posterior = np.append(0, 1 + np.array(chain.columns)), posterior.coef.ravel()
        place = np.searchsorted(terms, term) * n_moves + move
        in_coef = np.where(is_move, len(coef) + place, in_coef)
        in_totals = np.where(is_move, request.size - (1 + len(terms)) * n_moves + place, in_totals)
        is_kept = ~is_move | np.isin(term, terms)
    links = LogitMap(
        entries.row[is_kept].astype(np.uint32),
        entries.data[is_kept].astype(np.float32),
        in_coef[is_kept].astype(np.uint32),
        in_totals[is_kept].astype(np.uint32),
    )
    return densities, posterior, rows, coef, of_posterior, np.zeros(request.size), links


def _coupling(
    problem: Problem, coordinates: Coordinates, values: np.ndarray, rank: int, least: float
) -> np.ndarray:
    """Return the Hessian of a parabola that touches the nuclear norm, and a row to spare.

    No singular value counts as less than ``least``.
    """
    width = coordinates.n_intercepts if problem.settings.profile_lam else 0
    coupling = np.zeros((width + 1, width), np.float32)
    if width:
        scale = np.sqrt(coordinates.sizes[:width])
        profiles = values[: rank * width].reshape(rank, width) * scale
        profiles -= profiles.mean(axis=0)
        squares, vectors = np.linalg.eigh(profiles.T @ profiles)
        vectors *= scale[:, None]
        weights = problem.settings.profile_lam / np.sqrt(np.maximum(squares, least**2))
        coupling[:-1] = (vectors * weights) @ vectors.T
    return coupling


def descend(problem: Problem, start: Params, n_rows: int) -> Task[Params]:
    """Return where steps on about ``n_rows`` rows in all lead. The rows must be on one worker."""
    design, columns = problem.design, np.arange(problem.n_columns)
    params = problem.parameterization.feasible(start).on(columns)
    key = problem.subset.fold, problem.subset.resample, problem.settings.random_state
    request = FromHeldRows(key, partial(_shuffled, problem))
    block = yield from ask(request)
    size = block.weight.shape[1]
    n_tiles = max(-(-n_rows // (size * _MOST_STEPS)), -(-_LEAST_TILES * _TILE_ROWS // size))
    n_steps = max(n_rows // (size * n_tiles), _LEAST_STEPS)
    # Each start meets the tiles in an order of its own.
    rng = np.random.default_rng(zlib.crc32(params.theta.tobytes()))
    batches = np.resize(rng.permutation(len(block.weight)), (n_steps, n_tiles))
    cooling = np.minimum(np.linspace(1 / _COOLING, 0, n_steps, dtype=np.float32), 1)
    # Mixing weights are a gate without slopes, so one compiled function serves all models.
    parameterization = replace(problem.parameterization, gating=True)
    if chain := parameterization.chain:  # only with a predictor does the kernel read their logits
        parameterization = replace(
            parameterization, posterior=replace(chain, columns=chain.columns or (0,))
        )
    logits = parameterization.expand(params)
    e_step = EStep(Subset(normalizer=1 / (n_tiles * size)), logits, problem.n_columns)
    coordinates = coordinates_of(
        tuple(design.n_levels),
        tuple(design.ordinal.scores),
        params.rank,
        len(columns),
        bool(params.n_shared),
        not e_step.shares_slopes,
        params.n_transitions,
    )
    adam = Adam(*np.zeros((len(Adam._fields), len(coordinates.sizes)), np.float32))
    adam.values[:] = values = coordinates.in_theta @ params.theta.ravel() / coordinates.sizes
    adam.rate[:] = coordinates.squares @ _rates(problem, params).ravel() / coordinates.sizes
    kernel = _kernel(e_step, block, coordinates.in_logits)
    penalty = penalty_on(problem, columns, params.rank)
    in_groups = coordinates.in_groups(penalty, params.theta.shape[1])
    for first, stop in pairwise(np.linspace(0, n_steps, _N_STAGES + 1).astype(int)):
        yield from ask(request)  # which shows that the worker is alive, and lets it stop
        if problem.is_late:
            break
        # A group that is zero must be able to grow, so no norm counts as less than a step.
        step = cooling[first] * _RATE
        norms = np.maximum(np.sqrt(in_groups @ values**2), step / np.sqrt(len(params.theta)))
        ridge = (penalty.lasso.ravel() / norms + penalty.ridge.ravel()) @ in_groups
        adam.ridge[:] = np.minimum(ridge, 1e20)
        coupling = _coupling(problem, coordinates, values, params.rank, step * params.rank**0.5 / 2)
        take_steps(*kernel, adam, coupling, batches[first:stop], cooling[first:stop], first)
        values = adam.values.astype(float)
    theta = (values @ coordinates.in_theta).reshape(params.theta.shape)
    theta[np.abs(theta) < 1e-12] = 0
    found = params.like(theta)
    coef = centred(found.coef, design.n_levels)
    if not penalty.least_when_centred:
        coef[1:] = found.slopes
    return Params.of(columns, coef, found.gate, found.shared).with_transitions(found.transitions)
