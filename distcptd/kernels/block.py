"""A block of rows, laid out for the kernels."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.kernels import exact, fused
from distcptd.kernels.jit import compiled, read_only


def tiled(rows: np.ndarray, size: int, padding: float = 0) -> np.ndarray:
    """Cut (n, ...) into (tiles, ..., size), filling up the last tile with ``padding``."""
    n_tiles = -(-len(rows) // size)
    padded = np.full((n_tiles * size, *rows.shape[1:]), padding, rows.dtype)
    padded[: len(rows)] = rows
    cut = padded.reshape(n_tiles, size, *rows.shape[1:])
    return np.ascontiguousarray(np.moveaxis(cut, 1, -1))


def untiled(tiles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the given rows of (tiles, ..., T) as (len(rows), ...)."""
    size = tiles.shape[-1]
    return tiles[rows // size, ..., rows % size]


@compiled
def _dense_moments(
    x: np.ndarray, weight: np.ndarray, normalizer: float, totals: np.ndarray
) -> None:
    n_tiles, p, size = x.shape
    for t in range(n_tiles):
        weights = weight[t].astype(np.float64)
        for j in range(p):
            values = x[t, j]
            first = 0.0
            second = 0.0
            missing = 0.0
            for i in range(size):
                known = values[i] == values[i]
                value = np.float64(values[i]) if known else 0.0
                first += weights[i] * value
                second += weights[i] * value * value
                missing += 0.0 if known else weights[i]
            totals[j] += exact.snap(first * normalizer)
            totals[p + j] += exact.snap(second * normalizer)
            totals[2 * p + j] += exact.snap(missing * normalizer)


@compiled
def _weighted_columns(
    x: np.ndarray, columns: np.ndarray, fill: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    """Write ``columns`` to ``out`` (q, tiles·T), with each row's values times its ``factor``."""
    n_tiles, _, size = x.shape
    tile = np.empty((len(columns), size), x.dtype)
    for t in range(n_tiles):
        fused.gather(x[t], columns, fill, tile)
        for j in range(len(columns)):
            target = out[j, t * size :]
            for i in range(size):
                target[i] = tile[j, i] * factor[t, i]


@dataclass(frozen=True)
class Dense:
    """Dense predictors, of shape (tiles, p, T). ``values`` is an array, or one spilled to disk."""

    values: Any

    @property
    def arrays(self) -> tuple[Any, ...]:
        return (self.values,)

    def e_step(self, fill: np.ndarray, *arguments: Any) -> None:
        """Run :func:`fused.dense_e_step`."""
        fused.dense_e_step(read_only(np.asarray(self.values)), fill, *arguments)

    def columns(self, columns: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """Return a copy of shape (tiles, len(columns), T), with ``fill`` in place of NaN."""
        chosen = np.asarray(self.values).take(columns, axis=1)
        if len(fill):
            np.copyto(chosen, fill[columns, None], where=np.isnan(chosen))
        return chosen

    def add_moments(self, weight: np.ndarray, normalizer: float, totals: np.ndarray) -> None:
        """Add, end to end, Σw·x and Σw·x² over known values and Σw over missing ones."""
        _dense_moments(read_only(np.asarray(self.values)), weight, normalizer, totals)

    def cross_products(
        self, columns: np.ndarray, fill: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Return X'WX for ``columns``."""
        weighted = np.empty((len(columns), weight.size), weight.dtype)
        _weighted_columns(
            read_only(np.asarray(self.values)), read_only(columns), fill, np.sqrt(weight), weighted
        )
        return np.asarray(weighted @ weighted.T)

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the given rows as an (n, p) matrix."""
        return untiled(np.asarray(self.values), rows)


@dataclass(frozen=True)
class Sparse:
    """Sparse predictors, as a float64 CSR matrix of tiles·T rows. It has the methods of `Dense`."""

    matrix: scipy.sparse.csr_array
    tile_size: int

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self.matrix.data, self.matrix.indices, self.matrix.indptr

    def e_step(
        self,
        fill: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        n_levels: np.ndarray,
        columns: np.ndarray,
        coef: np.ndarray,
        *arguments: Any,
    ) -> None:
        coef_rows = np.full(self.matrix.shape[1], -1, np.int32)
        coef_rows[columns] = np.arange(len(columns))
        data, indices, starts = map(read_only, self.arrays)
        fused.sparse_e_step(
            data,
            indices,
            starts,
            fill,
            y,
            weight,
            n_levels,
            coef_rows,
            read_only(coef.T),
            *arguments,
        )

    def _filled(self, columns: np.ndarray, fill: np.ndarray) -> scipy.sparse.csr_array:
        chosen = self.matrix[:, columns]
        if len(fill):
            chosen.data = np.where(
                np.isnan(chosen.data), fill[columns][chosen.indices], chosen.data
            )
        return chosen

    def columns(self, columns: np.ndarray, fill: np.ndarray) -> np.ndarray:
        return tiled(self._filled(columns, fill).toarray(), self.tile_size)

    def add_moments(self, weight: np.ndarray, normalizer: float, totals: np.ndarray) -> None:
        weights = np.repeat(weight.ravel(), np.diff(self.matrix.indptr))
        values = np.nan_to_num(self.matrix.data)
        p = self.matrix.shape[1]
        terms = (values, values**2, np.isnan(self.matrix.data))
        sums = [np.bincount(self.matrix.indices, weights * term, p) for term in terms]
        exact.add(totals, np.concatenate(sums, dtype=np.float64), normalizer)

    def cross_products(
        self, columns: np.ndarray, fill: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        chosen = self._filled(columns, fill)
        return np.asarray((chosen.T @ chosen.multiply(weight.reshape(-1, 1))).toarray())

    def rows(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        return self.matrix[rows]


def laid_out(matrix: Any, tile_size: int) -> Dense | Sparse:
    """Lay out a dense or sparse (n, p) matrix for the kernels."""
    if not scipy.sparse.issparse(matrix):
        return Dense(tiled(matrix, tile_size))
    csr = scipy.sparse.csr_array(matrix)
    padding = -csr.shape[0] % tile_size
    starts = np.pad(csr.indptr, (0, padding), mode="edge").astype(np.int32)
    shape = (csr.shape[0] + padding, csr.shape[1])
    parts = (csr.data, csr.indices.astype(np.int32), starts)
    return Sparse(scipy.sparse.csr_array(parts, shape=shape), tile_size)


@dataclass(frozen=True)
class UntiledRows:
    """Rows taken out of blocks, one after another: ``x`` (n, p), ``y`` (n, M) and three (n,)."""

    x: Any
    y: np.ndarray
    weight: np.ndarray
    position: np.ndarray
    fold: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["UntiledRows"]) -> "UntiledRows":
        sparse = scipy.sparse.issparse(parts[0].x)
        matrices = [part.x for part in parts]
        x = scipy.sparse.vstack(matrices, format="csr") if sparse else np.concatenate(matrices)
        names = ("y", "weight", "position", "fold")
        return cls(x, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def block(self, rows: slice, tile_size: int) -> "Block":
        """Lay out a range of these rows for the kernels."""
        return Block(
            laid_out(self.x[rows], tile_size),
            tiled(self.y[rows], tile_size, padding=-1),
            tiled(self.weight[rows], tile_size),
            self.position[rows],
            tiled(self.fold[rows], tile_size),
        )


@dataclass(frozen=True)
class Block:
    """The unit of work for a thread. Rows that fill up the last tile have weight zero.

    Attributes
    ----------
    y : (tiles, M, T) int16
        Level codes, -1 where missing.
    weight : (tiles, T)
        In the floating-point type of the predictors.
    position : (n,) int64
        Each row's position among the rows that count, in the whole data set.
    fold : (tiles, T) int16
        The fold that each row belongs to.
    cache
        What a request may keep between calls. It can be emptied at any time.
    """

    x: Dense | Sparse
    y: np.ndarray
    weight: np.ndarray
    position: np.ndarray
    fold: np.ndarray
    cache: dict[str, Any] = field(default_factory=dict, compare=False)

    def checksum(self) -> int:
        """Return the CRC-32 of the rows. Checkpoints store it, so it must not change."""
        checksum = 0
        for array in (*self.x.arrays, self.y, self.weight, self.position, self.fold):
            flat = np.ascontiguousarray(array).reshape(-1)
            checksum = zlib.crc32(flat.view(np.uint8).data, checksum)
        return checksum

    def take(self, rows: np.ndarray) -> UntiledRows:
        y, weight, fold = (untiled(tiles, rows) for tiles in (self.y, self.weight, self.fold))
        return UntiledRows(self.x.rows(rows), y, weight, self.position[rows], fold)
