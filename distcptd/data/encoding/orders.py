"""Levels that the user names, and their order where the user or their type declares one."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from distcptd.data.encoding.matching import UNSEEN, Matcher
from distcptd.data.encoding.variables import Variable
from distcptd.data.values.labels import Label, plain_label
from distcptd.data.values.notation import Notation
from distcptd.errors import DataWarning, InputError, listing, warn


def _codes(variable: Variable, labels: Sequence[Label]) -> list[int]:
    matcher = Matcher(variable.levels)
    codes = (matcher.code(label, Notation()) for label in labels)
    return [
        matcher.code_in_other_case(label, None) if code == UNSEEN else code
        for label, code in zip(labels, codes, strict=True)
    ]


def has_level(variable: Variable, label: Any) -> bool:
    return _codes(variable, [plain_label(label)]) != [UNSEEN]


def level_code(variable: Variable, label: Any) -> int:
    """Return the code of a level that the user names, or refuse it."""
    (code,) = _codes(variable, [plain_label(label)])
    if code == UNSEEN:
        levels = listing(variable.levels[code] for code in variable.codes_in_order)
        raise InputError(
            f"{variable.name!r} has no level {label!r:.60}. "
            + (f"Its levels are {levels}." if levels else f"It is a {variable.kind}.")
        )
    return code


def in_order_of_type(variable: Variable, orders: Collection[Sequence[Label]]) -> Variable:
    """Give ``variable`` the order that its files' ordered types agree on, if they fix just one."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for labels in orders:
        codes = list(dict.fromkeys(code for code in _codes(variable, labels) if code != UNSEEN))
        for earlier, later in pairwise(codes):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return variable
    order: list[int] = []
    while len(ready := sorter.get_ready()) == 1:
        order += ready
        sorter.done(*ready)
    return replace(variable, order=tuple(order)) if len(order) == len(variable.levels) else variable


def as_ordinal(response: Variable, listed: Sequence[Label] | None) -> Variable:
    """Give an ordinal response the ``listed`` order, or check that it has one of its own."""
    name = response.name
    if listed is None:
        if response.order or len(response.levels) < 3 or not isinstance(response.levels[0], str):
            return response
        raise InputError(
            f"The ordinal response {name!r} has text for levels ({listing(response.levels)}), and "
            f"its type gives them no order. List them in order: ordinal={{{name!r}: [...]}}, or "
            f"--ordinal {name}=FIRST,SECOND,..."
        )
    codes = _codes(response, listed)
    order = [code for code in codes if code != UNSEEN]
    absent = [repr(label) for label, code in zip(listed, codes, strict=True) if code == UNSEEN]
    if unlisted := [repr(level) for k, level in enumerate(response.levels) if k not in order]:
        hint = f" It lists {listing(absent)}, which no row has." if absent else ""
        raise InputError(
            f"The order of the ordinal response {name!r} lacks {listing(unlisted)}.{hint} "
            "List every level, or add those that mean missing to na_values."
        )
    if len(order) > len(response.levels):
        raise InputError(f"The order of the ordinal response {name!r} has a level more than once.")
    if absent:
        warn(
            f"No row has {listing(absent)} for the ordinal response {name!r}. "
            "The levels on either side count as adjacent.",
            DataWarning,
        )
    return replace(response, order=tuple(order))
