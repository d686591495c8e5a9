"""The tables of estimates, Wald tests and response profiles, and how they are printed."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.inference.estimates import Estimates, Numbers
from distcptd.inference.log_odds import COMPONENT, LogOdds, Structure, log_odds_of, values_of
from distcptd.inference.terms import INTERCEPT, Terms, encoded_terms
from distcptd.model.people import People
from distcptd.results.enrichment import featured_levels, is_wide
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, level_order
from distcptd.results.sections import Section
from distcptd.results.table import (
    Table,
    first_of,
    fit_line,
    interval,
    named,
    number,
    of_records,
    p_value,
    rows_of,
    with_interval,
)
from distcptd.results.transitions import step_names, transition_sections

_MOST_SHOWN = 120
NUMBERS: dict[str, type] = dict.fromkeys(("estimate", "std_error", "low", "high"), float)
_ESTIMATES: dict[str, type] = {
    **dict.fromkeys(("kind", "predictor", "category", "response", "level"), str),
    "component": int,
    **NUMBERS,
    **dict.fromkeys(("p_value", "odds_ratio", "odds_ratio_low", "odds_ratio_high"), float),
    "reason": str,
}
_MOVE: dict[str, type] = dict.fromkeys(("step", "origin", "destination"), str)
WALD: dict[str, type] = {"statistic": float, "df": int, "denominator_df": int, "p_value": float}
_COVARIANCES = {
    "observed": "the observed information",
    "opg": "the outer product of the scores",
    "sandwich": "the sandwich estimator",
    "replicates": "replicates",
}


class Inference(Table):
    """What :func:`infer` returns: a :class:`Table` with a row for each parameter.

    Its ``tables`` are "wald", with the joint test of each predictor, and "profiles", with each
    component's probabilities at the predictors' mean. A model with ``time`` adds "transitions",
    with the chance of each move, and has the columns step, origin and destination.
    """

    _estimates: Estimates

    def covariance(self) -> np.ndarray:
        """Compute the covariance matrix of the estimates, for contrasts of your own.

        Returns
        -------
        array, (rows, rows)
            In the order of the table. It is NaN for δ, and for rows that have no number.
        """
        n_delta = self._estimates.maximum.model.rank
        of_log_odds = self._estimates.covariance_of_log_odds()
        return np.pad(of_log_odds, (n_delta, 0), constant_values=np.nan)


def _labels(log_odds: Sequence[LogOdds], terms: Terms) -> list[tuple[Any, ...]]:
    return [
        (e.kind, term.predictor, term.category, e.response, e.level, e.component)
        for e in log_odds
        for term in [terms.terms[e.term]]
    ]


def _states(model: FittedModel, rank: int) -> list[str]:
    return [*model.component_labels[:rank], *filter(None, [model.settings.absorbing])]


def _moves(model: FittedModel, rank: int, moves: Iterable[Any]) -> dict[str, Any]:
    """Return the columns that name each transition. A model without any has none."""
    steps, states = step_names(model), _states(model, rank)
    labels = [(steps[m[0]], states[m[1]], states[m[2]]) if m else (None,) * 3 for m in moves]
    return {name: [own[k] for own in labels] for k, name in enumerate(_MOVE) if model.times}


def _with_moves(rows: pa.Table, moves: Mapping[str, Any]) -> pa.Table:
    for name, labels in moves.items():
        place = rows.column_names.index("estimate")
        rows = rows.add_column(place, name, pa.array(labels, pa.string()))
    return rows


def as_fitted(model: FittedModel, references: Mapping[str, int]) -> Table:
    """Return the model's own log odds in the columns of :func:`infer`, with no standard errors."""
    encoding = model.encoding
    mixture = model.mixture
    rank = mixture.effective_rank
    kept = np.isin(range(len(encoding.effects)), [*model.selected_effects, *model.selected])
    has_intercept = model.settings.fit_intercept
    terms = encoded_terms(encoding, has_intercept, kept, references)
    params = mixture.params.on(terms.columns).components(np.arange(rank))
    varying = np.isin(range(len(kept)), [*model.varying_effects, *model.varying])
    structure = Structure(rank, has_intercept, np.zeros_like(kept), ~varying, model.settings)
    if isinstance(mixture.posterior, People):
        structure = structure._replace(chain=mixture.posterior)
    log_odds = log_odds_of(encoding, terms, structure, references)
    values = values_of(log_odds, terms, params.theta)
    with np.errstate(over="ignore"):
        records = [
            {**dict(zip(_ESTIMATES, labels, strict=False)), "estimate": v, "odds_ratio": np.exp(v)}
            for labels, v in zip(_labels(log_odds, terms), values, strict=True)
            if v
        ]
    moves = _moves(model, rank, (e.move for e, v in zip(log_odds, values, strict=True) if v))
    rows = _with_moves(of_records(_ESTIMATES, records), moves)
    return Table(named(rows, model.component_names), [])


