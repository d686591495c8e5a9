"""Picking out the columns of a tile that an E-step needs, each in the form that costs least.

A column that varies in the tile is copied, for the dense products. One that is constant there only
shifts the tile's intercepts, and one that is all but zero is left as single *entries*. Rows are
sorted so that most indicators are constant in most tiles.

Entries come as the three arrays of a CSR matrix. If ``data`` is empty, all their values are 1.
"""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import inlined
from distcptd.compiled.simd import filled, load, n_lanes, store, total, where
from distcptd.kernels.loop import Tiles

# A dense column costs about as much as an entry in one row of this many.
ROWS_FOR_AN_ENTRY = 16
# The state of a column that is 1 throughout a tile. Those below it stand for rows of ``x``.
_ALL_ONES = -1
# The places in ``Gathered.counts``.
VARYING, CONSTANT, ENTRIES = range(3)


class Gathered(NamedTuple):
    """The columns of one tile.

    Attributes
    ----------
    x, varying
        The values (columns, T) of the columns that vary, and their numbers.
    values, constant
        The same for those that are constant.
    states : (p,)
        For a column that has entries in the tile, it is positive if they were left as they are.
    counts : (3,)
        The numbers of varying columns, of constant ones, and of the entries that were left.
    fill : (p,)
        What stands in for NaN. It is empty if no value is missing.
    """

    x: np.ndarray
    varying: np.ndarray
    values: np.ndarray
    constant: np.ndarray
    states: np.ndarray
    counts: np.ndarray
    fill: np.ndarray


@inlined
def dense_columns(rows: Tiles, t: int, chosen: np.ndarray, out: Gathered) -> None:
    """Begin ``out`` anew with the dense columns at the ``chosen`` places."""
    dense, x = rows.dense, out.x
    first_row = t * (len(dense) // len(rows.weight))
    n_varying = n_constant = 0
    for index in range(len(chosen)):
        row = first_row + chosen[index]
        column = rows.dense_columns[chosen[index]]
        default = filled(x, out.fill[column] if len(out.fill) else 0)
        first = dense[row, 0]
        varies = filled(x, 0)
        for i in range(0, dense.shape[1], n_lanes(x)):
            values = load(dense, row, i)
            varies = where(values == first, varies, 1)
            store(x, n_varying, i, where(values == values, values, default))
        if total(varies):
            out.varying[n_varying] = column
            n_varying += 1
        else:
            out.constant[n_constant] = column
            out.values[n_constant] = first
            n_constant += 1
    out.counts[VARYING] = n_varying
    out.counts[CONSTANT] = n_constant


@inlined
def _value(data: np.ndarray, entry: int, column: int, fill: np.ndarray) -> float:
    value = data[entry] if len(data) else data.dtype.type(1)
    return value if value == value else fill[column]


@inlined
def frequent_entries(entries: Any, t: int, size: int, wanted: np.ndarray, out: Gathered) -> None:
    """Add the columns that have many entries to ``out``, if their ``wanted`` is not negative."""
    if entries is None:
        return
    data, indices, starts = entries
    x, states = out.x, out.states
    for entry in range(starts[t * size], starts[(t + 1) * size]):
        states[indices[entry]] = 0
    for entry in range(starts[t * size], starts[(t + 1) * size]):
        states[indices[entry]] += wanted[indices[entry]] >= 0
    n_varying, n_constant, n_left = out.counts[VARYING], out.counts[CONSTANT], 0
    for i in range(size):
        for entry in range(starts[t * size + i], starts[t * size + i + 1]):
            column = indices[entry]
            state = states[column]
            if state == size and not len(data):
                out.constant[n_constant] = column
                out.values[n_constant] = 1
                n_constant += 1
                state = states[column] = _ALL_ONES
            elif state * ROWS_FOR_AN_ENTRY >= size:
                for place in range(0, size, n_lanes(x)):
                    store(x, n_varying, place, filled(x, 0))
                out.varying[n_varying] = column
                n_varying += 1
                state = states[column] = _ALL_ONES - n_varying
            if state < _ALL_ONES:
                x[_ALL_ONES - 1 - state, i] += _value(data, entry, column, out.fill)
            n_left += state > 0
    out.counts[VARYING], out.counts[CONSTANT], out.counts[ENTRIES] = n_varying, n_constant, n_left


@inlined
def add_entries_to_logits(entries: Any, t: int, size: int, kernel: Any) -> None:
    """Add the entries that were left, times their coefficients, to a ``Regression``'s logits."""
    if entries is None:
        return
    data, indices, starts = entries
    gathered, model, scratch = kernel.gathered, kernel.model, kernel.scratch
    if not gathered.counts[ENTRIES]:
        return
    for i in range(size):
        found = False
        for entry in range(starts[t * size + i], starts[t * size + i + 1]):
            column = indices[entry]
            if gathered.states[column] > 0 and model.coef_rows[column] >= 0:
                value = _value(data, entry, column, gathered.fill)
                for k in range(0, model.n_logits, n_lanes(model.coef)):
                    term = load(model.coef, model.coef_rows[column], k) * value
                    store(scratch, 0, k, term + load(scratch, 0, k) if found else term)
                found = True
        if found:
            for k in range(model.n_logits):
                kernel.logits[k, i] += scratch[0, k]


@inlined
def add_gradient_of_entries(
    entries: Any, t: int, size: int, kernel: Any, normalizer: float, gradient: np.ndarray
) -> None:
    """Add the entries that were left, times a ``Regression``'s residuals, to ``gradient``."""
    if entries is None:
        return
    data, indices, starts = entries
    gathered, model, scratch = kernel.gathered, kernel.model, kernel.scratch
    if not gathered.counts[ENTRIES]:
        return
    for i in range(size):
        found = False
        for entry in range(starts[t * size + i], starts[t * size + i + 1]):
            column = indices[entry]
            if gathered.states[column] > 0:
                if not found:
                    for k in range(model.n_logits):
                        scratch[0, k] = kernel.logits[k, i]
                found = True
                factor = _value(data, entry, column, gathered.fill) * normalizer
                place = model.gradient_rows[column] * model.n_logits
                for k in range(model.n_logits):
                    exact.add(gradient, place + k, scratch[0, k] * factor)
