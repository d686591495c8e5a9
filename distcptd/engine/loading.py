"""A worker's part in loading: from spans of a table to blocks for the kernels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.encoding import Encoding, Surprises
from distcptd.data.piece import Batch
from distcptd.data.roles import Selection
from distcptd.data.source import Span
from distcptd.engine import scaling
from distcptd.engine.layout import Layout
from distcptd.engine.shard import Shard
from distcptd.engine.spill import SpillFile
from distcptd.model.block import Block, Dense, laid_out, tiled
from distcptd.model.jit import read_only

# A Parquet reader holds a few megabytes for each column, so few are read at a time.
_BUNDLE_COLUMNS = 12
_MOST_BUNDLES = 32
# The rest of a worker's memory is for the interpreter, the reader and the passes.
_SHARE_FOR_ROWS = 0.5


@runtime_checkable
class GroupSplitter(Protocol):
    """Assigns rows to folds by their values in ``column``."""

    @property
    def column(self) -> str: ...

    def folds(self, groups: pa.Array) -> np.ndarray: ...


# The other kind maps the rows' positions to their folds.
Splitter: TypeAlias = GroupSplitter | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Recipe:
    """How to turn the rows of one table into blocks."""

    table: str
    encoding: Encoding
    selection: Selection
    layout: Layout
    splitter: Splitter | None

    @property
    def row_columns(self) -> list[str]:
        """The columns other than predictors."""
        groups = [self.splitter.column] if isinstance(self.splitter, GroupSplitter) else []
        return [*self.encoding.response_names, *self.selection.columns, *groups]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.row_columns, *self.encoding.predictor_names]))


@dataclass(frozen=True)
class Tally:
    """What the driver needs to know of some loaded rows."""

    n_rows: int
    weight: float
    lightest: float
    spread: scaling.Spread
    surprises: Surprises
    n_spilled: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        surprises = Surprises()
        surprises.merge(self.surprises)
        surprises.merge(other.surprises)
        return Tally(
            self.n_rows + other.n_rows,
            self.weight + other.weight,
            min(self.lightest, other.lightest),
            self.spread + other.spread,
            surprises,
            self.n_spilled + other.n_spilled,
        )


@dataclass
class _Draft:
    """A block whose predictors, less ``origin``, are still being read or await scaling."""

    kept: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    fold: np.ndarray
    surprises: Surprises
    x: Any = None
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))


def _by_block(
    spans: Sequence[Span], columns: list[str], size: int
) -> Iterator[tuple[int, list[Batch]]]:
    """Yield each block's index and batches, wherever files and row groups end."""
    held: list[Batch] = []
    position = 0
    for span in spans:
        position = span.offset + span.start
        for batch in span.batches(columns):
            start = 0
            while start < batch.n_rows:
                held.append(batch.slice(start, start + size - position % size))
                start, position = start + held[-1].n_rows, position + held[-1].n_rows
                if position % size == 0:
                    yield position // size - 1, held
                    held = []
    if held:
        yield position // size, held


def _begin(recipe: Recipe, batches: list[Batch]) -> _Draft:
    surprises, splitter, parts = Surprises(), recipe.splitter, []
    for batch in batches:
        kept, weight, _ = recipe.selection.apply(batch)
        fold = np.zeros(len(weight), np.int16)
        if isinstance(splitter, GroupSplitter):
            fold[:] = splitter.folds(batch.column(splitter.column).filter(kept))
        y = np.maximum(recipe.encoding.y(batch, kept, surprises), -1)
        parts.append((kept, y, weight, fold))
    kept, y, weight, fold = map(np.concatenate, zip(*parts, strict=True))
    return _Draft(kept, y, weight, fold, surprises)


