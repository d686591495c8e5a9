"""The E-step on a block of rows, which takes all three steps while a tile is in cache.

The steps are methods of named tuples, and the loop is compiled for each pair of their classes:

- The *densities* (``regression.py``, ``shared_slopes.py``, ``runs/``) take the first step and the
  third.
- The *posterior* (``posteriors.py``, ``people.py``) takes the second.

Rows are the last axis of the arrays that they pass on, and are taken a vector at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import compiled_as_written, inlined
from distcptd.compiled.simd import filled, in_double, load, multiply_add, n_lanes, total


class Tiles(NamedTuple):
    """A block's rows, in tiles of T.

    Attributes
    ----------
    dense, entries
        The dense columns, of shape (tiles·d, T), and the others as CSR arrays or None.
    dense_columns : (d,)
        The number of each dense column among all.
    y : (tiles, M, T)
        Level codes, -1 where missing. Or for runs, the ``Entries`` of all tiles.
    weight, log_likelihood : (tiles, T)
        The second is filled in by the posterior.
    weighted_resp : (tiles, R, T)
        It receives weight·π, unless it is empty.
    normalizer
        Multiplies each sum.
    """

    dense: np.ndarray
    entries: Any
    dense_columns: np.ndarray
    y: Any
    weight: np.ndarray
    log_likelihood: np.ndarray
    weighted_resp: np.ndarray
    normalizer: float


@inlined
def _add_loss(rows: Tiles, t: int, totals: np.ndarray) -> None:
    """Add the loss of tile ``t`` and its square to the first four ``totals``."""
    loss = square = in_double(filled(rows.weight, 0))
    for i in range(0, rows.weight.shape[1], n_lanes(rows.weight)):
        of_rows = in_double(load(rows.log_likelihood, t, i))
        term = in_double(load(rows.weight, t, i)) * of_rows
        loss -= term
        square = multiply_add(term, of_rows, square)
    exact.add_large(totals, 0, total(loss) * rows.normalizer)
    exact.add_large(totals, 2, total(square) * rows.normalizer)


@compiled_as_written
def e_step_on_tiles(
    densities: Any,
    posterior: Any,
    rows: Tiles,
    chosen: np.ndarray,
    loss_only: bool,
    totals: np.ndarray,
) -> None:
    """Add the contribution of the ``chosen`` tiles to ``totals``.

    The steps pass on one array (R, T). It first holds log f_r(y | x), and then weight·π.
    """
    densities.start()
    for t in chosen:
        densities.log_densities(rows, t)
        posterior.responsibilities(densities.by_component, rows, t)
        _add_loss(rows, t, totals)
        for r in range(rows.weighted_resp.shape[1]):
            for i in range(rows.weight.shape[1]):
                rows.weighted_resp[t, r, i] = densities.by_component[r, i]
        if not loss_only:
            densities.add_gradient(rows, t, totals)
    if not loss_only:
        densities.finish(rows, totals)
        posterior.finish(rows, totals)
