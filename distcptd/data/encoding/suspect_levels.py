"""Levels that are more likely a row of totals, a footnote or a stray mark than an answer."""

import re
from collections import Counter

from distcptd.data.encoding.scan import ColumnScan
from distcptd.data.values.labels import Label, by_any_number, folded, truth
from distcptd.errors import DataWarning, counted, listing, warn

_TOTAL_OR_NOTE = re.compile(
    r"(grand |sub-?)?totals?:?|sum:?|(foot)?notes?:.*|sources?:.*", re.DOTALL
)
_MOST_STRAYS = 3
# A level of one row stands out if the rarest of the others has this many.
_COMMON = 10
# One of another type than the others stands out below this share of the rows.
_RARE = 0.05
# One number stands out if it lies this many times the others' range beyond them.
_FAR = 3


def _type_of(label: Label) -> str:
    if not isinstance(label, str):
        return "number"
    return "word" if any(c.isalnum() for c in label) else "mark"


def _strays(counts: Counter[Label]) -> list[Label]:
    """Return the levels that are unlike the others in their type, their rarity or their size."""
    by_type: Counter[str] = Counter()
    for label, count in counts.items():
        by_type[_type_of(label)] += count
    ((usual, _),) = by_type.most_common(1)
    # Numbers among words are common enough, as in "none", "1", "2 or more".
    odd = {
        t for t, n in by_type.items() if t not in (usual, "number") and n < _RARE * counts.total()
    }
    found = [
        label
        for label in counts
        if _type_of(label) in odd or (isinstance(label, str) and _TOTAL_OR_NOTE.fullmatch(label))
    ]
    single = [label for label, count in counts.items() if count == 1]
    others = {label: count for label, count in counts.items() if count > 1}
    if len(others) < 2:
        return found
    if len(single) <= _MOST_STRAYS and min(others.values()) >= _COMMON:
        return [*found, *single]
    numbers = sorted(label for label in counts if not isinstance(label, str))
    if usual == "word":
        longest = max(len(str(label)) for label in others)
        found += [label for label in single if len(str(label)) > _FAR * max(longest, _COMMON)]
    elif len(numbers) > 2 and numbers[-1] in single:
        found += [n for n in numbers[-1:] if n - numbers[-2] > _FAR * (numbers[-2] - numbers[0])]
    return found


def warn_of_suspect_levels(name: str, scanned: ColumnScan) -> None:
    """Point out such levels of a categorical column."""
    if len(scanned.counts) < 2 or (len(scanned.counts) == 2 and None not in scanned.numbers):
        return
    counts: Counter[Label] = Counter()
    spellings = {}
    for label, count in scanned.counts.items():
        value = by_any_number(truth(label))
        value = folded(value) if isinstance(value, str) else value
        counts[value] += count
        spellings[value] = label
    if strays := dict.fromkeys(_strays(counts)):
        shown = (f"{spellings[s]!r:.60} in {counted(counts[s], 'row')}" for s in strays)
        warn(
            f"{name!r} has {listing(shown, 4)}, unlike its other levels. If that is a row of "
            "totals, a footnote or a stray mark, leave it out with where or na_values.",
            DataWarning,
        )
