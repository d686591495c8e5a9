"""A worker's part in bringing each person's rows together, wherever in the table they were.

A hash puts each person in a *bucket*, which becomes one block. The buckets depend on the table
alone, so a fit is the same on any workers. A range of buckets is a *part*. Each worker sets its
rows out by part, and each part goes to one worker.
"""

import pickle
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distcptd import responses
from distcptd.data.encoding.scan import MOST_LEVELS
from distcptd.engine.shards import arrange
from distcptd.engine.shards.shard import Shard
from distcptd.engine.shards.spill import Spilled, has_spilled_parts
from distcptd.model.people import People
from distcptd.rows import people
from distcptd.rows.block import Block, Rows
from distcptd.visits import ABSORBED, UNKNOWN, is_first, is_last


@dataclass(frozen=True)
class Buckets:
    """How the people of a ``table`` are divided.

    What is set out waits ``on_disk`` if it may have to be sent again, to a lost worker's successor.
    """

    table: str
    n_buckets: int
    n_parts: int
    on_disk: bool

    def of(self, rows: Rows) -> np.ndarray:
        assert rows.visits is not None
        return np.asarray(rows.visits["person"] % self.n_buckets)


def _by_key(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    found, starts = np.unique(keys[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)


def set_out(shard: Shard, buckets: Buckets, batches: Iterable[Rows]) -> np.ndarray:
    """Divide rows among the parts. Return their distinct times, or more than there may be."""
    times = np.empty(0)
    for rows in batches:
        shard.work_done += 1
        assert rows.visits is not None
        times = np.union1d(times, rows.visits["time"])[: MOST_LEVELS + 1]
        for part, chosen in _by_key(buckets.of(rows) * buckets.n_parts // buckets.n_buckets):
            piece: Any = rows[chosen]
            if buckets.on_disk:
                piece = shard.spill.put(np.frombuffer(pickle.dumps(piece, 5), np.uint8))
            shard.set_out.setdefault((buckets.table, part), []).append(piece)
    return times


def set_out_blocks(shard: Shard, buckets: Buckets, n_at_once: int) -> np.ndarray:
    """As :func:`set_out`, for the blocks of a loaded table. A repeated call does nothing again."""
    if (key := (buckets.table, "times")) not in shard.answers:
        loaded = deque(shard.own.pop(buckets.table, ()))  # each is freed as it is set out
        shard.spilled += list(filter(has_spilled_parts, loaded))[-1:]

        def batches() -> Iterator[Rows]:
            while loaded:
                some = [loaded.popleft() for _ in range(min(n_at_once, len(loaded)))]
                yield Rows.joined(list(shard.in_threads(Block.take, some)))

        buckets = replace(buckets, on_disk=buckets.on_disk or bool(shard.spilled))
        shard.answers[key] = set_out(shard, buckets, batches())
    return np.asarray(shard.answers[key])


def pieces_of(shard: Shard, buckets: Buckets, part: int) -> list[Any]:
    """Return this worker's rows of a part. Those that wait in memory are given only once."""
    key = buckets.table, part
    pieces = shard.set_out.get(key, []) if buckets.on_disk else shard.set_out.pop(key, [])
    return [np.array(piece) if isinstance(piece, Spilled) else piece for piece in pieces]


def gathered(
    each_workers: Sequence[list[Any]], times: np.ndarray | None, n_of_design: int = 0
) -> Rows | None:
    """Return a part's rows, by person and time."""
    pieces = [piece for own in each_workers for piece in own]
    parts = [piece if isinstance(piece, Rows) else pickle.loads(piece) for piece in pieces]
    return people.in_order(Rows.joined(parts), times, n_of_design) if parts else None


class Census(NamedTuple):
    """What the driver learns of some people.

    Attributes
    ----------
    n_stored, n_rows, n_links
        Their rows as stored and with counts expanded, and the links of their chains.
    n_returning, n_absorbed, n_ignored
        The people with several rows, those who are absorbed, and those who have responses then.
    longest
        The most rows that one has.
    """

    n_stored: int = 0
    n_rows: int = 0
    n_links: int = 0
    n_returning: int = 0
    n_absorbed: int = 0
    n_ignored: int = 0
    longest: int = 0

    @classmethod
    def of_all(cls, parts: Sequence["Census"]) -> "Census":
        *counts, longest = zip(*parts, strict=True)
        return cls._make([*map(sum, counts), max(longest)])


@dataclass(frozen=True)
class BlockBuilder:
    """How a part's rows become blocks. ``acting`` has the columns that act on the responses."""

    buckets: Buckets
    people: People
    times: np.ndarray | None
    gating: bool
    acting: np.ndarray
    n_of_design: int

    def _counting(self, visits: np.ndarray, is_answered: np.ndarray) -> np.ndarray:
        """Mark the rows that say something, and those whose time or predictors they depend on."""
        chain, firsts = self.people, is_first(visits)
        says = is_answered | (chain.absorbing & ~firsts & (visits["status"] != UNKNOWN))
        n_before = says.cumsum() - says
        n_left = (n_before + says)[is_last(visits)][firsts.cumsum() - 1] - n_before
        starts_a_chain = chain.n_matrices > 0 and (chain.absorbing or not chain.by_step)
        is_needed = firsts & (self.gating or starts_a_chain) | bool(chain.columns)
        return np.asarray(says | (is_needed & (n_left > 0)))

    def prepared(self, rows: Rows) -> tuple[Rows, Census]:
        """Leave out the rows that do not count, and the responses of the absorbed."""
        is_answered = responses.has_any(rows.y)
        rows = people.with_status(rows, is_answered)
        visits = np.asarray(rows.visits)
        is_ignored = is_answered & (visits["status"] == ABSORBED)
        if is_ignored.any():
            rows = replace(rows, y=responses.blanked(rows.y, is_ignored))
        counts = self._counting(visits, is_answered & ~is_ignored)
        rows = rows if counts.all() else rows[counts]
        if not len(visits := np.asarray(rows.visits)):
            return rows, Census()
        people.refuse_long(visits)
        lengths = np.diff(np.flatnonzero(is_first(visits)), append=len(visits))
        n_links = (self.people.places(visits)[is_last(visits)] + 1).sum()
        is_absorbed = visits["status"] == ABSORBED
        sums = rows.count.sum(), n_links, (lengths > 1).sum(), is_absorbed.sum(), is_ignored.sum()
        return rows, Census._make(map(int, (len(rows), *sums, lengths.max())))

    def block(self, shard: Shard, rows: Rows, chosen: np.ndarray) -> Block:
        block = people.packed(arrange.in_order(rows[chosen], self.acting))
        return shard.spill.put_like(block, *shard.spilled)


def take_in(shard: Shard, builder: BlockBuilder, part: int, *each_workers: list[Any]) -> Census:
    """Make blocks of a part's rows. A repeated call does nothing again."""
    table = builder.buckets.table
    if (key := (table, part)) not in shard.answers:
        census = Census()
        if (rows := gathered(each_workers, builder.times, builder.n_of_design)) is not None:
            rows, census = builder.prepared(rows)
            buckets = (chosen for _, chosen in _by_key(builder.buckets.of(rows)))
            blocks = shard.in_threads(partial(builder.block, shard, rows), buckets)
            shard.own.setdefault(table, []).extend(blocks)
        shard.answers[key] = census
    found: Census = shard.answers[key]
    return found
