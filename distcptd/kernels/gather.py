"""Picking out the columns of a tile that an E-step needs, each in the form that costs least.

A column that varies in the tile is copied to a row of ``x``, for the dense products. One that is
constant there only shifts the tile's intercepts, and one that is all but zero is left as single
*entries*. Rows are sorted so that most indicators are constant in most tiles.

Entries come as the three arrays of a CSR matrix. If ``data`` is empty, all their values are 1.
"""

import numpy as np

from distcptd.kernels import exact
from distcptd.kernels.jit import inlined
from distcptd.kernels.simd import filled, load, n_lanes, store, total, where

# A dense column costs about as much as an entry in one row of this many.
ROWS_FOR_AN_ENTRY = 16
_CONSTANT = -1


@inlined
def dense_columns(
    dense: np.ndarray,
    first_row: int,
    chosen: np.ndarray,
    start: int,
    stop: int,
    fill: np.ndarray,
    x: np.ndarray,
    columns: np.ndarray,
    constants: np.ndarray,
) -> tuple[int, int]:
    """Take ``chosen[:, start:stop]``, with ``fill`` (if not empty) in place of NaN.

    ``chosen`` has each column's row of ``dense``, counted from ``first_row``, and below that its
    number. The numbers of those that vary go to ``columns[0]``, and those of the others to
    ``columns[1]``, with their values in ``constants``. Return how many there are of each.
    """
    n_varying = n_constant = 0
    for index in range(start, stop):
        row = first_row + chosen[0, index]
        column = chosen[1, index]
        default = filled(x, fill[column] if len(fill) else 0)
        first = dense[row, 0]
        varies = filled(x, 0)
        for i in range(0, dense.shape[1], n_lanes(x)):
            values = load(dense, row, i)
            varies = where(values == first, varies, 1)
            store(x, n_varying, i, where(values == values, values, default))
        if total(varies):
            columns[0, n_varying] = column
            n_varying += 1
        else:
            columns[1, n_constant] = column
            constants[n_constant] = first
            n_constant += 1
    return n_varying, n_constant


@inlined
def _value(data: np.ndarray, entry: int, column: int, fill: np.ndarray) -> float:
    value = data[entry] if len(data) else data.dtype.type(1)
    return value if value == value else fill[column]


@inlined
def frequent_entries(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    first_row: int,
    size: int,
    wanted: np.ndarray,
    fill: np.ndarray,
    states: np.ndarray,
    x: np.ndarray,
    columns: np.ndarray,
    constants: np.ndarray,
    n_varying: int,
    n_constant: int,
) -> tuple[int, int, int]:
    """Add the columns that have many entries to what :func:`dense_columns` took.

    Only those where ``wanted`` is not negative count. Return the new numbers of varying and of
    constant columns, and that of the entries that are left. ``states`` (p,) must be zero. It is
    left positive for the columns of those entries, until :func:`forget_entries`.
    """
    data, indices, starts = entries
    for entry in range(starts[first_row], starts[first_row + size]):
        states[indices[entry]] += wanted[indices[entry]] >= 0
    n_left = 0
    for i in range(size):
        for entry in range(starts[first_row + i], starts[first_row + i + 1]):
            column = indices[entry]
            state = states[column]
            if state == size and not len(data):
                columns[1, n_constant] = column
                constants[n_constant] = 1
                n_constant += 1
                state = states[column] = _CONSTANT
            elif state * ROWS_FOR_AN_ENTRY >= size:
                for place in range(0, size, n_lanes(x)):
                    store(x, n_varying, place, filled(x, 0))
                columns[0, n_varying] = column
                n_varying += 1
                state = states[column] = _CONSTANT - n_varying
            if state < _CONSTANT:
                x[_CONSTANT - 1 - state, i] += _value(data, entry, column, fill)
            n_left += state > 0
    return n_varying, n_constant, n_left


@inlined
def add_entries_to_logits(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    first_row: int,
    size: int,
    states: np.ndarray,
    fill: np.ndarray,
    coef_rows: np.ndarray,
    coef: np.ndarray,
    n_logits: int,
    room: np.ndarray,
    logits: np.ndarray,
) -> None:
    """Add the entries that are left, times their coefficients, to ``logits``."""
    data, indices, starts = entries
    for i in range(size):
        found = False
        for entry in range(starts[first_row + i], starts[first_row + i + 1]):
            column = indices[entry]
            if states[column] > 0 and coef_rows[column] >= 0:
                value = _value(data, entry, column, fill)
                for k in range(0, n_logits, n_lanes(coef)):
                    term = load(coef, coef_rows[column], k) * value
                    store(room, 0, k, term + load(room, 0, k) if found else term)
                found = True
        for k in range(n_logits if found else 0):
            logits[k, i] += room[0, k]


@inlined
def add_gradient_of_entries(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    first_row: int,
    size: int,
    states: np.ndarray,
    fill: np.ndarray,
    gradient_rows: np.ndarray,
    residuals: np.ndarray,
    n_logits: int,
    normalizer: float,
    room: np.ndarray,
    gradient_start: int,
    totals: np.ndarray,
) -> None:
    """Add the entries that are left, times their rows' ``residuals``, to ``totals``."""
    data, indices, starts = entries
    for i in range(size):
        found = False
        for entry in range(starts[first_row + i], starts[first_row + i + 1]):
            column = indices[entry]
            if states[column] > 0:
                for k in range(0 if found else n_logits):
                    room[0, k] = residuals[k, i]
                found = True
                factor = _value(data, entry, column, fill) * normalizer
                place = gradient_start + gradient_rows[column] * n_logits
                for k in range(n_logits):
                    exact.add(totals, place + k, room[0, k] * factor)


@inlined
def forget_entries(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    first_row: int,
    size: int,
    states: np.ndarray,
) -> None:
    """Set ``states`` back to zero, for the next tile."""
    _, indices, starts = entries
    for entry in range(starts[first_row], starts[first_row + size]):
        states[indices[entry]] = 0
