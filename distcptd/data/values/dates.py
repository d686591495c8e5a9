"""Dates that are written as text."""

import datetime
import re
from typing import Any

DAY_FIRST = "day first"
MONTH_FIRST = "month first"

# Text that matches none of these is no date. They are few enough features for Arrow's matcher.
ISO = r"^[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}([T ][0-9]{2}:[0-9]{2}[0-9:.]*(Z|[-+][0-9:]+)?)?$"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
DATE_LIKE = (
    f"^{_WEEKDAY}[0-9a-z]{{1,9}}[-/., ]+[0-9a-z]{{1,9}}[-/., ]+[0-9]"
    "|^[0-9]{1,2}[a-z]{3}[0-9]{4}"
)
_MONTH = "(0?[1-9]|1[0-2])[-/.] ?"
_LATE_DAY = "(1[3-9]|2[0-9]|3[01])[-/.] ?"
# Each of these shows the order of a column's dates, or leaves it open.
SHOWS_ORDER = {
    DAY_FIRST: f"^{_LATE_DAY}{_MONTH}[0-9]{{4}}",
    MONTH_FIRST: f"^{_MONTH}{_LATE_DAY}[0-9]{{4}}",
}
EITHER_ORDER = f"^{_MONTH}{_MONTH}[0-9]{{4}}"

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:size]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for size in (3, 4, len(name))
}
_YEAR = "(?P<year>1[5-9][0-9]{2}|[2-9][0-9]{3})"
_DAY = "(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_TIME = (
    r"(?:[T :,] ?(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|[-+][0-9]{2}:?[0-9]{2})?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?P<first>[0-9]{{1,2}})(?P<mark>[-/.]) ?(?P<then>[0-9]{{1,2}})(?P=mark) ?{_YEAR}",
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>[0-9]{{1,2}}|[a-z]{{3,9}})(?P=mark){_DAY}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?(?P<month>[a-z]{{3,9}})[.,]?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}(?P<month>[a-z]{{3,9}})\.?[-/ ]{_DAY},?[-/ ]{_YEAR}",
    )
]


def _day_and_month(parts: dict[str, Any], order: str | None) -> tuple[int, int]:
    if "month" in parts:
        month = parts["month"].lower()
        return int(parts["day"]), _MONTHS.get(month) or int(month)
    first = int(parts["first"])
    then = int(parts["then"])
    if order is None and first != then:
        raise ValueError("the order of day and month is not known")
    return (first, then) if order == DAY_FIRST else (then, first)


def _from_parts(parts: dict[str, Any], order: str | None) -> datetime.datetime:
    day, month = _day_and_month(parts, order)
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    time = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}"
    zone = (parts["zone"] or "").upper().replace("UTC", "Z")
    return datetime.datetime.fromisoformat(f"{parts['year']}-{month:02}-{day:02}T{time}{zone}")


def moment(text: str, date_format: str | None, order: str | None) -> datetime.datetime | None:
    """Return the date and time that ``text`` spells, or None if it spells none or several.

    A ``date_format`` admits only itself and ISO 8601. Without one, the year must have four
    digits, and 03/04/2020 needs the ``order`` of day and month.
    """
    try:
        if re.match(ISO, text) and not (date_format and "/" in text):
            return datetime.datetime.fromisoformat(text.replace("/", "-"))
        if date_format:
            return datetime.datetime.strptime(text, date_format)
        found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
        return found and _from_parts(found.groupdict(), order)
    except (ValueError, re.error):  # strptime makes a regular expression of its format
        return None
