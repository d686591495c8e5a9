"""Carrying the weights, counts, groups and filter of a fit over to the data of a later call."""

from dataclasses import replace

from distcptd.data.inputs.roles import RowOptions
from distcptd.data.sources.condition import Condition
from distcptd.data.sources.source import Source
from distcptd.errors import DataWarning, listing, warn

# For each option: what a fit had, how rows are taken without it, and how to give it or do without.
_OPTIONS = {
    "weight": (
        "weights",
        "all rows weigh the same",
        "Give sample_weight, or name the weight; ones or '' mean none",
    ),
    "count": (
        "counts",
        "each row counts once",
        "Give counts, or name the count; ones or '' mean none",
    ),
    "groups": (
        "groups",
        "the rows count as independent, which can make intervals far too narrow",
        "Give clusters, or the bootstrap's groups; '' means none",
    ),
    "where": ("a filter", "no row is left out by it", "Give where; '' means none"),
}


def with_fitted(given: RowOptions, fitted: RowOptions, source: Source) -> RowOptions:
    """Take what is not ``given`` from the ``fitted`` options. Warn of what the table lacks."""
    taken = {}
    for option, (what, consequence, remedy) in _OPTIONS.items():
        value = getattr(fitted, option)
        is_open = getattr(given, option) is None and (value or option in fitted.as_arrays)
        if not is_open or (value and value in (given.weight, given.count)):
            continue
        names = Condition.parse(value).columns if option == "where" else [value] if value else []
        absent = [name for name in names if source.column_named(name) not in source.kinds]
        if value and not absent:
            taken[option] = value
            continue
        lack = (
            f"this data has no column {listing(map(repr, absent))}" if value else "none are given"
        )
        message = f"The model was fitted with {what}, but {lack}. So {consequence}. {remedy}."
        warn(message, DataWarning)
    if fitted.missing == "drop" and given.missing == "impute":
        taken["missing"] = fitted.missing
    if taken:
        options = " and ".join(f"{option}={value!r:.200}" for option, value in taken.items())
        warn(f"As in the fit, the rows are read with {options}.", DataWarning)
    return replace(given, **taken)
