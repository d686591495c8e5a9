"""Finding the columns that a ``Dataset``'s missing codes are meant for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from distcptd.data.dataset import Dataset
from distcptd.data.inputs.roles import matching
from distcptd.data.sources.source import Source
from distcptd.data.values.rules import ParseRules
from distcptd.errors import DataWarning, listing, warn
from distcptd.settings.parsing import TypedCodes

_EVERY_COLUMN = "*"


def _by_pattern(typed: TypedCodes, source: Source) -> dict[str, list[str]]:
    """Sort the items of ``--na-values`` by column. ``a=7`` is one code, unless a is a column."""
    codes: dict[str, list[str]] = {}
    for items in typed:
        pattern = _EVERY_COLUMN
        for item in items or [""]:
            name, equals, code = item.partition("=")
            if equals and name and source.columns_named(name):
                pattern = name
                item = code
            codes.setdefault(pattern, []).extend(filter(None, [item]))
    return codes


def _with_codes(
    fitted: ParseRules, general: tuple[str, ...] | None, by_column: Mapping[str, tuple[str, ...]]
) -> ParseRules:
    """Add codes to those of a fit, and say which of those stay. An empty list takes them away."""
    kept: dict[str, None] = {}

    def joined(earlier: tuple[str, ...] | None, given: tuple[str, ...] | None) -> Any:
        if not given:
            return earlier if given is None else given
        others = [code for code in earlier or () if code not in given]
        kept.update(dict.fromkeys(others))
        return (*given, *others)

    of_columns = {
        name: joined(fitted.given_codes(name), by_column.get(name, general))
        for name in {**fitted.na_values_by_column, **by_column}
        if name in by_column or fitted.na_values_by_column[name]
    }
    rules = replace(
        fitted,
        na_values=joined(fitted.na_values, general),
        na_values_by_column={**fitted.na_values_by_column, **of_columns},
    )
    if kept:
        warn(
            f"As in the fit, {listing(kept)} means missing too. An empty list of na_values for a "
            "column leaves it with no codes.",
            DataWarning,
        )
    return rules


def rules_of(dataset: Dataset, source: Source, fitted: ParseRules) -> ParseRules:
    """Return how to read ``dataset``. What it does not say is as in ``fitted``.

    A column has the codes of all the names and globs that match it, or none if it is given none.
    """
    given = dataset.na_values
    if isinstance(given, TypedCodes):
        given = _by_pattern(given, source)
    elif given is not None and not isinstance(given, Mapping):
        given = {_EVERY_COLUMN: given}
    given = dict(given or {})
    general = given.pop(_EVERY_COLUMN, None)
    by_column: dict[str, tuple[str, ...]] = {}
    for pattern, codes in given.items():
        for name in matching([pattern], source, "na_values"):
            by_column[name] = (*by_column.get(name, general or ()), *codes)
    by_column |= {source.column_named(name): () for name, codes in given.items() if not codes}
    return replace(
        _with_codes(fitted, None if general is None else tuple(general), by_column),
        date_format=dataset.date_format or fitted.date_format,
        merge_case=fitted.merge_case if dataset.merge_case is None else dataset.merge_case,
        decimal=dataset.decimal,
    )
