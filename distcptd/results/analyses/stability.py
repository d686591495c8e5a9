"""The table of how often each component comes back in resamples, and how it is printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd.errors import listing
from distcptd.inference.agreement import DISSOLVED, RECOVERED, adjusted_rand_index, overlaps
from distcptd.inference.covariance import Reference
from distcptd.results.analyses.means import score_interval
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import Table, named, rows_of, with_interval, with_sampling

_MOSTLY = 0.8


def interval_of_mean(values: np.ndarray, level: float) -> np.ndarray:
    """Return Student's interval (2, columns), widened toward a long tail as by Hall (1992)."""
    count, mean, spread = len(values), values.mean(axis=0), values.std(axis=0, ddof=1)
    skewness = (((values - mean) / (spread + 1e-12)) ** 3).mean(axis=0)
    student = np.array([[1], [-1]]) * Reference(count - 1).half_width(level) / np.sqrt(count)
    shifted = student - skewness / (6 * count)
    root = np.cbrt(1 + skewness * shifted)
    hall = 3 * shifted / (root**2 + root + 1)
    return mean - spread * np.where(np.abs(hall) > np.abs(student), hall, student)


def stability_table(
    model: FittedModel,
    tables: Sequence[np.ndarray],
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """Summarize the ``tables`` that cross the model's components with those of each resample."""
    overlap = np.array([overlaps(table)[1] for table in tables])
    indices = np.array(list(map(adjusted_rand_index, tables)))
    (count, rank), level = overlap.shape, statistics["level"]
    unless_empty = 0 * overlap[0]
    recovered = (overlap >= RECOVERED).mean(axis=0) + unless_empty
    variance = recovered * (1 - recovered) / count
    low, high = score_interval(recovered, variance, 1 / count, Reference().half_width(level))
    mean = overlap.mean(axis=0)
    least, most = interval_of_mean(overlap, level).clip(0, 1)
    columns = {
        "component": np.arange(rank) + 1,
        **{"recovered": recovered, "recovered_low": low, "recovered_high": high},
        "dissolved": (overlap < DISSOLVED).mean(axis=0) + unless_empty,
        **{"overlap": mean, "overlap_low": least, "overlap_high": most},
        "least_overlap": overlap.min(axis=0),
    }
    labels, names = np.array(model.component_labels[:rank], object), model.component_names
    rows = [
        {
            "component": labels[r],
            "comes back, %": with_interval(
                recovered[r], low[r], high[r], as_percent=True, digits=0
            ),
            "is lost, %": with_interval(columns["dissolved"][r], as_percent=True, digits=0),
            "mean overlap": with_interval(mean[r], least[r], most[r], digits=2),
            "least": with_interval(columns["least_overlap"][r], digits=2),
        }
        for r in range(rank)
    ]
    notes = list(notes)
    if len(unstable := labels[recovered < _MOSTLY]):
        notes.append(
            f"These come back in under {_MOSTLY:.0%} of the resamples, so do not read them as "
            f"kinds of people: {listing(unstable, 40)}. A lower rank may have stable components."
        )
    if len(empty := labels[np.isnan(recovered)]):
        notes.append(f"These are no row's most likely one, so have no figures: {listing(empty)}.")
    statistics = {**statistics, "n_replicates": count, "adjusted_rand_index": float(indices.mean())}
    lines = [
        with_sampling(f"{count} resamples of {statistics['n_rows']:,} rows", statistics) + ".",
        f"Adjusted Rand index {indices.mean():.3f} on average, {indices.min():.3f} at least.",
        "The overlap is that of a component's members with those of its match in a resample. "
        f"From {RECOVERED} on it has come back, and below {DISSOLVED} it is lost.",
    ]
    each = {
        "replicate": np.arange(count).repeat(rank) + 1,
        "component": np.tile(columns["component"], count),
        "overlap": overlap.ravel(),
        "adjusted_rand_index": indices.repeat(rank),
    }
    whole: dict[str, type] = {"replicate": int, "component": int}
    table, of_each = (
        named(rows_of({n: whole.get(n, float) for n in c}, c), names) for c in (columns, each)
    )
    return Table(
        table, [Section.of(lines, rows, 1)], {"replicates": Table(of_each, [])}, statistics, notes
    )
