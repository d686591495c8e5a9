"""The table of outcomes by component, with its Wald tests, and how they are printed."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from distcptd.data.encoding.variables import Variable
from distcptd.errors import DataWarning, listing, warn
from distcptd.inference.bch import OutcomeMeans
from distcptd.inference.covariance import Reference, WaldTest
from distcptd.inference.degrees_of_freedom import MANY_DEGREES
from distcptd.inference.estimates import TOO_FEW
from distcptd.results.inference import NUMBERS, WALD, wald_section
from distcptd.results.sections import Section
from distcptd.results.table import Table, first_of, interval, number, of_records, with_sampling

_MOST_SHOWN = 200
_MEANS: dict[str, type] = {"outcome": str, "level": str, "component": int, **NUMBERS, "reason": str}
_LEAST_MEMBERS = 5


class Outcome(NamedTuple):
    """An outcome, whether its means are shares, and the degrees of freedom that its rows leave."""

    variable: Variable
    is_share: bool
    degrees: int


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


def _score_interval(
    shares: np.ndarray, variance: np.ndarray, of_one_row: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Wilson's interval, in which the binomial part of the variance follows the share.

    Wald's would shrink to nothing where a component has next to no events.
    """
    binomial = shares * (1 - shares)
    slope = quantile**2 * np.minimum(of_one_row, (variance + 1e-300) / (binomial + 1e-300))
    middle = (shares + slope / 2) / (1 + slope)
    rest = quantile**2 * variance - slope * binomial
    half = np.sqrt(np.maximum(middle**2 - (shares**2 - rest) / (1 + slope), 0))
    return np.clip(middle - half, 0, shares), np.clip(middle + half, shares, 1)


def _numbers(
    outcome: Outcome, found: OutcomeMeans, k: int, values: np.ndarray, level: float
) -> np.ndarray:
    """Return the estimates, errors and intervals of the ``k``-th outcome, as (values, R, 4)."""
    means = found.means[values]
    variance = np.maximum(np.einsum("vrvr->vr", found.covariance)[values], 0)
    variance[:, (found.n_members[k] < _LEAST_MEMBERS) | (outcome.degrees < 1)] = np.nan
    quantile = Reference(outcome.degrees).half_width(level)
    errors = np.sqrt(variance)
    if not outcome.is_share:
        return np.dstack([means, errors, means - quantile * errors, means + quantile * errors])
    shares = np.clip(means, 0, 1)
    if outcome.variable.levels:
        shares /= shares.sum(axis=0)
    ends = _score_interval(shares, variance, found.of_one_row[k], quantile)
    return np.dstack([shares, errors, *ends])


def _notes(outcomes: Sequence[Outcome], found: OutcomeMeans, whole: int) -> Iterator[str]:
    if found.had_no_mode:
        yield (
            "Some component is next to never the most likely one, so each row was shared among the "
            "components by its posterior probabilities."
        )
    if alone := [o.variable.name for o in outcomes if o.degrees < 1]:
        note = (
            f"There are no standard errors for {listing(alone)}: only one cluster or row, or one "
            "in each stratum, has a value, which leaves no degrees of freedom."
        )
        warn(note, DataWarning)
        yield note
    is_thin = found.n_members.min(axis=1) < _LEAST_MEMBERS
    if thin := [o.variable.name for o in compress(outcomes, is_thin) if o.degrees > 0]:
        note = (
            f"In some component, fewer than {_LEAST_MEMBERS} rows have {listing(thin)}. That is "
            "too few for a standard error there, and for a test."
        )
        warn(note, DataWarning)
        yield note
    fewer = (o for o in outcomes if 0 < o.degrees < min(whole, MANY_DEGREES))
    if shown := [f"{o.variable.name} ({o.degrees})" for o in fewer]:
        yield f"Few clusters or rows have these, so their degrees of freedom are: {listing(shown)}."


def distal_table(
    outcomes: Sequence[Outcome],
    found: OutcomeMeans,
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """Put the means into their table, and test each outcome."""
    records: list[dict[str, Any]] = []
    tests, beyond = [], []
    first = 0
    for k, outcome in enumerate(outcomes):
        variable = outcome.variable
        values = first + np.array(variable.codes_in_order or [0])
        levels: list[Any] = [str(variable.levels[code]) for code in variable.codes_in_order]
        numbers = _numbers(outcome, found, k, values, statistics["level"])
        records += [
            dict(zip(_MEANS, (variable.name, level, r, *row, reason), strict=True))
            for of_value, level in zip(numbers.tolist(), levels or [None], strict=True)
            for r, row in enumerate(of_value, 1)
            for reason in [TOO_FEW if np.isnan(row[1]) else None]
        ]
        test = _equal_components(
            found, values[1:] if levels else values, Reference(outcome.degrees)
        )
        if np.isnan(numbers).any():
            test = WaldTest(None, test.df, None, None)
        tests.append({"outcome": variable.name, **test._asdict(), "n_rows": int(found.n_rows[k])})
        if not np.allclose(numbers[..., 0], found.means[values], 1e-9, 1e-9):
            beyond.append(variable.name)
        first += len(values)
    notes = [*notes, *_notes(outcomes, found, statistics["degrees_of_freedom"])]
    if beyond:
        notes.append(f"A share that fell outside 0 to 1 is given as that end: {listing(beyond)}.")
    level_title = f"{100 * statistics['level']:g}% interval"
    rows = [
        {
            "outcome": record["outcome"],
            "level": record["level"] or "(mean)",
            "component": number(record["component"]),
            "estimate": number(record["estimate"]),
            "SE": number(record["std_error"]),
            level_title: record["reason"] or interval(record["low"], record["high"]),
        }
        for record in records[:_MOST_SHOWN]
    ]
    title = f"Outcomes by component, by the BCH method{first_of(len(rows), len(records))}"
    sizes = with_sampling(f"{statistics['n_rows']:,} rows", statistics)
    of_tests = wald_section("Wald tests that the components do not differ", "outcome", tests)
    wald = Table(of_records({"outcome": str, **WALD, "n_rows": int}, tests), [of_tests])
    sections = [Section.of([title, sizes], rows, 2), of_tests]
    return Table(of_records(_MEANS, records), sections, {"wald": wald}, statistics, notes)
