"""Leaving out the labels that fewer rows have than ``min_cases``."""

from collections import Counter
from dataclasses import replace

from distcptd.data.encoding.levels import levels_of
from distcptd.data.encoding.scan import Scan
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.values import labels
from distcptd.errors import DataWarning, InputError, counted, listing, warn


def _cases(data: InputTable, scan: Scan) -> dict[str, int]:
    """Count the rows with each label, and those with a 1 in each response of zeros and ones."""
    rules = data.source.spans[0].rules
    at_places: Counter[tuple[str, int]] = Counter()
    for name, listed in scan.lists.items():
        for label, count in listed.in_kept.items():
            at_places[name, rules.lists[name].place(label, rules.merge_case)] += count
    chosen = set(data.roles.predictors) - data.roles.asked_for
    cases = {name: at_places[at] for name, at in rules.label_columns.items() if name in chosen}
    for name in data.roles.responses:
        scanned = scan.columns[name]
        if not scanned.overflows and set(levels_of(scanned, rules.merge_case)) <= {0, 1}:
            values = (labels.by_any_number(labels.truth(label)) for label in scanned.counts)
            cases[name] = sum(n for n, v in zip(scanned.counts.values(), values, strict=True) if v)
    return cases


def without_rare_labels(data: InputTable, scan: Scan) -> InputTable:
    """Leave out the labels that too few rows have, and say so. A predictor that was named stays."""
    if not (least := data.rows.min_cases):
        return data
    roles, cases = data.roles, _cases(data, scan)
    rare = {name: count for name, count in cases.items() if count < least}
    responses = tuple(name for name in roles.responses if name not in rare)
    if roles.responses and not responses:
        most = max(cases[name] for name in roles.responses)
        raise InputError(
            f"min_cases={least:,} leaves no response: the most frequent has "
            f"{counted(most, 'case')}."
        )
    if not cases:
        warn(
            "min_cases has no effect: there are no labels, and no responses of zeros and ones.",
            DataWarning,
        )
    if rare:
        warn(
            f"Left out {len(rare):,} of {len(cases):,} labels, which fewer than {least:,} rows "
            f"have ({sum(rare.values()):,} of {sum(cases.values()):,} cases): {listing(rare, 5)}.",
            DataWarning,
        )
    predictors = tuple(name for name in roles.predictors if name not in rare)
    return replace(data, roles=replace(roles, responses=responses, predictors=predictors))
