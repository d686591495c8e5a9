"""The E-step on a block of rows: logits, responsibilities and gradient, while a tile is in cache.

There are R·(C - M) logits for the responses, and R more if there is a gate. ``totals`` holds, end
to end: the loss and its square, each in two parts; the sums of :func:`per_tile.residuals` and
:func:`per_tile.gate_residuals`; and the gradient (columns, logits).
"""

from typing import Any

import numpy as np

from distcptd.kernels import exact, gather, per_tile
from distcptd.kernels.jit import compiled_as_written
from distcptd.kernels.products import dense_gradient, dense_logits

LOSS_SLOTS = 4
# Columns that have a gradient but no coefficients are taken this many at a time.
COLUMNS_AT_ONCE = 24


def n_sums(n_logits: int, rank: int, n_responses: int) -> int:
    """Return how many totals lie between the loss and the gradient."""
    return 2 * n_logits + rank * (3 + n_responses)


@compiled_as_written
def e_step_on_tiles(
    tiles: np.ndarray,
    dense: np.ndarray,
    entries: Any,
    y: np.ndarray,
    weight: np.ndarray,
    normalizer: float,
    fill: np.ndarray,
    n_levels: np.ndarray,
    chosen: np.ndarray,
    n_dense_terms: int,
    coef_rows: np.ndarray,
    gradient_rows: np.ndarray,
    coef: np.ndarray,
    log_delta: np.ndarray,
    gate_start: Any,
    n_logits: int,
    loss_only: bool,
    x: np.ndarray,
    logits: np.ndarray,
    weighted_resp: np.ndarray,
    work: np.ndarray,
    room: np.ndarray,
    columns: np.ndarray,
    constants: np.ndarray,
    states: np.ndarray,
    sums: np.ndarray,
    log_likelihood: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add the contribution of some ``tiles`` to ``totals``, each sum times ``normalizer``.

    Parameters
    ----------
    dense, entries
        The dense columns, of shape (tiles·d, T), and the others as CSR arrays or None.
    chosen, n_dense_terms
        The dense columns that are needed, as :func:`gather.dense_columns` takes them. The first
        ``n_dense_terms`` have coefficients.
    coef_rows, gradient_rows : (p,)
        Each column's row of ``coef`` and of the gradient, or -1.
    coef
        Its last row is zero, and the one before has the intercepts.
    log_delta, gate_start
        With a gate, these are zeros and its first logit. Without one, ``gate_start`` is None.
    x, logits, weighted_resp, work, room, columns, constants, states, sums
        Room to work in. The last tile's residuals are left in ``logits``. ``work`` is as
        :func:`per_tile.softmax` takes it, and ``weighted_resp`` is its first R rows.
    log_likelihood : (tiles, T)
        Receives that of each row.
    """
    size = weight.shape[1]
    rank = len(weighted_resp)
    n_dense = len(dense) // len(weight)
    n_response_logits = n_logits if gate_start is None else gate_start
    gradient_start = LOSS_SLOTS + len(sums)
    places = columns[2]
    first: Any = np.intp(0)  # a literal would make Numba compile the callee once more
    for t in tiles:
        n_varying, n_constant = gather.dense_columns(
            dense, t * n_dense, chosen, first, n_dense_terms, fill, x, columns, constants
        )
        n_left = 0
        if entries is not None:
            n_varying, n_constant, n_left = gather.frequent_entries(
                entries, t * size, size, gradient_rows, fill, states, x, columns, constants,
                n_varying, n_constant,
            )  # fmt: skip
        for k in range(coef.shape[1]):
            room[0, k] = coef[len(coef) - 2, k]
        for j in range(n_constant):
            row = coef_rows[columns[1, j]] % len(coef)
            for k in range(n_logits):
                room[0, k] += constants[j] * coef[row, k]
        for j in range(n_varying):
            places[j] = coef_rows[columns[0, j]] % len(coef)
        dense_logits(x, places, n_varying, coef, room, n_logits, size, logits)
        if entries is not None and n_left:
            gather.add_entries_to_logits(
                entries, t * size, size, states, fill, coef_rows, coef, n_logits, room, logits
            )

        per_tile.softmax(logits, y[t], n_levels, n_response_logits, work)
        if gate_start is not None:
            per_tile.gate(logits, gate_start, size, weighted_resp)
        per_tile.responsibilities(weighted_resp, log_delta, weight, t, log_likelihood)
        per_tile.add_loss(log_likelihood, weight, t, normalizer, totals)

        if not loss_only:
            per_tile.residuals(logits, weighted_resp, n_levels, n_response_logits, size, room, sums)
            for k in range(n_response_logits):
                room[3, k] = sums[rank + k]
            if gate_start is not None:
                per_tile.gate_residuals(logits, gate_start, weighted_resp, weight, t, sums)
                for r in range(rank):
                    room[3, gate_start + r] = sums[len(sums) - 2 * rank + r] - sums[r]
            for k in range(len(sums)):
                exact.add(totals, LOSS_SLOTS + k, sums[k] * normalizer)
            if entries is not None and n_left:
                gather.add_gradient_of_entries(
                    entries, t * size, size, states, fill, gradient_rows, logits, n_logits,
                    normalizer, room, gradient_start, totals,
                )  # fmt: skip
            done = n_dense_terms
            while True:
                for j in range(n_varying):
                    places[j] = gradient_start + gradient_rows[columns[0, j]] * n_logits
                dense_gradient(
                    x, places, n_varying, logits, n_logits, size, normalizer, room, totals
                )
                for j in range(n_constant):
                    place = gradient_start + gradient_rows[columns[1, j]] * n_logits
                    for k in range(n_logits):
                        exact.add(totals, place + k, room[3, k] * normalizer * constants[j])
                if done == chosen.shape[1]:
                    break
                stop = min(done + COLUMNS_AT_ONCE, chosen.shape[1])
                n_varying, n_constant = gather.dense_columns(
                    dense, t * n_dense, chosen, done, stop, fill, x, columns, constants
                )
                done = stop
        if entries is not None:
            gather.forget_entries(entries, t * size, size, states)
