"""Products of matrices, whole or group by group, where NumPy or BLAS alone would be slow."""

import numpy as np

from distcptd.kernels.jit import compiled

# Up to this many rows, BLAS spends longer on packing its operands than on multiplying them.
_FEW_ROWS = 8


@compiled
def inner_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write ``left @ right.T`` to ``out``."""
    if len(right) > _FEW_ROWS:
        if len(left) == 1:
            np.dot(right, left[0], out[0])
        else:
            np.dot(left, right.T, out)
        return
    last = len(right) - 1
    for j in range(len(left)):
        for a in range(0, len(right), 4):  # four rows at once; the last may be repeated
            b = min(a + 1, last)
            c = min(a + 2, last)
            d = min(a + 3, last)
            first = second = third = fourth = out.dtype.type(0)
            for i in range(left.shape[1]):
                value = left[j, i]
                first += value * right[a, i]
                second += value * right[b, i]
                third += value * right[c, i]
                fourth += value * right[d, i]
            out[j, d] = fourth
            out[j, c] = third
            out[j, b] = second
            out[j, a] = first


@compiled
def group_products(
    left: np.ndarray, right: np.ndarray, row_edges: np.ndarray, column_edges: np.ndarray
) -> np.ndarray:
    """Return the inner product of two matrices within each rectangle of a grid."""
    products = np.zeros((len(row_edges) - 1, len(column_edges) - 1))
    for j in range(len(row_edges) - 1):
        for row in range(row_edges[j], row_edges[j + 1]):
            for g in range(len(column_edges) - 1):
                a = left[row, column_edges[g] : column_edges[g + 1]]
                b = right[row, column_edges[g] : column_edges[g + 1]]
                total = 0.0
                for k in range(len(a)):
                    total += a[k] * b[k]
                products[j, g] += total
    return products


@compiled
def multiply_groups(
    matrix: np.ndarray, factors: np.ndarray, row_edges: np.ndarray, column_edges: np.ndarray
) -> None:
    """Multiply each rectangle of a grid by its factor, in place."""
    for j in range(len(row_edges) - 1):
        for row in range(row_edges[j], row_edges[j + 1]):
            for g in range(len(column_edges) - 1):
                values = matrix[row, column_edges[g] : column_edges[g + 1]]
                factor = factors[j, g]
                for k in range(len(values)):
                    values[k] *= factor
