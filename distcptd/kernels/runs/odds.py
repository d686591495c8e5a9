"""The responses at one value of x: their odds, their normalizers and their expected counts.

A component's logits are η_r = a_r + s(x) + d_r(x): its intercepts, a part that components have in
common, and its deviations from that. Where it has none, exp η_r = exp a_r · exp s(x). So the
exponentials are taken once for all components. Slots are the last axis of every array.
"""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled.jit import in_line, inlined
from distcptd.compiled.simd import (
    aligned_zeros,
    filled,
    larger,
    load,
    multiply_add,
    n_lanes,
    store,
    total,
    where,
)
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.runs.slots import Slots

# The logit of a slot that only fills up a vector.
_NEVER = -1e4
# Odds are a product only while no logit exceeds this. Beyond it, the factors could round to zero.
_LARGEST_IN_A_PRODUCT = 12.0
# Beyond this logit, log(1 + exp η) rounds to η in double precision.
_LARGEST_LOGIT = 37.0
_LARGEST_PRODUCT = 1e37
# The rows of ``Point.rows``, and the places in ``Point.state``.
SHIFT, ONES, SCALE = range(3)
N_TERMS, IS_A_PRODUCT = range(2)


class Coefficients(NamedTuple):
    """The responses' coefficients for T terms, of which the first is the intercept.

    Attributes
    ----------
    own : (T·R, slots)
        The intercepts a, and each later term's deviations, which are valid where it ``deviates``.
    common : (T, slots)
        The largest of the components' intercepts, and each later term's part in s(x).
    deviates : (T, R)
    odds : (R + 1, slots)
        exp(a - the largest), and then a row for the odds of one component that are no product.
    """

    slots: Slots
    own: np.ndarray
    common: np.ndarray
    deviates: np.ndarray
    odds: np.ndarray

    @classmethod
    def empty(cls, slots: Slots, n_terms: int, rank: int, dtype: Any) -> "Coefficients":
        width = slots.edges[-1]
        own, common, odds = (
            aligned_zeros(n, width, dtype) for n in (n_terms * rank, n_terms, rank + 1)
        )
        own[:rank] = _NEVER
        own[:rank, slots.edges[:-1]] = 0
        return cls(slots, own, common, np.zeros((n_terms, rank), bool), odds)


class Point(NamedTuple):
    """One value of x.

    Attributes
    ----------
    terms, values
        The terms that it has, the intercept first. All others are zero.
    rows : (3, slots)
        s(x), ones, and exp(s(x) + the largest intercept).
    logits, deviates : (R, slots) and (R,)
        a_r + d_r(x), for the components that have deviations there.
    """

    terms: np.ndarray
    values: np.ndarray
    state: np.ndarray
    rows: np.ndarray
    logits: np.ndarray
    deviates: np.ndarray

    @classmethod
    def empty(cls, like: Coefficients) -> "Point":
        n_terms, rank = like.deviates.shape
        rows, logits = (aligned_zeros(n, like.own.shape[1], like.own.dtype) for n in (3, rank))
        rows[ONES] = 1
        terms, state = np.zeros(n_terms, np.intp), np.zeros(2, np.intp)
        return cls(terms, np.ones(n_terms), state, rows, logits, np.zeros(rank, np.bool_))


@in_line
def add_multiple(out: np.ndarray, row: int, factor: float, source: np.ndarray, of: int) -> None:
    """Add ``factor`` times the row ``of`` the ``source`` to a ``row`` of ``out``."""
    for k in range(0, out.shape[1], n_lanes(out)):
        store(out, row, k, multiply_add(load(source, of, k), factor, load(out, row, k)))


@in_line
def clear(out: np.ndarray, row: int) -> None:
    for k in range(0, out.shape[1], n_lanes(out)):
        store(out, row, k, filled(out, 0))


@inlined
def _are_equal(values: np.ndarray, first: int, second: int, width: int) -> bool:
    k = 0
    while k < width and values[first * width + k] == values[second * width + k]:
        k += 1
    return k == width


@inlined
def _one_with_a_twin(values: np.ndarray, rank: int, width: int) -> int:
    """Return a component whose ``width`` of the ``values`` are those of another, or -1."""
    for r in range(rank):
        for other in range(r):
            if _are_equal(values, r, other, width):
                return r
    return -1


@inlined
def take_coefficients(coef: Coefficients, theta: np.ndarray, theta_rows: np.ndarray) -> None:
    """Fill in ``coef`` from the logits' ``theta``. A term's entry of ``theta_rows`` may be -1."""
    slots, own, common = coef.slots.of_logits, coef.own, coef.common
    rank, width = coef.deviates.shape[1], len(slots)
    for term in range(len(theta_rows)):
        if theta_rows[term] < 0:
            continue
        values = theta[theta_rows[term]]
        usual = _one_with_a_twin(values, rank, width) if term else -1
        for k in range(width):
            common[term, slots[k]] = values[usual * width + k] if usual >= 0 else 0.0
        for r in range(rank):
            coef.deviates[term, r] = usual < 0 or not _are_equal(values, r, usual, width)
            for k in range(width if coef.deviates[term, r] else 0):
                of_usual = values[usual * width + k] if usual >= 0 else 0.0
                own[term * rank + r, slots[k]] = values[r * width + k] - of_usual
    for k in range(0, own.shape[1], n_lanes(own)):
        top = load(own, 0, k)
        for r in range(1, rank):
            top = larger(load(own, r, k), top)
        store(common, 0, k, top)
        for r in range(rank):
            store(coef.odds, r, k, exp(load(own, r, k) - top))


