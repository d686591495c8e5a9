"""Levels that the user names, and their order where the user or their type declares one."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from distcptd.data.encoding.matching import UNSEEN, Matcher
from distcptd.data.encoding.variables import Variable
from distcptd.data.values.labels import Label, by_value, plain_label
from distcptd.data.values.notation import Notation
from distcptd.errors import DataWarning, InputError, listing, warn

# What the labels of codes that are no answers tend to say.
_NO_ANSWER = re.compile(
    r"refus|declin|don.?t know|do not know|^dk\b|unknown|^n/?a$|missing|prefer not|inapplicable"
    r"|not (sure|applic|ascert|asked|stated|known)|no (answer|response|opinion)|skip"
    r"|can.?t (say|choose)",
    re.IGNORECASE,
)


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


def warn_of_uneven_steps(
    response: Variable, orders: Collection[Sequence[Label]], value_labels: Mapping[Any, str]
) -> None:
    """Point out levels of an ordinal response that are not one step apart, as the model takes them.

    ``orders`` are those that its type declares, and ``value_labels`` has the label of each code.
    """
    levels = [response.levels[code] for code in response.codes_in_order]
    code_of: dict[Label, Any] = {label: code for code, label in value_labels.items()}
    labels = (value_labels.get(level, level) for level in levels)
    codes: list[Any] = [by_value(code_of.get(level, level)) for level in levels]
    declared = max((_codes(response, order) for order in orders), key=len, default=[])
    present = [k for k, code in enumerate(declared) if code != UNSEEN]
    if len(levels) < 3:
        return
    if refusals := [repr(s) for s in labels if isinstance(s, str) and _NO_ANSWER.search(s)]:
        fault = f"{listing(refusals)} seems to be no answer"
    elif present and present[-1] - present[0] >= len(present):
        fault = "no row has a level that its type declares between them"
    elif not any(isinstance(code, str) for code in codes) and np.ptp(np.diff(codes)) > 1e-6:
        fault = f"their codes are not evenly spaced ({listing(codes, 12)})"
    else:
        return
    warn(
        f"The levels of the ordinal response {response.name!r} count as one step apart "
        f"({listing(levels, 12)}), but {fault}. Add codes for refusals to na_values, or list the "
        "levels in ordinal to keep them as they are.",
        DataWarning,
    )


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