def _estimate_columns(found: Estimates) -> dict[str, Any]:
    delta, numbers = found.of_delta(), found.of_log_odds
    rank = len(delta.estimate)
    labels: list[Any] = [("delta", None, None, None, None, r + 1) for r in range(rank)]
    labels += _labels(found.log_odds, found.maximum.terms)
    with np.errstate(all="ignore"):
        p_values = found.distribution_of_log_odds.p_values(numbers.estimate / numbers.std_error)
        of_odds = [p_values, *np.exp([numbers.estimate, numbers.low, numbers.high])]
    columns = [
        *zip(*labels, strict=True),
        *map(np.append, delta[:4], numbers[:4]),
        *(np.append(np.full(rank, np.nan), values) for values in of_odds),
        delta.reason + numbers.reason,
    ]
    return dict(zip(_ESTIMATES, columns, strict=True))


def wald_section(title: str, key: str, tests: Sequence[Mapping[str, Any]]) -> Section:
    """Lay out joint tests, each of which has a name under ``key``."""
    rows = [
        [test[key], number(test["statistic"], 2), number(test["df"]), p_value(test["p_value"])]
        for test in tests[:_MOST_SHOWN]
    ]
    lines = [title + first_of(len(rows), len(tests))]
    if any(test["denominator_df"] for test in tests):
        lines.append("The p-values are those of the F statistic, adjusted for the design.")
    if any(test["p_value"] is None and test["df"] for test in tests):
        lines.append("A test that has more degrees of freedom than the design has no p-value.")
    return Section(lines, [key, "χ²", "df", "p"], rows, [0])


def _wald_table(found: Estimates) -> Table:
    tests = [
        {"predictor": name, **test._asdict(), "n_omitted": n_omitted}
        for name, test, n_omitted in found.wald_tests()
    ]
    title = "Wald tests that a predictor has no effect on any response, in any component"
    if found.maximum.problem.fixed_profiles:
        title = "Wald tests that a predictor has no effect on the gate"
    if found.maximum.problem.settings.transition_predictors:
        title += ", nor on the transitions"
    types = {"predictor": str, **WALD, "n_omitted": int}
    sections = [wald_section(title, "predictor", tests)] if tests else []
    return Table(of_records(types, tests), sections)


