"""The E-step where there are no predictors, so that all rows share their probabilities.

A row's log densities are then sums of look-ups, and the gradient follows from the weighted count of
each level in each component. No logit is needed, which makes this about ten times as fast as
``fused.py``. It works in double precision, and its totals have the same layout.
"""

import numpy as np

from distcptd.kernels import exact, per_tile
from distcptd.kernels.fused import LOSS_SLOTS
from distcptd.kernels.jit import compiled_as_written
from distcptd.kernels.simd import filled, load, n_lanes, store


def lookup_table(intercept: np.ndarray, n_levels: np.ndarray, rank: int, width: int) -> np.ndarray:
    """Return log P (M + C, ``width``). A response has a row of zeros for missing, and its levels.

    ``intercept`` has the R·(C - M) logits against the first levels. Columns beyond R are padding.
    """
    sizes = n_levels + 1
    starts = sizes.cumsum() - sizes
    has_logit = np.ones(sizes.sum(), bool)
    has_logit[starts] = has_logit[starts + 1] = False
    table = np.zeros((len(has_logit), width))
    table[has_logit, :rank] = intercept.reshape(rank, -1).T
    table[starts] = -np.inf
    table -= np.logaddexp.reduceat(table, starts).repeat(sizes, axis=0)
    table[starts] = 0
    return table


@compiled_as_written
def e_step_on_tiles(
    tiles: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    normalizer: float,
    n_levels: np.ndarray,
    log_p: np.ndarray,
    p: np.ndarray,
    log_delta: np.ndarray,
    loss_only: bool,
    by_row: np.ndarray,
    weighted_resp: np.ndarray,
    counts: np.ndarray,
    log_likelihood: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add the contribution of some ``tiles`` to ``totals``, each sum times ``normalizer``.

    ``log_p`` is a :func:`lookup_table`, and ``p`` its exponential. ``counts`` is zeros of that
    shape. ``by_row`` (T, width) and ``weighted_resp`` (R, T) are room to work in.
    """
    size = weight.shape[1]
    rank = len(log_delta)
    for t in tiles:
        for r in range(0, rank, n_lanes(log_p)):
            for i in range(size):
                density = filled(log_p, 0)
                first = 1
                for m in range(len(n_levels)):
                    density += load(log_p, first + y[t, m, i], r)
                    first += n_levels[m] + 1
                store(by_row, i, r, density)
        for r in range(rank):
            for i in range(size):
                weighted_resp[r, i] = by_row[i, r]
        per_tile.responsibilities(weighted_resp, log_delta, weight, t, log_likelihood)
        per_tile.add_loss(log_likelihood, weight, t, normalizer, totals)
        if loss_only:
            continue
        for r in range(rank):
            for i in range(size):
                by_row[i, r] = weighted_resp[r, i]
        for r in range(0, rank, n_lanes(log_p)):
            for i in range(size):
                resp = load(by_row, i, r)
                first = 1
                for m in range(len(n_levels)):
                    level = first + y[t, m, i]
                    store(counts, level, r, load(counts, level, r) + resp)
                    first += n_levels[m] + 1
    gradient_place = LOSS_SLOTS + rank
    curvature_place = gradient_place + rank * (len(log_p) - 2 * len(n_levels))
    for r in range(0 if loss_only else rank):
        first = 1
        for m in range(len(n_levels)):
            known = 0.0
            for level in range(first, first + n_levels[m]):
                known += counts[level, r]
            if m == 0:
                exact.add(totals, LOSS_SLOTS + r, (known + counts[0, r]) * normalizer)
            for level in range(first, first + n_levels[m]):
                expected = known * p[level, r]
                exact.add(totals, curvature_place, expected * (1 - p[level, r]) * normalizer)
                curvature_place += 1
                if level > first:
                    exact.add(totals, gradient_place, (expected - counts[level, r]) * normalizer)
                    gradient_place += 1
            first += n_levels[m] + 1
