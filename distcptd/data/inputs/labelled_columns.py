"""Deciding which columns of codes are read as their value labels.

A label may name a level, or mark a few values of a measurement, as "89 or older" does.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.source import Source
from distcptd.data.values.labels import by_any_number
from distcptd.errors import DataWarning, listing, warn


def as_fitted(source: Source) -> Source:
    """Read those columns as their labels whose levels in the model are such labels."""
    rules = source.spans[0].rules
    named = (
        name
        for name, labels in source.value_labels.items()
        for level in rules.levels.get(name, ())
        if level in labels.values() or str(level).rpartition(" (")[0] in labels.values()
    )
    labelled = rules.labelled.union(named)
    return source.with_rules(labelled=labelled) if labelled else source


def undecided(source: Source, names: Sequence[str]) -> tuple[str, ...]:
    """Return the ``names`` whose value labels may apply. Warn of labels that some files lack."""
    labels = [name for name in names if name in source.value_labels]
    bare = [
        name
        for name in labels
        if any(s.kinds[name] is Kind.NUMBER and name not in s.value_labels for s in source.spans)
    ]
    if bare:
        message = "Codes were read without their value labels, which some files lack"
        warn(f"{message}: {listing(bare)}.", DataWarning)
    return tuple(name for name in labels if name not in bare)


def _warn_of_other_wordings(source: Source, names: Collection[str]) -> None:
    """Point out a code that files label differently, unless they only number their labels so."""
    found: list[str] = []
    for name in sorted(names):
        first, *others = (s.value_labels[name] for s in source.spans if name in s.value_labels)
        reworded = (
            f"{name} ({by_any_number(code)} is {first[code]!r} and {other[code]!r})"
            for other in others
            for code in sorted(first.keys() & other.keys())
            if first[code] not in other.values() or other[code] not in first.values()
        )
        found += islice(reworded, 1)
    if found:
        warn(
            "The files label the same code differently, and each label is a level: "
            f"{listing(found)}. If the codes mean the same in all, set value_labels=False and name "
            "such a predictor in categorical.",
            DataWarning,
        )


def _spells(label: str, code: Any) -> bool:
    """Whether a label is its code, perhaps with a unit of time."""
    return (
        by_any_number(re.sub(r"(?i) ?(years?( old)?|yrs?|months?|weeks?|days?)$", "", label))
        == code
    )


def with_value_labels(
    source: Source, present: Mapping[str, set[Any]], categories: Collection[str]
) -> Source:
    """Read those columns as their labels in which most of the codes ``present`` have one.

    For text and for known ``categories``, one code with a label is enough. A label that only spells
    its code, as those of an age may, does not make a category of a number.
    """
    labels = source.value_labels
    chosen = set()
    marked = []
    for name, codes in present.items():
        labelled = sorted(codes & labels[name].keys())
        is_category = name in categories or Kind.NUMBER not in source.kinds[name]
        if not is_category:
            labelled = [code for code in labelled if not _spells(labels[name][code], code)]
        if len(labelled) > (0 if is_category else len(codes) / 2):
            chosen.add(name)
            numbers = (by_any_number(labels[name][code]) for code in labelled)
            if not (is_category or any(isinstance(number, str) for number in numbers)):
                warn(
                    f"The value labels of {name!r} are numbers other than its codes, and were read "
                    "as levels. For one slope, store the numbers themselves; value_labels=False "
                    "reads the codes.",
                    DataWarning,
                )
        elif labelled:
            pairs = (f"{code:g} is {labels[name][code]!r}" for code in labelled)
            marked.append(f"{name} ({listing(pairs, 4)})")
    if marked:
        warn(
            f"Read as numbers, since most of their values have no label: {listing(marked, 30)}. "
            "Add codes that mean missing to na_values, or name such a column in categorical.",
            DataWarning,
        )
    if not chosen:
        return source
    _warn_of_other_wordings(source, chosen)
    return source.with_rules(labelled=source.spans[0].rules.labelled | chosen)
