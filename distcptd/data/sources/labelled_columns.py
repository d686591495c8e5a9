"""Deciding which columns of codes are read as their value labels.

A label may name a level, or mark a few values of a measurement, as "89 or older" does.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.source import Source
from distcptd.data.values import columns
from distcptd.errors import DataWarning, listing, warn


def _value_labels(source: Source) -> dict[str, dict[Any, str]]:
    found: dict[str, dict[Any, str]] = {}
    for span in source.spans:
        for name, labels in span.value_labels.items():
            found.setdefault(name, {}).update(labels)
    return found


def _codes_present(source: Source, labels: Mapping[str, Mapping[Any, str]]) -> dict[str, set[Any]]:
    """Return each column's values, or enough of them to show that most have no label."""
    present: dict[str, set[Any]] = {name: set() for name in labels}
    for span in source.spans:
        names = [name for name in labels if name in span.value_labels]
        for batch in span.batches(names) if names else ():
            for name in names:
                values = set(columns.distinct(batch.codes[name])[0]) - {None}
                is_settled = len(present[name]) > 2 * len(labels[name])
                present[name] |= values & labels[name].keys() if is_settled else values
    return present


def as_fitted(source: Source) -> Source:
    """Read those columns as their labels whose levels in the model are such labels."""
    reading = source.spans[0].reading
    named = (
        name
        for name, labels in _value_labels(source).items()
        for level in reading.levels.get(name, ())
        if level in labels.values() or str(level).rpartition(" (")[0] in labels.values()
    )
    labelled = reading.labelled.union(named)
    return source.with_reading(labelled=labelled) if labelled else source


def with_value_labels(source: Source, names: Sequence[str], categories: Collection[str]) -> Source:
    """Read those of ``names`` as their labels in which most values have one.

    For text and for known ``categories``, one value with a label is enough.
    """
    known = _value_labels(source)
    labels = {name: known[name] for name in names if name in known}
    bare = [
        name
        for name in labels
        if any(s.kinds[name] is Kind.NUMBER and name not in s.value_labels for s in source.spans)
    ]
    if bare:
        message = "Codes were read without their value labels, which some files lack"
        warn(f"{message}: {listing(bare)}.", DataWarning)
    labels = {name: labels[name] for name in labels if name not in bare}
    chosen = set()
    marked = []
    for name, codes in _codes_present(source, labels).items():
        labelled = sorted(codes & labels[name].keys())
        is_category = name in categories or Kind.NUMBER not in source.kinds[name]
        if len(labelled) > (0 if is_category else len(codes) / 2):
            chosen.add(name)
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
    return source.with_reading(labelled=source.spans[0].reading.labelled | chosen)
