"""The fused pass: logits by BLAS, the E-step and the gradient, one cached tile at a time.

Dense predictors have shape (tiles, p, T). Sparse ones are the three arrays of a CSR matrix.
``totals`` is laid out as: the loss in two parts, its mean square in two parts, the sums of
:func:`estep.residuals` and of :func:`estep.gate_residuals`, and the gradient (columns, lines).
There are R·(C - M) lines of logits for the responses, and R more if there is a gate.
"""

import numpy as np
from numba.extending import register_jitable

from distcptd.model import estep, exact
from distcptd.model.jit import compiled
from distcptd.model.products import inner_products

LOSS_SLOTS = 4


@register_jitable
def n_sums(n_lines: int, rank: int, n_responses: int) -> int:
    """Return how many totals lie between the loss and the gradient."""
    return 2 * n_lines + rank * (3 + n_responses)


@compiled
def gather(tile: np.ndarray, columns: np.ndarray, fill: np.ndarray, out: np.ndarray) -> None:
    """Copy ``columns`` of a tile to ``out``, with ``fill`` (if not empty) in place of NaN."""
    for slot in range(len(columns)):
        source, target = tile[columns[slot]], out[slot]
        default = fill[columns[slot]] if len(fill) else out.dtype.type(0)
        for i in range(len(source)):
            value = source[i]
            target[i] = value if value == value else default


@compiled
def _tile_step(
    logits: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    factor: float,
    loss_only: bool,
    work: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    shares, log_likelihood = work[4:], work[3]
    logits, gate = logits[: len(intercept)], logits[len(intercept) :]
    estep.softmax(logits, intercept, y, n_levels, shares, work)
    if len(gate):
        estep.gate(gate, log_delta, shares, work)
    estep.responsibilities(shares, log_delta, len(gate) == 0, weight, log_likelihood, work)
    loss, square = 0.0, 0.0
    for i in range(len(weight)):
        term = np.float64(weight[i]) * log_likelihood[i]
        loss -= term
        square += term * log_likelihood[i]
    exact.add_large(totals, loss * factor)
    exact.add_large(totals[2:], square * factor)
    if not loss_only:
        estep.residuals(logits, shares, y, n_levels, sums, work)
        estep.gate_residuals(gate, shares, weight, sums[len(sums) - 2 * len(shares) :])
        exact.add(totals[LOSS_SLOTS:], sums, factor)


@compiled
def dense_pass(
    x: np.ndarray,
    fill: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    columns: np.ndarray,
    coef: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    factor: float,
    n_gradients: int,
    totals: np.ndarray,
) -> None:
    """Add a block's contribution to ``totals``.

    ``coef`` (lines, q) belongs to ``columns``. ``n_gradients`` is q for a gradient on
    those columns, p for one on all, and -1 for the loss alone.
    """
    n_tiles, p, size = x.shape
    lines, rank, q = len(coef), len(log_delta), len(columns)
    logits = np.empty((lines, size), x.dtype)
    work = np.empty((4 + rank, size), x.dtype)
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)), x.dtype)
    flat_gradient = np.empty(max(n_gradients, 0) * lines, x.dtype)
    gradient = flat_gradient.reshape(max(n_gradients, 0), lines)
    in_place = q == p and len(fill) == 0
    refill = n_gradients > q and len(fill) > 0
    chosen = np.empty((0 if in_place else q, size), x.dtype)
    filled = np.empty((p if refill else 0, size), x.dtype)
    everything = np.arange(len(filled))
    for t in range(n_tiles):
        if not in_place:
            gather(x[t], columns, fill, chosen)
        tile = x[t] if in_place else chosen
        if q and lines:
            np.dot(coef, tile, logits)
        else:
            logits.fill(0)
        _tile_step(
            logits, y[t], weight[t], n_levels, intercept, log_delta, factor,
            n_gradients < 0, work, sums, totals,
        )  # fmt: skip
        if len(flat_gradient):
            if refill:
                gather(x[t], everything, fill, filled)
            if n_gradients > q:
                tile = filled if refill else x[t]
            inner_products(tile, logits, gradient)
            exact.add(totals[LOSS_SLOTS + len(sums) :], flat_gradient, factor)


@compiled
def sparse_pass(
    data: np.ndarray,
    indices: np.ndarray,
    starts: np.ndarray,
    fill: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    slots: np.ndarray,
    coef: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    factor: float,
    n_gradients: int,
    totals: np.ndarray,
) -> None:
    """As :func:`dense_pass`; column j has coefficients ``coef[slots[j]]``, or none if -1."""
    n_tiles, size = weight.shape
    lines, rank = coef.shape[1], len(log_delta)
    logits = np.empty((lines, size), data.dtype)
    work = np.empty((4 + rank, size), data.dtype)
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)), data.dtype)
    row = np.empty(lines, data.dtype)
    gradient = totals[LOSS_SLOTS + len(sums) :]
    for t in range(n_tiles):
        for i in range(size):
            row.fill(0)
            for entry in range(starts[t * size + i], starts[t * size + i + 1]):
                slot, value = slots[indices[entry]], data[entry]
                if slot >= 0:
                    value = value if value == value else fill[indices[entry]]
                    for k in range(lines):
                        row[k] += value * coef[slot, k]
            for k in range(lines):
                logits[k, i] = row[k]
        _tile_step(
            logits, y[t], weight[t], n_levels, intercept, log_delta, factor,
            n_gradients < 0, work, sums, totals,
        )  # fmt: skip
        for i in range(size if n_gradients > 0 else 0):
            for k in range(lines):
                row[k] = logits[k, i]
            for entry in range(starts[t * size + i], starts[t * size + i + 1]):
                column, value = indices[entry], data[entry]
                slot = column if n_gradients == len(slots) else slots[column]
                if slot >= 0:
                    value = value if value == value else fill[column]
                    exact.add(gradient[slot * lines :], row, value * factor)
