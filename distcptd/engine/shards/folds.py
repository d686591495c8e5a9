"""Dealing rows to folds, from the seed and a row's position or group alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from distcptd.data.values.columns import distinct
from distcptd.data.values.groups import as_id, digests
from distcptd.data.values.labels import Label, by_any_number
from distcptd.engine.shards.shard import Shard
from distcptd.rows.block import Block, tiled
from distcptd.rows.draws import Purpose, uniform
from distcptd.rows.subset import TRAINING


@dataclass(frozen=True)
class ByPosition:
    """Deals every short run of rows among the folds, so that sorted data is split evenly.

    ``cv`` is a number of folds, or the fraction of rows that fold 0 holds out.
    """

    cv: int | float
    seed: int

    def __call__(self, position: np.ndarray) -> np.ndarray:
        if isinstance(self.cv, int):
            return np.asarray((position + self._rotation(position // self.cv)) % self.cv)
        picked = position == self._picked(self._run(position))
        return np.asarray(picked != (self.cv <= 0.5))

    def _rotation(self, run: np.ndarray) -> np.ndarray:
        """Return the fold of the first row in each run of ``cv`` rows."""
        return np.asarray(uniform(run, self.seed, Purpose.FOLD) * self.cv).astype(np.int64)

    @property
    def _fraction(self) -> float:
        return min(self.cv, 1 - self.cv)

    def _run(self, position: np.ndarray) -> np.ndarray:
        return np.asarray(np.floor(position * self._fraction))

    def _picked(self, run: np.ndarray) -> np.ndarray:
        """Return the position of the one row in each run that goes to the smaller fold."""
        first = np.ceil(run / self._fraction)
        stop = np.ceil((run + 1) / self._fraction)
        picked = first + np.floor(uniform(run, self.seed, Purpose.FOLD) * (stop - first))
        return np.asarray(picked).astype(np.int64)

    def dealt(
        self, first: np.ndarray, count: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each fold, how many of the ``count`` rows from ``first`` on it has, and where.

        A fold has one row in each run, so only the two runs at the ends need a look. At a few
        fractions, such as 0.35, rounding leaves an odd run without one, and the expanded rows then
        fall a little differently. That stays, since a checkpoint's checksum has the folds.
        """
        last = first + count - 1

        def share(run_of: Any, place_in: Any) -> tuple[np.ndarray, np.ndarray]:
            low = run_of(first) + (place_in(run_of(first)) < first)
            high = run_of(last) - (place_in(run_of(last)) > last)
            return np.clip(high - low + 1, 0, count).astype(np.int64), place_in(low)

        if isinstance(self.cv, int):
            for fold in range(self.cv):
                yield share(lambda at: at // self.cv, partial(self._place, fold))
            return
        n_picked, first_picked = share(self._run, self._picked)
        # Two picked rows can be neighbours, at the border of two runs, but three cannot.
        is_picked = [self._picked(self._run(first + k)) == first + k for k in (0, 1)]
        others = count - n_picked, first + is_picked[0] + (is_picked[0] & is_picked[1])
        picked = n_picked, first_picked
        yield from (picked, others) if self.cv <= 0.5 else (others, picked)

    def _place(self, fold: int, run: np.ndarray) -> np.ndarray:
        """Return the position of the row of ``fold`` in each run."""
        return np.asarray(run * self.cv + (fold - self._rotation(run)) % self.cv)


def _drawn_folds(draws: np.ndarray, cv: int | float) -> np.ndarray:
    return (draws * cv).astype(np.int64) if isinstance(cv, int) else draws >= cv


def group_draws(labels: list[Label], seed: int) -> np.ndarray:
    """Return a number for each group. Spellings of one number get the same, which does no harm."""
    return uniform(digests(map(by_any_number, labels)), seed, Purpose.FOLD)


@dataclass(frozen=True)
class ByGroup:
    """Keeps each group in one fold: the one ``assigned``, or else one drawn from its name."""

    cv: int | float
    seed: int
    column: str
    assigned: Mapping[Label, int] | None

    def folds(self, groups: pa.Array) -> np.ndarray:
        found, indices = distinct(groups)
        labels = [as_id(label) for label in found if label is not None]
        if self.assigned is not None:
            return np.array([self.assigned[label] for label in labels], np.int64)[indices]
        return np.asarray(_drawn_folds(group_draws(labels, self.seed), self.cv)[indices])


@dataclass(frozen=True)
class ByCluster:
    """Draws a fold for each cluster of a sampling design, or else for each person."""

    cv: int | float
    seed: int


Splitter: TypeAlias = ByPosition | ByGroup | ByCluster


def _divided_among_folds(shard: Shard, block: Block, splitter: ByPosition) -> Block:
    """Give each fold the share of a row's count that it would have in the expanded table."""
    parts = []
    for fold, (count, first) in enumerate(splitter.dealt(block.position, block.counts)):
        (chosen,) = np.nonzero(count)
        parts.append((chosen, np.full(len(chosen), fold, np.int16), count[chosen], first[chosen]))
    chosen, folds, count, position = map(np.concatenate, zip(*parts, strict=True))
    rows = block.take(chosen)
    weight = (rows.weight / rows.count * count).astype(rows.weight.dtype)
    rows = replace(rows, weight=weight, position=position, fold=folds, count=count)
    return shard.spill.put_like(rows.block(block.weight.shape[1]), block)


def with_folds(shard: Shard, block: Block, splitter: Splitter | None) -> Block:
    """Deal a block that is still in the table's order. ``ByGroup`` has dealt it as it was read."""
    if isinstance(splitter, ByPosition):
        if block.count is not None:
            return _divided_among_folds(shard, block, splitter)
        fold = splitter(block.position)
    elif isinstance(splitter, ByCluster):
        keys = block.position if block.group is None else block.group
        fold = _drawn_folds(uniform(keys, splitter.seed, Purpose.FOLD), splitter.cv)
    else:
        return block
    return replace(block, fold=tiled(fold.astype(np.int16), block.weight.shape[1]))


def set_aside(shard: Shard) -> None:
    """Keep the training blocks as they were loaded, for :func:`deal_those_set_aside`."""
    shard.as_loaded = list(shard.own.get(TRAINING, ()))


def deal_those_set_aside(shard: Shard, splitter: Splitter) -> int:
    """Make them the training blocks, and return how many rows they had. Only a first call acts."""
    if shard.as_loaded is not None:
        shard.own[TRAINING] = [with_folds(shard, block, splitter) for block in shard.as_loaded]
        shard.as_loaded, shard.is_arranged = None, False
    return sum(summary.n_rows for summary in shard.load_summaries.values() if summary)
