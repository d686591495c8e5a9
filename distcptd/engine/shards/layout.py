"""How rows are cut into tiles and blocks, and the limits on what can be laid out."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.errors import InputError, byte_size
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block, Rows
from distcptd.rows.people import in_whole_units, packed

MOST_COLUMNS = 5_000_000
MOST_PARAMETERS = 200_000_000
# The solver keeps about this many arrays of the parameters' size.
PARAMETER_COPIES = 12

_TILE_ROWS = 256
_BLOCK_CELLS = 2**21
_MOST_BLOCK_TILES = 64
# Among few columns, a block of so many rows would take less time than the call for it.
_LEAST_GATHERED_BLOCK_ROWS, _FEW_COLUMNS = 2048, 16
_MOST_JOINED = 8
# So many are left after joining, for the workers and their threads to share.
_LEAST_BLOCKS = 16
_LEAST_CODED_LEVELS = 5
_LEAST_SINGLE_PRECISION_CELLS = 4_000_000
# Level codes take 2 bytes each; this is the weight, the position and the fold.
_OTHER_ROW_BYTES = 18


@dataclass(frozen=True)
class Layout:
    """The rows in a tile and in a block, and how the predictors are stored.

    It depends on the table's shape alone, so a row is in the same tile however it is sharded.
    ``n_joined`` blocks become one, since each block and each run in it costs all the responses.
    """

    tile_rows: int
    block_rows: int
    dtype: Any
    sparse: bool
    n_joined: int = 1

    @classmethod
    def of(
        cls, n_rows: int, n_columns: int, sparse: bool, float64: bool, wide: bool = False
    ) -> "Layout":
        """Choose the layout. Many dense values are held as float32, unless ``float64`` is set."""
        width = 1 if sparse else max(n_columns, 1)
        tile = min(_TILE_ROWS, max(32, 2 * _BLOCK_CELLS >> width.bit_length()))
        tile = 1 << (min(tile, max(32, n_rows // 2)).bit_length() - 1)
        n_tiles = min(n_rows // (8 * tile), _MOST_BLOCK_TILES, _BLOCK_CELLS // (tile * width))
        single = not (float64 or sparse) and n_rows * n_columns >= _LEAST_SINGLE_PRECISION_CELLS
        block = tile << (max(n_tiles, 1).bit_length() - 1)
        n_joined = 1
        if wide and not sparse:
            most_rows = min(n_rows // _LEAST_BLOCKS, _BLOCK_CELLS // width)
            n_joined = min(max(most_rows // block, 1), _MOST_JOINED)
        return cls(tile, block, np.float32 if single else np.float64, sparse, n_joined)

    @classmethod
    def for_gathered(cls, rows: Rows, dtype: Any) -> "Layout":
        """Choose the layout for rows that were brought together, in blocks that are not tiny."""
        n_dense_columns = len(rows.x.dense_columns)
        layout = cls.of(len(rows), n_dense_columns, sparse=False, float64=True)
        are_cheap = isinstance(rows.y, SparseCodes) or not rows.x.n_columns
        least = _LEAST_GATHERED_BLOCK_ROWS * (4 if rows.x.n_columns < _FEW_COLUMNS else 1)
        least = _MOST_BLOCK_TILES * _TILE_ROWS if are_cheap else least
        least = min(least, _BLOCK_CELLS >> n_dense_columns.bit_length())
        return replace(layout, block_rows=max(layout.block_rows, least), dtype=dtype)

    def bucket_rows(self, encoding: Encoding) -> int:
        """Return the usual number of rows in a block of people."""
        return min(
            _MOST_BLOCK_TILES * _TILE_ROWS,
            _BLOCK_CELLS >> self.n_dense_columns(encoding).bit_length(),
        )

    def blocks(self, rows: Rows) -> list[Block]:
        size = self.block_rows
        if rows.visits is not None:
            return [packed(part, self.dtype) for part in in_whole_units(rows, size)]
        parts = (rows[start : start + size] for start in range(0, len(rows), size))
        return [part.block(self.tile_rows, self.dtype) for part in parts]

    def coded(self, encoding: Encoding) -> np.ndarray:
        """Return which effects are held as codes, and not as a column for each level."""
        coded = (encoding.widths >= _LEAST_CODED_LEVELS) & (not self.sparse)
        coded[len(encoding.predictors) :] = False
        return coded

    def n_dense_columns(self, encoding: Encoding) -> int:
        return 0 if self.sparse else int(encoding.widths[~self.coded(encoding)].sum())

    def row_ranges(self, n_rows: int, n_workers: int) -> list[range]:
        """Return each worker's rows: whole blocks, as evenly as they go."""
        size = self.block_rows * self.n_joined
        n_blocks = -(-n_rows // size)
        edges = [-(-n_blocks * k // n_workers) * size for k in range(n_workers + 1)]
        return [range(min(a, n_rows), min(b, n_rows)) for a, b in pairwise(edges)]

    def row_bytes(self, encoding: Encoding) -> tuple[int, int]:
        """Return the bytes a row takes for dense predictors, and for all else of a known size.

        That of sparse predictors, and of the responses of a wide table, depends on their values.
        """
        n_codes = int(self.coded(encoding).sum())
        n_codes += 0 if encoding.is_wide else len(encoding.responses)
        dense_bytes = self.n_dense_columns(encoding) * np.dtype(self.dtype).itemsize
        return dense_bytes, 2 * n_codes + _OTHER_ROW_BYTES


def check_limits(encoding: Encoding, rank: int) -> None:
    """Refuse a model that no driver could hold, with the size that it would have needed."""
    n_columns = encoding.n_columns
    n_logits = int(encoding.n_levels.sum())
    n_parameters = (n_columns + 1) * rank * n_logits
    if n_columns > MOST_COLUMNS or n_parameters > MOST_PARAMETERS:
        raise InputError(
            f"{n_columns:,} predictor columns, rank {rank} and {n_logits:,} response levels make "
            f"{n_parameters:,} parameters, which would need about "
            f"{byte_size(8 * PARAMETER_COPIES * n_parameters)} on the driver. The limits are "
            f"{MOST_COLUMNS:,} columns and {MOST_PARAMETERS:,} parameters."
        )
