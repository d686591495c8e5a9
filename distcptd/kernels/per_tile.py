"""The E-step on one tile of T rows.

Rows are the last axis of every array, so each inner loop is vectorized. ``logits`` has shape
(R·(C - M), T): for each component and response, it has every level's logit against the first level.
The functions overwrite it with probabilities, and then with residuals. ``y`` has shape (M, T) and
holds -1 where a response is missing. Equation numbers are those of Molstad and Zhang.
"""

import numpy as np

from distcptd.kernels.jit import compiled
from distcptd.kernels.vecmath import exp, log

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
    """Turn ``logits`` into probabilities (eq. 7), and write log f_r(y | x) to ``log_density``."""
    rank, size = log_density.shape
    zero = logits.dtype.type(0)
    one = logits.dtype.type(1)
    product = scratch[0]
    top = scratch[1]
    total = scratch[2]
    first_logit = 0
    for r in range(rank):
        density = log_density[r]
        for i in range(size):
            density[i] = zero
            product[i] = one
        bound = 1.0
        for m in range(len(n_levels)):
            labels = y[m]
            n_logits = n_levels[m] - 1
            if n_logits == 1:
                values = logits[first_logit]
                shift = intercept[first_logit]
                for i in range(size):
                    logit = values[i] + shift
                    smaller = exp(-abs(logit))
                    values[i] = (one if logit > zero else smaller) / (one + smaller)
                    picked = logit if labels[i] == 1 else zero
                    picked -= logit if logit > zero else zero
                    density[i] += picked if labels[i] >= 0 else zero
                    product[i] *= one + smaller if labels[i] >= 0 else one
            elif n_logits > 1:
                for i in range(size):
                    top[i] = zero
                for k in range(n_logits):
                    values = logits[first_logit + k]
                    shift = intercept[first_logit + k]
                    level = np.int16(k + 1)
                    for i in range(size):
                        logit = values[i] + shift
                        values[i] = logit
                        top[i] = logit if logit > top[i] else top[i]
                        density[i] += logit if labels[i] == level else zero
                for i in range(size):
                    total[i] = exp(-top[i])
                for k in range(n_logits):
                    values = logits[first_logit + k]
                    for i in range(size):
                        values[i] = exp(values[i] - top[i])
                        total[i] += values[i]
                for i in range(size):
                    largest = top[i]
                    normalizer = total[i]
                    density[i] -= largest if labels[i] >= 0 else zero
                    product[i] *= normalizer if labels[i] >= 0 else one
                    total[i] = one / normalizer
                for k in range(n_logits):
                    values = logits[first_logit + k]
                    for i in range(size):
                        values[i] *= total[i]
            first_logit += n_logits
            bound *= n_logits + 1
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
    """Turn ``log_density`` (R, T) into weight·π (eq. 12), and write each row's ``log_likelihood``.

    ``add_delta`` is False if :func:`gate` has already added log δ.
    """
    rank, size = log_density.shape
    if rank == 1:
        for i in range(size):
            log_likelihood[i] = log_density[0, i]
            log_density[0, i] = weight[i]
        return
    top = scratch[1]
    total = scratch[2]
    for i in range(size):
        top[i] = -np.inf
        total[i] = 0
    for r in range(rank):
        joint = log_density[r]
        log_prior = log_delta[r] if add_delta else log_delta.dtype.type(0)
        for i in range(size):
            joint[i] += log_prior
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
    weighted_resp: np.ndarray,
    y: np.ndarray,
    n_levels: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn ``probabilities`` into the residuals weight·π·(P - Y), given weight·π (R, T).

    ``sums`` receives, end to end: Σ weight·π (R), Σ residual (R·(C - M)), and the curvature
    Σ weight·π·P(1 - P) of every level (R·C).
    """
    rank, size = weighted_resp.shape
    zero = weighted_resp.dtype.type(0)
    one = weighted_resp.dtype.type(1)
    observed = scratch[0]
    p_first = scratch[1]
    first_logit = 0
    curvature_start = rank + len(probabilities)
    for r in range(rank):
        resp = weighted_resp[r]
        resp_sum = zero
        for i in range(size):
            resp_sum += resp[i]
        sums[r] = resp_sum
        for m in range(len(n_levels)):
            labels = y[m]
            n_logits = n_levels[m] - 1
            for i in range(size):
                resp_of_row = resp[i]
                observed[i] = resp_of_row if labels[i] >= 0 else zero
                p_first[i] = one
            for k in range(n_logits):
                values = probabilities[first_logit + k]
                level = np.int16(k + 1)
                gradient = zero
                curvature = zero
                for i in range(size):
                    p = values[i]
                    p_first[i] -= p
                    curvature += observed[i] * p * (one - p)
                    values[i] = observed[i] * (p - (one if labels[i] == level else zero))
                    gradient += values[i]
                sums[rank + first_logit + k] = gradient
                sums[curvature_start + k + 1] = curvature
            curvature = zero
            for i in range(size):
                curvature += observed[i] * abs(p_first[i]) * (one - p_first[i])
            sums[curvature_start] = curvature
            first_logit += n_logits
            curvature_start += n_logits + 1


@compiled
def gate(
    logits: np.ndarray, intercept: np.ndarray, log_density: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn the gate's ``logits`` (R, T) into δ(x), and add log δ(x) to ``log_density``."""
    rank, size = logits.shape
    top = scratch[1]
    total = scratch[2]
    for i in range(size):
        top[i] = -np.inf
        total[i] = 0
    for r in range(rank):
        values = logits[r]
        shift = intercept[r]
        density = log_density[r]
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
        values = logits[r]
        density = log_density[r]
        for i in range(size):
            values[i] *= total[i]
            density[i] -= top[i]


@compiled
def gate_residuals(
    delta: np.ndarray, weighted_resp: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Turn ``delta`` (R, T) into weight·(δ - π), and write Σw·δ and Σw·δ(1 - δ) to ``sums``."""
    rank, size = delta.shape
    zero = delta.dtype.type(0)
    one = delta.dtype.type(1)
    for r in range(rank):
        values = delta[r]
        resp = weighted_resp[r]
        delta_sum = zero
        curvature = zero
        for i in range(size):
            weighted = weight[i] * values[i]
            delta_sum += weighted
            curvature += weighted * (one - values[i])
            values[i] = weighted - resp[i]
        sums[r] = delta_sum
        sums[rank + r] = curvature
