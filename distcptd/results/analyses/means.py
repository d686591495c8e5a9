"""The table of means and shares by component, with its tests and contrasts, and how they print."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np

from distcptd.data.encoding.variables import Variable
from distcptd.diagnostics.residuals import holm
from distcptd.errors import DataWarning, counted_rows, listing, warn
from distcptd.inference.covariance import Reference, WaldTest
from distcptd.inference.degrees_of_freedom import MANY_DEGREES
from distcptd.inference.estimates import TOO_FEW
from distcptd.inference.members.columns import Means
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import NUMBERS, WALD, wald_section
from distcptd.results.sections import Section
from distcptd.results.table import (
    Table,
    first_of,
    named,
    of_records,
    p_value,
    with_interval,
    with_sampling,
)

_MOST_SHOWN = 200
_MOST_CONTRASTS_SHOWN = 24
_LEAST_MEMBERS = 5
_CONTRASTS: dict[str, type] = {
    **dict.fromkeys(("component", "versus"), int),
    **NUMBERS,
    **dict.fromkeys(("p_value", "p_adjusted", "ratio", "ratio_low", "ratio_high"), float),
}


class EstimatedMeans(NamedTuple):
    """The ``means`` of some ``variables``. The last of the R + 1 is the mean of all rows.

    Attributes
    ----------
    covariance : (V, R + 1, V, R + 1)
    of_one_row : (variables, R + 1)
        What a variance of 1 within a component adds to that of its mean.
    degrees : (variables,)
        The degrees of freedom that the rows which have each leave it.
    """

    variables: Sequence[Variable]
    means: Means
    covariance: np.ndarray
    of_one_row: np.ndarray
    degrees: np.ndarray


def score_interval(
    shares: np.ndarray, variance: np.ndarray, of_one_row: Any, quantile: float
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


class _Figures(NamedTuple):
    """One variable's ``numbers`` (levels, R + 1, 4), with what its tests need."""

    name: str
    levels: Sequence[str | None]
    is_share: bool
    numbers: np.ndarray
    means: np.ndarray
    covariance: np.ndarray
    distribution: Reference

    @classmethod
    def of(cls, found: EstimatedMeans, k: int, level: float) -> "_Figures":
        variable, column = found.variables[k], found.means.columns.each[k]
        values = np.flatnonzero(found.means.columns.of_value == k)[variable.codes_in_order or [0]]
        means = found.means.values[values]
        covariance = found.covariance[values][:, :, values]
        variance = np.maximum(np.einsum("vrvr->vr", covariance), 0)
        n_members = np.append(found.means.n_members[k], found.means.n_members[k].sum())
        variance[:, (n_members < _LEAST_MEMBERS) | (found.degrees[k] < 1)] = np.nan
        distribution = Reference(int(found.degrees[k]))
        quantile, errors = distribution.half_width(level), np.sqrt(variance)
        estimates, ends = means, (means - quantile * errors, means + quantile * errors)
        if column.is_share:
            estimates = np.clip(means, 0, 1)
            if variable.levels:
                estimates /= np.maximum(estimates.sum(axis=0), 1e-300)
            ends = score_interval(estimates, variance, found.of_one_row[k], quantile)
        levels: list[Any] = [str(variable.levels[code]) for code in variable.codes_in_order]
        numbers = np.dstack([estimates, errors, *ends])
        return cls(
            variable.name,
            levels or [None],
            column.is_share,
            numbers,
            means,
            covariance,
            distribution,
        )

    def wald(self) -> WaldTest:
        """Test that the means are the same in all components."""
        own = slice(self.levels[0] is not None, None)
        means, covariance = self.means[own, :-1], self.covariance[own, :-1, own, :-1]
        contrasts = np.kron(np.eye(len(means)), np.diff(np.eye(means.shape[1]), axis=0))
        if np.isnan(self.numbers).any():
            return WaldTest(None, len(contrasts), None, None)
        covariance = contrasts @ covariance.reshape(means.size, means.size) @ contrasts.T
        # What rounding leaves of a constant's variance is no evidence.
        varies = covariance.diagonal() > (1e-9 * np.abs(means).max(initial=0)) ** 2
        differences = (contrasts @ means.ravel())[varies]
        return self.distribution.wald(differences, covariance[np.ix_(varies, varies)])

    def contrasts(self, level: float) -> list[dict[str, Any]]:
        """Compare each pair of components. Holm's correction is over the pairs of one level."""
        records: list[dict[str, Any]] = []
        b, a = np.array(list(combinations(range(self.means.shape[1] - 1), 2))).T
        quantile = self.distribution.half_width(level)
        for v, label in enumerate(self.levels):
            means, errors = self.numbers[v, :, :2].T
            between = self.covariance[v, :, v][a, b]
            difference = means[a] - means[b]
            error = np.sqrt(np.maximum(errors[a] ** 2 + errors[b] ** 2 - 2 * between, 0))
            positive = np.where(means > 0, means, np.nan)
            ratio, relative = positive[a] / positive[b], errors / positive
            of_log = relative[a] ** 2 + relative[b] ** 2 - 2 * between / (positive[a] * positive[b])
            factor = np.exp(np.minimum(quantile * np.sqrt(np.maximum(of_log, 0)), 300))
            p = self.distribution.p_values(difference / np.where(error > 0, error, np.nan))
            order, adjusted = np.argsort(p, kind="stable"), np.empty(len(p))
            adjusted[order] = holm(p[order], int(np.isfinite(p).sum()))
            ends = difference - quantile * error, difference + quantile * error
            columns = (
                a + 1,
                b + 1,
                difference,
                error,
                *ends,
                p,
                adjusted,
                ratio,
                ratio / factor,
                ratio * factor,
            )
            rows = zip(*(column.tolist() for column in columns), strict=True)
            records += ({"level": label, **dict(zip(_CONTRASTS, row, strict=True))} for row in rows)
        return records

    def _cell(self, v: int, r: int) -> str:
        estimate, _, low, high = self.numbers[v, r]
        size = np.abs(self.means).max() or 1
        digits = int(np.clip(2 - np.floor(np.log10(size)), 1, 8))
        if self.is_share:
            digits = 2 if 0 < high < 0.01 else 1
        return with_interval(estimate, low, high, as_percent=self.is_share, digits=digits)

    @property
    def titles(self) -> dict[str | None, str]:
        """The title of each level that is printed. Of two, one is enough."""
        if self.levels[0] is None:
            return {None: f"{self.name}, {'%' if self.is_share else 'mean'}"}
        return {
            label: f"{self.name} = {label}, %" for label in self.levels[len(self.levels) == 2 :]
        }

    def rows(self, p: str) -> list[list[str]]:
        """Lay out the figures, the overall one first. Several levels stand under one heading."""
        places = range(-1, self.means.shape[1] - 1)
        each = [[self._cell(v, r) for r in places] for v in range(len(self.levels))]
        if len(titles := self.titles) == 1:
            return [[*titles.values(), *each[-1], p]]
        rows = ([f"  {label}", *cells, ""] for label, cells in zip(self.levels, each, strict=True))
        return [[f"{self.name}, %", *("" for _ in places), p], *rows]


