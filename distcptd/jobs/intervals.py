"""Percentile intervals from the replicates of a bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data.formats import writing
from distcptd.data.formats.fragment import check_unique
from distcptd.data.inputs.input_table import InputTable
from distcptd.jobs.arguments.kept_columns import KeptColumns
from distcptd.jobs.bootstrap import Replicates
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, level_order
from distcptd.settings.bootstrap import check_level
from distcptd.settings.fit import refuse_for_people


def percentile_interval(values: np.ndarray, level: float) -> np.ndarray:
    """Return the interval over the first axis, as a new last axis."""
    level = check_level(level)
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="median_unbiased")
    return np.moveaxis(ends, 0, -1)


@dataclass(frozen=True)
class ProbabilityIntervals:
    """Intervals at this confidence ``level`` for the probability of each level of each response."""

    model: FittedModel
    replicates: Replicates
    level: float

    def at(self, x: Any) -> np.ndarray:
        """Return those for encoded rows, of shape (n, C, 2)."""
        marginals = [mixture.at(x).marginals() for mixture in self.replicates.mixtures()]
        return percentile_interval(np.array(marginals), self.level)

    def _map_chunks(self, data: InputTable, ask: Any, kept: Sequence[str] = ()) -> Any:
        refuse_for_people("An interval for each row's probabilities", self.model.settings)
        cells = len(self.replicates.results) * self.model.mixture.n_levels.sum() // 8
        return map_chunks(self.model, data, ask, carried=tuple(kept), cells_per_row=cells)

    def of_table(self, data: InputTable) -> np.ndarray:
        """Return those for the rows of a table, of shape (n, C, 2)."""
        return np.concatenate(list(self._map_chunks(data, lambda chunk: self.at(chunk.x))))

    def write(self, data: InputTable, kept: KeptColumns, out: storage.Address) -> int:
        """Write each row's probabilities with their intervals, and return the number of rows."""
        order = level_order(self.model)
        levels = level_names(self.model)
        names = [f"P({'='.join(levels[c])})" for c in order]
        header = [*kept.names, *(name + end for name in names for end in ("", "_low", "_high"))]
        check_unique(header, "The output")

        def table(chunk: Chunk) -> pa.Table:
            numbers = np.dstack([chunk.distribution.marginals(), self.at(chunk.x)])[:, order]
            copied = kept.of(chunk.batch, chunk.rows)
            return pa.table([*copied, *numbers.reshape(len(numbers), -1).T], header)

        return writing.write_tables(
            self._map_chunks(data, table, kept.names), out, data.storage_options
        )
