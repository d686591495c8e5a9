"""Where people will be some steps after their last row, and what they will answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.data.formats.fragment import check_unique
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import DataWarning, InputError, warn
from distcptd.jobs.arguments.kept_columns import KeptColumns
from distcptd.jobs.arguments.queries import response_indices
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import levels_of
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, level_order
from distcptd.results.sections import Section
from distcptd.results.table import Table, first_of, number
from distcptd.settings import checks

_MOST_STEPS = 10_000
_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 10


@dataclass(frozen=True)
class Forecast:
    """The chances of each state and of some ``levels``, for each of so many ``steps``."""

    steps: int
    levels: np.ndarray
    kept: KeptColumns

    @classmethod
    def of(cls, model: FittedModel, data: InputTable, steps: Any, responses: Any) -> "Forecast":
        if not model.settings.subject:
            raise InputError("forecast needs a model with subject, which follows people over time.")
        chosen = levels_of(response_indices(model, responses), model.mixture.n_levels)
        order = level_order(model)
        kept = KeptColumns.chosen([model.settings.subject], data.source, ())
        steps = checks.whole_number("steps", steps, most=_MOST_STEPS)
        return cls(steps, order[np.isin(order, chosen)], kept)

    def _states(self, last: Chunk) -> np.ndarray:
        """Return (n, steps, S). Beyond the last time, the last matrix goes on."""
        assert last.history is not None
        mixture, state = last.model.mixture, last.history["resp"]
        if not (n_matrices := mixture.params.n_matrices):
            return np.asarray(state[:, None].repeat(self.steps, axis=1))
        matrices = mixture.transitions_at(last.x)
        rows, states = np.arange(len(state)) % len(matrices), []
        for step in range(self.steps):
            own = matrices[rows, np.minimum(last.history["step"] + step, n_matrices - 1)]
            states.append(state := np.einsum("nr,nrs->ns", state, own))
        return np.stack(states, axis=1)

    def _arrays(self, last: Chunk) -> list[np.ndarray]:
        states = self._states(last)
        present = states[:, :, : len(last.model.mixture.delta)]
        with np.errstate(invalid="ignore"):  # the absorbed have no responses
            shares = present / present.sum(axis=2, keepdims=True)
        return [states, shares @ np.exp(last.distribution.log_p[:, :, self.levels])]

    def __call__(self, chunk: Chunk) -> tuple[pa.Table | None, int]:
        """Return the table of those whose last row is in ``chunk``, and their latest step."""
        assert chunk.history is not None
        last, model = chunk.take(np.flatnonzero(chunk.history["is_last"])), chunk.model
        if not len(last.rows):
            return None, 0
        numbers = np.concatenate(last.by_parts(self._arrays, self.steps * len(self.levels)), axis=2)
        of_levels = level_names(model)
        names = [*self.kept.names, "step", *(f"component_{c}" for c in model.component_labels)]
        names += [f"P({model.settings.absorbing})"] if model.settings.absorbing else []
        names += [f"P({'='.join(of_levels[c])})" for c in self.levels]
        check_unique(names, "The forecast")
        columns = self.kept.of(last.batch, last.rows.repeat(self.steps))
        columns.append(np.tile(np.arange(1, 1 + self.steps), len(last.rows)))
        columns += [pa.array(v, mask=np.isnan(v)) for v in numbers.reshape(-1, numbers.shape[2]).T]
        steps = chunk.history["step"][chunk.history["is_last"] & ~chunk.history["is_absorbed"]]
        return pa.table(columns, names), int(steps.max(initial=0))

    def tables(
        self, model: FittedModel, data: InputTable, execution: Execution
    ) -> Iterator[pa.Table]:
        """Yield the people in the order of their last rows."""
        params, latest = model.mixture.params, 0
        cells = max(self.steps * (len(self.levels) + params.rank), params.n_transitions)
        options: dict[str, Any] = {"carried": tuple(self.kept.names), "cells_per_row": cells}
        for table, step in map_chunks(model, data, self, execution, in_parts=True, **options):
            latest = max(latest, step)
            if table is not None:
                yield table
        if model.settings.transitions == "by_step" and latest + self.steps > params.n_matrices:
            warn(
                "The forecast goes beyond the model's last time. With transitions='by_step' no "
                "matrix is known there, so that of the last step was taken again.",
                DataWarning,
            )


def forecast_table(tables: Iterator[pa.Table]) -> Table:
    rows = pa.concat_tables(tables)
    shown = rows.slice(0, _ROWS_SHOWN).select(rows.column_names[:_COLUMNS_SHOWN]).to_pylist()
    cells = [
        {name: number(v) if isinstance(v, float) else str(v) for name, v in row.items()}
        for row in shown
    ]
    title = "Chances in the steps after each person's last row" + first_of(len(shown), len(rows))
    return Table(rows, [Section.of([title], cells, 1)])
