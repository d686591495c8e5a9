"""The directions along which the components' profiles differ."""

from typing import NamedTuple

import numpy as np

# A singular value below this share of the largest, or of 1, is rounding.
_ROUNDING = 1e-7


class Spectrum(NamedTuple):
    """The singular value decomposition of a matrix (R, C), without the values that are zero.

    Attributes
    ----------
    left, values, right : (R, k), (k,) and (C, k)
        The values descend.
    """

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, above: float = 0.0) -> "Spectrum":
        """Keep the values ``above`` a bound. The lesser Gram matrix is far cheaper than an SVD."""
        if len(matrix) > matrix.shape[1]:
            return cls(*cls.of(matrix.T, above)[::-1])
        squares, left = np.linalg.eigh(matrix @ matrix.T)
        left = left[:, squares >= above**2 / 2] if above else left
        right = matrix.T @ left
        values = np.sqrt(np.einsum("ck,ck->k", right, right))  # small squares are all rounding
        order = np.argsort(-values, kind="stable")
        order = order[values[order] > (above or _ROUNDING * values.max(initial=1))]
        return cls(left[:, order], values[order], right[:, order] / values[order])

    @classmethod
    def of_profiles(cls, intercepts: np.ndarray, above: float = 0.0) -> "Spectrum":
        """Decompose the components' ``intercepts`` (R, C), less their mean."""
        return cls.of(intercepts - intercepts.mean(axis=0), above)

    def having(self, values: np.ndarray | float) -> np.ndarray:
        """Return the matrix with these singular vectors, and other ``values``."""
        return np.asarray((self.left * values) @ self.right.T)

    def across(self, matrix: np.ndarray) -> np.ndarray:
        """Return the part of ``matrix`` that is orthogonal to these vectors, on both sides."""
        matrix = matrix - self.left @ (self.left.T @ matrix)
        return np.asarray(matrix - (matrix @ self.right) @ self.right.T)