@inlined
def move_to(at: Point, coef: Coefficients) -> None:
    """Compute what all components have in common, once the point's terms have been read."""
    rows, common = at.rows, coef.common
    for k in range(0, rows.shape[1], n_lanes(rows)):
        shift = filled(rows, 0)
        for j in range(1, at.state[N_TERMS]):
            shift = multiply_add(load(common, at.terms[j], k), at.values[j], shift)
        store(rows, SHIFT, k, shift)
    too_large = filled(rows, 0)
    for k in range(0, rows.shape[1], n_lanes(rows)):
        top = load(rows, SHIFT, k) + load(coef.common, 0, k)
        too_large = where(top > _LARGEST_IN_A_PRODUCT, 1, too_large)
        store(rows, SCALE, k, exp(top))
    at.state[IS_A_PRODUCT] = total(too_large) == 0


@in_line
def odds_of(r: int, at: Point, coef: Coefficients) -> tuple[int, int, float]:
    """Return the row of ``coef.odds`` and that of ``at.rows`` whose product is exp η_r.

    Odds that are too large have been scaled down. Also return the log of all those factors.
    """
    rank, edges, odds = len(at.deviates), coef.slots.edges, coef.odds
    step, logits = n_lanes(odds), coef.own
    at.deviates[r] = False
    for j in range(1, at.state[N_TERMS]):
        if coef.deviates[at.terms[j], r]:
            for k in range(0, odds.shape[1], step):
                slope = load(coef.own, at.terms[j] * rank + r, k)
                store(at.logits, r, k, multiply_add(slope, at.values[j], load(logits, r, k)))
            logits = at.logits
            at.deviates[r] = True
    if at.state[IS_A_PRODUCT] and not at.deviates[r]:
        return r, SCALE, 0.0
    excess = filled(odds, 0)
    for k in range(0, edges[0], step):
        logit = load(logits, r, k) + load(at.rows, SHIFT, k)
        over = larger(logit - _LARGEST_LOGIT, 0)
        excess += over
        store(odds, rank, k, exp(logit - over))
    taken_out = np.float64(total(excess))
    for g in range(len(edges) - 1):
        top = 0.0
        for k in range(edges[g], edges[g + 1]):
            top = max(top, logits[r, k] + at.rows[SHIFT, k])
        taken_out += top
        for k in range(edges[g], edges[g + 1], step):
            store(odds, rank, k, exp(load(logits, r, k) + load(at.rows, SHIFT, k) - top))
    return rank, ONES, taken_out


@in_line
def _segment_total(odds: np.ndarray, row: int, at: Point, scale: int, start: int, stop: int) -> Any:
    normalizer = filled(odds, 0)
    for k in range(start, stop, n_lanes(odds)):
        normalizer = multiply_add(load(odds, row, k), load(at.rows, scale, k), normalizer)
    return total(normalizer)


@in_line
def log_normalizer(r: int, at: Point, coef: Coefficients) -> float:
    """Return Σ_m log Σ_c exp η_mrc, which is minus the log-density of a row of first levels."""
    row, scale, result = odds_of(r, at, coef)
    odds, edges, step = coef.odds, coef.slots.edges, n_lanes(coef.odds)
    # Two products, so that one need not wait for the other. Nearly always, one log serves for all.
    product = other = filled(odds, 1)
    for k in range(0, edges[0], step):
        ratio = load(odds, row, k) * load(at.rows, scale, k)
        product, other = other, multiply_add(product, ratio, product)
    product *= other
    if total(product) < _LARGEST_PRODUCT:
        result += total(log(product))
    else:
        for k in range(0, edges[0], step):
            result += total(log(multiply_add(load(odds, row, k), load(at.rows, scale, k), 1)))
    normalizers = 1.0
    for g in range(len(edges) - 1):
        normalizers *= _segment_total(odds, row, at, scale, edges[g], edges[g + 1])
        if normalizers > _LARGEST_PRODUCT or g == len(edges) - 2:
            result += np.log(normalizers)
            normalizers = 1.0
    return result


# The rows of the ``parts`` of :func:`expect`.
RESIDUALS, CURVATURES = range(2)


@in_line
def _add_twice(value: Any, k: int, first: np.ndarray, r: int, second: np.ndarray, row: int) -> None:
    store(first, r, k, load(first, r, k) + value)
    store(second, row, k, load(second, row, k) + value)


@in_line
def expect(
    r: int,
    weight: float,
    absent: np.ndarray,
    at: Point,
    coef: Coefficients,
    gradient: np.ndarray,
    curvature: np.ndarray,
    parts: np.ndarray,
) -> None:
    """Add w·P to row ``r`` of ``gradient``, w·P(1 - P) to that of ``curvature``.

    Both are added to ``parts`` too. w is ``weight`` less ``absent`` (1, slots).
    """
    row, scale, _ = odds_of(r, at, coef)
    odds, edges, step = coef.odds, coef.slots.edges, n_lanes(coef.odds)
    for k in range(0, edges[0], step):
        ratio = load(odds, row, k) * load(at.rows, scale, k)
        rest = 1 / (ratio + 1)
        expected = (weight - load(absent, 0, k)) * ratio * rest
        _add_twice(expected, k, gradient, r, parts, RESIDUALS)
        _add_twice(expected * rest, k, curvature, r, parts, CURVATURES)
    for g in range(len(edges) - 1):
        factor = 1 / _segment_total(odds, row, at, scale, edges[g], edges[g + 1])
        for k in range(edges[g], edges[g + 1], step):
            p = load(odds, row, k) * load(at.rows, scale, k) * factor
            expected = (weight - load(absent, 0, k)) * p
            _add_twice(expected, k, gradient, r, parts, RESIDUALS)
            _add_twice(expected * (1 - p), k, curvature, r, parts, CURVATURES)
