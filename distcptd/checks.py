"""Checks of single settings, whose errors name the setting."""

import fnmatch
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from distcptd.errors import InputError, listing, suggestion


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` as an int, or refuse it by ``name``."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, most: float = math.inf) -> float:
    """Return ``value`` as a finite float that is not negative, or refuse it by ``name``."""
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(real) and 0 <= real <= most) or (positive and real == 0):
        span = "above 0" if positive else "of at least 0"
        span += "" if most == math.inf else f" and at most {most:g}"
        raise InputError(f"{name} must be a finite number {span}, not {value!r}.")
    return real


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``options``, or refuse it by ``name``."""
    if not isinstance(value, str) or value not in options:
        known = ", ".join(map(repr, options))
        hint = suggestion(str(value), options)
        raise InputError(f"{name} must be one of {known}, not {value!r}.{hint}")
    return value


def switch(name: str, value: Any) -> bool:
    """Return ``value`` as a bool, or refuse it by ``name``."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def places(key: Any, names: Sequence[str], complaint: str) -> list[int]:
    """Return where an index, a name or a glob is among ``names``. An exact name wins."""
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return [int(key)]
    if key in names:
        return [names.index(key)]
    if found := [k for k, name in enumerate(names) if fnmatch.fnmatchcase(name, str(key))]:
        return found
    hint = suggestion(str(key), names) or f" There are: {listing(names) or 'none'}."
    raise InputError(f"{complaint} {key!r}.{hint}")
