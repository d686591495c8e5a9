"""The table of outcomes by component, with its Wald tests, and how they are printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd.data.encoding.variables import Variable
from distcptd.inference.bch import OutcomeMeans
from distcptd.inference.covariance import Reference, WaldTest
from distcptd.results.inference import NUMBERS, WALD, wald_section
from distcptd.results.sections import Section
from distcptd.results.table import Table, first_of, interval, number, of_records, with_sampling

_MOST_SHOWN = 200
_MEANS: dict[str, type] = {"outcome": str, "level": str, "component": int, **NUMBERS}


def _equal_components(found: OutcomeMeans, values: np.ndarray, distribution: Reference) -> WaldTest:
    """Test that each of some ``values`` has the same mean in all components."""
    means = found.means[values]
    rank = means.shape[1]
    covariance = found.covariance[values][:, :, values].reshape(means.size, means.size)
    contrasts = np.kron(np.eye(len(values)), np.diff(np.eye(rank), axis=0))
    covariance = contrasts @ covariance @ contrasts.T
    # What rounding leaves of a constant's variance is no evidence.
    varies = covariance.diagonal() > (1e-9 * np.abs(means).max(initial=0)) ** 2
    return distribution.wald(
        (contrasts @ means.ravel())[varies], covariance[np.ix_(varies, varies)]
    )


def distal_table(
    outcomes: Sequence[Variable],
    found: OutcomeMeans,
    distribution: Reference,
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """Put the means into their table, and test each outcome."""
    errors = np.sqrt(np.maximum(np.einsum("vrvr->vr", found.covariance), 0))
    half = distribution.half_width(statistics["level"]) * errors
    ends = np.array([found.means - half, found.means + half])
    is_share = np.repeat([bool(v.levels) for v in outcomes], [len(v.levels) or 1 for v in outcomes])
    least, most = np.minimum(found.means, 0), np.maximum(found.means, 1)
    ends[:, is_share] = ends.clip(least, most)[:, is_share]
    numbers = np.dstack([found.means, errors, *ends]).tolist()
    records: list[dict[str, Any]] = []
    tests = []
    first = 0
    for outcome, n_rows in zip(outcomes, found.n_rows.tolist(), strict=True):
        values = first + np.array(outcome.codes_in_order or [0])
        levels: list[Any] = [str(outcome.levels[code]) for code in outcome.codes_in_order]
        records += [
            dict(zip(_MEANS, (outcome.name, level, r, *row), strict=True))
            for value, level in zip(values, levels or [None], strict=True)
            for r, row in enumerate(numbers[value], 1)
        ]
        test = _equal_components(found, values[1:] if levels else values, distribution)
        tests.append({"outcome": outcome.name, **test._asdict(), "n_rows": int(n_rows)})
        first += len(values)
    notes = list(notes)
    if found.is_proportional:
        notes.append(
            "Some component is next to never the most likely one, so each row was shared among the "
            "components by its posterior probabilities."
        )
    if any(r["level"] is not None and not -1e-9 <= r["estimate"] <= 1 + 1e-9 for r in records):
        notes.append("A share can fall outside 0 to 1 by this method. Read it as near that end.")
    level_title = f"{100 * statistics['level']:g}% interval"
    rows = [
        {
            "outcome": record["outcome"],
            "level": record["level"] or "(mean)",
            "component": number(record["component"]),
            "estimate": number(record["estimate"]),
            "SE": number(record["std_error"]),
            level_title: interval(record["low"], record["high"]),
        }
        for record in records[:_MOST_SHOWN]
    ]
    title = f"Outcomes by component, by the BCH method{first_of(len(rows), len(records))}"
    sizes = with_sampling(f"{statistics['n_rows']:,} rows", statistics)
    of_tests = wald_section("Wald tests that the components do not differ", "outcome", tests)
    wald = Table(of_records({"outcome": str, **WALD, "n_rows": int}, tests), [of_tests])
    sections = [Section.of([title, sizes], rows, 2), of_tests]
    return Table(of_records(_MEANS, records), sections, {"wald": wald}, statistics, notes)
