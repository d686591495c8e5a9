"""Predictions as a table on disk."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.encoding.variables import Variable
from distcptd.data.formats import writing
from distcptd.data.formats.fragment import check_unique
from distcptd.data.inputs.input_table import Arguments, InputTable
from distcptd.data.values.columns import label_column
from distcptd.errors import InputError
from distcptd.jobs.arguments import inputs
from distcptd.jobs.arguments.kept_columns import KeptColumns
from distcptd.jobs.arguments.queries import (
    Query,
    reference_codes,
    response_indices,
    warn_of_inexact,
)
from distcptd.jobs.effects import average_effects
from distcptd.jobs.running.chunks import Chunk, map_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.model.distribution import Distribution
from distcptd.model.levels import level_starts, n_outcomes
from distcptd.model.mode import most_probable
from distcptd.results.fitted import FittedModel
from distcptd.settings.prediction import PredictionSettings

_MOST_JOINT_COLUMNS = 4096


def _cells(
    symbol: str, responses: Sequence[Variable], table: np.ndarray, left_out: Sequence[int] = ()
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the column of each cell of a flat (n, c_1 · ...) table, in order.

    Each response lacks the level that is ``left_out`` of it, if any.
    """
    axes = []
    for k, response in enumerate(responses):
        codes = [code for code in response.codes_in_order if code not in left_out[k : k + 1]]
        names = [f"{response.name}={response.levels[code]}" for code in codes]
        axes.append(list(zip(names, np.argsort(np.argsort(codes)).tolist(), strict=True)))
    for cell in itertools.product(*axes):
        column = 0
        for axis, (_, place) in zip(axes, cell, strict=True):
            column = column * len(axis) + place
        yield f"{symbol}({', '.join(name for name, _ in cell)})", table[:, column]


@dataclass(frozen=True)
class OutputColumns:
    """Makes a chunk's part of the output table.

    Attributes
    ----------
    odds_ratio, references
        The indices of the two responses of ``settings.odds_ratio``, or none, and the codes of
        their reference levels.
    """

    settings: PredictionSettings
    query: Query
    odds_ratio: tuple[int, ...]
    references: list[int]
    kept: KeptColumns

    def __call__(self, chunk: Chunk) -> tuple[pa.Table, np.ndarray]:
        """Return the chunk's table, and whether each row's search was exact."""
        distribution = self.query(chunk)
        responses = chunk.model.encoding.responses
        modes = most_probable(distribution, self.settings.top or 1)
        n_rows, k, _ = modes.codes.shape
        source_row = np.arange(n_rows).repeat(k)
        copied = self.kept.of(chunk.batch, np.flatnonzero(chunk.kept)[source_row])
        columns: list[tuple[str, Any]] = list(zip(self.kept.names, copied, strict=True))
        for index, m in enumerate(self.query.responses):
            labels = label_column(responses[m].levels).take(modes.codes[:, :, index].ravel())
            name = responses[m].name
            columns.append((f"{name}_predicted" if name in self.kept.types else name, labels))
        if self.settings.top:
            columns.append(("place", np.tile(np.arange(1, k + 1), n_rows)))
            columns.append(("probability", modes.probability.ravel()))
            columns.append(("exact", modes.exact[source_row]))
        for name, numbers in self._numbers(chunk, distribution):
            columns.append((name, numbers[source_row]))
        names, arrays = zip(*columns, strict=True)
        check_unique(names, "The output")
        return pa.table(list(arrays), list(names)), modes.exact

    def _numbers(self, chunk: Chunk, distribution: Distribution) -> Iterator[tuple[str, Any]]:
        settings = self.settings
        responses = chunk.model.encoding.responses
        shown = [responses[m] for m in self.query.responses]
        if settings.proba:
            of_each = np.split(distribution.marginals(), level_starts(distribution.n_levels)[1:], 1)
            for response, marginals in zip(shown, of_each, strict=True):
                yield from _cells("P", [response], marginals)
        if settings.joint and (len(shown) > 1 or not settings.proba):
            yield from _cells("P", shown, distribution.joint())
        if self.odds_ratio:
            ratios = Query(self.odds_ratio, self.query.given)(chunk).log_odds_ratios(
                self.references
            )
            pair = [responses[m] for m in self.odds_ratio]
            yield from _cells("OR", pair, np.exp(ratios).reshape(len(ratios), -1), self.references)
        if settings.responsibilities:
            for r, resp in enumerate(np.exp(chunk.distribution.given(chunk.y).log_delta).T, 1):
                yield f"responsibility_{r}", resp
        if settings.log_likelihood:
            yield "log_likelihood", chunk.distribution.log_likelihood(chunk.y)


def open_for_prediction(
    model: FittedModel, dataset: Dataset, settings: PredictionSettings
) -> tuple[InputTable, OutputColumns]:
    """Check ``settings`` against the model and the table, before any row is read."""
    names = model.encoding.response_names
    if settings.impute and settings.given is not None:
        raise InputError("--impute conditions on all responses, so --given must be left out.")
    given: tuple[int, ...] = ()
    if settings.impute or settings.given is not None:
        given = response_indices(model, None if settings.impute else settings.given)
    query = Query(response_indices(model, settings.responses), given)
    pair = () if settings.odds_ratio is None else response_indices(model, settings.odds_ratio)
    if pair and (len(pair) != 2 or set(pair) & set(given)):
        raise InputError("--odds-ratio takes two responses that are not given.")
    references = []
    if settings.effects is None and pair:
        variables = [model.encoding.responses[m] for m in pair]
        references = reference_codes(model, variables, settings.reference)
    elif settings.effects is None and settings.reference:
        raise InputError("--reference has no effect without --odds-ratio or --effects.")
    needs_all = settings.responsibilities or settings.log_likelihood
    responses = names if needs_all else [names[m] for m in given]
    if settings.effects is None:
        data = inputs.for_applying(model, dataset, responses=responses)
    else:
        data = inputs.for_averaging(model, Arguments(dataset), responses)
    kept = KeptColumns.chosen(settings.keep, data.source, names)
    return data, OutputColumns(settings, query, pair, references, kept)


def write_predictions(
    model: FittedModel,
    data: InputTable,
    columns: OutputColumns,
    out: storage.Address,
    execution: Execution,
) -> int:
    """Write the predictions in the table's order, and return the number of rows written."""
    settings = columns.settings
    if settings.effects is not None:
        found = average_effects(model, data, settings.effects, settings.reference, execution)
        return writing.write_tables([writing.from_records(found)], out, data.storage_options)
    n_levels = model.mixture.n_levels
    n_joint = n_outcomes(n_levels[list(columns.query.responses)]) if settings.joint else 0
    if n_joint > _MOST_JOINT_COLUMNS:
        raise InputError(
            f"The full tensor is too large: it would take {n_joint:,} columns, and the limit is "
            f"{_MOST_JOINT_COLUMNS:,}. Choose fewer with --responses, or use --top."
        )
    cells = (n_joint + n_levels.sum()) * (settings.top or 1)
    inexact: list[int] = []

    def tables() -> Iterator[pa.Table]:
        n_rows = 0
        kept = tuple(columns.kept.names)
        parts = map_chunks(model, data, columns, execution, carried=kept, cells_per_row=cells)
        for table, exact in parts:
            inexact.extend((n_rows + np.flatnonzero(~exact)).tolist())
            n_rows += len(exact)
            yield table

    n_written = writing.write_tables(tables(), out, data.storage_options)
    warn_of_inexact(inexact)
    return n_written
