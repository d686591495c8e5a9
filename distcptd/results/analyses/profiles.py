"""The tables of the components' shares and profiles, which ``describe`` adds to that of means."""

import numpy as np

from distcptd.inference.covariance import Reference
from distcptd.inference.members.profiles import Profiles
from distcptd.results.analyses.means import score_interval
from distcptd.results.enrichment import Enrichment, label_names
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import NUMBERS
from distcptd.results.model_tables import level_names, level_order
from distcptd.results.sections import Section
from distcptd.results.table import Table, named, rows_of, with_interval

_FIGURES = ("probability", "overall", "observed_expected", "exclusivity")
_LEAST_RATIO = 1.1
_ENRICHED_IN_ALL, _LEAST_ENRICHED, _MOST_ENRICHED = 72, 4, 8


def _intervals(profiles: Profiles, variances: np.ndarray, quantile: float) -> dict[str, np.ndarray]:
    """Return each figure with its two ends, stacked on a first axis."""
    figures, variance = profiles.figures, profiles.by_figure(np.maximum(variances, 0))
    n_rows = {
        "share": profiles.sizes.sum(),
        "probability": profiles.at_risk,
        "overall": profiles.at_risk.sum(axis=0),
        "exclusivity": profiles.cases.sum(axis=0),
    }
    found = {}
    for name, count in n_rows.items():
        shares, of_one_row = np.clip(figures[name], 0, 1), 1 / np.maximum(count, 1e-9)
        # Responsibilities near 0 are a model's belief. They do not make up for having no cases.
        is_sparse = np.minimum(shares, 1 - shares) < of_one_row
        least = np.where(is_sparse, shares * (1 - shares) * of_one_row, 0)
        ends = score_interval(shares, np.maximum(variance[name], least), of_one_row, quantile)
        found[name] = np.array([shares, *ends])
    # The ratio is the exclusivity over the share. Its interval has the shape of the former's, and
    # the width of its own error.
    exclusivity, own = found["exclusivity"], variance["observed_expected"]
    share = profiles.at_risk / profiles.at_risk.sum(axis=0)
    if_known = variance["exclusivity"] / share**2 + 1e-300
    has_cases = np.minimum(profiles.cases, n_rows["exclusivity"] - profiles.cases) >= 1
    narrowing = np.where(has_cases, np.minimum(own / if_known, 1), 1)
    squares = narrowing * ((exclusivity - exclusivity[0]) / share) ** 2
    halves = np.sqrt(squares + quantile**2 * np.maximum(own - if_known, 0))
    ends = figures["observed_expected"] + np.array([0, -1, 1])[:, None, None] * halves
    return found | {"observed_expected": np.maximum(ends, 0)}


def most_enriched(
    model: FittedModel, probability: np.ndarray, overall: np.ndarray
) -> list[list[int]]:
    """Return the levels that a table or a plot shows of each component.

    One that has next to no enriched level is known by those that it lacks, which then follow.
    """
    count = int(np.clip(_ENRICHED_IN_ALL // len(probability), _LEAST_ENRICHED, _MOST_ENRICHED))
    is_clear = probability > _LEAST_RATIO * overall
    enriched = Enrichment.ranked(model, probability * is_clear, overall, count).order
    lacking = Enrichment.ranked(model, 1 - probability, 1 - overall, _LEAST_ENRICHED).order
    each = (
        [*own[own >= 0], *others[others >= 0]]
        for own, others in zip(enriched, lacking, strict=True)
    )
    return [
        levels[: max(_LEAST_ENRICHED, (own >= 0).sum())]
        for levels, own in zip(each, enriched, strict=True)
    ]


def _profile_table(model: FittedModel, found: dict[str, np.ndarray]) -> Table:
    rank, order = found["share"].shape[1], level_order(model)
    response, level = np.array(level_names(model), object)[order].repeat(rank, axis=0).T
    columns = {
        "response": response,
        "level": level,
        "component": np.tile(np.arange(rank) + 1, len(order)),
    }
    for name in _FIGURES:
        each = np.broadcast_to(found[name], found["probability"].shape)[:, :, order]
        keys = name, f"{name}_low", f"{name}_high"
        columns |= dict(zip(keys, each.transpose(0, 2, 1).reshape(3, -1), strict=True))
    types = dict.fromkeys(columns, float) | {"response": str, "level": str, "component": int}
    names, labels = label_names(model), model.component_labels
    rows = [
        {
            "component": "" if place else labels[r],
            "": names[c],
            "members, %": with_interval(*found["probability"][:, r, c], as_percent=True),
            "overall, %": with_interval(found["overall"][0, 0, c], as_percent=True),
            "ratio": with_interval(*found["observed_expected"][:, r, c]),
            "of all cases, %": with_interval(found["exclusivity"][0, r, c], as_percent=True),
        }
        for r, levels in enumerate(
            most_enriched(model, found["probability"][0], found["overall"][0, 0])
        )
        for place, c in enumerate(levels)
    ]
    section = Section.of(
        ["The most enriched levels of each component, or else those that it lacks most"], rows, 2
    )
    return Table(named(rows_of(types, columns), model.component_names), [section])


def description_table(
    model: FittedModel, means: Table, profiles: Profiles, variances: np.ndarray
) -> Table:
    """Return the table of ``means`` with the further tables "components" and "profiles"."""
    statistics = means.statistics
    quantile = Reference(statistics["degrees_of_freedom"]).half_width(statistics["level"])
    found = _intervals(profiles, variances, quantile)
    share, low, high = found["share"]
    errors = np.sqrt(np.maximum(variances[: len(share)], 0))
    columns = dict(zip(NUMBERS, (share, errors, low, high), strict=True))
    columns["component"] = np.arange(len(share)) + 1
    rows = [
        {"component": label, "share of the rows, %": with_interval(*numbers, as_percent=True)}
        for label, numbers in zip(model.component_labels, found["share"].T, strict=False)
    ]
    table = named(rows_of({"component": int, **NUMBERS}, columns), model.component_names)
    tables = {
        "components": Table(table, [Section.of([], rows, 1)]),
        "profiles": _profile_table(model, found),
    }
    sections = [
        *tables["components"]._sections,
        *means._own_sections,
        *tables["profiles"]._sections,
    ]
    return Table(means._rows, sections, tables | means.tables, statistics, means.notes)
