"""The table that compares ranks, and how it is printed and read back."""

from collections.abc import Mapping, Sequence
from typing import Any

from distcptd.errors import listing
from distcptd.results.diagnosis import CRITERIA
from distcptd.results.sections import Section
from distcptd.results.table import Table, number, of_records, p_value

RANKS: dict[str, type] = {
    "rank": int,
    "log_likelihood": float,
    "n_parameters": int,
    **dict.fromkeys((*CRITERIA, "entropy", "least_class"), float),
    **dict.fromkeys(("n_agreed", "n_starts"), int),
    **dict.fromkeys(("lr_statistic", "lr_p_value"), float),
    "n_replicates": int,
}


def best_ranks(rows: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    """Return the rank that each criterion chooses."""
    return {name: min(rows, key=lambda row: row[name])["rank"] for name in CRITERIA}


def rank_sections(rows: Sequence[Mapping[str, Any]], lines: Sequence[str] = ()) -> list[Section]:
    """Lay out the criteria, with a star on each one's best, and then the rest."""
    best = best_ranks(rows)
    of_criteria = [
        [
            str(row["rank"]),
            f"{row['log_likelihood']:,.2f}",
            number(row["n_parameters"]),
            *(f"{'*' * (best[name] == row['rank'])}{row[name]:,.1f}" for name in CRITERIA),
        ]
        for row in rows
    ]
    is_tested = any(row.get("n_replicates") for row in rows)
    others = [
        [
            str(row["rank"]),
            number(row["entropy"]),
            f"{row['least_class']:.1%}",
            f"{row['n_agreed']} of {row['n_starts']}",
            *[
                number(row.get("lr_statistic"), 2),
                p_value(row.get("lr_p_value")),
                number(row.get("n_replicates")),
            ]
            * is_tested,
        ]
        for row in rows
    ]
    header = ["rank", "entropy", "least class", "starts agreed"]
    header += ["LR", "bootstrap p", "replicates"] * is_tested
    return [
        Section(lines, ["rank", "log-likelihood", "parameters", *CRITERIA.values()], of_criteria),
        Section([], header, others),
    ]


def rank_table(rows: Sequence[Mapping[str, Any]], sampling: str, is_penalized: bool) -> Table:
    """Put the ranks' figures into their table, with notes on what weakens them."""
    notes = []
    best = best_ranks(rows)
    if len(rows) > 1 and best["bic"] == rows[-1]["rank"]:
        notes.append("BIC is least at the highest rank, so a higher one may be better still.")
    if unsure := [row["rank"] for row in rows if row["n_agreed"] < min(2, row["n_starts"])]:
        notes.append(
            f"Fewer than two fresh starts reached the best fit at rank {listing(unsure, 30)}. The "
            "search tries more than those, but a better fit may exist. Raise n_init to be surer."
        )
    if lost := [row["rank"] for row in rows if not row["least_class"]]:
        notes.append(f"At rank {listing(lost, 30)}, a component is empty.")
    if is_penalized:
        notes.append("The fits are penalized, and the parameters are those that are not zero.")
    n_rows = rows[0]["n_rows"]
    title = (
        f"{n_rows:,} rows{f'; {sampling}' * bool(sampling)}. A star marks each criterion's best."
    )
    statistics = {"n_rows": n_rows, "best": best, "sampling": sampling}
    return Table(of_records(RANKS, rows), rank_sections(rows, [title]), {}, statistics, notes)
