"""The two products of an E-step on a tile: X·B gives the logits, and X'·residuals the gradient.

``x`` holds ``n_used`` of the tile's columns, one in each row. ``coef`` has a row of logits for each
column of the model, and ``rows`` says which of them belongs to each row of ``x``. The products are
made in blocks that fit in the processor's registers. A block may reach up to ``PADDING`` beyond
the last logit or column, so the arrays must have that much to spare.
"""

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import inlined
from distcptd.compiled.simd import (
    broadcast,
    load,
    load_half,
    multiply_add,
    n_lanes,
    store,
    store_totals,
    zero_half,
)

PADDING = 3


@inlined
def dense_logits(
    x: np.ndarray,
    rows: np.ndarray,
    n_used: int,
    coef: np.ndarray,
    intercept: np.ndarray,
    n_logits: int,
    size: int,
    logits: np.ndarray,
) -> None:
    """Write ``intercept`` (1, logits) plus the columns times their coefficients to ``logits``."""
    for i in range(0, size, n_lanes(x)):
        for k in range(0, n_logits, 4):
            first = broadcast(intercept, 0, k)
            second = broadcast(intercept, 0, k + 1)
            third = broadcast(intercept, 0, k + 2)
            fourth = broadcast(intercept, 0, k + 3)
            for j in range(n_used):
                values = load(x, j, i)
                row = rows[j]
                first = multiply_add(values, broadcast(coef, row, k), first)
                second = multiply_add(values, broadcast(coef, row, k + 1), second)
                third = multiply_add(values, broadcast(coef, row, k + 2), third)
                fourth = multiply_add(values, broadcast(coef, row, k + 3), fourth)
            store(logits, k, i, first)
            store(logits, k + 1, i, second)
            store(logits, k + 2, i, third)
            store(logits, k + 3, i, fourth)


@inlined
def dense_gradient(
    x: np.ndarray,
    places: np.ndarray,
    n_used: int,
    residuals: np.ndarray,
    n_logits: int,
    size: int,
    normalizer: float,
    out: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each column's gradient to ``totals``, from its entry of ``places`` on.

    ``out`` is a workspace for the gradients of three columns.
    """
    for j in range(0, n_used, 3):
        for k in range(0, n_logits, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero_half(x)
            for i in range(0, size, n_lanes(x) // 2):
                a = load_half(x, j, i)
                b = load_half(x, j + 1, i)
                c = load_half(x, j + 2, i)
                residual = load_half(residuals, k, i)
                a0 = multiply_add(a, residual, a0)
                b0 = multiply_add(b, residual, b0)
                c0 = multiply_add(c, residual, c0)
                residual = load_half(residuals, k + 1, i)
                a1 = multiply_add(a, residual, a1)
                b1 = multiply_add(b, residual, b1)
                c1 = multiply_add(c, residual, c1)
                residual = load_half(residuals, k + 2, i)
                a2 = multiply_add(a, residual, a2)
                b2 = multiply_add(b, residual, b2)
                c2 = multiply_add(c, residual, c2)
                residual = load_half(residuals, k + 3, i)
                a3 = multiply_add(a, residual, a3)
                b3 = multiply_add(b, residual, b3)
                c3 = multiply_add(c, residual, c3)
            store_totals(out, 0, k, a0, a1, a2, a3)
            store_totals(out, 1, k, b0, b1, b2, b3)
            store_totals(out, 2, k, c0, c1, c2, c3)
        for column in range(j, min(j + 3, n_used)):
            place = places[column]
            for k in range(n_logits):
                exact.add(totals, place + k, out[column - j, k] * normalizer)
