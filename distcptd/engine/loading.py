"""The driver's part in loading: workers read a scanned table, and it fixes the scaling."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcptd.data.encoding.scan import Scan
from distcptd.data.encoding.variables import Encoding
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.sources.source import Source
from distcptd.engine import people
from distcptd.engine.arranging import arrange_rows
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.worker_group import Call, WorkerGroup
from distcptd.engine.shards import fingerprint, folds, scaling
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.finish import finish_blocks
from distcptd.engine.shards.folds import Splitter
from distcptd.engine.shards.layout import Layout
from distcptd.engine.shards.load import LoadSummary, load_spans
from distcptd.engine.shards.people import Census
from distcptd.engine.shards.plan import LoadPlan
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.rows.subset import TRAINING, VALIDATION
from distcptd.rows.tasks import Progress
from distcptd.settings.fit import FitSettings
from distcptd.solver.design import Design, roles_of_effects
from distcptd.solver.methods import needs_float64
from distcptd.solver.problem import Problem

# Rows in the driver's memory go out in waves, so that no second copy of them all is made.
_WAVE_BYTES = 2**25
# What a row takes besides its columns while people are brought together, with some labels.
_BYTES_OF_A_VISIT = 100
_log = logging.getLogger("distcptd")


@dataclass(frozen=True)
class ScannedTable:
    """A table whose rows have been counted and whose encoding is fixed, ready to load."""

    data: InputTable
    scan: Scan
    encoding: Encoding


def _layout(table: ScannedTable, settings: FitSettings) -> Layout:
    source = table.data.source
    encoding, float64 = table.encoding, needs_float64(settings)
    return Layout.of(source.n_rows, encoding.n_columns, source.sparse, float64, encoding.is_wide)


def load_table(
    workers: WorkerGroup,
    table: ScannedTable,
    settings: FitSettings,
    checkpoint: Checkpoint,
    splitter: Splitter | None = None,
    validation: InputTable | None = None,
    extras: Extras | None = None,
    folds_later: bool = False,
) -> Design:
    """Have each worker read, encode and store its shard of the rows, and describe the result.

    ``settings`` must name predictors exactly. A ``checkpoint`` of other rows is refused. With
    ``folds_later``, the workers keep what :func:`deal_to_folds` needs. A ``validation`` table must
    have its rows counted.
    """
    layout = _layout(table, settings)
    row_filter = table.data.roles.row_filter
    plan = LoadPlan(TRAINING, table.encoding, row_filter, layout, splitter, extras or Extras())
    design, measured, n_stored = _load_training(workers, table, plan, settings)
    _log.info("Loaded %s rows, %s.", f"{design.n_rows:,}", workers.cluster.name)
    workers.on_progress(Progress("Measuring"))
    if validation is not None:
        design = _load_validation(workers, validation, plan, design)
    if checkpoint.address is not None:
        checkpoint.require_data(_fingerprints(workers, table.encoding, design, measured))
    if panel := table.encoding.panel:
        design, census = _by_person(workers, table.data, plan, design, settings)
        design = replace(design, n_rows=census.n_rows)
        if not panel.times:
            people.check_for_a_fit(panel, design, census)
        if validation is not None:
            known = replace(plan.encoding, panel=replace(panel, times=design.times))
            held_out = replace(plan, table=VALIDATION, encoding=known)
            _by_person(workers, validation, held_out, design, settings)
    if folds_later:
        workers.update_each(lambda _: (folds.set_aside,))
    arrange_rows(workers, table.encoding, layout, design, n_stored)
    return design


def _by_person(
    workers: WorkerGroup,
    data: InputTable,
    plan: LoadPlan,
    design: Design,
    settings: FitSettings,
) -> tuple[Design, Census]:
    layout, n_rows = plan.layout, data.source.n_rows
    row_bytes = sum(layout.row_bytes(plan.encoding)) + _BYTES_OF_A_VISIT
    n_buckets = -(-n_rows // max(layout.bucket_rows(plan.encoding), layout.block_rows))
    buckets = people.buckets_for(workers, plan.table, n_buckets, n_rows * row_bytes)
    n_at_once = max(1, _WAVE_BYTES // (row_bytes * layout.block_rows))
    return people.bring_together(workers, data.source, plan, buckets, n_at_once, design, settings)


def deal_to_folds(
    workers: WorkerGroup, table: ScannedTable, problem: Problem, splitter: Splitter
) -> None:
    """Leave the workers as a load with ``splitter`` would have, without another reading."""
    n_stored = workers.update_each(lambda _: (folds.deal_those_set_aside, splitter))
    layout = _layout(table, problem.settings)
    arrange_rows(workers, table.encoding, layout, problem.design, sum(n_stored))


def _load_training(
    workers: WorkerGroup, table: ScannedTable, plan: LoadPlan, settings: FitSettings
) -> tuple[Design, scaling.Scaling, int]:
    """Return the design, the scaling as measured, and the number of rows that are stored.

    The design's own scaling leaves the indicators of coded predictors as they are.
    """
    encoding = table.encoding
    summary, rows_held = _read(workers, table.data.source, plan)
    _check_missing(table, summary)
    origin, unit = summary.statistics.origin_and_unit()
    if len(tiny := np.flatnonzero(unit < 1 / scaling.LARGEST_VALUE)):
        name = encoding.column_names[tiny[0]]
        raise InputError(f"Predictor {name!r} varies by only {unit[tiny[0]]:.0e}. Rescale it.")
    weight_unit = _weight_unit(summary)
    measured = scaling.Scaling(origin, unit, weight_unit)
    origin, unit = np.where(plan.is_coded, 0, origin), np.where(plan.is_coded, 1, unit)
    _finish(workers, plan, scaling.Scaling(origin, unit, weight_unit), rows_held)
    design = Design(
        n_rows=summary.total_count,
        n_levels=encoding.n_levels,
        predictor_of_column=encoding.effect_of_column,
        **roles_of_effects(encoding, settings),
        origin=origin,
        unit=unit,
        has_missing=_has_missing(summary),
        dtype=plan.layout.dtype,
        weight_unit=weight_unit,
        # A pseudo-row is one row of weight 1 among counts, and scales with any other weights.
        pseudo_row_weight=max(summary.least_weight / weight_unit, 2.0**-7),
        extremes=np.nan_to_num([summary.statistics.least, summary.statistics.greatest]),
    )
    constants = summary.statistics.constants
    if constants.any():
        column = int(np.flatnonzero(constants)[0])
        design = replace(design, constant_column=column, constant=float(constants[column]))
    return design, measured, summary.n_rows


def _load_validation(
    workers: WorkerGroup, data: InputTable, training_plan: LoadPlan, design: Design
) -> Design:
    """Load a validation set with the training rows' encoding and scaling, and update ``design``."""
    plan = replace(training_plan, table=VALIDATION, row_filter=data.roles.row_filter, splitter=None)
    summary, rows_held = _read(workers, data.source, plan)
    common = scaling.Scaling(design.origin, design.unit, _weight_unit(summary))
    _finish(workers, plan, common, rows_held)
    return replace(design, has_missing=design.has_missing or _has_missing(summary))