def _notes(found: EstimatedMeans, each: Sequence[_Figures], whole: int) -> Iterator[str]:
    names, degrees = [variable.name for variable in found.variables], found.degrees
    warnings = []
    if alone := list(compress(names, degrees < 1)):
        warnings.append(
            f"There are no standard errors for {listing(alone)}: only one cluster or row, or one "
            "in each stratum, has a value, which leaves no degrees of freedom."
        )
    if thin := list(
        compress(names, (found.means.n_members.min(axis=1) < _LEAST_MEMBERS) & (degrees > 0))
    ):
        warnings.append(
            f"In some component, fewer than {_LEAST_MEMBERS} rows have {listing(thin)}. That is "
            "too few for a standard error there, and for a test."
        )
    for note in warnings:
        warn(note, DataWarning)
    yield from warnings
    fewer = (degrees > 0) & (degrees < min(whole, MANY_DEGREES))
    if shown := [f"{name} ({d})" for name, d in compress(zip(names, degrees, strict=True), fewer)]:
        yield f"Few clusters or rows have these, so their degrees of freedom are: {listing(shown)}."
    if beyond := [f.name for f in each if f.is_share and (abs(f.means - 0.5) > 0.5 + 1e-9).any()]:
        yield f"A share that fell outside 0 to 1 is given as that end: {listing(beyond)}."


