"""The table that compares ranks, and how it is printed and read back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.sources.notations import with_notations
from distcptd.data.sources.opening import open_source
from distcptd.errors import InputError, counted_rows, listing
from distcptd.results.analyses.diagnosis import CRITERIA
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import Table, number, of_records, p_value, with_sampling

# The test and the design are optional, and a stored table may lack the last two.
_OPTIONAL = ("lr_statistic", "lr_p_value", "n_replicates", "identified", "design_effect")
# A fit has pseudo-rows and a looser tol, which cost it up to this for each component.
_SAME_LOG_LIKELIHOOD = 1.0
RANKS: dict[str, type] = {
    "rank": int,
    "log_likelihood": float,
    "n_parameters": int,
    **dict.fromkeys((*CRITERIA, "entropy", "least_class"), float),
    **dict.fromkeys(("n_agreed", "n_starts"), int),
    **dict.fromkeys(("lr_statistic", "lr_p_value"), float),
    "n_replicates": int,
    "identified": int,
    "design_effect": float,
}


def _is_identified(row: Mapping[str, Any]) -> bool:
    return bool(row.get("identified") != 0)


def best_ranks(rows: Sequence[Mapping[str, Any]]) -> dict[str, int | None]:
    """Return the rank that each criterion chooses among those that are identified, if any is."""
    rows = list(filter(_is_identified, rows))
    return {name: min(rows, key=lambda r: r[name])["rank"] if rows else None for name in CRITERIA}


def rank_sections(rows: Sequence[Mapping[str, Any]], lines: Sequence[str] = ()) -> list[Section]:
    """Lay out the criteria, with a star on each one's best, and then the rest."""
    best = best_ranks(rows)
    is_tested = any(row.get("n_replicates") for row in rows)
    of_criteria, others = [], []
    for row in rows:
        cells = {"rank": str(row["rank"]), "log-likelihood": f"{row['log_likelihood']:,.2f}"}
        cells["parameters"] = number(row["n_parameters"]) + ("" if _is_identified(row) else "!")
        for name, label in CRITERIA.items():
            star = "*" if best[name] == row["rank"] else ""
            cells[label] = f"{star}{row[name]:,.1f}"
        of_criteria.append(cells)
        cells = {"rank": str(row["rank"]), "entropy": number(row["entropy"])}
        cells["least class"] = f"{row['least_class']:.1%}"
        cells["starts agreed"] = f"{row['n_agreed']} of {row['n_starts']}"
        if row.get("design_effect"):
            cells["design effect"] = number(row["design_effect"], 2)
        if is_tested:
            cells["LR"] = number(row.get("lr_statistic"), 2)
            cells["bootstrap p"] = p_value(row.get("lr_p_value"))
            cells["replicates"] = number(row.get("n_replicates"))
        others.append(cells)
    if not all(map(_is_identified, rows)):
        lines = [
            *lines,
            "! marks a model that is not identified: it has more parameters than cells.",
        ]
    return [Section.of(lines, of_criteria), Section.of([], others)]


def read_ranks(address: storage.Address, options: storage.Options) -> Table:
    """Read back the table that ``compare-ranks`` wrote."""
    source = open_source(Dataset(address, storage_options=options)).spelled_as(list(RANKS))
    needed = [name for name in RANKS if name not in _OPTIONAL]
    if absent := [name for name in needed if name not in source.kinds]:
        raise InputError(f"{source.name} is no table of compare-ranks: it lacks {listing(absent)}.")
    names = [name for name in RANKS if name in source.kinds]
    batches = (
        batch for span in with_notations(source, names).spans for batch in span.batches(names)
    )
    numbers = np.hstack([np.empty((len(names), 0)), *(batch.numbers(names) for batch in batches)])
    columns = dict(zip(names, numbers, strict=True))
    for name, values in columns.items():
        known = values[~np.isnan(values)] if name in (*_OPTIONAL, "entropy") else values
        is_whole = RANKS[name] is float or (known == known.round()).all()
        if not (len(values) and (np.abs(known) < 2**62).all() and is_whole):
            raise InputError(f"{source.name} is damaged: {name} lacks a number or has a wrong one.")
    rows = of_records(RANKS, [dict(zip(names, row, strict=True)) for row in numbers.T.tolist()])
    return Table(rows, rank_sections(rows.to_pylist(), ["A star marks each criterion's best."]))


