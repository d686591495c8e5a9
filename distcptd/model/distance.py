"""Distances between two distributions of the same responses, row by row."""

import numpy as np

from distcptd.model.distribution import Distribution
from distcptd.model.levels import n_outcomes

# Up to this many outcomes, a distance is summed exactly; above, it is estimated from draws.
MOST_ENUMERATED = 2**16
N_DRAWS = 1000


def _log_ratios(p: Distribution, q: Distribution, rng: np.random.Generator) -> np.ndarray:
    """Return log q - log p at outcomes drawn from p, of shape (draws, n)."""
    shape = (len(p.log_delta), 1 + len(p.n_levels))
    outcomes = (p.sample(rng.random(shape)) for _ in range(N_DRAWS))
    return np.array([q.log_likelihood(y) - p.log_likelihood(y) for y in outcomes])


def kl_and_hellinger(p: Distribution, q: Distribution, rng: np.random.Generator) -> np.ndarray:
    """Return (n, 2): KL(p ‖ q) and the Hellinger distance, √(1 - Σ √(p·q))."""
    if n_outcomes(p.n_levels) <= MOST_ENUMERATED:
        a, b = (np.maximum(d.joint(), 1e-300) for d in (p, q))
        kl = (a * (np.log(a) - np.log(b))).sum(axis=1)
        squared = ((np.sqrt(a) - np.sqrt(b)) ** 2).sum(axis=1) / 2
    else:
        ratios = _log_ratios(p, q, rng)
        kl = -ratios.mean(axis=0)
        squared = 1 - np.exp(ratios / 2).mean(axis=0)
    return np.column_stack([np.maximum(kl, 0), np.sqrt(np.clip(squared, 0, 1))])
