"""The gate's logits and their gradient, a run at a time, with components as the last axis."""

from typing import NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import in_line, inlined
from distcptd.compiled.simd import aligned_zeros, filled, load, n_lanes, store, total
from distcptd.kernels.loop import Tiles
from distcptd.kernels.runs.odds import add_multiple, clear
from distcptd.kernels.runs.reading import Columns, end_of_run, read_terms

_RESIDUALS, _CURVATURES = range(2)


class GateSums(NamedTuple):
    """One thread's part of a gate on T terms. Without a gate, T is 0.

    Attributes
    ----------
    coef, gradient : (T, R)
    pairs, hessian : (T, T) and (pairs, R)
        The row of ``hessian`` for each pair of terms. They are empty if it is not wanted.
    terms, values, scratch
        A workspace for one run.
    """

    columns: Columns
    coef: np.ndarray
    gradient: np.ndarray
    pairs: np.ndarray
    hessian: np.ndarray
    terms: np.ndarray
    values: np.ndarray
    scratch: np.ndarray

    @classmethod
    def empty(cls, columns: Columns, n_terms: int, rank: int, pairs: np.ndarray) -> "GateSums":
        coef, gradient, hessian, scratch = (
            aligned_zeros(n, rank) for n in (n_terms, n_terms, pairs.max(initial=-1) + 1, 2)
        )
        terms, values = np.zeros(n_terms, np.intp), np.ones(n_terms)
        return cls(columns, coef, gradient, pairs, hessian, terms, values, scratch)


@inlined
def take_gate(gate: GateSums, theta: np.ndarray, theta_rows: np.ndarray, rank: int) -> None:
    for term in range(len(gate.coef)):
        for r in range(rank if theta_rows[term] >= 0 else 0):
            gate.coef[term, r] = theta[theta_rows[term], theta.shape[1] - rank + r]


@inlined
def gate_logits(gate: GateSums, rows: Tiles, t: int, fill: np.ndarray, out: np.ndarray) -> None:
    """Write the logits (R, T) of tile ``t``. Each row of ``out`` has a vector's room beyond T."""
    coef, scratch, size = gate.coef, gate.scratch, rows.weight.shape[1]
    first = 0
    while first < size:
        stop = end_of_run(rows.y.gate_runs, t, size, first)
        count = read_terms(rows, t, first, gate.columns, fill, gate.terms, gate.values)
        for r in range(0, coef.shape[1], n_lanes(coef)):
            logit = load(coef, 0, r)
            for j in range(1, count):
                logit += load(coef, gate.terms[j], r) * gate.values[j]
            store(scratch, 0, r, logit)
        if stop == first + 1:
            for r in range(len(out)):
                out[r, first] = scratch[0, r]
        else:
            for r in range(len(out)):
                for i in range(first, stop, n_lanes(out)):
                    store(out, r, i, filled(out, scratch[0, r]))
        first = stop


@in_line
def _total_between(values: np.ndarray, row: int, first: int, stop: int) -> float:
    if stop == first + 1:
        return np.float64(values[row, first])
    step = n_lanes(values)
    rest = stop - (stop - first) % step
    of_vectors = filled(values, 0)
    for i in range(first, rest, step):
        of_vectors += load(values, row, i)
    result = np.float64(total(of_vectors))
    for i in range(rest, stop):
        result += values[row, i]
    return result


@inlined
def add_gate_gradient(
    gate: GateSums, rows: Tiles, t: int, fill: np.ndarray, residuals: np.ndarray, resp: np.ndarray
) -> None:
    """Add a tile's part, given weight·(δ - π) and weight·π, both (R, T)."""
    scratch, terms, values, size = gate.scratch, gate.terms, gate.values, rows.weight.shape[1]
    stop = 0
    while stop < size:
        first, stop = stop, end_of_run(rows.y.gate_runs, t, size, stop)
        weight = _total_between(rows.weight, t, first, stop)
        if weight == 0:
            continue
        count = read_terms(rows, t, first, gate.columns, fill, terms, values)
        for r in range(len(resp)):
            scratch[_RESIDUALS, r] = _total_between(residuals, r, first, stop)
            scratch[_CURVATURES, r] = scratch[_RESIDUALS, r] + _total_between(resp, r, first, stop)
        for j in range(count):
            add_multiple(gate.gradient, terms[j], values[j], scratch, _RESIDUALS)
        if not len(gate.hessian):
            continue
        for r in range(0, scratch.shape[1], n_lanes(scratch)):
            weighted = load(scratch, _CURVATURES, r)
            store(scratch, _CURVATURES, r, weighted - weighted * weighted * (1 / weight))
        for j in range(count):
            for k in range(j + 1):
                row = gate.pairs[terms[j], terms[k]]
                add_multiple(gate.hessian, row, values[j] * values[k], scratch, _CURVATURES)


@inlined
def move_to_totals(
    sums: np.ndarray, rank: int, normalizer: float, totals: np.ndarray, first: int, stride: int
) -> None:
    """Add each row of ``sums`` to ``totals``, ``stride`` apart, and clear it."""
    for row in range(len(sums)):
        for r in range(rank):
            exact.add(totals, first + row * stride + r, sums[row, r] * normalizer)
        clear(sums, row)
