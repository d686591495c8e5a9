"""Giving a mixture a surplus of components, and merging them again.

A good optimum and a poor one mostly differ in which classes share a component. With a surplus, EM
finds where many could divide at once. Unlike a measure of the dependence among the responses, that
costs in proportion to their number.
"""

import numpy as np

from distcptd.model.levels import centred, log_softmax
from distcptd.model.params import Params
from distcptd.solver.problem import Problem

_MOST_SURPLUS = 32


def with_surplus(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Split components, more likely heavy ones, until there are twice the problem's rank."""
    rank = problem.settings.rank + min(problem.settings.rank, _MOST_SURPLUS)
    each, rest = divmod(rank, params.rank)
    chances = params.delta + 1e-12
    once_more = rng.choice(params.rank, rest, replace=False, p=chances / chances.sum())
    sources = np.append(np.tile(np.arange(params.rank), each), once_more)
    n_parts = np.bincount(sources)[sources]
    split = params.components(sources)
    split.gate[0] -= np.log(n_parts)
    noise = centred(rng.standard_normal(split.intercepts.shape), problem.design.n_levels)
    means = (sources[:, None] == sources) / n_parts @ noise
    split.intercepts[:] += noise - means
    return split


def merged_down(problem: Problem, params: Params, delta: np.ndarray) -> Params:
    """Merge the pair that loses least, again and again, down to the problem's rank.

    The loss is that of the likelihood of rows that know their component. ``delta`` has the mean
    mixing weights.
    """
    n_levels = problem.design.n_levels
    params, delta = params.like(params.theta.copy()), delta.copy()
    counts = delta[:, None] * np.exp(log_softmax(params.intercepts, n_levels)) + 1e-300

    def log_likelihood(counts: np.ndarray, delta: np.ndarray) -> np.ndarray:
        of_counts = np.einsum("...c,...c->...", counts, np.log(counts))
        return np.asarray(of_counts - (len(n_levels) - 1) * delta * np.log(delta))

    apart = log_likelihood(counts, delta)
    losses = np.full((params.rank, params.rank), np.inf)

    def compare(r: int, others: np.ndarray) -> None:
        together = log_likelihood(counts[r] + counts[others], delta[r] + delta[others])
        losses[r, others] = losses[others, r] = apart[r] + apart[others] - together

    left = np.arange(params.rank)
    for r in left[1:]:
        compare(r, left[:r])
    while len(left) > problem.settings.rank:
        pair = kept, gone = np.array(np.unravel_index(losses.argmin(), losses.shape))
        shares = delta[pair] / delta[pair].sum()
        counts[kept], delta[kept] = counts[pair].sum(axis=0), delta[pair].sum()
        params.intercepts[kept] = centred(np.log(counts[kept]), n_levels)
        params.slopes[:, kept] = np.einsum("jrc,r->jc", params.slopes[:, pair], shares)
        params.gate[0, kept] = np.logaddexp.reduce(params.gate[0, pair])
        params.gate[1:, kept] = params.gate[1:, pair] @ shares
        apart[kept] = log_likelihood(counts[kept], delta[kept])
        left = left[left != gone]
        losses[gone] = losses[:, gone] = np.inf
        compare(kept, left[left != kept])
    return params.components(left)
