"""Deciding from a survey what each column is."""

import math
import re
import unicodedata

from distcptd.data.encoding.levels import levels_of
from distcptd.data.encoding.orders import in_order_of_type
from distcptd.data.encoding.survey import MOST_LEVELS, ColumnSurvey, Survey
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.formats.fragment import Kind
from distcptd.data.formats.header import IMPORT_ID
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.source import Source
from distcptd.data.values import missing
from distcptd.data.values.labels import Label, by_any_number, plain_number
from distcptd.errors import DataWarning, InputError, listing, warn

# Up to this many distinct values, text can well be levels however few the rows.
_FEW_LEVELS = 20
ID_NAME = re.compile(r"(.*[_. ])?id|seqn|eid|.*(?-i:[a-z]I[dD])", re.IGNORECASE)
_LOCAL_DATE = re.compile(
    r"([0-9]{1,4}([-/. ])([0-9]{1,2}|[A-Za-z]{3,9})\2[0-9]{2,4}"
    r"|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]{4})\b"
)
_SEPARATED_NUMBER = re.compile(r"[-+]?(\d{1,3}([.,\s]\d{3})+([.,]\d+)?|\d+,\d+)")


def _category(name: str, levels: tuple[Label, ...], missing_is_level: bool = False) -> Variable:
    """Return a categorical variable, and point out levels that may be mistakes."""
    texts = [level for level in levels if isinstance(level, str)]
    if any(text.startswith(IMPORT_ID) for text in texts):
        raise InputError(
            f"Column {name!r} holds the extra header rows of a survey export. Drop the first two "
            "rows, or pass the file itself in a Dataset."
        )
    spellings: dict[str, list[str]] = {}
    for text in texts:
        plain = unicodedata.normalize("NFKC", text).casefold().strip().rstrip(".")
        spellings.setdefault(plain, []).append(ascii(text))
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"{name!r} has levels that look alike but were kept apart: {listing(alike)}. "
            "With merge_case, those that differ only in case are one.",
            DataWarning,
        )
    words = [text for text in texts if plain_number(text) is None]
    if 0 < len(words) < len(texts) and set(words) <= set(missing.IN_TEXT_FILES):
        message = f"{name!r} has the level {words[0]!r} among numbers."
        warn(f"{message} If it means missing, add it to na_values.", DataWarning)
    return Variable(name, "category", levels, missing_is_level)


def response(
    name: str, surveyed: ColumnSurvey, merge_case: bool | None, keep_floats: bool = False
) -> Variable:
    """Return a response with its levels, or refuse a column that is not categorical."""
    if not surveyed.n_values:
        raise InputError(f"Response {name!r} has no values: it is missing in every row.")
    levels = levels_of(surveyed, merge_case, keep_floats)
    numbers = levels if surveyed.n_numbers < surveyed.n_values else map(by_any_number, levels)
    floats = [level for level in numbers if isinstance(level, float)]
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
    return in_order_of_type(_category(name, levels), surveyed.orders)


def _check_text_is_levels(name: str, surveyed: ColumnSurvey) -> None:
    """Refuse text that is more likely damaged numbers, dates, an ID or prose."""
    labels = [str(label) for label in surveyed.counts]
    stray = "Add it to na_values"
    values = list(map(by_any_number, labels))
    words = [label for label, value in zip(labels, values, strict=True) if isinstance(value, str)]
    n_numeric = len(labels) - len(words)
    is_separated = all(map(_SEPARATED_NUMBER.fullmatch, words))
    fractional = any(isinstance(value, float) for value in values)
    mostly_numbers = surveyed.n_values / 2 < surveyed.n_numbers < surveyed.n_values
    if Kind.TEXT in surveyed.kinds and is_separated and surveyed.not_number:
        problem = f"holds numbers such as {surveyed.not_number}, whose separator could be misread"
        remedy = "Set decimal to '.' or ','"
    elif mostly_numbers and (n_numeric > _FEW_LEVELS or fractional):
        problem = f"holds numbers, but also {surveyed.not_number}"
        remedy = stray
    elif surveyed.n_dates > surveyed.n_values / 2 and not _LOCAL_DATE.match(surveyed.not_date[1:]):
        problem = f"holds dates, but also {surveyed.not_date}"
        remedy = stray
    elif sum(bool(_LOCAL_DATE.match(label)) for label in labels) > len(labels) / 2:
        problem = f"holds dates such as {surveyed.not_date}, which could be misread or are none"
        remedy = "Set date_format, such as '%d/%m/%Y'"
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


def is_in_doubt(surveyed: ColumnSurvey) -> bool:
    """Whether a column's first stray is a number or a date that a later row may make readable."""
    stray = surveyed.not_date[1:].partition("' in ")[0]
    return bool(
        _SEPARATED_NUMBER.fullmatch(stray) or _LOCAL_DATE.match(stray) or plain_number(stray)
    )


def predictor(name: str, surveyed: ColumnSurvey, merge_case: bool | None, forced: bool) -> Variable:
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
    category = _category(name, levels_of(surveyed, merge_case), surveyed.n_missing > 0)
    return in_order_of_type(category, surveyed.orders)


def decide(source: Source, roles: Roles, survey: Survey, from_arrays: bool = False) -> Encoding:
    """Return the encoding of a table. Labels ``from_arrays`` keep their floating-point type."""
    if not survey.n_kept:
        reason = (
            "every row has a missing predictor" if survey.n_incomplete else "no row meets where"
        )
        if not survey.n_incomplete and roles.row_filter.where is None:
            reason = f"all {'counts or ' * bool(roles.row_filter.count)}weights are zero"
        raise InputError(f"{source.name} has no rows to fit: {reason}.")
    columns = survey.columns
    merge_case = source.reading.merge_case
    predictors = []
    responses = [response(name, columns[name], merge_case, from_arrays) for name in roles.responses]
    for name in roles.predictors:
        if name in columns:
            predictors.append(predictor(name, columns[name], merge_case, name in roles.categorical))
        else:
            predictors.append(
                Variable(name, "date" if Kind.DATE in source.kinds[name] else "number")
            )
    numbers = [v.name for v in predictors if v.kind == "number" and v.name not in roles.asked_for]
    if ids := [n for n in numbers if ID_NAME.fullmatch(n)]:
        warn(f"Used as a numeric predictor, but named like an ID: {listing(ids)}.", DataWarning)
    reading = source.spans[0].reading
    if codes := [name for name in numbers if reading.notation(name).has_leading_zeros]:
        warn(
            f"Used as a numeric predictor, but written with leading zeros, as codes are: "
            f"{listing(codes)}. Name codes in categorical.",
            DataWarning,
        )
    return Encoding(tuple(responses), tuple(predictors), source.reading)
