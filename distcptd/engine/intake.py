"""The driver's part in loading: survey the table, have the workers read it, agree on a scaling."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from distcptd.data.encoding import Encoding
from distcptd.data.roles import Roles, Selection
from distcptd.data.source import Source, Span
from distcptd.data.survey import Survey, survey_span
from distcptd.engine import loading, scaling
from distcptd.engine.cluster import InProcess
from distcptd.engine.crew import Call, Crew
from distcptd.engine.layout import Layout
from distcptd.engine.shard import Shard
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.model.sums import TRAINING, VALIDATION
from distcptd.solver.problem import Design
from distcptd.solver.protocol import Progress

_SURVEY_ROWS = 2**21
# Rows in the driver's memory go out in waves, so that no second copy of them all is made.
_WAVE_BYTES = 2**25
_log = logging.getLogger("distcptd")


def _survey(shard: Shard, span: Span, columns: list[str], selection: Selection) -> Survey:
    survey = Survey()
    for part in survey_span(span, columns, selection):
        survey, shard.beats = part, shard.beats + 1
    return survey


def _check_readable(_: Shard, span: Span) -> None:
    span.check_readable()


def check_access(crew: Crew, source: Source) -> None:
    """Refuse at once a source that some node cannot read."""
    if files := [span for span in source.spans if not span.piece.facts.in_memory]:
        crew.each(lambda _: (_check_readable, files[0]))


def survey(
    crew: Crew, source: Source, columns: list[str], selection: Selection
) -> tuple[Source, Survey]:
    """Return the source with its rows counted, and what ``columns`` hold."""
    check_access(crew, source)
    parts = list(source.parts(_SURVEY_ROWS))
    remote = [span for _, span in parts if not span.piece.facts.in_memory]
    answers = crew.map((_survey, span, columns, selection) for span in remote)
    whole, lengths = Survey(), [0] * len(source.spans)
    for done, (index, span) in enumerate(parts):
        crew.watch(Progress("Surveying", source.name, done, len(parts)))
        if span.piece.facts.in_memory:
            *_, part = survey_span(span, columns, selection)
        else:
            part = next(answers)
        whole.merge(part)
        lengths[index] += part.n_rows
    return source.counted(lengths), whole


def _read(crew: Crew, source: Source, recipe: loading.Recipe) -> tuple[loading.Tally, list[int]]:
    """Return the tally of all rows, and the number of them that each worker holds."""
    shares, block = recipe.layout.shares(source.n_rows, len(crew)), recipe.layout.block_rows
    step, columns = max(map(len, shares)), recipe.columns
    sent = not isinstance(crew.cluster, InProcess)
    if sent and any(span.piece.facts.in_memory for span in source.spans):
        step = block * max(1, int(_WAVE_BYTES / (8 * source.n_cells / source.n_rows * block)))
    tally, held = None, [0] * len(crew)
    for start in range(0, max(map(len, shares)), step):
        crew.watch(Progress("Loading", f"{source.n_rows:,} rows, {crew.cluster.name}"))

        def call_for(index: int, start: int = start) -> Call | None:
            if not (rows := shares[index][start : start + step]):
                return None
            spans = source.between(rows.start, rows.stop)
            spans = [span.portable(columns) for span in spans] if sent else spans
            return loading.load, recipe, spans, shares[index]

        busy = [index for index, share in enumerate(shares) if start < len(share)]
        for index, part in zip(busy, crew.prepare(call_for), strict=True):
            if part is not None:
                tally = part if tally is None else tally + part
                held[index] += part.n_rows
    if tally is None:
        raise InputError(f"{source.name} has no rows that count.")
    if tally.n_spilled:
        _log.info(
            "%s rows exceed the workers' memory and stream from disk.", f"{tally.n_spilled:,}"
        )
    tally.surprises.check_labels(recipe.encoding.response_names, tally.n_rows)
    tally.surprises.warn(recipe.encoding.response_names, recipe.encoding.predictor_names)
    return tally, held


def _check_missing(roles: Roles, encoding: Encoding, survey: Survey, tally: loading.Tally) -> None:
    first_columns = np.cumsum(encoding.widths) - encoding.widths
    counts = (tally.n_rows - tally.spread.count[first_columns]).astype(int)
    found = []
    for variable, count in zip(encoding.predictors, counts.tolist(), strict=True):
        if variable.missing_is_level and variable.name in survey.profiles:
            count = survey.profiles[variable.name].n_missing
        if count:
            found.append(f"{variable.name} ({count:,})")
    if found and roles.refuse_missing:
        raise InputError(
            f"Predictors have missing values: {listing(found, 30)}. "
            "Set missing to 'impute' or 'drop', or exclude these columns."
        )
    if found:
        warn(
            "Missing predictors were imputed, numbers by their mean and categories by a level of "
            f"their own. Rows missing, of {tally.n_rows:,}: {listing(found, 100)}.",
            DataWarning,
        )
    if survey.n_incomplete:
        total = survey.n_incomplete + tally.n_rows
        warn(
            f"Dropped {survey.n_incomplete:,} of {total:,} rows for missing predictors.",
            DataWarning,
        )


def _settle(
    crew: Crew, recipe: loading.Recipe, design: Design, weight_unit: float, held: list[int]
) -> None:
    common = (recipe, design.origin, design.unit, weight_unit)
    crew.prepare(lambda index: (loading.settle, *common, sum(held[:index])))


def _weight_unit(tally: loading.Tally) -> float:
    if not np.isfinite(tally.weight):
        raise InputError("The weights are too large to add up. Divide them all by a constant.")
    return float(scaling.power_of_two(np.array(tally.weight / tally.n_rows)))


@dataclass(frozen=True)
class Table:
    """A surveyed table, ready to load."""

    source: Source
    roles: Roles
    survey: Survey
    encoding: Encoding


def load_training(
    crew: Crew,
    table: Table,
    penalty_factor: np.ndarray,
    gate_only: np.ndarray,
    precise: bool,
    splitter: loading.Splitter | None = None,
) -> tuple[Design, Layout]:
    source, encoding = table.source, table.encoding
    layout = Layout.of(source.n_rows, len(encoding.group), source.sparse, precise)
    recipe = loading.Recipe(TRAINING, encoding, table.roles.selection, layout, splitter)
    tally, held = _read(crew, source, recipe)
    _check_missing(table.roles, encoding, table.survey, tally)
    origin, unit = tally.spread.origin_and_unit()
    for column in np.flatnonzero(unit < 1 / scaling.LARGEST_VALUE)[:1]:
        name = encoding.column_names[column]
        raise InputError(f"Predictor {name!r} varies by only {unit[column]:.0e}. Rescale it.")
    weight_unit = _weight_unit(tally)
    # A pseudo-row is one row of weight 1 among counts, and scales with any other weights.
    pseudo_row = max(tally.lightest / weight_unit, 2.0**-7)
    design = Design(
        n_rows=tally.n_rows,
        n_levels=encoding.n_levels,
        group=encoding.group,
        penalty_factor=penalty_factor,
        gate_only=gate_only,
        origin=origin,
        unit=unit,
        has_missing=bool((tally.spread.count < tally.n_rows).any()),
        dtype=layout.dtype,
        weight_unit=weight_unit,
        pseudo_row_weight=pseudo_row,
    )
    _settle(crew, recipe, design, weight_unit, held)
    return design, layout


def load_validation(
    crew: Crew,
    source: Source,
    selection: Selection,
    encoding: Encoding,
    design: Design,
    layout: Layout,
) -> Design:
    """Load more rows with the training rows' encoding and scaling."""
    source, _ = survey(crew, source, [], selection)
    recipe = loading.Recipe(VALIDATION, encoding, selection, layout, None)
    tally, held = _read(crew, source, recipe)
    _settle(crew, recipe, design, _weight_unit(tally), held)
    missing = design.has_missing or bool((tally.spread.count < tally.n_rows).any())
    return replace(design, has_missing=missing)
