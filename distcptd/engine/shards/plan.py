"""What the driver tells a worker about a load, and what the worker holds between its two calls."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pyarrow as pa

from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.encoding.variables import Encoding
from distcptd.data.sources.row_filter import RowFilter
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.layout import Layout
from distcptd.kernels.draws import Purpose, uniform


@runtime_checkable
class GroupSplitter(Protocol):
    """Assigns rows to folds by their values in ``column``."""

    @property
    def column(self) -> str: ...

    def folds(self, groups: pa.Array) -> np.ndarray: ...


@runtime_checkable
class PositionSplitter(Protocol):
    """Assigns rows to folds by their position."""

    def __call__(self, position: np.ndarray) -> np.ndarray: ...

    def dealt(
        self, first: np.ndarray, count: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each fold, how many of each run of rows it has, and where the first is."""


@dataclass(frozen=True)
class ClusterSplitter:
    """Puts each group of :class:`Extras` in fold 0 with this ``chance``, and else in fold 1."""

    chance: float
    seed: int

    def of_groups(self, group: np.ndarray) -> np.ndarray:
        return uniform(group, self.seed, Purpose.FOLD) >= self.chance


Splitter: TypeAlias = GroupSplitter | PositionSplitter | ClusterSplitter


@dataclass(frozen=True)
class LoadPlan:
    """How to turn the rows of one table, ``TRAINING`` or ``VALIDATION``, into blocks."""

    table: str
    encoding: Encoding
    row_filter: RowFilter
    layout: Layout
    splitter: Splitter | None
    extras: Extras = field(default_factory=Extras)

    @property
    def other_columns(self) -> list[str]:
        """The columns to read besides the predictors."""
        groups = [self.splitter.column] if isinstance(self.splitter, GroupSplitter) else []
        groups += self.extras.columns
        return [*self.encoding.response_names, *self.row_filter.columns, *groups]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.other_columns, *self.encoding.predictor_names]))

    @property
    def is_coded(self) -> np.ndarray:
        """Whether each column belongs to a predictor that is held as codes."""
        return self.layout.coded(self.encoding).repeat(self.encoding.widths)


@dataclass
class UnscaledBlock:
    """A block before the common scaling. ``x`` holds the predictors less the block's ``origin``.

    ``kept`` says which of the rows that were read count. The other arrays have only those.
    ``codes`` has the codes of the categories in each read. ``count``, ``group``, ``stratum`` and
    ``outcomes`` are None if the table has none.
    """

    kept: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    fold: np.ndarray
    unseen: UnseenLevels
    count: np.ndarray | None
    group: np.ndarray | None
    stratum: np.ndarray | None
    outcomes: np.ndarray | None
    codes: list[np.ndarray] = field(default_factory=list)
    x: Any = None
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.y), np.int64) if self.count is None else self.count
