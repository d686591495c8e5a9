"""The E-step on a block of rows: logits, responsibilities and gradient, while a tile is in cache.

Dense predictors have shape (tiles, p, T). Sparse ones are the three arrays of a CSR matrix.
There are R·(C - M) logits for the responses, and R more if there is a gate.

``totals`` holds, end to end: the loss and its square, each in two parts; the sums of
:func:`per_tile.residuals` and :func:`per_tile.gate_residuals`; and the gradient (columns, logits).
"""

import numpy as np
from numba.extending import register_jitable

from distcptd.kernels import exact, per_tile
from distcptd.kernels.jit import compiled
from distcptd.kernels.products import inner_products

LOSS_SLOTS = 4


@register_jitable
def n_sums(n_logits: int, rank: int, n_responses: int) -> int:
    """Return how many totals lie between the loss and the gradient."""
    return 2 * n_logits + rank * (3 + n_responses)


@compiled
def gather(tile: np.ndarray, columns: np.ndarray, fill: np.ndarray, out: np.ndarray) -> None:
    """Copy ``columns`` of a tile to ``out``, with ``fill`` (if not empty) in place of NaN."""
    for index in range(len(columns)):
        source = tile[columns[index]]
        target = out[index]
        default = fill[columns[index]] if len(fill) else out.dtype.type(0)
        for i in range(len(source)):
            value = source[i]
            target[i] = value if value == value else default


@compiled
def _e_step_on_tile(
    logits: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    normalizer: float,
    loss_only: bool,
    scratch: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a tile's loss and sums to ``totals``, and leave its residuals in ``logits``."""
    weighted_resp = scratch[4:]
    log_likelihood = scratch[3]
    gate = logits[len(intercept) :]
    logits = logits[: len(intercept)]
    per_tile.softmax(logits, intercept, y, n_levels, weighted_resp, scratch)
    if len(gate):
        per_tile.gate(gate, log_delta, weighted_resp, scratch)
    per_tile.responsibilities(
        weighted_resp, log_delta, len(gate) == 0, weight, log_likelihood, scratch
    )
    loss = 0.0
    square = 0.0
    for i in range(len(weight)):
        term = np.float64(weight[i]) * log_likelihood[i]
        loss -= term
        square += term * log_likelihood[i]
    exact.add_large(totals, loss * normalizer)
    exact.add_large(totals[2:], square * normalizer)
    if not loss_only:
        per_tile.residuals(logits, weighted_resp, y, n_levels, sums, scratch)
        per_tile.gate_residuals(
            gate, weighted_resp, weight, sums[len(sums) - 2 * len(weighted_resp) :]
        )
        exact.add(totals[LOSS_SLOTS:], sums, normalizer)


@compiled
def dense_e_step(
    x: np.ndarray,
    fill: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    columns: np.ndarray,
    coef: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    normalizer: float,
    n_gradients: int,
    totals: np.ndarray,
) -> None:
    """Add a block's contribution to ``totals``, each sum times ``normalizer``.

    ``coef`` (logits, q) belongs to ``columns``. ``n_gradients`` is q for a gradient on those,
    p for one on all columns, and -1 for the loss alone.
    """
    n_tiles, p, size = x.shape
    n_logits = len(coef)
    rank = len(log_delta)
    q = len(columns)
    logits = np.empty((n_logits, size), x.dtype)
    scratch = np.empty((4 + rank, size), x.dtype)
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)), x.dtype)
    flat_gradient = np.empty(max(n_gradients, 0) * n_logits, x.dtype)
    gradient = flat_gradient.reshape(max(n_gradients, 0), n_logits)
    in_place = q == p and len(fill) == 0
    refill = n_gradients > q and len(fill) > 0
    chosen = np.empty((0 if in_place else q, size), x.dtype)
    filled = np.empty((p if refill else 0, size), x.dtype)
    everything = np.arange(len(filled))
    for t in range(n_tiles):
        if not in_place:
            gather(x[t], columns, fill, chosen)
        tile = x[t] if in_place else chosen
        if q and n_logits:
            np.dot(coef, tile, logits)
        else:
            logits.fill(0)
        _e_step_on_tile(
            logits, y[t], weight[t], n_levels, intercept, log_delta, normalizer,
            n_gradients < 0, scratch, sums, totals,
        )  # fmt: skip
        if len(flat_gradient):
            if refill:
                gather(x[t], everything, fill, filled)
            if n_gradients > q:
                tile = filled if refill else x[t]
            inner_products(tile, logits, gradient)
            exact.add(totals[LOSS_SLOTS + len(sums) :], flat_gradient, normalizer)


@compiled
def sparse_e_step(
    data: np.ndarray,
    indices: np.ndarray,
    starts: np.ndarray,
    fill: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    n_levels: np.ndarray,
    coef_rows: np.ndarray,
    coef: np.ndarray,
    intercept: np.ndarray,
    log_delta: np.ndarray,
    normalizer: float,
    n_gradients: int,
    totals: np.ndarray,
) -> None:
    """As :func:`dense_e_step`. Column j's coefficients are row ``coef_rows[j]``, or none at -1."""
    n_tiles, size = weight.shape
    n_logits = coef.shape[1]
    rank = len(log_delta)
    logits = np.empty((n_logits, size), data.dtype)
    scratch = np.empty((4 + rank, size), data.dtype)
    sums = np.zeros(n_sums(len(intercept), rank, len(n_levels)), data.dtype)
    row = np.empty(n_logits, data.dtype)
    gradient = totals[LOSS_SLOTS + len(sums) :]
    for t in range(n_tiles):
        for i in range(size):
            row.fill(0)
            for entry in range(starts[t * size + i], starts[t * size + i + 1]):
                index = coef_rows[indices[entry]]
                value = data[entry]
                if index >= 0:
                    value = value if value == value else fill[indices[entry]]
                    for k in range(n_logits):
                        row[k] += value * coef[index, k]
            for k in range(n_logits):
                logits[k, i] = row[k]
        _e_step_on_tile(
            logits, y[t], weight[t], n_levels, intercept, log_delta, normalizer,
            n_gradients < 0, scratch, sums, totals,
        )  # fmt: skip
        for i in range(size if n_gradients > 0 else 0):
            for k in range(n_logits):
                row[k] = logits[k, i]
            for entry in range(starts[t * size + i], starts[t * size + i + 1]):
                column = indices[entry]
                value = data[entry]
                index = column if n_gradients == len(coef_rows) else coef_rows[column]
                if index >= 0:
                    value = value if value == value else fill[column]
                    exact.add(gradient[index * n_logits :], row, value * normalizer)