def _fingerprints(
    workers: WorkerGroup, encoding: Encoding, design: Design, measured: scaling.Scaling
) -> Iterator[list[Any]]:
    """Yield what identifies the loaded rows in a checkpoint, however they are sharded.

    The first leaves out splines and interactions, whose last bits differ between processors, and
    takes a wide table's responses by their entries. A stored checkpoint may hold one of the others.
    """
    units = float(np.sum(measured.origin) + np.sum(measured.unit) + measured.weight_unit)
    names = encoding.response_names + encoding.column_names

    def of_first(n_columns: int, by_entries: bool = False) -> list[Any]:
        checksums = workers.each(lambda _: (fingerprint.checksum, measured, n_columns, by_entries))
        return [design.n_rows, sum(checksums), units, names]

    n_given = sum(predictor.width for predictor in encoding.predictors)
    if encoding.is_wide:
        yield of_first(n_given, by_entries=True)
    yield of_first(n_given)
    yield of_first(encoding.n_columns)


def _read(workers: WorkerGroup, source: Source, plan: LoadPlan) -> tuple[LoadSummary, list[int]]:
    """Return the summary of all rows, and the total count of those that each worker holds."""
    own_rows = plan.layout.row_ranges(source.n_rows, len(workers))
    most_rows = max(map(len, own_rows))
    remote = not workers.cluster.is_in_process
    wave_rows = most_rows
    if remote and any(span.fragment.metadata.in_memory for span in source.spans):
        block_bytes = 8 * source.n_cells / source.n_rows * plan.layout.block_rows
        wave_rows = plan.layout.block_rows * max(1, int(_WAVE_BYTES / block_bytes))
    columns = plan.columns

    def call_for(start: int, index: int) -> Call | None:
        if not (rows := own_rows[index][start : start + wave_rows]):
            return None
        spans = source.between(rows.start, rows.stop)
        spans = [span.portable(columns) for span in spans] if remote else spans
        return load_spans, plan, spans, own_rows[index]

    summary = None
    rows_held = [0] * len(workers)
    for start in range(0, most_rows, wave_rows):
        workers.on_progress(Progress("Loading", f"{source.n_rows:,} rows, {workers.cluster.name}"))
        busy = [index for index, rows in enumerate(own_rows) if start < len(rows)]
        for index, part in zip(busy, workers.update_each(partial(call_for, start)), strict=True):
            if part is not None:
                summary = part if summary is None else summary + part
                rows_held[index] += part.total_count
    if summary is None:
        raise InputError(f"{source.name} has no rows that count.")
    if summary.n_spilled:
        _log.info(
            "%s rows exceed the workers' memory and stream from disk.", f"{summary.n_spilled:,}"
        )
    summary.unseen.check_labels(plan.encoding.response_names, summary.n_rows)
    summary.unseen.warn(plan.encoding.response_names, plan.encoding.predictor_names)
    return summary, rows_held


