"""Ways to give a mixture one component more or one fewer. One of each leads out of an optimum."""

import numpy as np

from distcptd.model.levels import centred, level_starts, log_softmax, logit_spans
from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.search import starts
from distcptd.solver.search.dependence import Dependence, dependence

# A split gives this much of a component's weight to the new one, and moves no logit by more.
_SPLIT_FRACTION = 0.3
_LONGEST_SPLIT = 3.0
# The chance that an anchored component leaves to the other levels, and the others to its own.
_LEAK = 0.05
# The chances of a split along the dependence, an anchor taken from all components, an anchor taken
# from one, and a split at random.
_WAYS_TO_GROW = np.array([0.3, 0.25, 0.3, 0.15])
# The chance that the cheapest merger or drop is taken, and else the next one, and so on.
_CHANCE_OF_THE_CHEAPEST = 0.3


def _probabilities(problem: Problem, params: Params) -> np.ndarray:
    """Return each component's probabilities (R, C) at the predictors' mean."""
    return np.asarray(np.exp(log_softmax(params.coef[0], problem.design.n_levels)) + 1e-12)


def _drawn(scores: np.ndarray, rng: np.random.Generator) -> int:
    """Draw a flat index, with chances in proportion to ``scores``."""
    chances = scores.ravel() + 1e-300
    return int(rng.choice(len(chances), p=chances / chances.sum()))


def _with_new_component(
    params: Params, coef: np.ndarray, new: np.ndarray, taken: np.ndarray
) -> Params:
    """Return ``coef`` with the component ``new``, which has ``taken`` (R,) of each one's δ."""
    delta = params.delta
    shares = taken * delta + 1e-300
    gate = np.column_stack([params.gate, params.gate @ shares / shares.sum()])
    gate[0] = np.log(np.append(delta * (1 - taken) + 1e-300, shares.sum()))
    return Params.of(params.columns, np.concatenate([coef, new[:, None]], axis=1), gate)


def split_along(
    problem: Problem, params: Params, left: Dependence, component: int, k: int
) -> Params:
    """Split a component along its ``k``-th direction of dependence.

    The smaller part goes toward the rare levels, or for a negative ``k``, away from them along
    direction ``~k``.
    """
    n_levels = problem.design.n_levels
    firsts = level_starts(n_levels)
    excess, direction = (values[max(k, ~k)] for values in left.directions(component))
    p = _probabilities(problem, params)[component]
    shift = direction - np.add.reduceat(direction * p, firsts).repeat(n_levels)
    shift *= 1 if (p @ shift**3 > 0) == (k >= 0) else -1
    excess = max(excess, 1e-3)
    shift *= np.sqrt(excess / (1 + excess) / (_SPLIT_FRACTION * (1 - _SPLIT_FRACTION)))
    longest = logit_spans(shift, n_levels).max()
    shift = centred(shift / max(1, longest / _LONGEST_SPLIT), n_levels)
    coef = params.coef.copy()
    coef[0, component] -= _SPLIT_FRACTION * shift
    new = coef[:, component].copy()
    new[0] += shift
    taken = _SPLIT_FRACTION * (np.arange(params.rank) == component)
    return _with_new_component(params, coef, new, taken)


