"""Rows as a table, and as a block that is laid out for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse

from distcptd import responses
from distcptd.compiled.jit import read_only
from distcptd.responses import Responses, SparseCodes
from distcptd.rows.predictors import Categories, Predictors

# The person of a row that only fills a tile up, so that the next person begins a new one.
FILLER = 0


def tiled(rows: np.ndarray, size: int, padding: float = 0) -> np.ndarray:
    """Cut (n, ...) into (tiles, ..., size), filling up the last tile with ``padding``."""
    n_tiles = -(-len(rows) // size)
    padded = np.full((n_tiles * size, *rows.shape[1:]), padding, rows.dtype)
    padded[: len(rows)] = rows
    cut = padded.reshape(n_tiles, size, *rows.shape[1:])
    return read_only(np.moveaxis(cut, 1, -1))


def untiled(tiles: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Return the given rows of (tiles, ..., T) as (rows, ...)."""
    n_tiles, *inner, size = tiles.shape
    if isinstance(rows, slice):
        return np.moveaxis(tiles, -1, 1).reshape(n_tiles * size, *inner)[rows]
    return tiles[rows // size, ..., rows % size]


def tiled_responses(y: Responses, size: int) -> Responses:
    """Return the responses as a block holds them."""
    y = responses.compact(y)
    return y if isinstance(y, SparseCodes) else tiled(y, size, padding=-1)


def in_whole_tiles(others: Any, size: int) -> Any:
    """Fill up the last tile of :attr:`Predictors.others`."""
    if isinstance(others, Categories):
        padding = ((0, -len(others.codes) % size), (0, 0))
        return replace(others, codes=np.pad(others.codes, padding, mode="edge"))
    if others is None:
        return None
    n_more = -others.shape[0] % size
    starts = np.pad(others.indptr, (0, n_more), mode="edge").astype(np.int32)
    parts = (others.data, others.indices.astype(np.int32), starts)
    return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, others.shape[1]))


@dataclass(frozen=True)
class Block:
    """The unit of work for a thread. Rows that fill up the last tile have weight zero.

    Attributes
    ----------
    y : (tiles, M, T) int16
        Level codes, -1 where missing. Or the ``SparseCodes`` of its n rows, if those are smaller.
    weight : (tiles, T)
        In the floating-point type of the predictors.
    position : (n,) int64
        Each row's position among the rows that count, in the whole data set with counts expanded.
        The rows of a person all have the person's hash instead.
    fold : (tiles, T) int16
        The fold that each row belongs to.
    count : (n,) int64
        How many equal rows each one stands for, or None if each is one. Its weight is the
        sum of theirs, and its position is that of the first.
    group : (n,) int64
        A hash of each row's group, never zero, or None if rows are sampled one by one.
    stratum : (n,) int64
        A hash of each row's stratum, never zero, or None if there are no strata.
    outcomes : (n, k) float64
        Further columns, such as distal outcomes and replicate weights: numbers or level codes, and
        NaN where missing.
    visits : (n,)
        Each row's ``VISIT``, or None unless the rows are those of people.
    cache
        What a request may keep between calls. It can be emptied at any time.
    """

    x: Predictors
    y: Responses
    weight: np.ndarray
    position: np.ndarray
    fold: np.ndarray
    count: np.ndarray | None = None
    group: np.ndarray | None = None
    stratum: np.ndarray | None = None
    outcomes: np.ndarray | None = None
    visits: np.ndarray | None = None
    cache: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.position), np.int64) if self.count is None else self.count

    @property
    def is_filler(self) -> np.ndarray:
        """(n,): the rows of weight zero that lie between people."""
        if self.visits is None:
            return np.zeros(len(self.position), bool)
        return np.asarray(self.visits["person"] == FILLER)

    @property
    def tiled_y(self) -> np.ndarray:
        """The level codes (tiles, M, T), however they are held."""
        if isinstance(self.y, SparseCodes):
            return tiled(self.y.dense(), self.weight.shape[1], padding=-1)
        return read_only(self.y)

    @property
    def sparse_y(self) -> SparseCodes:
        """The responses as entries, however they are held. A copy is kept."""
        if isinstance(self.y, SparseCodes):
            return self.y
        if (copy := self.cache.get("entries")) is None:
            copy = self.cache["entries"] = SparseCodes.of(self.y_of())
        return cast(SparseCodes, copy)

    def y_of(self, chosen: np.ndarray | None = None) -> Responses:
        """Return the responses of the ``chosen`` rows, or of all, one row after another."""
        rows = slice(len(self.position)) if chosen is None else chosen
        return self.y[rows] if isinstance(self.y, SparseCodes) else untiled(self.y, rows)

    def in_single_precision(self) -> "Block":
        """Return the same rows as float32, which halves the time of a pass. The copy is kept."""
        if self.weight.dtype == np.float32:
            return self
        if (copy := self.cache.get("single precision")) is None:
            dense, weight = (np.asarray(a, np.float32) for a in (self.x.dense, self.weight))
            copy = replace(self, x=replace(self.x, dense=dense), weight=weight, cache={})
            self.cache["single precision"] = copy
        return cast(Block, copy)

    def take(self, chosen: np.ndarray | None = None) -> "Rows":
        """Return the ``chosen`` rows, or all."""
        rows = slice(len(self.position)) if chosen is None else chosen
        x = self.x
        dense = untiled(np.asarray(x.dense), rows)
        y, weight, fold = self.y_of(chosen), untiled(self.weight, rows), untiled(self.fold, rows)
        others = None if x.others is None else x.others[rows]
        x = replace(x, dense=dense, others=others)
        group, stratum = (
            np.zeros(len(y), np.int64) if hashes is None else hashes[rows]
            for hashes in (self.group, self.stratum)
        )
        outcomes = np.empty((len(y), 0)) if self.outcomes is None else self.outcomes[rows]
        position = self.position[rows]
        extras = group, stratum, outcomes, None if self.visits is None else self.visits[rows]
        return Rows(x, y, weight, position, fold, self.counts[rows], *extras)


