"""The responses' gradient and curvature, which are added up a run at a time.

Of a run's rows they need only the total of weight·π, and its part in the rows with each entry.
"""

from typing import NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import inlined
from distcptd.compiled.simd import aligned_zeros
from distcptd.kernels.hessian import HessianLayout
from distcptd.kernels.runs.odds import (
    CURVATURES,
    N_TERMS,
    RESIDUALS,
    Coefficients,
    Point,
    add_multiple,
    clear,
    expect,
)
from distcptd.kernels.runs.reading import Entries

# How a term acts on the responses.
NOT_AT_ALL, APART, ALIKE = range(3)


class Counts(NamedTuple):
    """The sums of weight·π in the rows of one run, with components as the last axis.

    Attributes
    ----------
    of_keys : (keys + 1, R)
        Those of the rows with each key of an entry, and last of all rows.
    is_used, used, n_used
        Which keys have occurred, as a mask and as a list.
    """

    of_keys: np.ndarray
    is_used: np.ndarray
    used: np.ndarray
    n_used: np.ndarray

    @classmethod
    def empty(cls, n_keys: int, rank: int) -> "Counts":
        lists = np.zeros(n_keys, bool), np.zeros(n_keys + 1, np.intp), np.zeros(1, np.intp)
        return cls(aligned_zeros(n_keys + 1, rank), *lists)


class ResponseSums(NamedTuple):
    """One thread's sums for T terms, with slots as the last axis.

    Attributes
    ----------
    roles : (T,)
    gradient : (T·R, slots)
        Only the sum over the components counts for a term that acts ``ALIKE``. The first has it.
    pairs, n_own_rows, stride, hessian
        The rows of a ``HessianLayout``. Without one, there is only the pair of intercepts.
    negligible
        A component with no more than this share of a run's weight is skipped there.
    scratch, pooled, absent
        Workspaces for one component's part in a run, for that of all, and for the weight of the
        rows that lack each slot's response.
    """

    roles: np.ndarray
    gradient: np.ndarray
    pairs: np.ndarray
    n_own_rows: int
    stride: int
    hessian: np.ndarray
    negligible: float
    scratch: np.ndarray
    pooled: np.ndarray
    absent: np.ndarray

    @classmethod
    def empty(cls, roles: np.ndarray, layout: HessianLayout, like: np.ndarray) -> "ResponseSums":
        counts = len(roles) * layout.rank, layout.n_rows, 2, 2 * bool((roles == ALIKE).any()), 1
        gradient, hessian, *workspaces = (
            aligned_zeros(n, like.shape[1], like.dtype) for n in counts
        )
        negligible = float(np.finfo(like.dtype).eps)
        return cls(
            roles,
            gradient,
            layout.rows,
            layout.n_own_rows,
            layout.stride,
            hessian,
            negligible,
            *workspaces,
        )


@inlined
def _add_products(
    sums: ResponseSums, at: Point, role: int, r: int, parts: np.ndarray, n_paired: int
) -> None:
    """Add the residuals and the curvatures in ``parts``, times the later terms of a ``role``."""
    terms, values, rank = at.terms, at.values, len(at.deviates)
    for j in range(1, at.state[N_TERMS]):
        if sums.roles[terms[j]] == role:
            add_multiple(sums.gradient, terms[j] * rank + r, values[j], parts, RESIDUALS)
        for k in range(j + 1 if terms[j] < n_paired else 0):
            row = sums.pairs[terms[j], terms[k]]
            if (row < sums.n_own_rows) == (role == APART):
                add_multiple(sums.hessian, row + r, values[j] * values[k], parts, CURVATURES)


@inlined
def _mark_absent(counts: Counts, r: int, y: Entries, coef: Coefficients, out: np.ndarray) -> bool:
    """Write the weight of the rows that lack each slot's response. Return whether there are any."""
    slots, n_slots, found = coef.slots, out.shape[1], False
    for key in counts.used[: counts.n_used[0]]:
        if key >= n_slots:
            found = True
            first, value = y.gaps[key - n_slots, 0], y.gaps[key - n_slots, 1]
            for m in range(first, first - value):
                for code in range(slots.n_levels[m] == 2, slots.n_levels[m]):
                    out[0, slots.first[m] + code] += counts.of_keys[key, r]
    return found


@inlined
def add_run(
    sums: ResponseSums, counts: Counts, at: Point, coef: Coefficients, y: Entries, run: int
) -> None:
    """Add the ``run`` whose x is ``at``, and clear its ``counts``."""
    pooled, of_keys = sums.pooled, counts.of_keys
    # If a component has no sums but those of its intercepts, its part goes straight to the pool.
    is_direct = len(pooled) > 0 and sums.n_own_rows == len(at.deviates)
    for term in at.terms[1 : at.state[N_TERMS]]:
        is_direct &= sums.roles[term] == ALIKE
    parts = pooled if is_direct else sums.scratch
    rank, all_rows, used = len(at.deviates), len(of_keys) - 1, counts.used[: counts.n_used[0]]
    least = 0.0
    for r in range(rank):
        least += sums.negligible * of_keys[all_rows, r]
    for row in range(len(pooled)):
        clear(pooled, row)
    for r in range(rank):
        if of_keys[all_rows, r] <= least:
            continue
        has_gaps = len(y.gaps) > 0 and _mark_absent(counts, r, y, coef, sums.absent)
        if not is_direct:
            clear(parts, RESIDUALS)
            clear(parts, CURVATURES)
        expect(r, of_keys[all_rows, r], sums.absent, at, coef, sums.gradient, sums.hessian, parts)
        if has_gaps:
            clear(sums.absent, 0)
        for key in used:
            if key < parts.shape[1]:
                parts[RESIDUALS, key] -= of_keys[key, r]
                sums.gradient[r, key] -= of_keys[key, r]
        if not is_direct:
            _add_products(sums, at, APART, r, parts, len(sums.pairs))
            for row in range(len(pooled)):
                add_multiple(pooled, row, 1.0, parts, row)
    if len(pooled):
        is_paired = run % max(sums.stride, 1) == 0
        _add_products(sums, at, ALIKE, 0, pooled, len(sums.pairs) if is_paired else 0)
        if is_paired and sums.stride:
            add_multiple(sums.hessian, len(sums.hessian) - 1, 1.0, pooled, CURVATURES)
    for key in used:
        clear(of_keys, key)
        counts.is_used[key] = False
    clear(of_keys, all_rows)
    counts.n_used[0] = 0


@inlined
def add_row_to_totals(
    sums: np.ndarray, row: int, slots: np.ndarray, normalizer: float, totals: np.ndarray, first: int
) -> None:
    """Add the ``slots`` of a row of ``sums`` to the ``totals`` from ``first`` on."""
    for k in range(len(slots)):
        exact.add(totals, first + k, sums[row, np.uintp(slots[k])] * normalizer)
