"""Giving multi-valued columns their labels: provisional ones, and then those that a scan found."""

import glob
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from distcptd.data.formats.fragment import Kind
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.label_scan import ListScan
from distcptd.data.inputs.roles import matching
from distcptd.data.sources.source import Source
from distcptd.data.values import labels
from distcptd.data.values.lists import LabelList, label_column_name
from distcptd.errors import DataWarning, InputError, counted, listing, warn
from distcptd.settings.names import Spellings, caseless

# Until the scan, this label stands for all that were not named.
_OTHER_LABELS = "…"
# From so many predictors on, they are held as a sparse matrix.
_LEAST_SPARSE_LABELS = 64


def _labels_in_order(name: str, counts: Counter[str], merge_case: bool | None) -> tuple[str, ...]:
    """Return the most frequent spelling of each label, and warn of the others."""
    alike: dict[str, Counter[str]] = {}
    for label, count in counts.items():
        alike.setdefault(labels.folded(label), Counter())[label] = count
    found = []
    merged = []
    for spellings in alike.values():
        kept = labels.one_spelling_each(spellings, merge_case)
        found += kept
        merged += [f"{label!r} as {kept[0]!r}" for label in spellings if label not in kept]
    if merged:
        warn(
            f"In {name!r}, labels that differ only in case were read as one: {listing(merged, 5)}. "
            "Set merge_case=False to keep them apart.",
            DataWarning,
        )
    are_numbers = all(label.isdecimal() and len(label) < 100 for label in found)
    return tuple(sorted(found, key=lambda label: (int(label) if are_numbers else 0, label)))


def list_columns(given: Mapping[str, str | None] | None, source: Source) -> dict[str, LabelList]:
    """Return the table's list columns, and those that ``multi_valued`` has ``given``."""
    found = {name: LabelList(None) for name, kinds in source.kinds.items() if Kind.LIST in kinds}
    for pattern, separator in (given or {}).items():
        found |= dict.fromkeys(matching([pattern], source, "multi_valued"), LabelList(separator))
    return found


def with_provisional_labels(
    source: Source,
    candidates: Mapping[str, LabelList],
    wanted: Collection[str],
    unwanted: Collection[str] | None = (),
) -> Source:
    """Return ``source`` with the ``candidates`` as multi-valued columns, ready to be scanned.

    Only those are read that the names and globs ``wanted`` refer to, and all that are not
    ``unwanted``, unless that is None. The labels that are named get their binary columns now, so
    that the scan can filter by them.
    """
    if not candidates:
        return source
    names = Spellings([*source.kinds, *candidates])
    used = {name for pattern in wanted for name in names.matching(pattern, source.name)}
    left_out = {name for p in unwanted or () for name in names.matching(p, source.name)}
    lists = {}
    for name, listed in candidates.items():
        own = [p for p in wanted if caseless(p).startswith(f"{caseless(name)}.")]
        if name in used or own or (unwanted is not None and name not in left_out):
            named = (
                p[len(name) + 1 :] for p in own if not (glob.has_magic(p) or p in source.kinds)
            )
            provisional = (_OTHER_LABELS, *dict.fromkeys(named))
            lists[name] = replace(listed, labels=provisional, provisional=True)
        elif listed.pooled:  # settings may still name it
            lists[name] = listed
    return source.with_rules(lists={**source.spans[0].rules.lists, **lists}) if lists else source


def _say_unmapped(name: str, unmapped: Counter[str], has_labels: bool) -> None:
    commonest = sorted(unmapped, key=lambda code: (-unmapped[code], code))
    examples = listing((f"{code!r} ({unmapped[code]:,})" for code in commonest), 5)
    if not has_labels:
        raise InputError(
            f"The code map of {name!r} has none of its codes, such as {examples}. Codes are "
            "matched as they are written, and a map's table has them in its first column."
        )
    warn(
        f"The code map of {name!r} lacks {counted(len(unmapped), 'code')}, listed "
        f"{counted(unmapped.total(), 'time')}, which were left out: {examples}.",
        DataWarning,
    )


def with_labels(source: Source, scans: Mapping[str, ListScan]) -> Source:
    """Return ``source`` with a binary column for each label that the scan found."""
    lists = dict(source.spans[0].rules.lists)
    stored = source.kinds.keys() - source.spans[0].rules.label_columns.keys()
    for name in source.provisional_lists:
        found = _labels_in_order(name, scans[name].in_all, source.rules.merge_case)
        lists[name] = replace(lists[name], labels=found, provisional=False)
        if unmapped := scans[name].unmapped:
            _say_unmapped(name, unmapped, has_labels=bool(found))
        if not found:
            raise InputError(f"Column {name!r} lists no label in any row. Exclude it.")
        if taken := stored & {label_column_name(name, label) for label in found}:
            raise InputError(
                f"A label of {name!r} would become the column {min(taken)!r}, which {source.name} "
                "already has. Rename that one."
            )
        if (n_empty := scans[name].n_empty) and "" not in (source.rules.given_codes(name) or ()):
            warn(
                f"The {n_empty:,} empty cells of {name!r} were read as listing no label. If "
                f"they are unknown, set na_values={{{name!r}: ['']}}, or filter them with where.",
                DataWarning,
            )
    return source.with_rules(lists=lists)


def warn_of_single_labels(data: InputTable, scans: Mapping[str, ListScan]) -> None:
    """Point out a multi-valued response of which no row has more than one label."""
    n_responses = Counter(map(data.source.spans[0].origin, data.roles.responses))
    for name, scanned in scans.items():
        if scanned.most == 1 and n_responses[name] > 1:
            warn(
                f"No row lists more than one label in {name!r}, so its labels exclude each other. "
                "Each row counts as one person: if the table is long, with a row for each label of "
                "a person, join each person's rows first. Or else check the separator.",
                DataWarning,
            )


def without_filtered_labels(data: InputTable, scans: Mapping[str, ListScan]) -> InputTable:
    """Leave out the labels that occur only in rows that do not meet ``where``."""
    roles = data.roles
    present = {
        labels.folded(label_column_name(name, label))
        for name, scanned in scans.items()
        for label in scanned.in_where
    }
    absent = {
        n for n in data.source.spans[0].rules.label_columns if labels.folded(n) not in present
    }
    absent -= roles.asked_for
    responses = tuple(name for name in roles.responses if name not in absent) or roles.responses
    predictors = tuple(name for name in roles.predictors if name not in absent)
    return replace(data, roles=replace(roles, responses=responses, predictors=predictors))


def with_sparse_labels(data: InputTable) -> InputTable:
    """Have the predictors that stand for labels come as a sparse matrix, if there are many."""
    first = data.source.spans[0]
    names = frozenset(name for name in data.roles.predictors if first.origin(name) != name)
    names -= data.roles.categorical
    if len(names) < _LEAST_SPARSE_LABELS:
        return data
    return replace(data, source=data.source.with_rules(in_matrix=names))