def _finish(
    workers: WorkerGroup, plan: LoadPlan, common: scaling.Scaling, rows_held: list[int]
) -> None:
    workers.update_each(lambda index: (finish_blocks, plan, common, sum(rows_held[:index])))


def _has_missing(summary: LoadSummary) -> bool:
    return bool(summary.statistics.missing.any())


def _weight_unit(summary: LoadSummary) -> float:
    """Return the power of two that is nearest to the mean weight."""
    if not np.isfinite(summary.total_weight):
        raise InputError("The weights are too large to add up. Divide them all by a constant.")
    return float(scaling.power_of_two(np.array(summary.total_weight / summary.total_count)))


def _check_missing(table: ScannedTable, summary: LoadSummary) -> None:
    """Say how missing predictors were treated, or refuse them if the user asked for that."""
    encoding = table.encoding
    scan = table.scan
    first_columns = (np.cumsum(encoding.widths) - encoding.widths)[: len(encoding.predictors)]
    counts = summary.statistics.missing[first_columns].astype(int)
    found = []
    for predictor, count in zip(encoding.predictors, counts.tolist(), strict=True):
        if predictor.missing_is_level and predictor.name in scan.columns:
            count = scan.columns[predictor.name].n_missing
        if count:
            found.append(f"{predictor.name} ({count:,})")
    if found and table.data.roles.refuse_missing:
        raise InputError(
            f"Predictors have missing values: {listing(found, 30)}. "
            "Set missing to 'impute' or 'drop', or exclude these columns."
        )
    if found:
        warn(
            "Missing predictors were imputed, numbers by their mean and categories by a level of "
            f"their own. Rows missing, of {summary.total_count:,}: {listing(found, 100)}.",
            DataWarning,
        )
    if scan.n_incomplete:
        total = scan.n_incomplete + summary.total_count
        warn(
            f"Dropped {scan.n_incomplete:,} of {total:,} rows for missing predictors.",
            DataWarning,
        )
