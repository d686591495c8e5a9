"""The jointly most probable outcomes, by branch and bound.

Dividing each component's probabilities by those of its own mode gives ratios of at most 1.
An outcome's probability is then Σ_r height_r Π_m ratio[r, y_m], and the same sum over only
the responses chosen so far bounds every way of choosing the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcptd.compiled.jit import compiled_with_arrays
from distcptd.model.distribution import Distribution
from distcptd.model.levels import has_many_levels, level_starts, n_outcomes

NODE_BUDGET = 1_000_000
# Outcomes that tie up to rounding are not told apart; there may be 2^M of them.
_MARGIN = 1 + 1e-12
_CELLS_IN_A_SEARCH = 2**20
_MOST_SEEDS = 32


@compiled_with_arrays
def _dominated(ratio: np.ndarray, level: int, start: int, stop: int) -> bool:
    """Whether another level of the response is at least as probable in every component."""
    for other in range(start, stop):
        never_worse = True
        better = other < level
        for r in range(ratio.shape[1]):
            if ratio[other, r] < ratio[level, r]:
                never_worse = False
                break
            better = better or ratio[other, r] > ratio[level, r]
        if never_worse and better:
            return True
    return False


@compiled_with_arrays
def _offer(
    outcome: np.ndarray, ratio: np.ndarray, height: np.ndarray, best: np.ndarray, values: np.ndarray
) -> None:
    """Put ``outcome`` among the ``best``, which are sorted by ``values``, if it belongs there."""
    value = 0.0
    for r in range(len(height)):
        term = height[r]
        for level in outcome:
            term *= ratio[level, r]
        value += term
    if value <= values[-1]:
        return
    for k in range(len(values)):
        n_equal = 0
        while n_equal < len(outcome) and best[k, n_equal] == outcome[n_equal]:
            n_equal += 1
        if n_equal == len(outcome):
            return
    k = len(values) - 1
    while k > 0 and values[k - 1] < value:
        values[k] = values[k - 1]
        for m in range(len(outcome)):
            best[k, m] = best[k - 1, m]
        k -= 1
    values[k] = value
    for m in range(len(outcome)):
        best[k, m] = outcome[m]


@compiled_with_arrays
def _may_be_among(terms: np.ndarray, old: np.ndarray, new: np.ndarray, least: float) -> bool:
    """Whether an outcome with these ``terms`` may exceed ``least`` once one ratio is ``new``."""
    value = 0.0
    for r in range(len(terms)):
        value += (
            terms[r] / old[r] * new[r] if terms[r] > 0 else new[r] / max(old[r], 1e-300) * 1e-300
        )
    return value * _MARGIN > least


@compiled_with_arrays
def _seed(
    ratio: np.ndarray,
    height: np.ndarray,
    least: float,
    bounds: np.ndarray,
    best: np.ndarray,
    values: np.ndarray,
) -> None:
    """Offer the highest components' own modes, then the best ones' neighbours, to prune early."""
    outcome = np.empty(best.shape[1], np.int64)
    for r in range(len(height)):
        if height[r] < least:
            continue
        for m in range(len(outcome)):
            outcome[m] = bounds[m]
            for level in range(bounds[m], bounds[m + 1]):
                if ratio[level, r] > ratio[outcome[m], r]:
                    outcome[m] = level
        _offer(outcome, ratio, height, best, values)
    for k in range(len(values) - 1):
        if values[k] < 0:
            continue
        terms = height.copy()
        for m in range(len(outcome)):
            outcome[m] = best[k, m]
            for r in range(len(height)):
                terms[r] *= ratio[outcome[m], r]
        for m in range(len(outcome)):
            own = outcome[m]
            for level in range(bounds[m], bounds[m + 1]):
                outcome[m] = level
                if level != own and _may_be_among(terms, ratio[own], ratio[level], values[-1]):
                    _offer(outcome, ratio, height, best, values)
            outcome[m] = own


@compiled_with_arrays
def _search(
    ratios: np.ndarray,
    heights: np.ndarray,
    least_seeds: np.ndarray,
    orders: np.ndarray,
    bounds: np.ndarray,
    budget: int,
    best: np.ndarray,
    values: np.ndarray,
    proven: np.ndarray,
) -> None:
    """Search each row depth first, and prune every branch whose bound is below the k-th best."""
    n_responses = orders.shape[1]
    rank = heights.shape[1]
    terms = np.empty((n_responses + 1, rank))
    outcome = np.empty(n_responses, np.int64)
    skipped = np.zeros(bounds[-1], np.bool_)
    for i in range(len(best)):
        ratio = ratios[i]
        order = orders[i]
        _seed(ratio, heights[i], least_seeds[i], bounds, best[i], values[i])
        if values.shape[1] == 1:
            for m in range(n_responses):
                for level in range(bounds[m], bounds[m + 1]):
                    skipped[level] = _dominated(ratio, level, bounds[m], bounds[m + 1])
        for r in range(rank):
            terms[0, r] = heights[i, r]
        depth = 0
        nodes = 0
        outcome[order[0]] = bounds[order[0]] - 1
        while depth >= 0 and nodes < budget:
            m = order[depth]
            outcome[m] += 1
            if outcome[m] == bounds[m + 1]:
                depth -= 1
            elif not skipped[outcome[m]]:
                nodes = nodes + 1
                bound = 0.0
                level = outcome[m]
                for r in range(rank):
                    terms[depth + 1, r] = terms[depth, r] * ratio[level, r]
                    bound += terms[depth + 1, r]
                if bound <= values[i, -1] * _MARGIN:
                    continue
                if depth == n_responses - 1:
                    _offer(outcome, ratio, heights[i], best[i], values[i])
                else:
                    depth += 1
                    outcome[order[depth]] = bounds[order[depth]] - 1
        proven[i] = depth < 0


class Modes(NamedTuple):
    """The k most probable outcomes of each row.

    Attributes
    ----------
    codes, probability : (n, k, M) and (n, k)
    exact : (n,)
        Whether the search ended within its budget.
    """

    codes: np.ndarray
    probability: np.ndarray
    exact: np.ndarray


def _of_the_disputed(
    distribution: Distribution, peaks: np.ndarray, below_peaks: np.ndarray, budget: int
) -> Modes | None:
    """Search without the responses whose mode is one level in all components and rows, if any."""
    n_levels = distribution.n_levels
    starts = level_starts(n_levels)
    is_mode = (below_peaks == 0).all(axis=(0, 1))
    modes = (
        np.minimum.reduceat(np.where(is_mode, np.arange(len(is_mode)), len(is_mode)), starts)
        - starts
    )
    is_settled = modes < n_levels
    is_settled[0] &= not is_settled.all()  # a search needs one
    if not is_settled.any():
        return None
    disputed = np.flatnonzero(~is_settled).tolist()
    log_delta = distribution.log_delta + peaks[:, :, is_settled].sum(axis=2)
    found = most_probable(replace(distribution.of(disputed), log_delta=log_delta), 1, budget)
    codes = np.tile(modes.astype(np.int16), (len(log_delta), 1, 1))
    codes[:, :, disputed] = found.codes
    return found._replace(codes=codes)


def _searched(
    below_peaks: np.ndarray, log_heights: np.ndarray, n_levels: np.ndarray, k: int, budget: int
) -> Modes:
    starts = level_starts(n_levels)
    ratios = np.broadcast_to(np.exp(below_peaks), (len(log_heights), *below_peaks.shape[1:]))
    top = log_heights.max(axis=1, keepdims=True)
    heights = np.ascontiguousarray(np.exp(log_heights - top))
    # Responses on which the components disagree most come first: they lower the bound most.
    agreement = np.maximum.reduceat(np.einsum("nr,nrc->nc", heights, ratios), starts, axis=1)
    orders = np.ascontiguousarray(np.argsort(agreement, axis=1))
    n_rows = len(orders)
    bounds = np.append(starts, n_levels.sum())
    best = np.full((n_rows, k, len(starts)), -1)
    values = np.full((n_rows, k), -1.0)
    proven = np.empty(n_rows, np.bool_)
    by_level = np.ascontiguousarray(ratios.transpose(0, 2, 1))
    least_seeds = np.sort(heights, axis=1)[:, -_MOST_SEEDS:][:, 0].copy()
    _search(by_level, heights, least_seeds, orders, bounds, budget, best, values, proven)
    return Modes(best - starts, values * np.exp(top), proven)


def _first_of_its_kind(distribution: Distribution) -> np.ndarray:
    """Return for each row the first one that has the same distribution, if that is easy to see."""
    log_delta, log_p = distribution.log_delta, distribution.log_p
    rows = np.arange(len(log_delta))
    key = log_delta @ np.sqrt(2 + np.arange(log_delta.shape[1])) + log_p[:, 0].sum(axis=1)
    _, firsts, kinds = np.unique(key, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return rows
    firsts = firsts[kinds]
    is_same = (log_delta == log_delta[firsts]).all(axis=1)
    if len(log_p) > 1:
        is_same &= (log_p == log_p[firsts]).all(axis=(1, 2))
    return np.where(is_same, firsts, rows)


def most_probable(distribution: Distribution, k: int = 1, budget: int = NODE_BUDGET) -> Modes:
    """Return each row's ``k`` most probable outcomes, or all if there are fewer."""
    n_levels = distribution.n_levels
    log_p = distribution.log_p
    k = min(k, n_outcomes(n_levels))
    peaks = np.maximum.reduceat(log_p, level_starts(n_levels), axis=2)
    below_peaks = log_p - peaks.repeat(n_levels, axis=2)
    if (
        k == 1
        and has_many_levels(n_levels)
        and (found := _of_the_disputed(distribution, peaks, below_peaks, budget))
    ):
        return found
    log_heights = distribution.log_delta + peaks.sum(axis=2)
    distinct, places = np.unique(_first_of_its_kind(distribution), return_inverse=True)
    n_parts = -(-len(distinct) * log_p[:1].size // _CELLS_IN_A_SEARCH)
    parts = [
        _searched(
            below_peaks[rows] if len(log_p) > 1 else below_peaks,
            log_heights[rows],
            n_levels,
            k,
            budget,
        )
        for rows in np.array_split(distinct, np.clip(n_parts, 1, max(len(distinct), 1)))
    ]
    return Modes(*(np.concatenate(arrays)[places] for arrays in zip(*parts, strict=True)))
