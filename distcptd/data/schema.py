"""Deciding from a survey what each column is."""

import math
import re
import unicodedata

from distcptd.data import values
from distcptd.data.encoding import Encoding, Variable
from distcptd.data.piece import Kind
from distcptd.data.roles import Roles
from distcptd.data.source import Source
from distcptd.data.survey import MOST_LEVELS, Profile, Survey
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
    """They may be one level typed in two ways, or two levels such as genotypes Aa and AA."""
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


def _levels(profile: Profile, keep_floats: bool) -> tuple[values.Label, ...]:
    """Return the sorted levels. Typed text stays as written; otherwise equal values merge."""
    labels = list(profile.counts)
    types = set(map(type, labels))
    exact = types in ({str}, {bool}) or (types == {float} and keep_floats)
    if exact and Kind.TEXT not in profile.kinds:
        return tuple(sorted(labels))
    if all(str(label).lower() in ("true", "false") for label in labels):
        return tuple(sorted({bool(values.loosely(label)) for label in labels}))
    merged = {values.by_value(label) for label in labels}
    if any(isinstance(label, str) for label in merged):
        return tuple(sorted(set(map(str, merged))))
    number = float if any(isinstance(label, float) for label in merged) else int
    return tuple(sorted(map(number, merged)))


def response(name: str, profile: Profile, keep_floats: bool) -> Variable:
    if not profile.n_values:
        raise InputError(f"Response {name!r} has no values: it is missing in every row.")
    levels = _levels(profile, keep_floats)
    floats = [level for level in levels if isinstance(level, float)]
    if not all(map(math.isfinite, floats)):
        raise InputError(f"Response {name!r} has infinite values.")
    mostly_distinct = len(levels) > max(_FEW_LEVELS, profile.n_values / 2)
    continuous = any(not level.is_integer() for level in floats) and (
        len(levels) > 5 * _FEW_LEVELS or len(levels) > profile.n_values / 2
    )
    if profile.overflows or continuous:
        count = f"over {MOST_LEVELS:,}" if profile.overflows else len(levels)
        raise InputError(
            f"Unknown label type: response {name!r} has {count} distinct values, so it is "
            "continuous or an ID rather than categorical. Cut it into classes, or leave it out."
        )
    if mostly_distinct:
        message = f"Response {name!r} has {len(levels)} levels in {profile.n_values} rows."
        warn(f"{message} Is it categorical?", DataWarning)
    if len(levels) == 1:
        warn(
            f"Response {name!r} has one class only, {levels[0]!r}: it is predicted always.",
            DataWarning,
        )
    return _warn_of_lookalikes(Variable(name, "category", levels))


def _check_text_is_levels(name: str, profile: Profile) -> None:
    """Refuse text that is more likely damaged numbers, dates, an ID or prose."""
    labels, stray = [str(label) for label in profile.counts], "Add it to na_values"
    n_numeric = sum(not isinstance(values.by_value(label), str) for label in labels)
    n_separated = sum(bool(_SEPARATED_NUMBER.fullmatch(label)) for label in labels)
    fractional = any(isinstance(values.by_value(label), float) for label in labels)
    mostly_numbers = profile.n_values / 2 < profile.n_numbers < profile.n_values
    if mostly_numbers and (n_numeric > _FEW_LEVELS or fractional):
        problem, remedy = f"holds numbers, but also {profile.not_number}", stray
    elif profile.n_dates > profile.n_values / 2 and profile.not_date:
        problem, remedy = f"holds dates, but also {profile.not_date}", stray
    elif sum(bool(_LOCAL_DATE.match(label)) for label in labels) > len(labels) / 2:
        problem = f"holds dates such as {labels[0]!r}, in an order that could be misread"
        remedy = "Set date_format, such as '%d/%m/%Y'"
    elif Kind.TEXT in profile.kinds and n_separated and n_numeric + n_separated == len(labels):
        problem = f"holds numbers with separators, such as {profile.not_number}"
        remedy = "Set decimal"
    elif profile.overflows or len(labels) > max(_FEW_LEVELS, profile.n_values / 2):
        count = f"over {MOST_LEVELS:,}" if profile.overflows else len(labels)
        what = (
            "numbers stored as text"
            if profile.n_numbers == profile.n_values
            else "an ID or free text"
        )
        problem = f"has {count} distinct values in {profile.n_values:,} rows, so it is {what}"
        remedy = f"Exclude it (--exclude {name})"
    else:
        if mostly_numbers and n_numeric > 2:
            warn(
                f"Predictor {name!r} was read as levels, since besides numbers it has "
                f"{profile.not_number}. Add that to na_values, or name it in categorical.",
                DataWarning,
            )
        return
    raise InputError(f"Predictor {name!r} {problem}. {remedy}, or name it in categorical.")


def predictor(name: str, profile: Profile, forced: bool) -> Variable:
    if not forced or not profile.n_values:
        typed_labels = profile.kinds == {Kind.LABEL}
        if profile.n_numbers == profile.n_values and not typed_labels:
            return Variable(name, "number")
        if profile.n_dates == profile.n_values:
            return Variable(name, "date")
        _check_text_is_levels(name, profile)
    elif profile.overflows:
        raise InputError(f"Predictor {name!r} has more than the limit of {MOST_LEVELS:,} levels.")
    levels = _levels(profile, False)
    return _warn_of_lookalikes(Variable(name, "category", levels, profile.n_missing > 0))


def decide(source: Source, roles: Roles, survey: Survey, from_arrays: bool = False) -> Encoding:
    """Return the encoding of a table. Labels ``from_arrays`` keep their floating-point type."""
    if not survey.n_kept:
        reason = (
            "every row has a missing predictor" if survey.n_incomplete else "no row meets where"
        )
        if not survey.n_incomplete and roles.selection.where is None:
            reason = "all weights are zero"
        raise InputError(f"{source.name} has no rows to fit: {reason}.")
    profiles, predictors = survey.profiles, []
    responses = [response(name, profiles[name], from_arrays) for name in roles.responses]
    for name in roles.predictors:
        if name in profiles:
            predictors.append(predictor(name, profiles[name], name in roles.categorical))
        else:
            predictors.append(
                Variable(name, "date" if Kind.DATE in source.kinds[name] else "number")
            )
    numbers = (v.name for v in predictors if v.kind == "number" and v.name not in roles.asked_for)
    if ids := [name for name in numbers if ID_NAME.fullmatch(name)]:
        warn(f"Used as a numeric predictor, but named like an ID: {listing(ids)}.", DataWarning)
    return Encoding(
        tuple(responses), tuple(predictors), source.spans[0].na_values, roles.selection.date_format
    )
