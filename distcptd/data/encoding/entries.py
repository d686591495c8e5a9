"""Encoding many responses as ``SparseCodes``, without ever a matrix of all their codes."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.matching import MISSING
from distcptd.data.values.sparse_columns import SparseColumns
from distcptd.responses import SparseCodes

# The rows, responses and values of some entries.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def _gaps(rows: np.ndarray, is_missing: np.ndarray) -> _Entries:
    """Return the gaps that make the responses ``is_missing`` (M,) missing in these ``rows``."""
    firsts, stops = np.flatnonzero(np.diff(is_missing, prepend=0, append=0)).reshape(-1, 2).T
    return rows.repeat(len(firsts)), np.tile(firsts, len(rows)), np.tile(firsts - stops, len(rows))


def _of_matrix(
    held: SparseColumns, names: Sequence[str], n_own_codes: np.ndarray
) -> tuple[np.ndarray, list[_Entries]]:
    """Return the responses (M,) whose values in ``held`` all are their codes, and their entries."""
    places = np.array([held.places.get(name, -1) for name in names])
    is_held = (places >= 0) & (n_own_codes > 0)
    response_at = np.full(held.matrix.shape[1], -1)
    response_at[places[is_held]] = np.flatnonzero(is_held)
    cells = held.matrix.tocoo()
    responses = response_at[cells.col]
    values = cells.data.astype(float)
    is_nan = np.isnan(values)
    is_code = (values >= 0) & (values < n_own_codes[responses]) & (values == np.floor(values))
    is_held[responses[(responses >= 0) & ~(is_code | is_nan)]] = False
    used = (responses >= 0) & is_held[responses]
    codes = np.where(is_nan, MISSING, values)[used].astype(np.int32)
    entries = cells.row[used], responses[used], codes
    return is_held, [entries, _gaps(np.flatnonzero(held.is_missing), is_held)]


def sparse_codes(
    batch: Batch,
    kept: np.ndarray,
    names: Sequence[str],
    is_read: np.ndarray,
    n_own_codes: np.ndarray,
    codes_of: Callable[[int], np.ndarray],
) -> SparseCodes:
    """Return the codes of the responses ``names`` in the ``kept`` rows, as far as read.

    ``n_own_codes`` (M,) has the number of levels of each response whose levels are 0, 1 and so on.
    The others, and any with a value that is no level, take ``codes_of(m)``, one by one.
    """
    is_done = ~is_read
    parts = [_gaps(np.arange(np.count_nonzero(kept)), is_done)]
    for held in batch.mostly_zeros(list(compress(names, is_read))):
        is_held, found = _of_matrix(
            held if kept.all() else held[kept], names, n_own_codes * ~is_done
        )
        is_done |= is_held
        parts += found
    for m in np.flatnonzero(~is_done).tolist():
        codes = np.maximum(codes_of(m), MISSING)
        rows = np.flatnonzero(codes)
        parts.append((rows, np.full(len(rows), m), codes[rows]))
    rows, responses, values = map(np.concatenate, zip(*parts, strict=True))
    shape = np.count_nonzero(kept), len(names)
    return SparseCodes.of(scipy.sparse.csr_array((values, (rows, responses)), shape, np.int32))
