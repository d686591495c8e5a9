"""The *slots*: the levels of all responses on one axis, which is taken a vector at a time.

Each binary response has one slot, for its second level, and these come first. Responses of one
level share the next, whose odds are zero. Any other response then has a *segment*, with a slot for
each level. Each part is filled up to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled.simd import whole_vectors
from distcptd.model.levels import later_levels, level_starts, own_curvatures


class Slots(NamedTuple):
    """Where the levels are.

    Attributes
    ----------
    first : (M,)
        A later level's slot is this plus its code.
    edges
        Where each segment begins, and where the last ends. The first is the end of the binary part.
    of_logits, of_levels, of_curvatures
        The slot of each later level (L,), of each level (C,), and of each of ``own_curvatures``.
        Both levels of a binary response have the same.
    """

    n_levels: np.ndarray
    first: np.ndarray
    edges: np.ndarray
    of_logits: np.ndarray
    of_levels: np.ndarray
    of_curvatures: np.ndarray

    @classmethod
    def of(cls, n_levels: np.ndarray, dtype: Any) -> "Slots":
        is_binary, has_more, n_binary = n_levels == 2, n_levels > 2, np.count_nonzero(n_levels == 2)
        sizes = [n_binary + (n_levels == 1).any(), *n_levels[has_more]]
        edges = np.cumsum([whole_vectors(size, dtype) for size in sizes])
        first = np.full(len(n_levels), n_binary, np.intp)
        first[is_binary], first[has_more] = np.arange(n_binary) - 1, edges[:-1]
        codes = np.arange(n_levels.sum()) - level_starts(n_levels).repeat(n_levels)
        slots = first.repeat(n_levels) + np.maximum(codes, is_binary.repeat(n_levels))
        later, own = later_levels(n_levels), own_curvatures(n_levels)
        return cls(np.array(n_levels), first, edges, slots[later], slots, slots[own])
