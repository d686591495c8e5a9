"""The free directions of a model: no two of them describe the same change.

A direction changes one term's coefficients on the R·(L + 1) *free logits*. For each component in
turn, those are the logits of its L levels that are not a response's first, and its logit in the
gate. Those of any transitions follow. Each direction is one of the parameters that inference
estimates.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse


@dataclass(frozen=True)
class DirectionBlock:
    """Each of some ``terms`` along each of some ``vectors`` (logits, d), term after term."""

    terms: np.ndarray
    vectors: scipy.sparse.csr_array

    @property
    def size(self) -> int:
        return len(self.terms) * int(self.vectors.shape[1])


@dataclass(frozen=True)
class Directions:
    """The K directions, block after block."""

    blocks: list[DirectionBlock]

    @cached_property
    def slices(self) -> list[slice]:
        edges = accumulate((block.size for block in self.blocks), initial=0)
        return [slice(*ends) for ends in pairwise(edges)]

    def __len__(self) -> int:
        return sum(block.size for block in self.blocks)

    def chained(self, z: np.ndarray, by_logit: np.ndarray, n_spare: int = 0) -> np.ndarray:
        """Turn derivatives (logits, n) into (n, K) ones along the directions, at terms z (T, n).

        The result has ``n_spare`` more columns, for the caller to fill.
        """
        n_rows = z.shape[1]
        result = np.empty((n_rows, len(self) + n_spare), z.dtype)
        for block, place in zip(self.blocks, self.slices, strict=True):
            along = np.ascontiguousarray((block.vectors.T @ by_logit).T, z.dtype)
            out = result[:, place].reshape(n_rows, len(block.terms), -1)
            np.multiply(z[block.terms].T[:, :, None], along[:, None], out=out)
        return result

    def on_logits(self, logits: slice) -> tuple["Directions", np.ndarray]:
        """Return the directions that move these ``logits``, and their indices among all."""
        blocks = []
        indices = [np.empty(0, int)]
        for block, place in zip(self.blocks, self.slices, strict=True):
            vectors = block.vectors[logits]
            if len(moving := np.unique(vectors.indices)):
                blocks.append(DirectionBlock(block.terms, vectors[:, moving]))
                grid = np.arange(place.start, place.stop).reshape(len(block.terms), -1)
                indices.append(grid[:, moving].ravel())
        return Directions(blocks), np.concatenate(indices)

    def matrix(self, n_terms: int, n_logits: int) -> scipy.sparse.csr_array:
        """Return (T·logits, K): what each direction adds to each term's part in each logit."""
        identity = scipy.sparse.eye_array(n_terms, format="csr")
        parts = [scipy.sparse.kron(identity[:, b.terms], b.vectors, "csr") for b in self.blocks]
        none = scipy.sparse.csr_array((n_terms * n_logits, 0))
        return scipy.sparse.csr_array(scipy.sparse.hstack([none, *parts]))