def _fill(recipe: Recipe, draft: _Draft, batches: list[Batch], chosen: slice) -> scaling.Spread:
    """Store the ``chosen`` predictors of a block, and return their spread."""
    encoding, layout, n_rows = recipe.encoding, recipe.layout, len(draft.y)
    masks = np.split(draft.kept, np.cumsum([batch.n_rows for batch in batches])[:-1])
    pairs = list(zip(batches, masks, strict=True))
    parts = [encoding.x(batch, kept, draft.surprises, chosen) for batch, kept in pairs]
    with np.errstate(invalid="ignore", over="ignore"):
        if layout.sparse:
            draft.x = scipy.sparse.vstack(
                list(map(scipy.sparse.csr_array, parts)), "csr", np.float64
            )
            spread = scaling.Spread.of_sparse(draft.x)
        else:
            parts = [part.toarray() if scipy.sparse.issparse(part) else part for part in parts]
            x = parts[0] if len(parts) == 1 else np.concatenate(parts)
            first, width = int(encoding.widths[: chosen.start].sum()), int(encoding.widths.sum())
            if draft.x is None:
                shape = (-(-n_rows // layout.tile_rows), width, layout.tile_rows)
                draft.x, draft.origin = np.empty(shape, layout.dtype), np.zeros(width)
            moments, view = np.zeros((4, x.shape[1])), x.view()
            view.flags.writeable = False
            scaling.store(view, draft.x, first, moments)
            draft.origin[first : first + x.shape[1]] = moments[0]
            spread = scaling.Spread.about(moments)
        suspect = not (np.abs(spread.mean) + np.sqrt(spread.squares) < scaling.LARGEST_VALUE).all()
    for batch, kept in pairs if suspect else ():
        encoding.refuse_huge(batch, kept, chosen, scaling.LARGEST_VALUE)
    return spread


def _bundles(recipe: Recipe, spans: Sequence[Span], spilling: bool) -> list[slice]:
    n_predictors = len(recipe.encoding.predictors)
    cheap = all(span.piece.facts.seekable and not span.piece.facts.in_memory for span in spans)
    if not cheap or spilling or recipe.selection.complete:
        return [slice(0, n_predictors)]
    size = max(_BUNDLE_COLUMNS, -(-n_predictors // _MOST_BUNDLES))
    return [slice(start, start + size) for start in range(0, max(n_predictors, 1), size)]


def load(shard: Shard, recipe: Recipe, spans: Sequence[Span], share: range) -> Tally | None:
    """Read some of this worker's ``share`` of a table. A repeated call reads nothing again."""
    key = (recipe.table, spans[0].offset + spans[0].start)
    if key not in shard.loaded:
        shard.loaded[key] = _load(shard, recipe, spans, share)
        pa.default_memory_pool().release_unused()
    tally: Tally | None = shard.loaded[key]
    return tally


def _load(shard: Shard, recipe: Recipe, spans: Sequence[Span], share: range) -> Tally | None:
    layout, names = recipe.layout, recipe.encoding.predictor_names
    x_bytes, other_bytes = layout.row_bytes(recipe.encoding)
    held = sum(
        tally.n_rows for (t, _), tally in shard.loaded.items() if tally and t != recipe.table
    )
    room = _SHARE_FOR_ROWS * shard.memory - other_bytes * (len(share) + held) - x_bytes * held
    first_spilled = share.start + int(room // x_bytes) if x_bytes else share.stop
    spilling = first_spilled < share.stop
    if spilling and shard.spill is None:
        shard.spill = SpillFile()
    drafts: dict[int, _Draft] = {}
    spreads: list[scaling.Spread] = []
    for chosen in _bundles(recipe, spans, spilling):

        def work(item: tuple[int, list[Batch]], chosen: slice = chosen) -> scaling.Spread:
            index, batches = item
            if chosen.start == 0:
                drafts[index] = _begin(recipe, batches)
            draft = drafts[index]
            spread = _fill(recipe, draft, batches, chosen)
            beyond = spilling and (index + 1) * layout.block_rows > first_spilled
            if shard.spill is not None and beyond and draft.x.size:
                draft.x = shard.spill.put(draft.x)
            return spread

        columns = list(dict.fromkeys([*(recipe.row_columns * (chosen.start == 0)), *names[chosen]]))
        parts = iter(shard.in_threads(work, _by_block(spans, columns, layout.block_rows)))
        spreads.append(sum(parts, next(parts)))
    filled = {index: draft for index, draft in drafts.items() if len(draft.y)}
    shard.drafts.setdefault(recipe.table, {}).update(filled)
    if not filled:
        return None
    surprises = Surprises()
    for index in sorted(filled):
        surprises.merge(filled[index].surprises)
    in_memory = np.ndarray | scipy.sparse.csr_array
    return Tally(
        n_rows=sum(len(draft.y) for draft in filled.values()),
        weight=sum(float(draft.weight.sum()) for draft in filled.values()),
        lightest=min(float(draft.weight.min()) for draft in filled.values()),
        spread=scaling.Spread(
            *map(np.concatenate, zip(*(vars(s).values() for s in spreads), strict=True))
        ),
        surprises=surprises,
        n_spilled=sum(len(d.y) for d in filled.values() if not isinstance(d.x, in_memory)),
    )


def settle(
    shard: Shard,
    recipe: Recipe,
    origin: np.ndarray,
    unit: np.ndarray,
    weight_unit: float,
    first_position: int,
) -> None:
    """Move a table's drafts to the common scaling, which makes them blocks.

    Only the rows that count have a position, so a filter cannot unbalance or empty a fold.
    """
    layout, size = recipe.layout, recipe.layout.tile_rows

    def finish(item: tuple[_Draft, int]) -> Block:
        draft, first = item
        if layout.sparse:
            draft.x.data = (draft.x.data - origin[draft.x.indices]) / unit[draft.x.indices]
            x = laid_out(draft.x, size)
        else:
            scaling.rescale(np.asarray(draft.x), len(draft.y), draft.origin - origin, 1 / unit)
            x = Dense(read_only(draft.x) if isinstance(draft.x, np.ndarray) else draft.x)
        position = np.arange(first, first + len(draft.y))
        if callable(recipe.splitter):
            draft.fold[:] = recipe.splitter(position)
        weight = tiled((draft.weight / weight_unit).astype(layout.dtype), size)
        y, fold = tiled(draft.y, size, -1), tiled(draft.fold, size)
        return Block(x, read_only(y), read_only(weight), position, fold)

    if drafts := shard.drafts.pop(recipe.table, None):
        order = sorted(drafts)
        firsts = list(accumulate((len(drafts[k].y) for k in order), initial=first_position))
        items = zip(map(drafts.pop, order), firsts, strict=False)
        shard.own[recipe.table] = list(shard.in_threads(finish, items))
