"""The levels of a categorical column, from the labels that a scan found in it."""

import unicodedata
from collections import Counter

from distcptd.data.encoding.scan import ColumnScan
from distcptd.data.formats.fragment import Kind
from distcptd.data.values import labels
from distcptd.data.values.labels import Label


def _numbers(numbers: set[Label]) -> tuple[Label, ...]:
    """Return numbers in one type: int, or float, or text if a float would round one of them."""
    if all(isinstance(number, int) for number in numbers):
        return tuple(sorted(map(int, numbers)))
    exact = (
        isinstance(n, float) or (isinstance(n, int) and abs(n) <= labels.EXACT_IN_A_FLOAT)
        for n in numbers
    )
    return tuple(sorted(map(float, numbers))) if all(exact) else tuple(sorted(map(str, numbers)))


def levels_of(
    scanned: ColumnScan, merge_case: bool | None, keep_floats: bool = False
) -> tuple[Label, ...]:
    """Return the sorted levels. Text keeps its spelling, unless every value is a plain number."""
    counts = scanned.counts
    types = set(map(type, counts))
    untyped = Kind.TEXT in scanned.kinds
    if not untyped and (types == {bool} or (types == {float} and keep_floats)):
        return tuple(sorted(counts))
    if untyped or types != {str} or Kind.NUMBER in scanned.kinds:
        truths = set(map(labels.truth, counts))
        merges = merge_case is not False or len(truths) == len(counts)
        if merges and all(isinstance(label, bool) for label in truths):
            return tuple(sorted(truths))
        if None not in scanned.numbers:
            return _numbers(scanned.numbers - {None})  # type: ignore[arg-type]
    texts: Counter[str] = Counter()
    for label, count in counts.items():
        text = label if isinstance(label, str) else str(labels.by_value(label))
        texts[unicodedata.normalize("NFC", text) if untyped else text] += count
    return tuple(sorted(labels.one_spelling_each(texts, labels.case_rule(texts, merge_case))))
