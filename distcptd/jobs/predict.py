"""Predictions as a table on disk."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
from distcptd.jobs.arguments.events import named_events, presence
from distcptd.jobs.arguments.kept_columns import KeptColumns
from distcptd.jobs.arguments.queries import (
    Query,
    reference_codes,
    response_indices,
    warn_of_inexact,
)
from distcptd.jobs.effects import average_effects
from distcptd.jobs.labels import TopLabels
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.jobs.running.histories import PathDraws
from distcptd.model.events import Event, count_distribution
from distcptd.model.levels import n_outcomes
from distcptd.model.mode import Modes, most_probable
from distcptd.results.fitted import FittedModel
from distcptd.settings.declaration import declarations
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
    is_present
        Marks the levels that are counted, if ``settings.n_present``.
    """

    settings: PredictionSettings
    query: Query
    odds_ratio: tuple[int, ...]
    references: list[int]
    kept: KeptColumns
    is_present: np.ndarray | None
    events: dict[str, Event]

    def __call__(
        self, chunk: Chunk, drawn: np.ndarray | None = None
    ) -> tuple[pa.Table, np.ndarray]:
        """Return the chunk's table, and whether each row's search was exact.

        Outcomes (n, draws, M) that were ``drawn`` take the place of the modes.
        """
        responses = chunk.model.encoding.responses
        cells = max(
            self.query.cells_per_row(chunk.model, self.settings.top or 1), self.n_joint(chunk.model)
        )
        arrays = iter(chunk.by_parts(self._arrays, cells))
        if drawn is None:
            modes = Modes(next(arrays), next(arrays), next(arrays))
        else:
            modes = Modes(drawn, np.empty(0), np.ones(len(drawn), bool))
        n_rows, k, _ = modes.codes.shape
        source_row = np.arange(n_rows).repeat(k)
        copied = self.kept.of(chunk.batch, chunk.rows[source_row])
        columns: list[tuple[str, Any]] = list(zip(self.kept.names, copied, strict=True))
        for index, m in enumerate(self.query.responses):
            labels = label_column(responses[m].levels).take(modes.codes[:, :, index].ravel())
            name = responses[m].name
            columns.append((f"{name}_predicted" if name in self.kept.types else name, labels))
        if drawn is not None:
            columns.append(("draw", np.tile(np.arange(1, k + 1), n_rows)))
        if self.settings.top:
            columns.append(("place", np.tile(np.arange(1, k + 1), n_rows)))
            columns.append(("probability", modes.probability.ravel()))
            columns.append(("exact", modes.exact[source_row]))
        for name, numbers in self._numbers(chunk, arrays):
            columns.append((name, numbers[source_row]))
        names, arrays = zip(*columns, strict=True)
        check_unique(names, "The output")
        return pa.table(list(arrays), list(names)), modes.exact

    def n_joint(self, model: FittedModel) -> int:
        """Return the number of joint outcomes whose probabilities are written."""
        is_written = self.settings.joint and (
            len(self.query.responses) > 1 or not self.settings.proba
        )
        return n_outcomes(model.mixture.n_levels[list(self.query.responses)]) if is_written else 0

    def _arrays(self, part: Chunk) -> list[np.ndarray]:
        """Return the modes, and then the tables that :meth:`_numbers` names."""
        distribution = self.query(part)
        arrays: list[np.ndarray] = []
        if not self.settings.n_draws:
            arrays += most_probable(distribution, self.settings.top or 1)
        if self.settings.proba:
            arrays.append(distribution.marginals())
        if self.n_joint(part.model):
            arrays.append(distribution.joint())
        if self.is_present is not None:
            arrays.append(count_distribution(distribution, self.is_present))
        for event in self.events.values():
            arrays.append(event.probability(replace(self.query, responses=event.responses)(part)))
        if self.odds_ratio:
            ratios = replace(self.query, responses=self.odds_ratio)(part).log_odds_ratios(
                self.references
            )
            arrays.append(np.exp(ratios).reshape(len(ratios), -1))
        return arrays

    def _numbers(self, chunk: Chunk, tables: Iterator[np.ndarray]) -> Iterator[tuple[str, Any]]:
        settings = self.settings
        responses = chunk.model.encoding.responses
        shown = [responses[m] for m in self.query.responses]
        if settings.proba:
            of_each = np.split(next(tables), np.cumsum([len(v.levels) for v in shown])[:-1], 1)
            for response, marginals in zip(shown, of_each, strict=True):
                yield from _cells("P", [response], marginals)
        if self.n_joint(chunk.model):
            yield from _cells("P", shown, next(tables))
        if self.is_present is not None:
            yield from ((f"P(n_present={k})", p) for k, p in enumerate(next(tables).T))
        for name in self.events:
            yield name, next(tables)
        if self.odds_ratio:
            pair = [responses[m] for m in self.odds_ratio]
            yield from _cells("OR", pair, next(tables), self.references)
        if settings.responsibilities:
            each = zip(chunk.model.state_labels, chunk.resp.T, strict=True)
            yield from ((f"responsibility_{label}", resp) for label, resp in each)
        if settings.log_likelihood:
            yield "log_likelihood", chunk.posterior().log_likelihood


