"""Ordinal responses, whose slopes are a multiple of evenly spaced scores of their levels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from distcptd.model.levels import level_starts


@dataclass(frozen=True)
class Ordinal:
    """The ``scores`` (C,) have sum 0 and norm 1 in an ordinal response, and are zero elsewhere."""

    scores: np.ndarray
    n_levels: np.ndarray

    @cached_property
    def responses(self) -> np.ndarray:
        """The indices of the ordinal responses."""
        return np.flatnonzero(np.add.reduceat(np.abs(self.scores), level_starts(self.n_levels)))

    @cached_property
    def _places(self) -> list[slice]:
        starts = level_starts(self.n_levels)
        return [slice(starts[m], starts[m] + self.n_levels[m]) for m in self.responses]

    @property
    def n_slopes(self) -> np.ndarray:
        """(M,): the free slopes that a column has on each response."""
        counts = self.n_levels - 1
        counts[self.responses] = 1
        return counts

    def project(self, slopes: np.ndarray) -> None:
        """Make each ordinal response's ``slopes`` (..., C) a multiple of its scores, in place."""
        for place in self._places:
            scores = self.scores[place]
            slopes[..., place] = (slopes[..., place] @ scores)[..., None] * scores

    def even_out(self, curvature: np.ndarray) -> None:
        """Give all levels of an ordinal response its ``curvature`` (R, C) along the scores.

        An M-step along a projected gradient then stays on the scores.
        """
        for place in self._places:
            curvature[:, place] = (curvature[:, place] @ self.scores[place] ** 2)[:, None]

    def directions(self) -> scipy.sparse.csr_array:
        """Return (L, Σ n_slopes): how each free slope moves the logits against the first levels."""
        if not len(self.responses):
            return scipy.sparse.eye_array(int((self.n_levels - 1).sum()), format="csr")
        blocks = [scipy.sparse.eye_array(count - 1) for count in self.n_levels]
        for m, place in zip(self.responses, self._places, strict=True):
            scores = self.scores[place]
            steps = (scores[1:] - scores[0]) * (len(scores) - 1) / np.ptp(scores)
            blocks[m] = np.rint(steps)[:, None]
        sparse = map(scipy.sparse.csr_array, blocks)
        return scipy.sparse.csr_array(scipy.sparse.block_diag(list(sparse)))