def rank_table(rows: Sequence[Mapping[str, Any]], sampling: str, is_penalized: bool) -> Table:
    """Put the ranks' figures into their table, with notes on what weakens them."""
    notes = []
    best = best_ranks(rows)
    if len(rows) > 1 and best["bic"] == rows[-1]["rank"]:
        notes.append("BIC is least at the highest rank, so a higher one may be better still.")
    if beyond := [row["rank"] for row in rows if not _is_identified(row)]:
        notes.append(
            f"At rank {listing(beyond, 30)}, the model has more parameters than the table of the "
            "responses has free cells. It is not identified, so its classes, their sizes and its "
            "entropy mean nothing, and no criterion chooses it."
        )
    if unsure := [row["rank"] for row in rows if row["n_agreed"] < min(2, row["n_starts"])]:
        notes.append(
            f"Fewer than two fresh starts reached the best fit at rank {listing(unsure, 30)}. The "
            "search tries more than those, but a better fit may exist. Raise n_init to be surer."
        )
    if lost := [row["rank"] for row in rows if not row["least_class"]]:
        notes.append(f"At rank {listing(lost, 30)}, a component is empty.")
    if rows[0]["design_effect"]:
        notes.append("In the criteria, each parameter counts as often as the design effect says.")
    if is_penalized:
        notes.append("The fits are penalized, and the parameters are those that are not zero.")
    n_rows, n_people = rows[0]["n_rows"], rows[0].get("n_people")
    statistics = {"n_rows": n_rows, "n_people": n_people, "best": best, "sampling": sampling}
    title = with_sampling(counted_rows(n_rows, n_people), statistics)
    title += ". A star marks each criterion's best."
    return Table(of_records(RANKS, rows), rank_sections(rows, [title]), {}, statistics, notes)


def difference_from(model: FittedModel, rows: Sequence[Mapping[str, Any]]) -> tuple[str, bool]:
    """Say how a table of ranks shows that it is of another model, if it does.

    Also return whether that may be the same responses and rows, only without the predictors. It is
    usual to choose the rank so.
    """
    fitted, rank = model.statistics, model.settings.rank
    if not fitted.n_rows:
        return "", False
    first = rows[0]
    if count := first["n_parameters"] * (
        first.get("design_effect") or 1
    ):  # BIC - AIC is k (log n - 2)
        n_rows = np.exp(min((first["bic"] - first["aic"]) / count + 2, 99))
        # A stored model that lacks its loss also counted the rows without a response.
        may_be_fewer = fitted.loss is None and n_rows < fitted.n_rows
        n_units, units = (fitted.n_people, "people") if fitted.n_people else (fitted.n_rows, "rows")
        if not (may_be_fewer or np.isclose(n_rows, n_units, 1e-6)):
            return f"It is of {n_rows:,.0f} {units}, and the model of {n_units:,}.", False
    n_logits = int((model.encoding.n_levels - 1).sum())
    n_matrices, n_exits = model.mixture.params.n_matrices, model.mixture.params.n_exits
    is_plain = all(
        row["n_parameters"] + 1
        == row["rank"] * (n_logits + 1 + n_matrices * (row["rank"] - 1 + n_exits))
        for row in rows
    )
    if not (own := [row["log_likelihood"] for row in rows if row["rank"] == rank]):
        return f"It lacks the model's rank, {rank}.", False
    if fitted.loss is None and model.rows.weight:
        return "", False
    ours = fitted.log_likelihood if fitted.loss is None else -fitted.n_rows * fitted.loss
    if abs(own[0] - ours) <= _SAME_LOG_LIKELIHOOD * rank + 1e-5 * abs(ours):
        return "", False
    lacks_predictors = is_plain and len(model.selected) > 0 and own[0] < ours
    text = f"At rank {rank} its log-likelihood is {own[0]:,.1f}, and the model's is {ours:,.1f}."
    return text, lacks_predictors
