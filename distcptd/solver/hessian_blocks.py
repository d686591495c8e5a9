"""Standardizing and solving the blocks of the Hessian, which lie along the last axis."""

import numpy as np

from distcptd.compiled.jit import compiled, in_line

# So many systems are solved side by side, in the processor's cache.
_AT_ONCE = 64


@compiled
def standardize(
    blocks: np.ndarray, centre: np.ndarray, scale: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    """Turn sums (a, T, K) of z·z' into ``factor`` (K,) times those of z less ``centre``, scaled.

    The first term is the intercept, and the a rows are those of the first terms.
    """
    for i in range(blocks.shape[0]):
        for j in range(blocks.shape[1]):
            for k in range(blocks.shape[2]):
                of_row = blocks[i, j, k] - centre[j] * blocks[i, 0, k]
                of_first = blocks[0, j, k] - centre[j] * blocks[0, 0, k]
                out[i, j, k] = (of_row - centre[i] * of_first) * (scale[i] * scale[j]) * factor[k]


@in_line
def _subtract_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] -= left[k] * right[k]


@in_line
def _divide(out: np.ndarray, values: np.ndarray, divisors: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = values[k] / divisors[k]


@compiled
def _eliminate(matrices: np.ndarray, right: np.ndarray) -> None:
    """Gaussian elimination on the upper triangles. The lower ones receive its factors."""
    n = len(matrices)
    for start in range(0, matrices.shape[2], _AT_ONCE):
        stop = start + _AT_ONCE
        for j in range(n):
            for i in range(j + 1, n):
                factors = matrices[i, j, start:stop]
                _divide(factors, matrices[j, i, start:stop], matrices[j, j, start:stop])
                for k in range(i, n):
                    _subtract_product(
                        matrices[i, k, start:stop], factors, matrices[j, k, start:stop]
                    )
                for k in range(right.shape[1]):
                    _subtract_product(right[i, k, start:stop], factors, right[j, k, start:stop])
        for j in range(n - 1, -1, -1):
            for k in range(right.shape[1]):
                unknown = right[j, k, start:stop]
                _divide(unknown, unknown, matrices[j, j, start:stop])
                for i in range(j):
                    _subtract_product(right[i, k, start:stop], matrices[i, j, start:stop], unknown)


def solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve positive definite systems (n, n, ...) for ``right`` (n, k, ...). It uses up both."""
    flat = [np.ascontiguousarray(a).reshape(*a.shape[:2], -1) for a in (matrices, right)]
    _eliminate(*flat)
    return flat[1].reshape(right.shape)
