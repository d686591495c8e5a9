"""Deciding from a scan what each column is."""

import math
import re
import unicodedata
from collections.abc import Sequence

from distcptd.data.encoding.levels import levels_of
from distcptd.data.encoding.orders import in_order_of_type
from distcptd.data.encoding.panel import Panel, in_order_of_time
from distcptd.data.encoding.scan import MOST_LEVELS, ColumnScan, Scan
from distcptd.data.encoding.suspect_levels import warn_of_suspect_levels
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.formats.fragment import Kind
from distcptd.data.formats.text.header import IMPORT_ID
from distcptd.data.inputs.roles import Roles
from distcptd.data.sources.source import Source
from distcptd.data.values import missing
from distcptd.data.values.labels import Label, by_any_number, plain_number
from distcptd.errors import DataWarning, InputError, listing, warn

# Up to this many distinct values, text can well be levels however few the rows.
_FEW_LEVELS = 20
_FEW_CONSTANTS = 3
# More distinct values than this are likely amounts or IDs, if they are numbers or seldom repeat.
_MANY_NUMBERS = 1000
ID_NAME = re.compile(r"(.*[_. ])?id|seqn|eid|.*(?-i:[a-z]I[dD])", re.IGNORECASE)
_LOCAL_DATE = re.compile(
    r"([0-9]{1,4}([-/. ])([0-9]{1,2}|[A-Za-z]{3,9})\2[0-9]{2,4}"
    r"|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]{4})\b"
)
_SEPARATED_NUMBER = re.compile(r"[-+]?(\d{1,3}([.,\s]\d{3})+([.,]\d+)?|\d+,\d+)")


def _category(
    name: str, scanned: ColumnScan, levels: tuple[Label, ...], missing_is_level: bool = False
) -> Variable:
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
    else:
        warn_of_suspect_levels(name, scanned)
    return in_order_of_type(Variable(name, "category", levels, missing_is_level), scanned.orders)


def response(
    name: str, scanned: ColumnScan, merge_case: bool | None, keep_floats: bool = False
) -> Variable:
    """Return a response with its levels, or refuse a column that is not categorical."""
    if not scanned.n_values:
        raise InputError(f"Response {name!r} has no values: it is missing in every row.")
    levels = levels_of(scanned, merge_case, keep_floats)
    numbers = levels if scanned.n_numbers < scanned.n_values else map(by_any_number, levels)
    floats = [level for level in numbers if isinstance(level, float)]
    if not all(map(math.isfinite, floats)):
        raise InputError(f"Response {name!r} has infinite values.")
    mostly_distinct = len(levels) > max(_FEW_LEVELS, scanned.n_values / 2)
    continuous = any(not level.is_integer() for level in floats) and (
        len(levels) > 5 * _FEW_LEVELS or len(levels) > scanned.n_values / 2
    )
    if scanned.overflows or continuous or (mostly_distinct and len(levels) > _MANY_NUMBERS):
        count = f"over {MOST_LEVELS:,}" if scanned.overflows else f"{len(levels):,}"
        raise InputError(
            f"Unknown label type: response {name!r} has {count} distinct values, so it is "
            "continuous or an ID rather than categorical. Cut it into classes, or leave it out."
        )
    if mostly_distinct or (scanned.n_numbers == scanned.n_values and len(levels) > _MANY_NUMBERS):
        message = f"Response {name!r} has {len(levels)} levels in {scanned.n_values} rows."
        warn(f"{message} Is it categorical?", DataWarning)
    return _category(name, scanned, levels)


def warn_of_constants(responses: Sequence[Variable]) -> None:
    """Point out the responses that have one level, as the empty columns of a sparse Y do."""
    constant = [variable for variable in responses if len(variable.levels) == 1]
    if len(constant) > _FEW_CONSTANTS:
        names = listing(variable.name for variable in constant)
        message = f"{len(constant):,} responses have one class only, which is predicted always"
        warn(f"{message}: {names}.", DataWarning)
        return
    for variable in constant:
        message = f"Response {variable.name!r} has one class only, {variable.levels[0]!r}"
        warn(f"{message}: it is predicted always.", DataWarning)


