"""The E-step on one tile of T rows.

Rows are the last axis of every array, and are taken a vector at a time. ``logits`` has R·(C - M)
rows: for each component and response, every level's logit against the first level. The functions
overwrite it with errors, and then with residuals. ``y`` has shape (M, T) and holds -1 where a
response is missing. Equation numbers are those of Molstad and Zhang.
"""

import numpy as np

from distcptd.kernels import exact
from distcptd.kernels.jit import inlined
from distcptd.kernels.simd import (
    filled,
    in_double,
    larger,
    load,
    load_codes,
    magnitude,
    multiply_add,
    n_lanes,
    store,
    total,
    where,
)
from distcptd.kernels.vecmath import exp, log

# Normalizers are multiplied up to this bound before one log is taken of them all.
_LARGEST_PRODUCT = 1e30


@inlined
def _two_levels(logits: np.ndarray, k: int, size: int, r: int, rank: int, work: np.ndarray) -> None:
    """Do :func:`softmax` for the logit ``k``, of component ``r``, whose labels are signs."""
    zero = filled(logits, 0)
    for i in range(0, size, n_lanes(logits)):
        store(work, 2 * rank + 1, i, exp(zero - magnitude(load(logits, k, i))))
    for i in range(0, size, n_lanes(logits)):
        sign = load(work, 2 * rank, i)
        smaller = load(work, 2 * rank + 1, i)
        against = sign * load(logits, k, i)
        normalizer = multiply_add(magnitude(sign), smaller, 1)
        store(logits, k, i, sign * where(against > zero, 1, smaller) / normalizer)
        store(work, r, i, load(work, r, i) - larger(against, zero))
        store(work, rank + r, i, load(work, rank + r, i) * normalizer)


@inlined
def _many_levels(
    logits: np.ndarray, first: int, stop: int, size: int, r: int, rank: int, work: np.ndarray
) -> None:
    """Do :func:`softmax` for the logits from ``first`` to ``stop``, of component ``r``."""
    zero = filled(logits, 0)
    for i in range(0, size, n_lanes(logits)):
        label = load(work, 2 * rank, i)
        top = level = chosen = zero
        for k in range(first, stop):
            level += 1
            top = larger(load(logits, k, i), top)
            chosen = where(label == level, load(logits, k, i), chosen)
        store(work, r, i, load(work, r, i) + where(label >= zero, chosen - top, zero))
        store(work, 2 * rank + 1, i, top)
    for k in range(first, stop):
        for i in range(0, size, n_lanes(logits)):
            store(logits, k, i, exp(load(logits, k, i) - load(work, 2 * rank + 1, i)))
    for i in range(0, size, n_lanes(logits)):
        store(work, 2 * rank + 1, i, exp(zero - load(work, 2 * rank + 1, i)))
    for i in range(0, size, n_lanes(logits)):
        label = load(work, 2 * rank, i)
        normalizer = load(work, 2 * rank + 1, i)
        for k in range(first, stop):
            normalizer += load(logits, k, i)
        scale = where(label >= zero, 1 / normalizer, zero)
        level = zero
        for k in range(first, stop):
            level += 1
            observed = where(label == level, -1, zero)
            store(logits, k, i, multiply_add(load(logits, k, i), scale, observed))
        store(work, rank + r, i, load(work, rank + r, i) * where(label >= zero, normalizer, 1))


