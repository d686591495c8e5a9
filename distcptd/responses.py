"""The responses of many rows as their *entries*, so that a row costs its labels.

Responses come in one of two forms: a matrix of level codes, or ``SparseCodes``. Which one says
nothing about the rows, and the functions here take either.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

# A table of this many responses is *wide*. Only there are entries worth looking for.
WIDE = 64
# An entry takes as much memory as this many codes.
_CODES_FOR_AN_ENTRY = 3


def as_csr(codes: Any) -> scipy.sparse.csr_array:
    """Convert any matrix: a dense one in a fraction of the time that SciPy takes."""
    if scipy.sparse.issparse(codes):
        return scipy.sparse.csr_array(codes)
    n_rows, width = codes.shape
    places = np.flatnonzero(codes != 0)
    starts = np.searchsorted(places, width * np.arange(n_rows + 1))
    return scipy.sparse.csr_array((codes.ravel()[places], places % width, starts), codes.shape)


@dataclass(frozen=True)
class SparseCodes:
    """Level codes (n, M) without those of first levels.

    ``entries`` is a CSR matrix, which may be spilled. A positive entry is a code. An entry -k is a
    *gap*: k missing responses, from its column on. Equal rows have equal entries.
    """

    entries: Any

    @classmethod
    def of(cls, codes: Any) -> "SparseCodes":
        """Convert level codes, or a sparse matrix of them. That may have gaps that adjoin."""
        if isinstance(codes, SparseCodes):
            return codes
        matrix = as_csr(codes)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        values, columns, starts = matrix.data, matrix.indices, matrix.indptr
        goes_on = np.zeros(len(values) + 1, bool)
        goes_on[1:-1] = (values[1:] < 0) & (columns[:-1] - values[:-1] == columns[1:])
        goes_on[starts] = False
        if goes_on.any():
            firsts = np.flatnonzero(~goes_on[:-1])
            values = np.add.reduceat(values, firsts, dtype=np.int32)
            columns, starts = columns[firsts], np.searchsorted(firsts, starts)
        kind = np.int16 if matrix.shape[1] < 2**15 else np.int32
        parts = values.astype(kind), columns.astype(np.int32), starts.astype(np.int32)
        return cls(scipy.sparse.csr_array(parts, shape=matrix.shape))

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        return self.entries.tocsr()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.matrix.shape[1]

    def __len__(self) -> int:
        return len(self.entries.indptr) - 1

    def __getitem__(self, rows: Any) -> "SparseCodes":
        return SparseCodes(self.entries[rows])

    @property
    def nbytes(self) -> int:
        return 2 * _CODES_FOR_AN_ENTRY * int(self.entries.indptr[-1]) + 4 * len(self)

    def listed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the response and the value of each entry."""
        matrix = self.matrix
        return np.arange(len(self)).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data

    def dense(self) -> np.ndarray:
        """Return the codes (n, M), with -1 where a response is missing."""
        codes = self.matrix.toarray()
        rows, responses, values = self.listed()
        is_gap = values < 0
        lengths = -values[is_gap].astype(int)
        firsts = rows[is_gap] * codes.shape[1] + responses[is_gap] - (lengths.cumsum() - lengths)
        codes.ravel()[firsts.repeat(lengths) + np.arange(lengths.sum())] = -1
        return np.asarray(codes, np.int16)

    def level_totals(self, weights: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
        """Return (C, k): the total ``weights`` (n, k) of the rows that have each level."""
        rows, responses, values = self.listed()
        starts, is_gap, n_all = n_levels.cumsum() - n_levels, values < 0, n_levels.sum()
        # Counting rows tells a first level that none has from the rounding error of a difference.
        weights = np.column_stack([weights, weights.any(axis=1)])
        # After the levels come the responses, with the gaps that begin at each less those that end.
        places = np.where(is_gap, n_all + responses, starts[responses] + values)
        width = n_all + len(n_levels) + 1
        marks = scipy.sparse.csr_array(
            (np.ones(len(places)), places, self.entries.indptr), (len(self), width)
        )
        totals = marks.T @ weights
        np.subtract.at(totals, (n_all + responses - values)[is_gap], weights[rows[is_gap]])
        totals, missing = totals[:n_all], totals[n_all:-1].cumsum(axis=0)
        rest = weights.sum(axis=0) - np.add.reduceat(totals, starts) - missing
        totals[starts] = np.maximum(rest, 0) * (rest[:, -1:] > 0)
        return np.asarray(totals[:, :-1])

    def row_sums(self, of_levels: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return (n,): each row's sum of ``of_levels`` (C,) over the levels that it has."""
        rows, responses, values = self.listed()
        of_firsts = np.append(0, of_levels[starts].cumsum())
        replaced = of_firsts[responses + np.maximum(-values, 1)] - of_firsts[responses]
        own = of_levels[starts[responses] + np.maximum(values, 0)] * (values > 0)
        return np.asarray(of_firsts[-1] + np.bincount(rows, own - replaced, len(self)))


Responses: TypeAlias = np.ndarray | SparseCodes


def dense(y: Responses) -> np.ndarray:
    """Return the codes (n, M), with -1 where a response is missing."""
    return y.dense() if isinstance(y, SparseCodes) else y


def has_any(y: Responses) -> np.ndarray:
    """Return (n,): whether some response of each row is not missing."""
    if not isinstance(y, SparseCodes):
        return np.asarray((y >= 0).any(axis=1))
    rows, _, values = y.listed()
    return np.asarray(np.bincount(rows[values == -y.shape[1]], minlength=len(y)) == 0)


def joined(parts: Sequence[Responses]) -> Responses:
    """Return the rows of ``parts``, in their order."""
    if not any(isinstance(part, SparseCodes) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    return SparseCodes(scipy.sparse.vstack([SparseCodes.of(p).matrix for p in parts], "csr"))


def blanked(y: Responses, rows: np.ndarray) -> Responses:
    """Return the responses with all missing in the marked ``rows``."""
    both = joined([y, np.full((1, y.shape[1]), -1, np.int16)])
    return both[np.where(rows, len(y), np.arange(len(y)))]


def compact(y: Responses) -> Responses:
    """Return the responses in the form that takes less memory."""
    n_rows, width = y.shape
    if width < WIDE:
        return dense(y)
    sparse = SparseCodes.of(y)
    return sparse if sparse.nbytes < 2 * n_rows * width else dense(y)


def products(y: Responses, factors: np.ndarray) -> np.ndarray:
    """Return the codes times integer ``factors`` (M,), modulo 2**64."""
    if not isinstance(y, SparseCodes):
        return np.asarray(np.einsum("nk,k->n", y, factors))
    _, responses, values = y.listed()
    before = np.append(0, factors.cumsum())
    of_gaps = before[responses] - before[responses - np.minimum(values, 0)]
    terms = np.where(values < 0, of_gaps, values * factors[responses])
    return np.diff(np.append(0, terms.cumsum())[y.entries.indptr])


def differ_from_next(y: Responses) -> np.ndarray:
    """Return (n - 1,): whether each row has other responses than the one after it."""
    if isinstance(y, SparseCodes):
        return np.asarray(np.diff((y.matrix[1:] != y.matrix[:-1]).indptr) > 0)
    differs = np.zeros(len(y) - 1, bool)
    differs[np.flatnonzero(y[1:] != y[:-1]) // y.shape[1]] = True
    return differs
