"""Ways out of an optimum: to give a mixture more components or fewer, or to loosen them."""

import numpy as np
from scipy.spatial.distance import cdist

from distcptd.model.levels import centred, log_softmax
from distcptd.model.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.search import starts

# The chance that an anchored component leaves to the other levels, and the others to its own.
_LEAK = 0.05
_CHANCE_OF_AN_ANCHOR = 0.6
_LOOSENING, _SHAKE = 0.85, 0.3
# The chance that the cheapest merger is taken, and else the next one, and so on.
_CHANCE_OF_THE_CHEAPEST = 0.3


def _probabilities(problem: Problem, params: Params) -> np.ndarray:
    """Return each component's probabilities (R, C) at the predictors' mean."""
    return np.asarray(np.exp(log_softmax(params.intercepts, problem.design.n_levels)) + 1e-100)


def split(
    problem: Problem, params: Params, rank: int, rng: np.random.Generator, in_slopes: bool = False
) -> Params:
    """Split components, more likely heavy ones, along :func:`starts.noise`, up to ``rank``."""
    params = starts.with_some_columns(problem, params)
    each, rest = divmod(rank, params.rank)
    chances = params.delta + 1e-12
    once_more = rng.choice(params.rank, rest, replace=False, p=chances / chances.sum())
    sources = np.append(np.tile(np.arange(params.rank), each), once_more)
    n_parts = np.bincount(sources)[sources]
    parts = params.components(sources)
    parts.gate[0] -= np.log(n_parts)
    noise = starts.noise(problem, params, rank, rng, in_slopes)
    parts.coef[:] += noise - (sources[:, None] == sources) / n_parts @ noise
    return parts


def anchored(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Give the rows that have one level a component of their own.

    Among diagnoses and labels, the best optima have such components, which a split seldom finds.
    """
    n_levels, frequencies = problem.design.n_levels, problem.frequencies
    p = _probabilities(problem, params)
    # A level is drawn by how much it still varies within the components.
    chances = np.sqrt(params.delta @ (p * (1 - p))) * (frequencies <= 0.5) + 1e-100
    level = rng.choice(len(chances), p=chances / chances.sum())
    response = np.arange(len(n_levels)).repeat(n_levels)
    own = response == response[level]
    taken = p[:, level] * (1 - _LEAK)
    shares = taken * params.delta + 1e-300
    gate = np.column_stack([params.gate, params.gate @ shares / shares.sum()])
    gate[0] = np.log(np.append(params.delta * (1 - taken) + 1e-300, shares.sum()))
    shares /= shares.sum()
    new = np.einsum("jrc,r->jc", params.coef, shares)
    new[1:, own] = 0
    profile = shares @ p
    profile[level] = profile[own].sum(where=np.flatnonzero(own) != level) / _LEAK + 1e-12
    new[0] = np.log(profile)
    coef = np.concatenate([params.coef, new[:, None]], axis=1)
    coef[0, :-1, level] += np.log(_LEAK)
    coef[0] = centred(coef[0], n_levels)
    return Params.of(params.columns, coef, gate)


def grafted(problem: Problem, params: Params, donor: Params, rng: np.random.Generator) -> Params:
    """Add a component of another optimum, more likely one that is unlike all of ``params``."""
    own, others = (np.sqrt(_probabilities(problem, each)) for each in (params, donor))
    distances = cdist(others, own, "sqeuclidean").min(axis=1) + 1e-12
    chosen = [rng.choice(donor.rank, p=distances / distances.sum())]
    columns = np.union1d(params.columns, donor.columns)
    params, donor = params.on(columns), donor.on(columns)
    coef = np.concatenate([params.coef, donor.coef[:, chosen]], axis=1)
    return Params.of(columns, coef, np.column_stack([params.gate, donor.gate[:, chosen]]))


def loosened(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Draw the components' intercepts most of the way together, and shake all coefficients."""
    coef = params.coef + _SHAKE * starts.noise(problem, params, params.rank, rng)
    coef[0] -= _LOOSENING * (params.intercepts - starts.null(problem).intercepts)
    return Params.of(params.columns, coef, np.zeros(params.rank))


def grown(problem: Problem, params: Params, rank: int, rng: np.random.Generator) -> Params:
    """Add components up to ``rank``, each by an anchor or a split."""
    may_anchor = problem.has_intercept and np.count_nonzero(problem.design.n_levels > 1) > 1
    while params.rank < rank:
        if may_anchor and rng.random() < _CHANCE_OF_AN_ANCHOR:
            params = anchored(problem, params, rng)
        else:
            params = split(problem, params, params.rank + 1, rng, in_slopes=rng.random() < 0.5)
    return params


def merged(
    problem: Problem,
    params: Params,
    rank: int,
    delta: np.ndarray,
    place: int = 0,
    by_profiles: bool = False,
) -> Params:
    """Merge the pair that loses least, or the one in this ``place`` after it, down to ``rank``.

    The loss is that of the likelihood of rows that know their component, which suits components
    that are far apart. ``by_profiles`` leaves out what their mixing weights gain, which suits those
    that overlap. ``delta`` has the mean mixing weights.
    """
    n_levels = problem.design.n_levels
    params, delta = params.like(params.theta.copy()), delta + 1e-100
    counts = delta[:, None] * _probabilities(problem, params)

    def log_likelihood(counts: np.ndarray, delta: np.ndarray) -> np.ndarray:
        of_counts = np.einsum("...c,...c->...", counts, np.log(counts))
        return np.asarray(of_counts - (len(n_levels) - 1 + by_profiles) * delta * np.log(delta))

    apart = log_likelihood(counts, delta)
    losses = np.full((params.rank, params.rank), np.inf)

    def compare(r: int, others: np.ndarray) -> None:
        total = delta[r] + delta[others]
        distances = (np.square(params.slopes[:, others] - params.slopes[:, [r]])).sum(axis=0)
        loss = apart[r] + apart[others] - log_likelihood(counts[r] + counts[others], total)
        loss += distances @ problem.frequencies * delta[r] * delta[others] / total / 2
        losses[np.minimum(r, others), np.maximum(r, others)] = loss

    left = np.arange(params.rank)
    for r in left[1:]:
        compare(r, left[:r])
    while len(left) > rank:
        order = np.argsort(losses, axis=None, kind="stable")[: len(left) * (len(left) - 1) // 2]
        pair = kept, gone = np.array(divmod(order[place % len(order)], params.rank))
        shares = delta[pair] / delta[pair].sum()
        counts[kept], delta[kept] = counts[pair].sum(axis=0), delta[pair].sum()
        params.intercepts[kept] = centred(np.log(counts[kept]), n_levels) * problem.has_intercept
        params.slopes[:, kept] = np.einsum("jrc,r->jc", params.slopes[:, pair], shares)
        params.gate[0, kept] = np.logaddexp.reduce(params.gate[0, pair])
        params.gate[1:, kept] = params.gate[1:, pair] @ shares
        apart[kept] = log_likelihood(counts[kept], delta[kept])
        left = left[left != gone]
        losses[gone] = losses[:, gone] = np.inf
        compare(kept, left[left != kept])
    return params.components(left)


def shrunk(problem: Problem, params: Params, rng: np.random.Generator) -> Params:
    """Merge two components, more likely two that lose little."""
    place = int(rng.geometric(_CHANCE_OF_THE_CHEAPEST)) - 1
    return merged(problem, params, params.rank - 1, params.delta, place, by_profiles=True)
