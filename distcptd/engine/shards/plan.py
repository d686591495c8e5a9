"""What the driver tells a worker about a load, and what the worker holds between its two calls."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.encoding.variables import Encoding
from distcptd.data.sources.row_filter import RowFilter
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.folds import ByGroup, Splitter
from distcptd.engine.shards.layout import Layout
from distcptd.responses import Responses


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
        groups = [self.splitter.column] if isinstance(self.splitter, ByGroup) else []
        groups += self.extras.columns
        groups += self.encoding.panel.columns if self.encoding.panel else []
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
    ``codes`` has the codes of the categories in each read. ``count``, ``group``, ``stratum``,
    ``outcomes`` and ``visits`` are None if the table has none.
    """

    kept: np.ndarray
    y: Responses
    weight: np.ndarray
    fold: np.ndarray
    unseen: UnseenLevels
    count: np.ndarray | None
    group: np.ndarray | None
    stratum: np.ndarray | None
    outcomes: np.ndarray | None
    visits: np.ndarray | None
    codes: list[np.ndarray] = field(default_factory=list)
    x: Any = None
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.y), np.int64) if self.count is None else self.count