def _contrast_section(
    key: str, each: Sequence[_Figures], records: Sequence[Mapping[str, Any]], labels: Sequence[str]
) -> Section:
    shown = {(f.name, label): (text, f.is_share) for f in each for label, text in f.titles.items()}
    rows = [
        {
            key: text,
            "components": f"{labels[record['component'] - 1]} − {labels[record['versus'] - 1]}",
            "difference": with_interval(
                record["estimate"], record["low"], record["high"], as_percent=is_share
            ),
            "ratio": with_interval(
                record["ratio"], record["ratio_low"], record["ratio_high"], digits=2
            ),
            "adjusted p": p_value(record["p_adjusted"]),
        }
        for record in records
        if (record[key], record["level"]) in shown
        for text, is_share in [shown[record[key], record["level"]]]
    ]
    title = "Contrasts between components" + first_of(_MOST_CONTRASTS_SHOWN, len(rows))
    return Section.of([title], rows[:_MOST_CONTRASTS_SHOWN], 2)


def means_table(
    model: FittedModel,
    key: str,
    title: str,
    found: EstimatedMeans | None,
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """Put the means into their table, whose first column is ``key``. Test and compare them."""
    level, names = statistics["level"], model.component_names
    labels = model.component_labels[: model.mixture.effective_rank]
    each: list[_Figures] = []
    tests: list[dict[str, Any]] = []
    if found is not None:
        each = [_Figures.of(found, k, level) for k in range(len(found.variables))]
        sizes = found.means.n_members.sum(axis=1).round().astype(int).tolist()
        tests = [
            {key: f.name, **f.wald()._asdict(), "n_rows": n}
            for f, n in zip(each, sizes, strict=True)
        ]
        notes = [*notes, *_notes(found, each, statistics["degrees_of_freedom"])]
    records: list[dict[str, Any]] = [
        {key: f.name, "level": label, "component": r, **dict(zip(NUMBERS, row, strict=True))}
        | {"reason": TOO_FEW if np.isnan(row[1]) else None}
        for f in each
        for label, of_level in zip(f.levels, f.numbers.tolist(), strict=True)
        for r, row in enumerate(of_level, 1)
    ]
    rows = [
        row for f, test in zip(each, tests, strict=True) for row in f.rows(p_value(test["p_value"]))
    ]
    sizes_line = with_sampling(
        counted_rows(statistics["n_rows"], statistics.get("n_people")), statistics
    )
    lines = [
        title + first_of(_MOST_SHOWN, len(rows)) + ".",
        f"{sizes_line}. In brackets are {100 * level:g}% intervals, and p tests that the "
        "components do not differ.",
    ]
    header = [key, "overall", *labels, "p"]
    sections = [Section(lines, header, rows[:_MOST_SHOWN], [0], may_be_cut=True)] if rows else []
    pairs = [{key: f.name, **record} for f in each for record in f.contrasts(level)]
    of_pairs = _contrast_section(key, each, pairs, labels)
    of_tests = wald_section("Wald tests that the components do not differ", key, tests)
    types: dict[str, type] = {key: str, "level": str}
    overall = [record for record in records if record["component"] > len(labels)]
    tables = {
        "wald": Table(of_records({key: str, **WALD, "n_rows": int}, tests), [of_tests]),
        "contrasts": Table(named(of_records(types | _CONTRASTS, pairs), names), [of_pairs]),
        "overall": Table(of_records(types | NUMBERS, overall), []),
    }
    own = [record for record in records if record["component"] <= len(labels)]
    table = named(of_records(types | {"component": int, **NUMBERS, "reason": str}, own), names)
    return Table(
        table, [*sections, of_pairs] if key == "outcome" else sections, tables, statistics, notes
    )
