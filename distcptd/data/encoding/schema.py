"""Deciding from a survey what each column is."""

import math
import re
import unicodedata

from distcptd.data import values
from distcptd.data.encoding.survey import MOST_LEVELS, ColumnSurvey, Survey
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.source import Source
from distcptd.errors import DataWarning, InputError, listing, warn

# Up to this many distinct values, text can well be levels however few the rows.
_FEW_LEVELS = 20
ID_NAME = re.compile(r"(.*[_. ])?id|seqn|eid|.*(?-i:[a-z]I[dD])", re.IGNORECASE)
_LOCAL_DATE = re.compile(
    r"([0-9]{1,4}([-/. ])([0-9]{1,2}|[A-Za-z]{3,9})\2[0-9]{2,4}"
    r"|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]{4})\b"
)
_SEPARATED_NUMBER = re.compile(r"[-+]?[0-9.]*[0-9][,\s][0-9][0-9.,\s]*")


def _warn_of_lookalikes(variable: Variable) -> Variable:
    """Warn of levels that differ only in case or punctuation, and return ``variable``.

    They are not merged, since they may be two levels, as the genotypes Aa and AA are.
    """
    spellings: dict[str, list[str]] = {}
    for level in variable.levels:
        if isinstance(level, str):
            plain = unicodedata.normalize("NFKC", level).casefold().strip().rstrip(".")
            spellings.setdefault(plain, []).append(ascii(level))
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"{variable.name!r} has levels that look alike but were kept apart: {listing(alike)}.",
            DataWarning,
        )
    return variable


def _levels(surveyed: ColumnSurvey, keep_floats: bool) -> tuple[values.Label, ...]:
    """Return the sorted levels. Typed text stays as written; otherwise equal values merge."""
    labels = list(surveyed.counts)
    types = set(map(type, labels))
    exact = types in ({str}, {bool}) or (types == {float} and keep_floats)
    if exact and Kind.TEXT not in surveyed.kinds:
        return tuple(sorted(labels))
    if all(str(label).lower() in ("true", "false") for label in labels):
        return tuple(sorted({bool(values.loosely(label)) for label in labels}))
    merged = {values.by_value(label) for label in labels}
    if any(isinstance(label, str) for label in merged):
        return tuple(sorted(set(map(str, merged))))
    number = float if any(isinstance(label, float) for label in merged) else int
    return tuple(sorted(map(number, merged)))


def response(name: str, surveyed: ColumnSurvey, keep_floats: bool) -> Variable:
    """Return a response with its levels, or refuse a column that is not categorical."""
    if not surveyed.n_values:
        raise InputError(f"Response {name!r} has no values: it is missing in every row.")
    levels = _levels(surveyed, keep_floats)
    floats = [level for level in levels if isinstance(level, float)]
    if not all(map(math.isfinite, floats)):
        raise InputError(f"Response {name!r} has infinite values.")
    mostly_distinct = len(levels) > max(_FEW_LEVELS, surveyed.n_values / 2)
    continuous = any(not level.is_integer() for level in floats) and (
        len(levels) > 5 * _FEW_LEVELS or len(levels) > surveyed.n_values / 2
    )
    if surveyed.overflows or continuous:
        count = f"over {MOST_LEVELS:,}" if surveyed.overflows else len(levels)
        raise InputError(
            f"Unknown label type: response {name!r} has {count} distinct values, so it is "
            "continuous or an ID rather than categorical. Cut it into classes, or leave it out."
        )
    if mostly_distinct:
        message = f"Response {name!r} has {len(levels)} levels in {surveyed.n_values} rows."
        warn(f"{message} Is it categorical?", DataWarning)
    if len(levels) == 1:
        warn(
            f"Response {name!r} has one class only, {levels[0]!r}: it is predicted always.",
            DataWarning,
        )
    return _warn_of_lookalikes(Variable(name, "category", levels))