def draws(
    model: FittedModel,
    data: InputTable | Chunk,
    query: Query,
    n_draws: int,
    seed: int,
    **options: Any,
) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Yield each chunk with level codes (n, draws, M). ``options`` are as for ``map_chunks``.

    One generator serves the rows in their order, so the draws do not depend on how they are cut.
    A person's components are drawn as one path, given only the responses that the query is.
    """
    rng = np.random.default_rng(seed)
    width = len(query.responses)
    options = {"cells_per_row": n_draws * width, "in_parts": True} | options
    options["draws"] = PathDraws(n_draws, seed, query.given)
    for chunk in map_chunks(model, data, lambda chunk: chunk, **options):
        uniform = rng.random((len(chunk.rows), n_draws, 1 + width))
        codes = np.empty((len(uniform), n_draws, width), np.int16)
        for rows, part in chunk.parts():
            distribution = Query(query.responses, query.given, is_certain=False)(part)
            for k in range(n_draws):
                own = distribution
                if part.history is not None:
                    own = distribution.in_components(part.history["states"][:, k])
                codes[rows, k] = own.sample(uniform[rows, k])
        if query.given:
            known = chunk.only(query.given)[:, None, query.responses]
            codes = np.where(known >= 0, known, codes)
        yield chunk, codes


def open_for_prediction(
    model: FittedModel, dataset: Dataset, settings: PredictionSettings
) -> tuple[InputTable, OutputColumns]:
    """Check ``settings`` against the model and the table, before any row is read."""
    names = model.encoding.response_names
    if settings.top_labels:
        own = PredictionSettings(settings.keep, settings.responses, top_labels=settings.top_labels)
        if others := [name for name, value in vars(settings).items() if value != vars(own)[name]]:
            flag = (declarations(settings)[others[0]].flag.name or others[0]).replace("_", "-")
            raise InputError(
                f"--top-labels writes a table of its own, so --{flag} must be left out."
            )
    if settings.effects is not None and (settings.n_present or settings.events or settings.n_draws):
        raise InputError(
            "--effects writes a table of its own, so --n-present, --event and --n-draws must be "
            "left out. For the effects on an event, use the command effects with --of."
        )
    if settings.n_draws and settings.top:
        raise InputError("--n-draws and --top each write several lines for a row. Choose one.")
    if settings.levels and not settings.n_present:
        raise InputError("--levels has no effect without --n-present.")
    if settings.impute and settings.given is not None:
        raise InputError("--impute conditions on all responses, so --given must be left out.")
    given: tuple[int, ...] = ()
    if settings.impute or settings.given is not None:
        given = response_indices(model, None if settings.impute else settings.given)
    query = Query(response_indices(model, settings.responses), given, looks_ahead=settings.impute)
    pair = () if settings.odds_ratio is None else response_indices(model, settings.odds_ratio)
    if pair and (len(pair) != 2 or set(pair) & set(given)):
        raise InputError("--odds-ratio takes two responses that are not given.")
    references = []
    if settings.effects is None and pair:
        variables = [model.encoding.responses[m] for m in pair]
        references = reference_codes(model, variables, settings.reference)
    elif settings.effects is None and settings.reference:
        raise InputError("--reference has no effect without --odds-ratio or --effects.")
    needs_all = settings.responsibilities or settings.log_likelihood or settings.top_labels
    responses = names if needs_all else [names[m] for m in given]
    if settings.effects is None:
        data = inputs.for_applying(model, dataset, responses=responses)
    else:
        data = inputs.for_averaging(model, Arguments(dataset), responses)
    keep = settings.keep
    if keep is None and model.settings.subject:
        keep = list(filter(None, [model.settings.subject, model.settings.time]))
    kept = KeptColumns.chosen(keep, data.source, names)
    is_present = presence(model, query.responses, settings.levels) if settings.n_present else None
    events = named_events(model, settings.events)
    return data, OutputColumns(settings, query, pair, references, kept, is_present, events)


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
    if settings.top_labels:
        top = TopLabels.of(model, settings.top_labels, settings.responses)
        labels = replace(top, kept=columns.kept).tables(model, data, execution)
        return writing.write_tables(labels, out, data.storage_options)
    n_levels = model.mixture.n_levels[list(columns.query.responses)]
    if (n_joint := columns.n_joint(model)) > _MOST_JOINT_COLUMNS:
        size = f"{n_joint:,}" if n_joint < 10**15 else f"about 10^{math.log10(n_joint):.0f}"
        raise InputError(
            f"The full tensor is too large: it would take {size} columns, and the limit is "
            f"{_MOST_JOINT_COLUMNS:,}. Choose fewer with --responses, or use --top."
        )
    cells = (n_joint + n_levels.sum()) * (settings.top or settings.n_draws or 1)
    inexact: list[int] = []

    def tables() -> Iterator[pa.Table]:
        n_rows = 0
        kept = tuple(columns.kept.names)
        options: dict[str, Any] = {"carried": kept, "cells_per_row": cells, "in_parts": True}
        parts: Iterator[tuple[pa.Table, np.ndarray]]
        if settings.n_draws:
            seed = settings.random_state
            drawn = draws(model, data, columns.query, settings.n_draws, seed, **options)
            parts = itertools.starmap(columns, drawn)
        else:
            parts = map_chunks(model, data, columns, execution, **options)
        for table, exact in parts:
            inexact.extend((n_rows + np.flatnonzero(~exact)).tolist())
            n_rows += len(exact)
            yield table

    n_written = writing.write_tables(tables(), out, data.storage_options)
    warn_of_inexact(inexact)
    return n_written
