"""The E-step on one tile of T rows.

Rows are the last axis of every array, so each inner loop is one vectorized sweep.
``logits`` has shape (R·(C - M), T): for each component and response, one line for each
level but the first, whose logit is zero. The three steps overwrite it in turn with
probabilities and with residuals. ``y`` has shape (M, T) and holds -1 where missing.
"""

import numpy as np

from distcptd.model.jit import compiled
from distcptd.model.vecmath import exp, log

# Normalizers are multiplied up to this bound before one log is taken of them all.
_LARGEST_PRODUCT = 1e30


@compiled
def softmax(
    logits: np.ndarray,
    intercept: np.ndarray,
    y: np.ndarray,
    n_levels: np.ndarray,
    log_density: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn ``logits`` into probabilities and write log f_r(y | x) to ``log_density`` (R, T)."""
    rank, size = log_density.shape
    zero, one = logits.dtype.type(0), logits.dtype.type(1)
    product, top, total = scratch[0], scratch[1], scratch[2]
    line = 0
    for r in range(rank):
        density = log_density[r]
        for i in range(size):
            density[i], product[i] = zero, one
        bound = 1.0
        for m in range(len(n_levels)):
            labels, free = y[m], n_levels[m] - 1
            if free == 1:
                values, shift = logits[line], intercept[line]
                for i in range(size):
                    logit = values[i] + shift
                    smaller = exp(-abs(logit))
                    values[i] = (one if logit > zero else smaller) / (one + smaller)
                    picked = logit if labels[i] == 1 else zero
                    picked -= logit if logit > zero else zero
                    density[i] += picked if labels[i] >= 0 else zero
                    product[i] *= one + smaller if labels[i] >= 0 else one
            elif free > 1:
                for i in range(size):
                    top[i] = zero
                for k in range(free):
                    values, shift, level = logits[line + k], intercept[line + k], np.int16(k + 1)
                    for i in range(size):
                        logit = values[i] + shift
                        values[i] = logit
                        top[i] = logit if logit > top[i] else top[i]
                        density[i] += logit if labels[i] == level else zero
                for i in range(size):
                    total[i] = exp(-top[i])
                for k in range(free):
                    values = logits[line + k]
                    for i in range(size):
                        values[i] = exp(values[i] - top[i])
                        total[i] += values[i]
                for i in range(size):
                    largest, normalizer = top[i], total[i]
                    density[i] -= largest if labels[i] >= 0 else zero
                    product[i] *= normalizer if labels[i] >= 0 else one
                    total[i] = one / normalizer
                for k in range(free):
                    values = logits[line + k]
                    for i in range(size):
                        values[i] *= total[i]
            line += free
            bound *= free + 1
            if bound > _LARGEST_PRODUCT or m == len(n_levels) - 1:
                for i in range(size):
                    density[i] -= log(product[i])
                    product[i] = one
                bound = 1.0


@compiled
def responsibilities(
    log_density: np.ndarray,
    log_delta: np.ndarray,
    add_delta: bool,
    weight: np.ndarray,
    log_likelihood: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn ``log_density`` into weight·π and write each row's ``log_likelihood`` (T,)."""
    rank, size = log_density.shape
    if rank == 1:
        for i in range(size):
            log_likelihood[i], log_density[0, i] = log_density[0, i], weight[i]
        return
    top, total = scratch[1], scratch[2]
    for i in range(size):
        top[i], total[i] = -np.inf, 0
    for r in range(rank):
        joint, prior = log_density[r], log_delta[r] if add_delta else log_delta.dtype.type(0)
        for i in range(size):
            joint[i] += prior
            top[i] = joint[i] if joint[i] > top[i] else top[i]
    for r in range(rank):
        joint = log_density[r]
        for i in range(size):
            joint[i] = exp(joint[i] - top[i])
            total[i] += joint[i]
    for i in range(size):
        log_likelihood[i] = top[i] + log(total[i])
        total[i] = weight[i] / total[i]
    for r in range(rank):
        joint = log_density[r]
        for i in range(size):
            joint[i] *= total[i]


@compiled
def residuals(
    probabilities: np.ndarray,
    shares: np.ndarray,
    y: np.ndarray,
    n_levels: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn ``probabilities`` into share·(P - Y), given ``shares`` (R, T) = weight·π.

    ``sums`` receives, end to end: Σ share (R), Σ residual (R·(C - M)) and the curvature
    Σ share·P(1 - P) of every level (R·C).
    """
    rank, size = shares.shape
    zero, one = shares.dtype.type(0), shares.dtype.type(1)
    observed, first = scratch[0], scratch[1]
    line, column = 0, rank + len(probabilities)
    for r in range(rank):
        share, mass = shares[r], zero
        for i in range(size):
            mass += share[i]
        sums[r] = mass
        for m in range(len(n_levels)):
            labels, free = y[m], n_levels[m] - 1
            for i in range(size):
                amount = share[i]
                observed[i], first[i] = amount if labels[i] >= 0 else zero, one
            for k in range(free):
                values, level = probabilities[line + k], np.int16(k + 1)
                gradient, curvature = zero, zero
                for i in range(size):
                    p = values[i]
                    first[i] -= p
                    curvature += observed[i] * p * (one - p)
                    values[i] = observed[i] * (p - (one if labels[i] == level else zero))
                    gradient += values[i]
                sums[rank + line + k], sums[column + k + 1] = gradient, curvature
            curvature = zero
            for i in range(size):
                curvature += observed[i] * abs(first[i]) * (one - first[i])
            sums[column] = curvature
            line += free
            column += free + 1


@compiled
def gate(
    logits: np.ndarray, intercept: np.ndarray, log_density: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn the gate's ``logits`` (R, T) into δ(x), and add log δ(x) to ``log_density``."""
    rank, size = logits.shape
    top, total = scratch[1], scratch[2]
    for i in range(size):
        top[i], total[i] = -np.inf, 0
    for r in range(rank):
        values, shift, density = logits[r], intercept[r], log_density[r]
        for i in range(size):
            values[i] += shift
            density[i] += values[i]
            top[i] = values[i] if values[i] > top[i] else top[i]
    for r in range(rank):
        values = logits[r]
        for i in range(size):
            values[i] = exp(values[i] - top[i])
            total[i] += values[i]
    for i in range(size):
        top[i] += log(total[i])
        total[i] = logits.dtype.type(1) / total[i]
    for r in range(rank):
        values, density = logits[r], log_density[r]
        for i in range(size):
            values[i] *= total[i]
            density[i] -= top[i]


@compiled
def gate_residuals(
    delta: np.ndarray, shares: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Turn ``delta`` (R, T) into weight·(δ - π); ``sums`` receives Σw·δ and Σw·δ(1 - δ)."""
    rank, size = delta.shape
    zero, one = delta.dtype.type(0), delta.dtype.type(1)
    for r in range(rank):
        values, share, prior, curvature = delta[r], shares[r], zero, zero
        for i in range(size):
            weighted = weight[i] * values[i]
            prior += weighted
            curvature += weighted * (one - values[i])
            values[i] = weighted - share[i]
        sums[r], sums[rank + r] = prior, curvature
