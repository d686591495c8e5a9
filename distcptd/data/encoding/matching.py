"""Matching the labels in a column with the levels of a fit."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from distcptd.data.values import columns, labels
from distcptd.data.values.labels import Label
from distcptd.data.values.notation import Notation

MISSING = -1
UNSEEN = -2


def standard_labels(known: Sequence[Label], notation: Notation) -> list[Label]:
    """Return labels with the text that spells a number, such as "1,5", in standard notation."""
    texts = pa.array([label if isinstance(label, str) else None for label in known], pa.string())
    if texts.null_count == len(texts):
        return list(known)
    return [
        s or label for s, label in zip(notation.standard(texts).to_pylist(), known, strict=True)
    ]


class Matcher:
    """Finds a label's level by its spelling, and by its value only where spelling tells nothing."""

    def __init__(self, levels: Sequence[Label]) -> None:
        self._levels = levels
        self.exact = {level: code for code, level in enumerate(levels)}
        values = [labels.plain_number(labels.truth(level)) for level in levels]
        # Of the spellings of one value, the shortest stands for a number that comes typed.
        by_length = sorted(range(len(levels)), key=lambda code: -len(str(levels[code])))
        self._by_value = {values[code]: code for code in by_length if values[code] is not None}
        self._all_are_values = len(self._by_value) == len(levels)
        self._alike: dict[str, list[int]] = {}
        for code, level in enumerate(levels):
            if isinstance(level, str):
                self._alike.setdefault(labels.folded(level), []).append(code)

    def labels_of(self, column: pa.Array) -> tuple[list[Label | None], np.ndarray]:
        return columns.distinct(column)

    def code(self, label: Label, notation: Notation) -> int:
        """Return the index of the level that ``label`` is, or ``UNSEEN``."""
        if label in self.exact:
            return self.exact[label]
        if isinstance(label, str) and not self._all_are_values:
            return self.exact.get(unicodedata.normalize("NFC", label), UNSEEN)
        (standard,) = standard_labels([label], notation)
        value = labels.plain_number(labels.truth(standard))
        return UNSEEN if value is None else self._by_value.get(value, UNSEEN)

    def code_in_other_case(self, label: Label, merge_case: bool | None) -> int:
        """Return the index of the one level that is the same answer as ``label``, or ``UNSEEN``."""
        text = str(label)
        alike = {code: str(self._levels[code]) for code in self._alike.get(labels.folded(text), ())}
        rule = labels.case_rule(self._alike, merge_case)
        if len(alike) > 1 and rule is not False:
            found = [code for code, level in alike.items() if level.strip() == text.strip()]
        else:
            found = [c for c, level in alike.items() if labels.is_one_answer([level, text], rule)]
        return found[0] if len(found) == 1 else UNSEEN


class Format1Matcher(Matcher):
    """Matches as models of format 1 were fitted: any two spellings of a number are one level."""

    def __init__(self, levels: Sequence[Label]) -> None:
        super().__init__(levels)
        self._by_value = {self._value(level): code for level, code in reversed(self.exact.items())}

    @staticmethod
    def _value(label: Label) -> Label:
        return labels.by_any_number(labels.truth(label))

    def labels_of(self, column: pa.Array) -> tuple[list[Label | None], np.ndarray]:
        return columns.distinct(columns.as_in_format_1(column))

    def code(self, label: Label, notation: Notation) -> int:
        if label in self.exact:
            return self.exact[label]
        (standard,) = standard_labels([label], notation)
        return self._by_value.get(self._value(standard), UNSEEN)
