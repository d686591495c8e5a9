"""What a scan gathers of the labels of multi-valued columns, and of codes with value labels."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcptd.data.sources.row_filter import KeptRows
from distcptd.data.values import columns
from distcptd.data.values.lists import Cells
from distcptd.errors import InputError

MOST_LABELS = 100_000


@dataclass
class ListScan:
    """What a multi-valued column lists.

    Attributes
    ----------
    in_all, in_where, in_kept
        Each label's number of rows: among all, among those that meet ``where``, and among those
        that count. The last has counts expanded.
    n_missing, n_empty
        The rows that count and whose cell is missing; and the empty fields of a text file.
    unmapped
        The number of rows, among all, with each code that the code map lacks.
    most
        The most labels that a row has.
    """

    name: str
    in_all: Counter[str] = field(default_factory=Counter)
    in_where: Counter[str] = field(default_factory=Counter)
    in_kept: Counter[str] = field(default_factory=Counter)
    n_missing: int = 0
    n_empty: int = 0
    unmapped: Counter[str] = field(default_factory=Counter)
    most: int = 0

    @classmethod
    def of(
        cls, name: str, cells: Cells, meets_where: np.ndarray, rows: KeptRows, untyped: bool
    ) -> "ListScan":
        count = np.zeros(len(rows.kept))
        count[rows.kept] = rows.count
        tallies = np.array([np.ones(len(count)), meets_where, count]) @ cells.listed
        in_all, in_where, in_kept = (
            +Counter(dict(zip(cells.labels, map(int, tally), strict=True))) for tally in tallies
        )
        n_missing = int(count @ cells.is_missing)
        n_empty = cells.n_empty if untyped else 0
        most = int(cells.listed.sum(axis=1).max(initial=0))
        return cls(
            name, in_all, in_where, in_kept, n_missing, n_empty, Counter(cells.unmapped), most
        )

    def merge(self, other: "ListScan") -> None:
        self.in_all.update(other.in_all)
        self.in_where.update(other.in_where)
        self.in_kept.update(other.in_kept)
        self.n_missing += other.n_missing
        self.n_empty += other.n_empty
        self.unmapped.update(other.unmapped)
        self.most = max(self.most, other.most)
        if max(len(self.in_all), len(self.unmapped)) > MOST_LABELS:
            raise InputError(
                f"Column {self.name!r} lists more than the limit of {MOST_LABELS:,} labels. "
                "Check its separator, or exclude it."
            )


def codes_present(codes: Any, labels: dict[Any, str]) -> set[Any]:
    """Return the ``codes`` that have a label, and enough others to show if most have none."""
    present: set[Any] = set(columns.distinct(codes)[0]) - {None}
    return (present & labels.keys()).union(sorted(present - labels.keys())[: len(labels)])
