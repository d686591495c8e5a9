"""A matrix product for compiled code that stays fast where one side has few rows."""

import numpy as np

from distcptd.model.jit import compiled

# Up to this many lines, BLAS spends longer on packing its operands than on multiplying them.
_FEW_LINES = 8


@compiled
def inner_products(rows: np.ndarray, lines: np.ndarray, out: np.ndarray) -> None:
    """Write ``rows @ lines.T`` to ``out``."""
    if len(lines) > _FEW_LINES:
        if len(rows) == 1:
            np.dot(lines, rows[0], out[0])
        else:
            np.dot(rows, lines.T, out)
        return
    last = len(lines) - 1
    for j in range(len(rows)):
        for a in range(0, len(lines), 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            first = second = third = fourth = out.dtype.type(0)
            for i in range(rows.shape[1]):
                value = rows[j, i]
                first += value * lines[a, i]
                second += value * lines[b, i]
                third += value * lines[c, i]
                fourth += value * lines[d, i]
            out[j, d], out[j, c], out[j, b], out[j, a] = fourth, third, second, first
