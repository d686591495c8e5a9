"""The multinomial regressions on one tile of T rows: their log-densities and their residuals.

``logits`` has R·L rows: for each component and response, every level's logit against the first
level. The functions overwrite it with errors, and then with residuals. ``y`` has shape (M, T) and
holds -1 where a response is missing. Equation numbers are those of Molstad and Zhang.
"""

from typing import NamedTuple

import numpy as np

from distcptd.compiled.jit import inlined
from distcptd.compiled.simd import (
    filled,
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
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.totals import Sums

# Normalizers are multiplied up to this bound before one log is taken of them all.
_LARGEST_PRODUCT = 1e30


class Workspace(NamedTuple):
    """Rows of at least T numbers.

    Attributes
    ----------
    log_density, normalizers : (R, T)
        log f_r(y | x), and the product of the normalizers whose log it still lacks.
    labels, scratch : (1, T)
        One response's level codes, or signs if it has two levels; and one more value for each row.
    """

    log_density: np.ndarray
    normalizers: np.ndarray
    labels: np.ndarray
    scratch: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Workspace":
        """Divide 2R + 2 ``rows``."""
        rank = len(rows) // 2 - 1
        return cls(rows[:rank], rows[rank:-2], rows[-2:-1], rows[-1:])


@inlined
def _two_levels(logits: np.ndarray, k: int, size: int, r: int, work: Workspace) -> None:
    """Do :func:`softmax` for the logit ``k``, of component ``r``, whose labels are signs."""
    zero = filled(logits, 0)
    for i in range(0, size, n_lanes(logits)):
        store(work.scratch, 0, i, exp(zero - magnitude(load(logits, k, i))))
    for i in range(0, size, n_lanes(logits)):
        sign = load(work.labels, 0, i)
        smaller = load(work.scratch, 0, i)
        against = sign * load(logits, k, i)
        normalizer = multiply_add(magnitude(sign), smaller, 1)
        store(logits, k, i, sign * where(against > zero, 1, smaller) / normalizer)
        store(work.log_density, r, i, load(work.log_density, r, i) - larger(against, zero))
        store(work.normalizers, r, i, load(work.normalizers, r, i) * normalizer)


@inlined
def _many_levels(
    logits: np.ndarray, first: int, stop: int, size: int, r: int, work: Workspace
) -> None:
    """Do :func:`softmax` for the logits from ``first`` to ``stop``, of component ``r``."""
    zero = filled(logits, 0)
    for i in range(0, size, n_lanes(logits)):
        label = load(work.labels, 0, i)
        top = level = chosen = zero
        for k in range(first, stop):
            level += 1
            top = larger(load(logits, k, i), top)
            chosen = where(label == level, load(logits, k, i), chosen)
        store(
            work.log_density,
            r,
            i,
            load(work.log_density, r, i) + where(label >= zero, chosen - top, zero),
        )
        store(work.scratch, 0, i, top)
    for k in range(first, stop):
        for i in range(0, size, n_lanes(logits)):
            store(logits, k, i, exp(load(logits, k, i) - load(work.scratch, 0, i)))
    for i in range(0, size, n_lanes(logits)):
        store(work.scratch, 0, i, exp(zero - load(work.scratch, 0, i)))
    for i in range(0, size, n_lanes(logits)):
        label = load(work.labels, 0, i)
        normalizer = load(work.scratch, 0, i)
        for k in range(first, stop):
            normalizer += load(logits, k, i)
        scale = where(label >= zero, 1 / normalizer, zero)
        level = zero
        for k in range(first, stop):
            level += 1
            observed = where(label == level, -1, zero)
            store(logits, k, i, multiply_add(load(logits, k, i), scale, observed))
        store(
            work.normalizers,
            r,
            i,
            load(work.normalizers, r, i) * where(label >= zero, normalizer, 1),
        )


@inlined
def softmax(
    logits: np.ndarray, y: np.ndarray, n_levels: np.ndarray, n_logits: int, work: Workspace
) -> None:
    """Turn ``n_logits`` of ``logits`` into the errors P - Y (eq. 7), zero where y is missing.

    ``work`` receives the log-densities. The loops are kept short, since the processor then overlaps
    several of their rounds.
    """
    rank = len(work.log_density)
    size = y.shape[1]
    zero = filled(logits, 0)
    for r in range(rank):
        for i in range(0, size, n_lanes(logits)):
            store(work.log_density, r, i, zero)
            store(work.normalizers, r, i, filled(logits, 1))
    offset = 0
    bound = 1.0
    for m in range(len(n_levels)):
        for i in range(0, size, n_lanes(logits)):
            label = load_codes(y, m, i, logits)
            sign = where(label >= zero, multiply_add(label, -2, 1), zero)
            store(work.labels, 0, i, sign if n_levels[m] == 2 else label)
        for r in range(rank):
            first = offset + r * (n_logits // rank)
            if n_levels[m] == 2:
                _two_levels(logits, first, size, r, work)
            else:
                _many_levels(logits, first, first + n_levels[m] - 1, size, r, work)
        offset += n_levels[m] - 1
        bound *= n_levels[m]
        if bound > _LARGEST_PRODUCT or m == len(n_levels) - 1:
            bound = 1.0
            for r in range(rank):
                for i in range(0, size, n_lanes(logits)):
                    store(
                        work.log_density,
                        r,
                        i,
                        load(work.log_density, r, i) - log(load(work.normalizers, r, i)),
                    )
                    store(work.normalizers, r, i, filled(logits, 1))


@inlined
def residuals(
    errors: np.ndarray,
    weighted_resp: np.ndarray,
    n_levels: np.ndarray,
    size: int,
    scratch: np.ndarray,
    sums: Sums,
) -> None:
    """Turn ``errors`` into the residuals weight·π·(P - Y), given weight·π (R, T).

    ``sums`` receives all but the gate's. For an error e, P(1 - P) is |e|(1 - |e|).
    """
    step = n_lanes(errors)
    zero = filled(errors, 0)
    k = 0
    place = 0
    for r in range(len(weighted_resp)):
        resp = zero
        for i in range(0, size, step):
            resp += load(weighted_resp, r, i)
        sums.resp[r] = total(resp)
        for m in range(len(n_levels)):
            sums.curvature[place] = 0
            for level in range(1, n_levels[m]):
                gradient = curvature = zero
                for i in range(0, size, step):
                    error = load(errors, k, i)
                    residual = load(weighted_resp, r, i) * error
                    store(errors, k, i, residual)
                    gradient += residual
                    curvature = multiply_add(magnitude(residual), 1 - magnitude(error), curvature)
                    store(scratch, 0, i, error + load(scratch, 0, i) if level > 1 else error)
                sums.residuals[k] = total(gradient)
                sums.curvature[place] = sums.curvature[place + level] = total(curvature)
                k += 1
            if n_levels[m] > 2:  # the first level's error is minus the sum of the others
                curvature = zero
                for i in range(0, size, step):
                    error = magnitude(load(scratch, 0, i))
                    resp = load(weighted_resp, r, i)
                    curvature = multiply_add(resp * error, magnitude(1 - error), curvature)
                sums.curvature[place] = total(curvature)
            place += n_levels[m]