@dataclass(frozen=True)
class Rows:
    """What a :class:`Block` has, but with one row after another: ``x.dense`` is (n, d)."""

    x: Predictors
    y: Responses
    weight: np.ndarray
    position: np.ndarray
    fold: np.ndarray
    count: np.ndarray
    group: np.ndarray
    stratum: np.ndarray
    outcomes: np.ndarray
    visits: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Rows":
        x = self.x
        x = replace(x, dense=x.dense[rows], others=None if x.others is None else x.others[rows])
        return Rows(x, self.y[rows], *(values[rows] for values in self._per_row))

    @cached_property
    def codes(self) -> np.ndarray:
        """The level codes (n, M), however they are held."""
        return responses.dense(self.y)

    @property
    def _per_row(self) -> tuple[np.ndarray, ...]:
        extras = self.group, self.stratum, self.outcomes
        if self.visits is not None:
            return self.weight, self.position, self.fold, self.count, *extras, self.visits
        return self.weight, self.position, self.fold, self.count, *extras

    @classmethod
    def of(cls, x: Any, y: Responses) -> "Rows":
        """Return plain rows, of weight 1, with the dense or sparse columns ``x`` (n, p)."""
        n_rows, p = x.shape
        if scipy.sparse.issparse(x):
            predictors = Predictors(np.empty((n_rows, 0)), np.arange(0), x.tocsr(), p)
        else:
            predictors = Predictors(x, np.arange(p), None, p)
        zeros, fold = np.zeros(n_rows, np.int64), np.zeros(n_rows, np.int16)
        extras = zeros + 1, zeros, zeros, np.empty((n_rows, 0))
        return cls(predictors, y, np.ones(n_rows), np.arange(n_rows), fold, *extras)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of one or more ``parts``, in their order."""
        if len(parts) == 1:
            return parts[0]
        x = parts[0].x
        each: list[Any] = [part.x.others for part in parts]
        if isinstance(others := x.others, Categories):
            others = replace(others, codes=np.concatenate([part.codes for part in each]))
        elif others is not None:
            others = scipy.sparse.vstack(each, format="csr")
        x = replace(x, dense=np.concatenate([part.x.dense for part in parts]), others=others)
        per_row = map(np.concatenate, zip(*(part._per_row for part in parts), strict=True))
        return cls(x, responses.joined([part.y for part in parts]), *per_row)

    def block(self, tile_size: int, dtype: Any = None) -> Block:
        """Lay out these rows for the kernels, in their own floating-point type or in ``dtype``."""
        dtype = dtype or self.weight.dtype
        others = in_whole_tiles(self.x.others, tile_size)
        if scipy.sparse.issparse(others):
            others.data = others.data.astype(dtype, copy=False)
        dense = tiled(self.x.dense.astype(dtype, copy=False), tile_size)
        return Block(
            replace(self.x, dense=dense, others=others),
            tiled_responses(self.y, tile_size),
            tiled(self.weight.astype(dtype, copy=False), tile_size),
            self.position,
            tiled(self.fold, tile_size),
            self.count if (self.count > 1).any() else None,
            self.group if self.group.any() else None,
            self.stratum if self.stratum.any() else None,
            self.outcomes if self.outcomes.size else None,
            self.visits,
        )