def best_split(problem: Problem, params: Params, left: Dependence, place: int = 0) -> Params:
    """Split the component that promises most, or the one in this ``place`` after it."""
    order = np.argsort([-left.gain(r, 1) for r in range(params.rank)], kind="stable")
    k = min(place // params.rank, left.n_levels.sum() - 1)
    return split_along(problem, params, left, order[place % params.rank], k)


def anchored(problem: Problem, params: Params, level: int, donors: np.ndarray) -> Params:
    """Give the rows of the components ``donors`` (R,) that have ``level`` a component of their own.

    Among diagnoses and labels, the best optima have such components, and EM seldom finds them.
    """
    n_levels = problem.design.n_levels
    response = np.arange(len(n_levels)).repeat(n_levels)
    own = response == response[level]
    p = _probabilities(problem, params)
    taken = donors * p[:, level] * (1 - _LEAK)
    shares = taken * params.delta + 1e-300
    shares /= shares.sum()
    new = np.einsum("jrc,r->jc", params.coef, shares)
    new[1:, own] = 0
    profile = shares @ p
    profile[level] = profile[own].sum(where=np.flatnonzero(own) != level) / _LEAK + 1e-12
    new[0] = centred(np.log(profile), n_levels)
    coef = params.coef.copy()
    coef[0, donors, level] += np.log(_LEAK)
    coef[0] = centred(coef[0], n_levels)
    return _with_new_component(params, coef, new, taken)


def split_at_random(
    problem: Problem, params: Params, rng: np.random.Generator, in_slopes: bool = False
) -> Params:
    """Split a component, more likely a heavy one, along :func:`starts.noise`."""
    params = starts.with_some_columns(problem, params)
    component = _drawn(params.delta, rng)
    change = 0.7 * starts.noise(problem, params, 1, rng, in_slopes)[:, 0]
    coef = params.coef.copy()
    coef[:, component] += change
    taken = (np.arange(params.rank) == component) / 2
    return _with_new_component(params, coef, params.coef[:, component] - change, taken)


def grown(problem: Problem, params: Params, rng: np.random.Generator) -> Task[Params]:
    """Add a component in one of the ways above, more likely where more dependence is left."""
    way = _drawn(_WAYS_TO_GROW, rng)
    left = None if way == 3 else (yield from dependence(problem, params))
    if left is None:
        return split_at_random(problem, params, rng, in_slopes=rng.random() < 0.5)
    if way == 0:
        component = _drawn(left.of_levels.sum(axis=1), rng)
        return split_along(problem, params, left, component, int(rng.choice([0, 0, -1, 1, -2])))
    if way == 1:
        level = _drawn(left.of_levels.sum(axis=0) * (problem.frequencies <= 0.5), rng)
        return anchored(problem, params, level, np.ones(params.rank, bool))
    component, level = divmod(_drawn(left.of_levels**2, rng), len(problem.frequencies))
    return anchored(problem, params, level, np.arange(params.rank) == component)


def _costs_of_merging(problem: Problem, params: Params) -> np.ndarray:
    """Guess the likelihood that each pair (R, R) of components would lose by being merged."""
    p = _probabilities(problem, params)
    delta = params.delta + 1e-300
    counts = delta[:, None] * p
    total = delta[:, None] + delta
    slopes = (params.coef[1:] * np.sqrt(problem.frequencies)).transpose(1, 0, 2)
    slopes = slopes.reshape(params.rank, slopes[0].size)
    products = slopes @ slopes.T
    distances = products.diagonal()[:, None] + products.diagonal() - 2 * products
    costs = distances * np.outer(delta, delta) / total / 2
    own = (counts * np.log(p)).sum(axis=1)
    for r in range(params.rank):
        pooled = counts[r] + counts
        costs[r] += own[r] + own - (pooled * np.log(pooled / total[r, :, None])).sum(axis=1)
    np.fill_diagonal(costs, np.inf)
    return np.asarray(costs)


def merged(problem: Problem, params: Params, place: int) -> Params:
    """Merge the two components that are most alike, or the pair in this ``place`` after them."""
    pairs = np.transpose(np.triu_indices(params.rank, 1))
    order = np.argsort(_costs_of_merging(problem, params)[tuple(pairs.T)], kind="stable")
    pair = pairs[order[place % len(order)]]
    others = np.delete(np.arange(params.rank), pair)
    total = np.logaddexp.reduce(params.gate[0, pair])
    shares = np.exp(params.gate[0, pair] - total)
    mean = np.einsum("jrc,r->jc", params.coef[:, pair], shares)
    if problem.has_intercept:
        profile = shares @ _probabilities(problem, params)[pair]
        mean[0] = centred(np.log(profile), problem.design.n_levels)
    coef = np.concatenate([params.coef[:, others], mean[:, None]], axis=1)
    gate = np.column_stack([params.gate[:, others], params.gate[:, pair] @ shares])
    gate[0, -1] = total
    return Params.of(params.columns, coef, gate)


def shrunk(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Merge two components or drop one, more likely where that loses little."""
    place = int(rng.geometric(_CHANCE_OF_THE_CHEAPEST)) - 1
    if rng.random() > 0.5:
        return merged(problem, params, place)
    order = np.argsort(_costs_of_merging(problem, params).min(axis=1) * params.delta, kind="stable")
    return params.components(np.delete(np.arange(params.rank), order[place % params.rank]))
