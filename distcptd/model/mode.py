"""The jointly most probable outcome, by branch and bound.

Dividing each component's probabilities by those of its own mode gives ratios of at most 1.
An outcome's probability is then Σ_r height_r Π_m ratio[r, y_m], and the same sum over only
the responses chosen so far bounds every way of choosing the others.
"""

from typing import Any

import numpy as np

from distcptd.model.jit import compiled
from distcptd.model.mixture import Mixture, level_starts

NODE_BUDGET = 1_000_000


@compiled
def _dominated(ratio: np.ndarray, level: int, start: int, stop: int) -> bool:
    """Whether another level of the response is at least as probable in every component."""
    for other in range(start, stop):
        never_worse, better = True, other < level
        for r in range(ratio.shape[1]):
            if ratio[other, r] < ratio[level, r]:
                never_worse = False
                break
            better = better or ratio[other, r] > ratio[level, r]
        if never_worse and better:
            return True
    return False


@compiled
def _best_component_mode(
    ratio: np.ndarray, height: np.ndarray, bounds: np.ndarray, best: np.ndarray
) -> float:
    """Write the best of the components' own modes to ``best`` and return its value."""
    record, outcome, terms = -1.0, np.empty_like(best), np.empty_like(height)
    for r in range(len(height)):
        for s in range(len(height)):
            terms[s] = height[s]
        for m in range(len(best)):
            outcome[m] = bounds[m]
            for level in range(bounds[m], bounds[m + 1]):
                if ratio[level, r] > ratio[outcome[m], r]:
                    outcome[m] = level
            for s in range(len(height)):
                terms[s] *= ratio[outcome[m], s]
        if terms.sum() > record:
            record = terms.sum()
            for m in range(len(best)):
                best[m] = outcome[m]
    return record


@compiled
def _search(
    ratios: np.ndarray,
    heights: np.ndarray,
    orders: np.ndarray,
    bounds: np.ndarray,
    budget: int,
    modes: np.ndarray,
    proven: np.ndarray,
) -> None:
    n_responses, rank = modes.shape[1], heights.shape[1]
    terms = np.empty((n_responses + 1, rank))
    path = np.empty(n_responses, np.int64)
    skipped = np.empty(bounds[-1], np.bool_)
    for i in range(len(modes)):
        ratio, order = ratios[i], orders[i]
        record = _best_component_mode(ratio, heights[i], bounds, modes[i])
        for m in range(n_responses):
            for level in range(bounds[m], bounds[m + 1]):
                skipped[level] = _dominated(ratio, level, bounds[m], bounds[m + 1])
        for r in range(rank):
            terms[0, r] = heights[i, r]
        depth, nodes = 0, 0
        path[0] = bounds[order[0]] - 1
        while depth >= 0 and nodes < budget:
            path[depth] += 1
            if path[depth] == bounds[order[depth] + 1]:
                depth -= 1
            elif not skipped[path[depth]]:
                nodes, bound = nodes + 1, 0.0
                for r in range(rank):
                    terms[depth + 1, r] = terms[depth, r] * ratio[path[depth], r]
                    bound += terms[depth + 1, r]
                if bound > record and depth == n_responses - 1:
                    record = bound
                    for k in range(n_responses):
                        modes[i, order[k]] = path[k]
                elif bound > record:
                    depth += 1
                    path[depth] = bounds[order[depth]] - 1
        proven[i] = depth < 0


def joint_mode(model: Mixture, x: Any, budget: int = NODE_BUDGET) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, M) level codes, and for each row whether the search ran to its end."""
    starts, rank = level_starts(model.n_levels), model.effective_rank
    alive = np.argsort(-model.delta)[:rank]
    log_p = model.log_probabilities(x)[:, alive]
    peaks = np.maximum.reduceat(log_p, starts, axis=2)
    ratios = np.exp(log_p - peaks.repeat(model.n_levels, axis=2))
    log_heights = np.log(model.delta[alive]) + peaks.sum(axis=2)
    heights = np.exp(log_heights - log_heights.max(axis=1, keepdims=True))
    # Responses on which the components disagree most come first: they lower the bound most.
    agreement = np.maximum.reduceat(np.einsum("nr,nrc->nc", heights, ratios), starts, axis=1)
    orders = np.ascontiguousarray(np.argsort(agreement, axis=1))
    modes, proven = np.empty(orders.shape, np.int64), np.empty(len(orders), np.bool_)
    by_level = np.ascontiguousarray(ratios.transpose(0, 2, 1))
    bounds = np.append(starts, model.n_levels.sum())
    _search(by_level, np.ascontiguousarray(heights), orders, bounds, budget, modes, proven)
    return modes - starts, proven
