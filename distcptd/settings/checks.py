"""Checks of single values. Each returns the value in a plain type, or refuses it by ``name``."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

from distcptd.errors import InputError, suggestion
from distcptd.settings.declaration import Check

_BYTE_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_BYTE_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Accept an integer from ``least`` to ``most``."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def seed(_name: str, value: Any) -> int:
    """Accept a seed. The message has both its name in Python and that on the command line."""
    return whole_number("The seed (random_state)", value, least=0)


def number(name: str, value: Any, *, positive: bool = False, most: float = math.inf) -> float:
    """Accept a finite number from 0 to ``most``, but not 0 if it must be ``positive``."""
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(real) and 0 <= real <= most) or (positive and real == 0):
        span = "above 0" if positive else "of at least 0"
        span += "" if most == math.inf else f" and at most {most:g}"
        raise InputError(f"{name} must be a finite number {span}, not {value!r}.")
    return real


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Accept one of ``options``."""
    if not isinstance(value, str) or value not in options:
        known = ", ".join(map(repr, options))
        hint = suggestion(str(value), options)
        raise InputError(f"{name} must be one of {known}, not {value!r}.{hint}")
    return value


def one_of(*options: str) -> Check:
    """Return a check that accepts one of ``options``."""
    return partial(choice, options=options)


def switch(name: str, value: Any) -> bool:
    """Accept True or False, from Python or from NumPy."""
    if not is_switch(value):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def string(name: str, value: Any) -> str:
    """Accept any text."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be a string, not a {type(value).__name__}.")
    return value


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Return the items of a collection. A string or any other single value is one item."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def by_label(name: str, value: Any) -> dict[Any, Any] | None:
    """Return a mapping or a pandas Series as a dictionary, and None for anything else."""
    is_series = hasattr(value, "items") and getattr(value, "ndim", None) == 1
    if not (isinstance(value, Mapping) or is_series):
        return None
    if len(labelled := dict(value.items())) < len(value):
        raise InputError(f"{name} has the same label more than once.")
    return labelled


def is_switch(value: Any) -> bool:
    """Whether ``value`` is True or False, from Python or from NumPy."""
    return isinstance(value, bool) or (
        getattr(value, "shape", None) == () and value.dtype == "bool"
    )


def chosen_labels(name: str, value: Any) -> tuple[Any, ...] | None:
    """Return the labels that a mapping or a Series of booleans marks, or None for anything else."""
    mask = by_label(name, value)
    if not mask or not all(map(is_switch, mask.values())):
        return None
    return tuple(label for label, chosen in mask.items() if chosen)


def label_text(label: Any) -> str:
    """Return a data frame's label as text, alike for Python's and NumPy's numbers within it."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if hasattr(part, "item") else part for part in label))
    return str(label)


def column_name(name: str, value: Any) -> str:
    """Accept a column's label, of any type that a data frame allows, as text."""
    if value is None or is_switch(value) or not isinstance(value, Hashable):
        raise InputError(f"{name} must hold column names, not {value!r:.60}.")
    return label_text(value)


def column_names(name: str, value: Any) -> tuple[str, ...]:
    """Accept one label or several, or a mapping or a Series that marks some as True."""
    chosen = chosen_labels(name, value)
    return tuple(
        column_name(name, item) for item in (as_tuple(value) if chosen is None else chosen)
    )


def one_argument(**arguments: Any) -> Any:
    """Return the value of one of several names for an argument. Refuse it under more than one."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} are two names for one argument. Give one of them.")
    return arguments[given[0]] if given else None


def n_bytes(name: str, value: Any) -> int:
    """Accept a number of bytes, or a size such as "4GB" or "512 MiB"."""
    match = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e\+?[0-9]+)?) *([kmgt]i?)?b?", str(value).lower())
    size = int(float(match[1]) * _BYTE_UNITS[match[2] or ""]) if match else 0
    if size < 1:
        raise InputError(
            f"{name} must be a number of bytes or a size such as '4GB', not {value!r}."
        )
    return size
