"""The labels that each row lacks and is most likely to have."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.data.formats.fragment import check_unique
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import InputError
from distcptd.jobs.arguments.kept_columns import KeptColumns
from distcptd.jobs.arguments.queries import response_indices
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import Table, first_of, number

_COLUMNS = ["row", "place", "label", "probability"]
_MOST_SHOWN = 30


@dataclass(frozen=True)
class TopLabels:
    """Finds the ``k`` likeliest of some binary ``responses``, in each row of a chunk."""

    k: int
    responses: list[int]
    kept: KeptColumns = field(default_factory=lambda: KeptColumns({}))

    @classmethod
    def of(cls, model: FittedModel, k: int, keys: Any) -> "TopLabels":
        """Take the binary ones among the responses that ``keys`` name, or among all."""
        binary = [m for m in response_indices(model, keys) if model.mixture.n_levels[m] == 2]
        if not binary:
            raise InputError("Labels are responses of two levels, and there are none here.")
        return cls(min(k, len(binary)), binary)

    def _best(self, part: Chunk) -> list[np.ndarray]:
        """Return (n, k) places among the responses, and their chances, which are -1 for none."""
        given = replace(part.distribution, log_delta=part.posterior().log_resp)
        chances = given.of(self.responses).chances_of_labels(part.y[:, self.responses])
        best = np.sort(np.argpartition(chances, -self.k, axis=1)[:, -self.k :], axis=1)
        order = np.argsort(-np.take_along_axis(chances, best, 1), axis=1, kind="stable")
        best = np.take_along_axis(best, order, 1)
        return [best, np.take_along_axis(chances, best, 1)]

    def __call__(self, chunk: Chunk) -> tuple[pa.Table, int]:
        """Return the chunk's part of the table, with rows counted within it, and its length."""
        best, chances = chunk.by_parts(self._best)
        rows, places = np.nonzero(chances >= 0)
        names = pa.array(chunk.model.encoding.response_names).take(self.responses)
        own = [rows, places + 1, names.take(best[rows, places]), chances[rows, places]]
        copied = self.kept.of(chunk.batch, chunk.rows[rows])
        return pa.table([*copied, *own], [*self.kept.names, *_COLUMNS]), len(chunk.rows)

    def tables(
        self, model: FittedModel, data: InputTable, execution: Execution
    ) -> Iterator[pa.Table]:
        """Yield the table in parts, in the order of the rows."""
        check_unique([*self.kept.names, *_COLUMNS], "The output")
        carried, n_before = tuple(self.kept.names), 0
        for table, n_rows in map_chunks(
            model, data, self, execution, carried=carried, cells_per_row=8 * self.k, in_parts=True
        ):
            rows = pa.array(table["row"].to_numpy() + n_before)
            yield table.set_column(len(carried), "row", rows)
            n_before += n_rows


def label_table(parts: Iterator[pa.Table]) -> Table:
    rows = pa.concat_tables(parts)
    shown = [[number(value, 4) for value in row.values()] for row in rows[:_MOST_SHOWN].to_pylist()]
    title = "The likeliest labels that each row lacks" + first_of(len(shown), len(rows))
    return Table(rows, [Section([title], _COLUMNS, shown, [2])])