def _check_text_is_levels(name: str, surveyed: ColumnSurvey) -> None:
    """Refuse text that is more likely damaged numbers, dates, an ID or prose."""
    labels = [str(label) for label in surveyed.counts]
    stray = "Add it to na_values"
    n_numeric = sum(not isinstance(values.by_value(label), str) for label in labels)
    n_separated = sum(bool(_SEPARATED_NUMBER.fullmatch(label)) for label in labels)
    fractional = any(isinstance(values.by_value(label), float) for label in labels)
    mostly_numbers = surveyed.n_values / 2 < surveyed.n_numbers < surveyed.n_values
    if mostly_numbers and (n_numeric > _FEW_LEVELS or fractional):
        problem = f"holds numbers, but also {surveyed.not_number}"
        remedy = stray
    elif surveyed.n_dates > surveyed.n_values / 2 and surveyed.not_date:
        problem = f"holds dates, but also {surveyed.not_date}"
        remedy = stray
    elif sum(bool(_LOCAL_DATE.match(label)) for label in labels) > len(labels) / 2:
        problem = f"holds dates such as {labels[0]!r}, in an order that could be misread"
        remedy = "Set date_format, such as '%d/%m/%Y'"
    elif Kind.TEXT in surveyed.kinds and n_separated and n_numeric + n_separated == len(labels):
        problem = f"holds numbers with separators, such as {surveyed.not_number}"
        remedy = "Set decimal"
    elif surveyed.overflows or len(labels) > max(_FEW_LEVELS, surveyed.n_values / 2):
        count = f"over {MOST_LEVELS:,}" if surveyed.overflows else len(labels)
        what = (
            "numbers stored as text"
            if surveyed.n_numbers == surveyed.n_values
            else "an ID or free text"
        )
        problem = f"has {count} distinct values in {surveyed.n_values:,} rows, so it is {what}"
        remedy = f"Exclude it (--exclude {name})"
    else:
        if mostly_numbers and n_numeric > 2:
            warn(
                f"Predictor {name!r} was read as levels, since besides numbers it has "
                f"{surveyed.not_number}. Add that to na_values, or name it in categorical.",
                DataWarning,
            )
        return
    raise InputError(f"Predictor {name!r} {problem}. {remedy}, or name it in categorical.")


def predictor(name: str, surveyed: ColumnSurvey, forced: bool) -> Variable:
    """Return a predictor as a number, a date or a category. If ``forced``, it is a category."""
    if not forced or not surveyed.n_values:
        typed_labels = surveyed.kinds == {Kind.LABEL}
        if surveyed.n_numbers == surveyed.n_values and not typed_labels:
            return Variable(name, "number")
        if surveyed.n_dates == surveyed.n_values:
            return Variable(name, "date")
        _check_text_is_levels(name, surveyed)
    elif surveyed.overflows:
        raise InputError(f"Predictor {name!r} has more than the limit of {MOST_LEVELS:,} levels.")
    levels = _levels(surveyed, False)
    return _warn_of_lookalikes(Variable(name, "category", levels, surveyed.n_missing > 0))


def decide(source: Source, roles: Roles, survey: Survey, from_arrays: bool = False) -> Encoding:
    """Return the encoding of a table. Labels ``from_arrays`` keep their floating-point type."""
    if not survey.n_kept:
        reason = (
            "every row has a missing predictor" if survey.n_incomplete else "no row meets where"
        )
        if not survey.n_incomplete and roles.row_filter.where is None:
            reason = "all weights are zero"
        raise InputError(f"{source.name} has no rows to fit: {reason}.")
    columns = survey.columns
    predictors = []
    responses = [response(name, columns[name], from_arrays) for name in roles.responses]
    for name in roles.predictors:
        if name in columns:
            predictors.append(predictor(name, columns[name], name in roles.categorical))
        else:
            predictors.append(
                Variable(name, "date" if Kind.DATE in source.kinds[name] else "number")
            )
    numbers = (v.name for v in predictors if v.kind == "number" and v.name not in roles.asked_for)
    if ids := [name for name in numbers if ID_NAME.fullmatch(name)]:
        warn(f"Used as a numeric predictor, but named like an ID: {listing(ids)}.", DataWarning)
    return Encoding(
        tuple(responses), tuple(predictors), source.spans[0].na_values, roles.row_filter.date_format
    )
