"""Values as they are typed on the command line. Each parser is given the flag and its text."""

import csv
import json
from collections.abc import Callable
from typing import Any

from distcptd.errors import InputError
from distcptd.settings.declaration import Flag


def as_typed(_flag: str, typed: str) -> str:
    """Take a value as it was typed."""
    return typed


def names(flag: str, texts: list[str]) -> list[str]:
    """Split lists at commas. A name that holds a comma goes in double quotes."""
    try:
        rows = list(csv.reader(texts, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{flag} cannot be split at its commas: {error}.") from None
    return [name.strip() for row in rows for name in row if name.strip()]


NAMES = Flag(names, repeatable=True, metavar="NAMES")


class TypedCodes(tuple[tuple[str, ...], ...]):
    """The items of each use of ``--na-values``. Only the header can tell what ``a=7`` means."""


def missing_codes(flag: str, texts: list[str]) -> TypedCodes:
    """Split each use of the flag at its commas."""
    return TypedCodes(tuple(names(flag, [text])) for text in texts)


def numbers(flag: str, text: str, kind: Callable[[str], Any] = float) -> list[Any]:
    """Parse numbers with commas between them."""
    try:
        return [kind(item) for item in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {what} with commas between, not {text!r}.") from None


def named_numbers(flag: str, texts: list[str]) -> dict[str, float] | None:
    """Parse pairs such as ``age=0,sex=0.5``."""
    pairs = [item.rpartition("=") for item in names(flag, texts)]
    if not all(name for name, _, _ in pairs):
        raise InputError(f"{flag} takes NAME=VALUE pairs, such as age=0,sex=0.")
    return {name: numbers(flag, value)[0] for name, _, value in pairs} or None


def named_levels(flag: str, texts: list[str]) -> dict[str, str] | None:
    """Parse pairs such as ``health=Poor``, one for each use of the flag."""
    return _by_name(flag, texts, "NAME=LEVEL, such as health=Poor") or None


def separators(flag: str, texts: list[str]) -> dict[str, str | None] | None:
    """Parse ``findings=|``, or a name alone, one for each use of the flag."""
    pairs = (text.partition("=") for text in texts)
    return {
        name.strip(): separator if equals else None for name, equals, separator in pairs
    } or None


def _by_name(flag: str, texts: list[str], example: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"{flag} takes {example}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def named_names(
    flag: str, texts: list[str], example: str = "NAME=COLUMNS, such as 'dx=dx??'"
) -> dict[str, list[str]] | None:
    """Parse ``dx=dx1,dx2``, one for each use of the flag."""
    pairs = _by_name(flag, texts, example)
    return {name: names(flag, [listed]) for name, listed in pairs.items()} or None


def named_conditions(flag: str, texts: list[str]) -> dict[str, str] | None:
    """Parse ``ill=asthma == 'Yes'``, one for each use of the flag."""
    example = "NAME=CONDITION, such as \"ill=asthma == 'Yes'\""
    found = _by_name(flag, texts, example)
    if any(name[-1] in "<>!" or text[0] == "=" for name, text in found.items()):
        raise InputError(f"{flag} takes {example}, and a name is missing.")
    if len(found) < len(texts):
        raise InputError(f"{flag} has the same name more than once.")
    return found or None


def code_maps(flag: str, texts: list[str]) -> dict[str, int | str] | None:
    """Parse ``dx=3`` or ``dx=groups.csv``, one for each use of the flag."""
    pairs = _by_name(flag, texts, "NAME=LENGTH or NAME=FILE, such as dx=3")
    return {name: int(text) if text.isdecimal() else text for name, text in pairs.items()} or None


def orders(flag: str, texts: list[str]) -> dict[str, list[str] | None] | None:
    """Parse ``health=Poor,Fair,Good``, or else names without levels."""
    found: dict[str, list[str] | None] = {}
    for text in texts:
        name, has_levels, levels = text.partition("=")
        if has_levels:
            found[name.strip()] = names(flag, [levels])
        else:
            found |= dict.fromkeys(names(flag, [text]))
    return found or None


def ranges(flag: str, text: str) -> list[int]:
    """Parse whole numbers and ranges of them, such as ``1-4,8``."""
    found: list[int] = []
    for item in text.split(","):
        ends = numbers(flag, item[:1] + item[1:].replace("-", ",", 1), int)
        if ends[0] > ends[-1] or ends[-1] - ends[0] > 1000:
            raise InputError(f"{flag} has the bad range {item!r}.")
        found += range(ends[0], ends[-1] + 1)
    return found


def count_or_numbers(flag: str, text: str) -> int | list[float]:
    """Parse one whole number above 0 as a count, and anything else as a list of numbers."""
    return int(text) if text.isdecimal() and int(text) else numbers(flag, text)


def number_or_word(_flag: str, text: str) -> int | float | str:
    """Parse a whole number or a fraction, and leave other text as it is."""
    if not text.replace(".", "", 1).isdecimal():
        return text
    return float(text) if "." in text else int(text)


def _storage_option(text: str) -> dict[str, Any]:
    if text.startswith("@"):
        with open(text[1:], encoding="utf-8") as file:
            return dict(json.load(file))
    if text.lstrip().startswith("{"):
        return dict(json.loads(text))
    key, value = text.split("=", 1)
    return {key: json.loads(value) if value in ("true", "false") or value[:1] == "{" else value}


def storage_options(flag: str, texts: list[str]) -> dict[str, Any] | None:
    """Parse ``KEY=VALUE``, a JSON object, or ``@FILE`` that holds one."""
    options: dict[str, Any] = {}
    for text in texts:
        try:
            options |= _storage_option(text)
        except (OSError, ValueError, TypeError):  # the text is not repeated: it may be a secret
            raise InputError(
                f"{flag} takes KEY=VALUE, a JSON object, or @FILE that holds one."
            ) from None
    return options or None
