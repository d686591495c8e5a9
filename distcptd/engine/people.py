"""The driver's part in bringing people's rows together. It learns only their times and counts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distcptd.data.encoding.panel import Panel, person_keys
from distcptd.data.encoding.scan import MOST_LEVELS
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.data.values.columns import distinct, is_missing
from distcptd.engine.scheduling.worker_group import Call, WorkerGroup
from distcptd.engine.shards import people
from distcptd.engine.shards.people import BlockBuilder, Buckets, Census
from distcptd.engine.shards.plan import LoadPlan
from distcptd.engine.shards.shard import Shard
from distcptd.engine.spans import map_spans
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.rows.people import InvalidPerson
from distcptd.rows.tasks import Progress
from distcptd.settings.fit import FitSettings
from distcptd.solver.design import Design, people_of

# A worker sorts rows of about this size at a time.
_PART_BYTES = 2**26
_MOST_MATRICES = 200
# Beyond so many times, a chain may have only so many links for each row.
_FEW_TIMES, _MOST_LINKS_FOR_A_ROW = 50, 20
_UNEVEN = 1.4
_BINNING = "They need binning: round them to waves, such as years, or number each person's visits."


def buckets_for(workers: WorkerGroup, table: str, n_buckets: int | None, n_bytes: float) -> Buckets:
    """Give each worker equally many parts. By default, each is one bucket."""
    n_parts = (int(n_bytes / len(workers) / _PART_BYTES) + 1) * len(workers)
    return Buckets(table, n_buckets or n_parts, n_parts, not workers.cluster.is_in_process)


def times_of(panel: Panel, by_step: bool, found: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return the times of the chain: those of the fit, if any, and those ``found`` beyond them."""
    if panel.time is None:
        return None
    name, fitted = panel.time.name, np.array(panel.times)
    times = np.unique(np.concatenate([fitted, *found]))
    if len(times) > MOST_LEVELS:
        raise InputError(f"{name!r} has over {MOST_LEVELS:,} distinct times. {_BINNING}")
    if not len(fitted):
        if by_step and len(times) > _MOST_MATRICES + 1:
            raise InputError(
                f"{name!r} has {len(times):,} distinct times, and transitions='by_step' takes at "
                f"most {_MOST_MATRICES + 1}. {_BINNING}"
            )
        return times
    new = np.setdiff1d(times, fitted)
    if len(new := new if by_step else new[(fitted[0] < new) & (new < fitted[-1])]):
        why = "each of its steps has its own matrix" if by_step else "they lie between its own"
        raise InputError(
            f"The model has no place for the times {listing(map(panel.label_of, new))} of "
            f"{name!r}: {why}. It knows {listing(map(panel.label_of, fitted))}."
        )
    return times


def _labels_of(name: str, key: int, _: Shard, span: Span) -> Iterator[Any]:
    for batch in span.batches([name]):
        ids = batch.column(name).filter(~is_missing(batch.column(name)))
        yield from distinct(ids.filter(person_keys(ids) == key))[0]


@contextmanager
def naming_people(workers: WorkerGroup, source: Source, panel: Panel) -> Iterator[None]:
    """Turn a person's fault into an error. Workers know only a hash, so the ID is looked up."""
    try:
        yield
    except InvalidPerson as bad:
        key, fault, time = bad.args
        looking = partial(_labels_of, panel.subject, key)
        (_, label), *_ = map_spans(workers, source, looking)
        when = panel.time and f"the time {panel.label_of(time)!r} of {panel.time.name!r}"
        text = fault.format(person=f"the person {label!r:.60} of {panel.subject!r}", time=when)
        raise InputError(text[0].upper() + text[1:]) from None


def deal(workers: WorkerGroup, buckets: Buckets, keep_for: Callable[[int], Call]) -> list[Any]:
    """Bring each part that was set out to one worker, and return the answers of its call."""
    workers.on_progress(Progress("Bringing people's rows together"))
    parts = range(buckets.n_parts)
    return workers.deal([((people.pieces_of, buckets, k), keep_for(k)) for k in parts])


def bring_together(
    workers: WorkerGroup,
    source: Source,
    plan: LoadPlan,
    buckets: Buckets,
    n_blocks_at_once: int,
    design: Design,
    settings: FitSettings,
) -> tuple[Design, Census]:
    """Make a loaded table into blocks of whole people, and tell the ``design`` of their chain."""
    panel, by_step = plan.encoding.panel, settings.transitions == "by_step"
    assert panel is not None
    found = workers.update_each(lambda _: (people.set_out_blocks, buckets, n_blocks_at_once))
    times = times_of(panel, by_step, found)
    known = () if times is None else tuple(times.tolist())
    chain = people_of(plan.encoding, settings, len(known))
    builder = BlockBuilder(
        buckets, chain, times, settings.gating, design.acting_columns, plan.extras.n_of_design
    )
    with naming_people(workers, source, panel):
        census = Census.of_all(deal(workers, buckets, lambda k: (people.take_in, builder, k)))
    if not census.n_rows:
        raise InputError(f"{source.name} has no rows that count.")
    if census.n_ignored:
        warn(
            f"{census.n_ignored:,} rows in the absorbing state have responses, which are ignored. "
            f"If {panel.absorbing!r} marks the last visit before it, add a row at the next time.",
            DataWarning,
        )
    return replace(design, people=chain, times=known, longest=census.longest), census


def check_for_a_fit(panel: Panel, design: Design, census: Census) -> None:
    """Refuse a table from which transitions cannot be learned, and warn if they could mislead."""
    if not census.n_returning:
        alone = f"No person of {panel.subject!r} has two rows that count"
        if panel.time:
            raise InputError(f"{alone}, so there are no transitions to learn.")
        warn(f"{alone}, so subject has no effect.", DataWarning)
    if panel.absorbing and not census.n_absorbed:
        raise InputError(f"Nobody reaches the absorbing state: {panel.absorbing!r} marks no row.")
    if not (panel.time and design.people):
        return
    name, times = panel.time.name, design.times
    if len(times) > _FEW_TIMES and census.n_links > _MOST_LINKS_FOR_A_ROW * census.n_stored:
        raise InputError(
            f"{name!r} has {len(times):,} distinct times, and people are seen at only one in "
            f"{census.n_links // census.n_stored:,} of those that they pass. {_BINNING}"
        )
    gaps = np.diff(times)
    if not design.people.by_step and gaps.max() > _UNEVEN * gaps.min():
        warn(
            f"The times of {name!r} are from {gaps.min():g} to {gaps.max():g} apart, but one "
            "matrix serves each step from one to the next. transitions='by_step' allows for that.",
            DataWarning,
        )
