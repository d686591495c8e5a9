"""Loops over the groups of a penalty: the rectangles that a grid cuts a matrix into."""

import numpy as np

from distcptd.compiled.jit import compiled


@compiled
def add_group_products(
    left: np.ndarray,
    right: np.ndarray,
    row_edges: np.ndarray,
    column_edges: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the inner product of two matrices within each group to ``out``."""
    for j in range(len(row_edges) - 1):
        for row in range(row_edges[j], row_edges[j + 1]):
            for g in range(len(column_edges) - 1):
                total = 0.0
                for k in range(np.uintp(column_edges[g]), np.uintp(column_edges[g + 1])):
                    total += left[row, k] * right[row, k]
                out[j, g] += total


@compiled
def multiply_groups(
    matrix: np.ndarray, factors: np.ndarray, row_edges: np.ndarray, column_edges: np.ndarray
) -> None:
    """Multiply each group by its factor, in place."""
    for j in range(len(row_edges) - 1):
        for row in range(row_edges[j], row_edges[j + 1]):
            for g in range(len(column_edges) - 1):
                factor = factors[j, g]
                for k in range(np.uintp(column_edges[g]), np.uintp(column_edges[g + 1])):
                    matrix[row, k] *= factor
