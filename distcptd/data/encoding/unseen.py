"""Labels that are not spelled as any level is: counting them, and saying how they were treated."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from distcptd.errors import DataWarning, InputError, listing, warn

_MOST_EXAMPLES = 5
_FEW_ROWS = 5


@dataclass
class UnseenLevels:
    """The labels that were no level as they stood.

    Attributes
    ----------
    counts, examples
        For each column, the number of rows whose level the fit did not see, and some such levels.
    respelled
        For each column, the labels that were taken for a level in another case, with that level.
    unlisted
        For each multi-valued column, some labels that have no column in the model.
    """

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[Any]] = field(default_factory=dict)
    respelled: dict[str, dict[Any, Any]] = field(default_factory=dict)
    unlisted: dict[str, list[str]] = field(default_factory=dict)

    def note_unlisted(self, unlisted: Mapping[str, Sequence[str]]) -> None:
        for name, labels in unlisted.items():
            if labels:
                self.unlisted[name] = sorted({*self.unlisted.get(name, ()), *labels})[
                    :_MOST_EXAMPLES
                ]

    def note(self, name: str, count: int, labels: Sequence[Any]) -> None:
        self.counts[name] += count
        known = [*self.examples.get(name, ()), *labels]
        self.examples[name] = list(dict.fromkeys(known))[:_MOST_EXAMPLES]

    def merge(self, other: "UnseenLevels") -> None:
        for name, count in other.counts.items():
            self.note(name, count, other.examples[name])
        for name, levels in other.respelled.items():
            self.respelled.setdefault(name, {}).update(levels)
        self.note_unlisted(other.unlisted)

    def _in(self, names: Sequence[str]) -> list[str]:
        """Describe the unseen levels of the given columns."""
        return [
            f"{name} ({self.counts[name]:,} rows: {', '.join(map(repr, self.examples[name]))})"
            for name in names
            if name in self.counts
        ]

    def check_labels(self, responses: Sequence[str], n_rows: int) -> None:
        """Refuse a response that has none of the fit's labels: it is coded in another way."""
        if foreign := [name for name in responses if self.counts[name] == n_rows > _FEW_ROWS]:
            raise InputError(
                f"No label of a response was seen at fit: {listing(self._in(foreign))}."
            )

    def warn(self, responses: Sequence[str], predictors: Sequence[str]) -> None:
        """Say how the levels were treated."""
        if self.respelled:
            merged = (
                f"{name} ({listing((f'{a!r} as {b!r}' for a, b in sorted(levels.items())), 5)})"
                for name, levels in self.respelled.items()
            )
            warn(
                f"Labels that differ from a level only in case or spacing were read as it: "
                f"{listing(merged)}. Set merge_case=False in a Dataset (--no-merge-case) to keep "
                "them apart.",
                DataWarning,
            )
        if found := [f"{n} ({', '.join(map(repr, some))})" for n, some in self.unlisted.items()]:
            warn(
                f"Listed labels unseen at fit were left out, such as: {listing(found)}.",
                DataWarning,
            )
        if found := self._in(responses):
            warn(f"Labels unseen at fit were treated as missing: {listing(found)}.", DataWarning)
        if found := self._in(predictors):
            treatment = "were given the average effect of the known ones"
            warn(f"Levels unseen at fit {treatment}: {listing(found)}.", DataWarning)
