"""The tables of bivariate residuals, invariance and classification, and how they are printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd.diagnostics.classification import Classification
from distcptd.diagnostics.residuals import Residual, holm
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import (
    Table,
    first_of,
    fit_line,
    named,
    number,
    of_records,
    p_value,
    rows_of,
)

_MOST_PAIRS_SHOWN = 15
_MOST_COMPONENTS_SHOWN = 12
_SIGNIFICANT = 0.05
_TEST: dict[str, type] = dict.fromkeys(
    ("statistic", "df", "z", "p_value", "p_adjusted", "cramers_v"), float
)
_RESIDUALS: dict[str, type] = {"response_a": str, "response_b": str, "bvr": float, **_TEST}
CRITERIA = {"aic": "AIC", "bic": "BIC", "adjusted_bic": "aBIC", "caic": "CAIC", "icl": "ICL"}


def _classification_table(model: FittedModel, found: Classification) -> Table:
    rank = len(found.table)
    assigned = found.table.sum(axis=1)
    with np.errstate(invalid="ignore"):
        mean_posterior = found.table / assigned[:, None]
        if_in_component = found.table / found.table.sum(axis=0)
    most_likely, component = np.indices((rank, rank)) + 1
    columns = {
        "most_likely": most_likely,
        "component": component,
        "n_rows": found.table,
        "mean_posterior": mean_posterior,
        "chance_of_assignment": if_in_component,
    }
    types = {name: int if values.dtype.kind == "i" else float for name, values in columns.items()}
    shown, labels = min(rank, _MOST_COMPONENTS_SHOWN), model.component_labels
    rows = [
        [labels[r], f"{assigned[r]:,.0f}", *("" if p != p else f"{p:.3f}" for p in means[:shown])]
        for r, means in enumerate(mean_posterior[:shown])
    ]
    title = "Mean posterior probability of each component, by the rows' most likely one"
    header = ["most likely", "rows", *labels[:shown]]
    section = Section([title + first_of(shown, rank)], header, rows, [0])
    table = rows_of(types, {k: v.ravel() for k, v in columns.items()})
    return Table(named(table, model.component_names), [section])


def fit_section(statistics: Mapping[str, Any]) -> Section:
    """Lay out the figures of the whole fit."""
    lines = [
        fit_line(statistics),
        ", ".join(f"{label} {statistics[name]:,.1f}" for name, label in CRITERIA.items()),
    ]
    if statistics["entropy"] is not None:
        lines[-1] += f", entropy {statistics['entropy']:.3f}"
    if statistics["g_squared"] is not None:
        parts = []
        for name, label in (("g_squared", "G²"), ("chi_squared", "χ²")):
            p = p_value(statistics[f"{name}_p_value"])
            parts.append(f"{label} {number(statistics[name], 2)}" + (f" (p {p})" if p else ""))
        lines.append(", ".join(parts))
        if statistics["df"]:
            lines[-1] += f", on {statistics['df']:,} degrees of freedom"
    return Section(lines)


def _verdict(records: Sequence[Mapping[str, Any]], n_pairs: int, are_own_rows: bool) -> str:
    how = "more related than the model explains"
    remedy = "Try a higher rank, or join such a pair into one response."
    if not are_own_rows:
        how = "more or less related than the model, as it is, says"
        remedy = "It does not hold for these rows."
    if not (count := sum(record["p_adjusted"] < _SIGNIFICANT for record in records)):
        return f"None of the {n_pairs:,} pairs is {how}."
    largest = max(r["cramers_v"] for r in records if r["p_adjusted"] < _SIGNIFICANT)
    how_many = f"At least {count:,}" if len(records) < n_pairs else f"{count:,}"
    return (
        f"{how_many} of the {n_pairs:,} pairs {'is' if count == 1 else 'are'} {how} (adjusted p "
        f"below {_SIGNIFICANT}), with a V of up to {largest:.2f}. {remedy}"
    )


def residual_section(
    records: Sequence[Mapping[str, Any]], n_pairs: int, are_own_rows: bool
) -> Section:
    """Lay out the worst pairs, under a verdict."""
    if not records:
        return Section(["No pair of responses can be tested."])
    rows = [
        [
            record["response_a"],
            record["response_b"],
            *(f"{record[name]:,.1f}" if record["df"] else "" for name in ("bvr", "df", "z")),
            p_value(record["p_value"]),
            p_value(record["p_adjusted"]),
            f"{record['cramers_v']:.3f}",
        ]
        for record in records[:_MOST_PAIRS_SHOWN]
    ]
    title = f"Bivariate residuals, worst first{first_of(len(rows), n_pairs)}."
    title += " Under the model, BVR is near 1."
    header = ["response", "response", "BVR", "df", "z", "p", "adjusted p", "V"]
    return Section([_verdict(records, n_pairs, are_own_rows), title], header, rows, [0, 1])


def _records(tests: Sequence[Residual], n_tests: int) -> list[dict[str, Any]]:
    adjusted = holm(np.array([test.p_value for test in tests]), n_tests).tolist()
    return [
        {**test._asdict(), "bvr": test.statistic / test.df if test.df else None, "p_adjusted": p}
        for test, p in zip(tests, adjusted, strict=True)
    ]


def _invariance_table(model: FittedModel, tests: Sequence[Residual], n_tests: int) -> Table:
    encoding = model.encoding
    records = [
        {
            "response": encoding.response_names[r["first"]],
            "predictor": encoding.effect_names[r["second"]],
            **r,
        }
        for r in _records(tests, n_tests)
    ]
    sizes = [record["cramers_v"] for record in records if record["p_adjusted"] < _SIGNIFICANT]
    verdict = (
        f"In none of {n_tests:,} tests does a predictor act on a response beyond the component."
    )
    if sizes:
        verdict = (
            f"In {'at least ' if len(tests) < n_tests else ''}{len(sizes):,} of {n_tests:,} tests, "
            "a predictor acts on a response beyond the component "
            f"(adjusted p below {_SIGNIFICANT}), "
            f"with a V of up to {max(sizes):.2f}. A component then means different things to "
            "different people. Take the first predictor out of gate_only, and test again."
        )
    rows = [
        {"response": record["response"], "predictor": record["predictor"]}
        | {name: f"{record[name]:,.1f}" if record["df"] else "" for name in ("df", "z")}
        | {"adjusted p": p_value(record["p_adjusted"]), "V": f"{record['cramers_v']:.3f}"}
        for record in records[:_MOST_PAIRS_SHOWN]
    ]
    title = f"Measurement invariance: direct effects, worst first{first_of(len(rows), n_tests)}."
    sections = [Section.of([verdict, title], rows, 2)] if rows else []
    return Table(of_records({"response": str, "predictor": str, **_TEST}, records), sections)


def diagnosis_table(
    model: FittedModel,
    residuals: Sequence[Residual],
    direct: Sequence[Residual],
    classes: Classification,
    statistics: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """Put the tests of pairs into their table."""
    names = model.encoding.response_names
    n_pairs = statistics["n_pairs"]
    records = [
        {"response_a": names[record["first"]], "response_b": names[record["second"]], **record}
        for record in _records(residuals, n_pairs)
    ]
    if len(records) < n_pairs:
        notes = [
            *notes,
            f"Only the {len(records):,} pairs with the largest raw residuals were tested.",
        ]
    classification = _classification_table(model, classes)
    invariance = _invariance_table(model, direct, statistics["n_direct_effects"])
    sections = [
        fit_section(statistics),
        residual_section(records, n_pairs, statistics["is_training_data"]),
        *invariance._sections,
    ]
    if len(classes.table) > 1:
        sections += classification._sections
    tables = {"classification": classification, "invariance": invariance}
    return Table(of_records(_RESIDUALS, records), sections, tables, statistics, notes)