def _check_text_is_levels(name: str, scanned: ColumnScan) -> None:
    """Refuse text that is more likely damaged numbers, dates, an ID or prose."""
    labels = [str(label) for label in scanned.counts]
    as_missing = "Add it to na_values"
    values = list(map(by_any_number, labels))
    words = [label for label, value in zip(labels, values, strict=True) if isinstance(value, str)]
    n_numeric = len(labels) - len(words)
    is_separated = all(map(_SEPARATED_NUMBER.fullmatch, words))
    fractional = any(isinstance(value, float) for value in values)
    mostly_numbers = scanned.n_values / 2 < scanned.n_numbers < scanned.n_values
    most_levels = min(scanned.n_values / 2, MOST_LEVELS if words else _MANY_NUMBERS)
    if Kind.TEXT in scanned.kinds and is_separated and scanned.not_number:
        problem = f"holds numbers such as {scanned.not_number}, whose separator could be misread"
        remedy = "Set decimal to '.' or ','"
    elif mostly_numbers and (n_numeric > _FEW_LEVELS or fractional):
        problem = f"holds numbers, but also {scanned.not_number}"
        remedy = as_missing
    elif scanned.n_dates > scanned.n_values / 2 and not _LOCAL_DATE.match(scanned.not_date[1:]):
        problem = f"holds dates, but also {scanned.not_date}"
        remedy = as_missing
    elif sum(bool(_LOCAL_DATE.match(label)) for label in labels) > len(labels) / 2:
        problem = f"holds dates such as {scanned.not_date}, which could be misread or are none"
        remedy = "Set date_format, such as '%d/%m/%Y'"
    elif scanned.overflows or len(labels) > max(_FEW_LEVELS, most_levels):
        count = f"over {MOST_LEVELS:,}" if scanned.overflows else f"{len(labels):,}"
        what = (
            "numbers stored as text"
            if scanned.n_numbers == scanned.n_values
            else "an ID or free text"
        )
        problem = f"has {count} distinct values in {scanned.n_values:,} rows, so it is {what}"
        remedy = f"Exclude it (--exclude {name})"
    else:
        if mostly_numbers and n_numeric > 2:
            warn(
                f"Predictor {name!r} was read as levels, since besides numbers it has "
                f"{scanned.not_number}. Add that to na_values, or name it in categorical.",
                DataWarning,
            )
        return
    raise InputError(f"Predictor {name!r} {problem}. {remedy}, or name it in categorical.")


def may_show_a_notation(scanned: ColumnScan) -> bool:
    """Whether a column's first unparsed value is a number or a date that later rows may explain."""
    first = scanned.not_date[1:].partition("' in ")[0]
    if _SEPARATED_NUMBER.fullmatch(first) or _LOCAL_DATE.match(first):
        return True
    is_known = scanned.is_counted and not scanned.overflows
    has_signs = any(re.search(r"\d\W\d", str(label)) for label in scanned.counts)
    return bool(plain_number(first)) and (has_signs or not is_known)


def predictor(name: str, scanned: ColumnScan, merge_case: bool | None, forced: bool) -> Variable:
    """Return a predictor as a number, a date or a category. If ``forced``, it is a category."""
    if not forced or not scanned.n_values:
        typed_labels = scanned.kinds == {Kind.LABEL}
        if scanned.n_numbers == scanned.n_values and not typed_labels:
            return Variable(name, "number")
        if scanned.n_dates == scanned.n_values:
            return Variable(name, "date")
        _check_text_is_levels(name, scanned)
    elif scanned.overflows:
        raise InputError(f"Predictor {name!r} has more than the limit of {MOST_LEVELS:,} levels.")
    return _category(name, scanned, levels_of(scanned, merge_case), scanned.n_missing > 0)


def _panel(roles: Roles, scan: Scan, merge_case: bool | None) -> Panel | None:
    if roles.subject is None:
        return None
    time = None
    if name := roles.time:
        scanned = scan.columns[name]
        time = Variable(name, "number" if scanned.n_numbers == scanned.n_values else "date")
        if scanned.orders or scanned.n_values not in (scanned.n_numbers, scanned.n_dates):
            if any(_LOCAL_DATE.match(str(label)) for label in scanned.counts):
                raise InputError(
                    f"The times in {name!r} could be misread, such as {scanned.not_date}. Set "
                    "date_format, such as '%d/%m/%Y'."
                )
            levels = Variable(name, "category", levels_of(scanned, merge_case))
            time = in_order_of_time(in_order_of_type(levels, scanned.orders), bool(scanned.orders))
    return Panel(roles.subject, time, roles.absorbing)


def decide(source: Source, roles: Roles, scan: Scan, from_arrays: bool = False) -> Encoding:
    """Return the encoding of a table. Labels ``from_arrays`` keep their floating-point type."""
    if not (scan.n_kept or scan.n_unanswered):
        reason = "every row has a missing predictor" if scan.n_incomplete else "no row meets where"
        if not scan.n_incomplete and roles.row_filter.where is None:
            what = "counts or weights" if roles.row_filter.count else "weights"
            reason = f"all {what} are zero"
        raise InputError(f"{source.name} has no rows to fit: {reason}.")
    columns = scan.columns
    merge_case = source.rules.merge_case
    predictors = []
    responses = [response(name, columns[name], merge_case, from_arrays) for name in roles.responses]
    warn_of_constants(responses)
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
    rules = source.spans[0].rules
    if codes := [name for name in numbers if rules.notation(name).has_leading_zeros]:
        warn(
            f"Used as a numeric predictor, but written with leading zeros, as codes are: "
            f"{listing(codes)}. Name codes in categorical.",
            DataWarning,
        )
    panel = _panel(roles, scan, merge_case)
    return Encoding(tuple(responses), tuple(predictors), source.rules, panel=panel)
