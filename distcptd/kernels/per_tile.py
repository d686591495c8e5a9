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
def softmax(
    logits: np.ndarray, y: np.ndarray, n_levels: np.ndarray, log_density: np.ndarray
) -> None:
    """Turn ``logits`` into the errors P - Y (eq. 7), and write log f_r(y | x) to ``log_density``.

    The errors of a missing response are zero.
    """
    zero = filled(logits, 0)
    one = filled(logits, 1)
    first = first_of_component = 0
    for r in range(len(log_density)):
        for i in range(0, y.shape[1], n_lanes(logits)):
            density = zero
            product = one
            bound = 1.0
            first = first_of_component
            for m in range(len(n_levels)):
                label = load_codes(y, m, i, logits)
                known = label >= zero
                stop = first + n_levels[m] - 1
                if n_levels[m] == 2:
                    sign = where(known, multiply_add(label, -2, one), zero)
                    against = sign * load(logits, first, i)
                    smaller = exp(zero - magnitude(against))
                    normalizer = one + smaller
                    store(logits, first, i, sign * where(against > zero, one, smaller) / normalizer)
                    density -= larger(against, zero)
                else:
                    top = zero
                    for k in range(first, stop):
                        top = larger(load(logits, k, i), top)
                    normalizer = exp(zero - top)
                    level = zero
                    for k in range(first, stop):
                        level += one
                        logit = load(logits, k, i)
                        density += where(label == level, logit, zero)
                        odds = exp(logit - top)
                        normalizer += odds
                        store(logits, k, i, odds)
                    density -= where(known, top, zero)
                    scale = where(known, one / normalizer, zero)
                    level = zero
                    for k in range(first, stop):
                        level += one
                        observed = where(label == level, -1, zero)
                        store(logits, k, i, multiply_add(load(logits, k, i), scale, observed))
                product *= where(known, normalizer, one)
                first = stop
                bound *= n_levels[m]
                if bound > _LARGEST_PRODUCT or m == len(n_levels) - 1:
                    density -= log(product)
                    product = one
                    bound = 1.0
            store(log_density, r, i, density)
        first_of_component = first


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