def _profile_table(model: FittedModel, found: Estimates) -> Table:
    rank = found.maximum.model.rank
    names = level_names(model)
    order = level_order(model)
    places = np.add.outer(order, len(order) * np.arange(rank)).ravel()
    numbers = found.of_profiles(model.at_the_mean)
    numbers = Numbers._make(np.array(values)[places] for values in numbers)
    response, level = zip(*(names[c] for c in order.repeat(rank)), strict=True)
    columns = {"response": response, "level": level, **numbers._asdict()}
    columns["component"] = np.tile(np.arange(rank) + 1, len(order))
    types = {"response": str, "level": str, "component": int, **NUMBERS, "reason": str}
    cells = [
        f"{p:.3f} ({error:.3f})" if error == error else number(p)
        for p, error in zip(numbers.estimate.tolist(), numbers.std_error.tolist(), strict=True)
    ]
    shown = featured_levels(model, _MOST_SHOWN // 3) if is_wide(model) else order[:_MOST_SHOWN]
    firsts = rank * np.argsort(order)[shown]
    rows = [[*names[c], *cells[k : k + rank]] for c, k in zip(shown, firsts, strict=True)]
    title = "Probabilities in each component, with standard errors"
    if len(found.maximum.terms.terms) > 1:
        title += ", at the predictors' mean"
    header = ["response", "level", *model.component_labels[:rank]]
    title += " (the most enriched)" if is_wide(model) else first_of(len(rows), len(order))
    sections = (
        [] if found.maximum.problem.fixed_profiles else [Section([title], header, rows, [0, 1])]
    )
    return Table(named(rows_of(types, columns), model.component_names), sections)


def _transition_table(model: FittedModel, found: Estimates) -> Table:
    params, numbers = found.maximum.model.params, found.of_transitions(model.at_the_mean)
    shape = params.transitions.shape[1:]
    columns = _moves(model, params.rank, np.ndindex(shape)) | numbers._asdict()
    figures = np.column_stack([numbers.estimate, numbers.low, numbers.high]).reshape(*shape, 3)

    def cell(*at: int) -> str:
        return with_interval(*figures[at], digits=3)

    sections = transition_sections(model, _states(model, params.rank), cell, ", with intervals")
    return Table(rows_of(_MOVE | NUMBERS | {"reason": str}, columns), sections)


def transition_odds(rows: Sequence[Mapping[str, Any]], level: float) -> list[Section]:
    """Lay out the odds ratios of the predictors for the transitions, if there are any."""
    own = [row for row in rows if row["kind"] == "transition" and row["predictor"] != INTERCEPT]
    title = "Odds of a move rather than of staying"
    return [_odds_section(title, own, f"{100 * level:g}% interval")] if own else []


def term_name(row: Mapping[str, Any]) -> str:
    """Return a row's predictor with its level, such as "sex=male"."""
    return row["predictor"] if row["category"] is None else f"{row['predictor']}={row['category']}"


def target_name(row: Mapping[str, Any]) -> str:
    """Return a row's response with its level. An ordinal slope is for each step up."""
    return f"{row['response']}" + (" (a level up)" if row["level"] is None else f"={row['level']}")


def _odds_section(title: str, rows: Sequence[Mapping[str, Any]], level: str) -> Section:
    has_response = any(row["response"] for row in rows)
    shown = []
    for row in rows[:_MOST_SHOWN]:
        cells = {"predictor": term_name(row)}
        if has_response:
            cells["response"] = target_name(row)
        if row.get("step"):
            cells["step"] = row["step"]
        if row.get("origin"):
            cells["move"] = f"{row['origin']} → {row['destination']}"
        else:
            cells["comp."] = number(row["component"]) or "all"
        cells["log odds"] = number(row["estimate"])
        cells["SE"] = number(row["std_error"])
        cells["OR"] = number(row["odds_ratio"])
        cells[level] = row["reason"] or interval(row["odds_ratio_low"], row["odds_ratio_high"])
        cells["p"] = p_value(row["p_value"])
        shown.append(cells)
    return Section.of([title + first_of(len(shown), len(rows))], shown, 2 if has_response else 1)


def base_component(model: FittedModel, references: Mapping[str, int]) -> str:
    """Name the component that the gate's odds are against."""
    return model.component_title(references.get(COMPONENT, 0))


def described_covariance(statistics: Mapping[str, Any]) -> str:
    """Say where the standard errors come from, such as "the observed information"."""
    text = _COVARIANCES[statistics["covariance"]]
    if degrees := statistics["degrees_of_freedom"]:
        text += f", with {degrees:,} degrees of freedom"
    return text


def _sections(
    rows: Sequence[Mapping[str, Any]],
    statistics: Mapping[str, Any],
    tables: Mapping[str, Table],
    base: str,
) -> list[Section]:
    level = f"{100 * statistics['level']:g}% interval"
    by_kind = {
        kind: [r for r in rows if r["kind"] == kind] for kind in ("delta", "gate", "coefficient")
    }
    lines = [
        fit_line(statistics),
        f"Standard errors from {described_covariance(statistics)}",
    ]
    delta = [
        [
            str(row["component"]),
            *(number(row[key], 4) for key in ("estimate", "std_error")),
            row["reason"] or interval(row["low"], row["high"], 4),
        ]
        for row in by_kind["delta"]
    ]
    sections = [Section(lines, ["component", "δ", "SE", level], delta if len(delta) > 1 else [])]
    if not by_kind["coefficient"]:
        sections += tables["profiles"]._sections
    if "transitions" in tables:
        sections += tables["transitions"]._sections + transition_odds(rows, statistics["level"])
    for kind, title in (
        ("gate", f"Odds of being in a component rather than in {base}"),
        ("coefficient", "Odds of a level rather than the reference level, within a component"),
    ):
        if by_kind[kind]:
            sections.append(_odds_section(title, by_kind[kind], level))
    return sections + tables["wald"]._sections


def inference_table(
    model: FittedModel, found: Estimates, statistics: Mapping[str, Any], notes: Sequence[str]
) -> Inference:
    """Put the estimates into their table."""
    rank = found.maximum.model.rank
    moves = _moves(model, rank, [*[None] * rank, *(e.move for e in found.log_odds)])
    rows = _with_moves(rows_of(_ESTIMATES, _estimate_columns(found)), moves)
    rows = named(rows, model.component_names)
    tables = {"wald": _wald_table(found), "profiles": _profile_table(model, found)}
    if moves:
        tables["transitions"] = _transition_table(model, found)
    if reasons := Counter(filter(None, found.of_log_odds.reason)):
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())
        notes = [*notes, f"Parameters without a number, which no Wald test includes: {counts}."]
    sections = _sections(
        rows.to_pylist(), statistics, tables, base_component(model, found.references)
    )
    result = Inference(rows, sections, tables, statistics, notes)
    result._estimates = found
    return result