@inlined
def softmax(
    logits: np.ndarray, y: np.ndarray, n_levels: np.ndarray, n_logits: int, work: np.ndarray
) -> None:
    """Turn ``n_logits`` of ``logits`` into the errors P - Y (eq. 7), zero where y is missing.

    ``work`` has 2R + 2 rows. The first R receive log f_r(y | x). The next R gather the products of
    the normalizers, and the last two hold a response's labels and one more value for each row.
    The loops are kept short, since the processor then overlaps several of their rounds.
    """
    rank = len(work) // 2 - 1
    size = y.shape[1]
    zero = filled(logits, 0)
    for r in range(2 * rank):
        for i in range(0, size, n_lanes(logits)):
            store(work, r, i, filled(logits, r >= rank))
    offset = 0
    bound = 1.0
    for m in range(len(n_levels)):
        for i in range(0, size, n_lanes(logits)):
            label = load_codes(y, m, i, logits)
            sign = where(label >= zero, multiply_add(label, -2, 1), zero)
            store(work, 2 * rank, i, sign if n_levels[m] == 2 else label)
        for r in range(rank):
            first = offset + r * (n_logits // rank)
            if n_levels[m] == 2:
                _two_levels(logits, first, size, r, rank, work)
            else:
                _many_levels(logits, first, first + n_levels[m] - 1, size, r, rank, work)
        offset += n_levels[m] - 1
        bound *= n_levels[m]
        if bound > _LARGEST_PRODUCT or m == len(n_levels) - 1:
            bound = 1.0
            for r in range(rank):
                for i in range(0, size, n_lanes(logits)):
                    store(work, r, i, load(work, r, i) - log(load(work, rank + r, i)))
                    store(work, rank + r, i, filled(logits, 1))


@inlined
def responsibilities(
    log_density: np.ndarray,
    log_delta: np.ndarray,
    weight: np.ndarray,
    t: int,
    log_likelihood: np.ndarray,
) -> None:
    """Turn ``log_density`` (R, T) into weight·π (eq. 12), and write each row's ``log_likelihood``.

    ``weight`` and ``log_likelihood`` have shape (tiles, T), and this is tile ``t``.
    """
    for i in range(0, weight.shape[1], n_lanes(weight)):
        top = filled(weight, -np.inf)
        for r in range(len(log_density)):
            top = larger(load(log_density, r, i) + log_delta[r], top)
        normalizer = filled(weight, 0)
        for r in range(len(log_density)):
            odds = exp(load(log_density, r, i) + log_delta[r] - top)
            normalizer += odds
            store(log_density, r, i, odds)
        store(log_likelihood, t, i, top + log(normalizer))
        scale = load(weight, t, i) / normalizer
        for r in range(len(log_density)):
            store(log_density, r, i, load(log_density, r, i) * scale)


@inlined
def add_loss(
    log_likelihood: np.ndarray, weight: np.ndarray, t: int, normalizer: float, totals: np.ndarray
) -> None:
    """Add the loss of tile ``t`` and its square to the first four ``totals``."""
    loss = square = in_double(filled(weight, 0))
    for i in range(0, weight.shape[1], n_lanes(weight)):
        of_rows = in_double(load(log_likelihood, t, i))
        term = in_double(load(weight, t, i)) * of_rows
        loss -= term
        square = multiply_add(term, of_rows, square)
    exact.add_large(totals, 0, total(loss) * normalizer)
    exact.add_large(totals, 2, total(square) * normalizer)


@inlined
def residuals(
    errors: np.ndarray,
    weighted_resp: np.ndarray,
    n_levels: np.ndarray,
    n_logits: int,
    size: int,
    spare: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Turn ``errors`` into the residuals weight·π·(P - Y), given weight·π (R, T).

    ``sums`` receives, end to end: Σ weight·π (R), Σ residual (``n_logits``), and the curvature
    Σ weight·π·P(1 - P) of every level (R·C). For an error e, P(1 - P) is |e|(1 - |e|).
    """
    rank = len(weighted_resp)
    step = n_lanes(errors)
    zero = filled(errors, 0)
    k = 0
    place = rank + n_logits
    for r in range(rank):
        resp = zero
        for i in range(0, size, step):
            resp += load(weighted_resp, r, i)
        sums[r] = total(resp)
        for m in range(len(n_levels)):
            sums[place] = 0
            for level in range(1, n_levels[m]):
                gradient = curvature = zero
                for i in range(0, size, step):
                    error = load(errors, k, i)
                    residual = load(weighted_resp, r, i) * error
                    store(errors, k, i, residual)
                    gradient += residual
                    curvature = multiply_add(magnitude(residual), 1 - magnitude(error), curvature)
                    store(spare, 0, i, error + load(spare, 0, i) if level > 1 else error)
                sums[rank + k] = total(gradient)
                sums[place] = sums[place + level] = total(curvature)
                k += 1
            if n_levels[m] > 2:  # the first level's error is minus the sum of the others
                curvature = zero
                for i in range(0, size, step):
                    error = magnitude(load(spare, 0, i))
                    resp = load(weighted_resp, r, i)
                    curvature = multiply_add(resp * error, magnitude(1 - error), curvature)
                sums[place] = total(curvature)
            place += n_levels[m]


@inlined
def gate(logits: np.ndarray, first: int, size: int, log_density: np.ndarray) -> None:
    """Turn the gate's R ``logits``, from ``first`` on, into δ(x). Add its log to the densities."""
    rank = len(log_density)
    for i in range(0, size, n_lanes(logits)):
        top = filled(logits, -np.inf)
        for r in range(rank):
            top = larger(load(logits, first + r, i), top)
        normalizer = filled(logits, 0)
        for r in range(rank):
            normalizer += exp(load(logits, first + r, i) - top)
        top += log(normalizer)
        for r in range(rank):
            log_delta = load(logits, first + r, i) - top
            store(logits, first + r, i, exp(log_delta))
            store(log_density, r, i, load(log_density, r, i) + log_delta)


@inlined
def gate_residuals(
    logits: np.ndarray,
    first: int,
    weighted_resp: np.ndarray,
    weight: np.ndarray,
    t: int,
    sums: np.ndarray,
) -> None:
    """Turn δ(x) into weight·(δ - π). Write Σw·δ and Σw·δ(1 - δ) to the end of ``sums``."""
    rank = len(weighted_resp)
    for r in range(rank):
        mean = curvature = filled(logits, 0)
        for i in range(0, weight.shape[1], n_lanes(logits)):
            delta = load(logits, first + r, i)
            weighted = load(weight, t, i) * delta
            mean += weighted
            curvature = multiply_add(weighted, magnitude(1 - delta), curvature)
            store(logits, first + r, i, weighted - load(weighted_resp, r, i))
        sums[len(sums) - 2 * rank + r] = total(mean)
        sums[len(sums) - rank + r] = total(curvature)
