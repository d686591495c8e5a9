"""Rows as the visits of people: putting them in order, checking them, and packing whole people.

A person is the unit of sampling, and takes the place that a row has otherwise. So all of a person's
rows have one ``position``, from which samples, folds and resamples are drawn.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from distcptd.compiled import exact
from distcptd.rows.block import FILLER, Block, Rows
from distcptd.rows.subset import Subset
from distcptd.visits import ABSORBED, PRESENT, UNKNOWN, is_first, is_last

# A person's rows are in one tile, and the workspace of a pass grows with it.
MOST_ROWS_OF_A_PERSON = 2**15
# A tile should have so many people, who fill a vector, within these bounds on its rows.
_PEOPLE_IN_A_TILE, _LEAST_TILE_ROWS, _MOST_USUAL_TILE_ROWS = 32, 256, 1024


class InvalidPerson(Exception):
    """The rows of the person with the hash ``args[0]`` have the fault ``args[1]``.

    That is a sentence about "{person}". It may name the "{time}" ``args[2]``.
    """


def _refuse(visits: np.ndarray, is_bad: np.ndarray, fault: str) -> None:
    if is_bad.any():
        visit = visits[is_bad.argmax()]
        raise InvalidPerson(int(visit["person"]), fault, float(visit["time"]))


def in_order(rows: Rows, times: np.ndarray | None, n_of_design: int = 0) -> Rows:
    """Sort rows by person and time, number their steps among ``times``, and refuse bad ones.

    The last ``n_of_design`` outcomes are a person's, as the weight is.
    """
    assert rows.visits is not None
    rows = rows[np.lexsort((rows.visits["time"], rows.visits["person"]))]
    visits = np.asarray(rows.visits)
    is_later = ~is_first(visits)

    def changes(values: np.ndarray) -> np.ndarray:
        return np.asarray(is_later & (values != np.roll(values, 1)))

    if times is not None:
        visits["step"] = np.searchsorted(times, visits["time"])
        fault = "{person} has two rows at {time}. Give each person one row for each time."
        _refuse(visits, is_later & ~changes(visits["time"]), fault)
    fault = "{person} has a row after the absorbing state, at {time}. Leave such rows out."
    _refuse(visits, is_later & np.roll(visits["status"] == ABSORBED, 1), fault)
    constant = {"count": rows.count, "weight": rows.weight}
    constant |= {"stratum": rows.stratum, "group": rows.group, "group, or the fold,": rows.fold}
    if n_of_design:
        mixed = rows.outcomes[:, -n_of_design:] * np.sqrt(np.arange(2, 2 + n_of_design))
        constant["fpc or a replicate weight"] = mixed.sum(axis=1)
    for what, values in constant.items():
        fault = f"The {what} varies within {{person}}. Give all of a person's rows the same."
        _refuse(visits, changes(values), fault)
    visits["status"][~is_later & (visits["status"] == UNKNOWN)] = PRESENT
    return rows


def refuse_long(visits: np.ndarray) -> None:
    firsts = np.flatnonzero(is_first(visits))
    fault = f"{{person}} has more than the limit of {MOST_ROWS_OF_A_PERSON:,} rows."
    _refuse(visits[firsts], np.diff(firsts, append=len(visits)) > MOST_ROWS_OF_A_PERSON, fault)


def _tile_rows(lengths: np.ndarray) -> int:
    usual = np.clip(_PEOPLE_IN_A_TILE * lengths.mean(), _LEAST_TILE_ROWS, _MOST_USUAL_TILE_ROWS)
    return 1 << int(max(usual, lengths.max()) - 1).bit_length()


def packed(rows: Rows, dtype: Any = None) -> Block:
    """Lay out whole people in their order, so that no tile divides one. Fillers close the gaps."""
    assert rows.visits is not None
    edges = np.flatnonzero(np.append(is_first(rows.visits), True))
    size, cuts = _tile_rows(np.diff(edges)), [0]
    while cuts[-1] < len(rows):
        cuts.append(int(edges[np.searchsorted(edges, cuts[-1] + size, "right") - 1]))
    starts, stops = np.array(cuts[:-1])[:, None], np.array(cuts[1:])[:, None]
    n_rows = size * (len(starts) - 1) + cuts[-1] - cuts[-2]
    sources = np.minimum(starts + np.arange(size), stops - 1).ravel()[:n_rows]
    rows, is_filler = rows[sources], np.diff(sources, prepend=-1) == 0
    assert rows.visits is not None
    rows.weight[is_filler], rows.visits["person"][is_filler] = 0, FILLER
    return rows.block(size, dtype)


def by_length(visits: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Return the rows in the order of their people: long chains first, and then by ``keys``.

    Of these, a person's first row counts. The order is the same however the people came.
    """
    firsts, lasts = np.flatnonzero(is_first(visits)), np.flatnonzero(is_last(visits))
    of_people = [visits["step"][firsts] - visits["step"][lasts], visits["step"][firsts]]
    of_people += [firsts - lasts, *(key[firsts] for key in keys), visits["person"][firsts]]
    order = np.lexsort(of_people[::-1])
    return ranges_of(firsts[order], (lasts + 1 - firsts)[order])


def ranges_of(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the numbers of each range, end to end."""
    shifts = starts - (lengths.cumsum() - lengths)
    return np.asarray(shifts.repeat(lengths) + np.arange(lengths.sum()))


def without_fillers(rows: Rows) -> Rows:
    return rows if rows.visits is None else rows[rows.visits["person"] != FILLER]


def first_rows(rows: Rows | Block) -> np.ndarray:
    """Mark the first row of each unit of sampling: of each person, or else every row."""
    if rows.visits is None:
        return np.ones(len(rows.position), bool)
    return np.asarray(is_first(rows.visits) & (rows.visits["person"] != FILLER))


def in_whole_units(rows: Rows, size: int) -> Iterator[Rows]:
    """Cut rows into parts of about ``size``, without dividing a person."""
    edges = np.flatnonzero(np.append(first_rows(rows), True))
    cuts = np.union1d(0, edges[np.searchsorted(edges, [*range(size, len(rows), size), len(rows)])])
    return (rows[start:stop] for start, stop in pairwise(cuts.tolist()))


def by_unit(rows: Rows, values: np.ndarray) -> np.ndarray:
    """Add up ``values`` (n, ...) within each unit of sampling."""
    if rows.visits is None:
        return values
    return np.asarray(np.add.reduceat(values, np.flatnonzero(first_rows(rows))))


def with_status(rows: Rows, is_answered: np.ndarray) -> Rows:
    """Take whoever has answered for present, unless they are known to be absorbed."""
    assert rows.visits is not None
    visits = rows.visits.copy()
    visits["status"][is_answered & (visits["status"] == UNKNOWN)] = PRESENT
    return replace(rows, visits=visits)


@dataclass(frozen=True)
class PeopleCounts:
    """The number of people (not normalized), and the sum of their total weights' squares.

    That is divided by the most rows that one has, which keeps it small enough to be exact.
    """

    subset: Subset
    longest: int
    size: int = 2

    def add(self, block: Block, totals: np.ndarray) -> None:
        firsts = np.flatnonzero(first_rows(block))
        weight = np.add.reduceat(self.subset.weights(block).ravel().astype(float), firsts)
        totals[0] += block.counts[firsts] @ (weight > 0)
        squares = (weight**2 / block.counts[firsts]).sum()
        totals[1] += exact.snapped(squares / self.longest, self.subset.normalizer)
