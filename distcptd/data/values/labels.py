"""Labels, and when two spellings are one label."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

Label: TypeAlias = bool | int | float | str

NUMBER = r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)$"
# It has no leading zero. An exponent has its sign, as programs write it: 12E4 may be a code.
PLAIN_NUMBER = r"^[-+]?((0|[1-9][0-9]{0,300})(\.[0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,2})?$"
TRUTHS = {"true": True, "false": False}
# A float holds every whole number up to this one.
EXACT_IN_A_FLOAT = 2**53

_SHORT_ANSWERS = {"no", "ok", "ja", "si"}
_ONE_LETTER_ANSWERS = ({"y", "n", "u"}, {"m", "f", "u"})
_GENOTYPE = re.compile(r"((.)\2+)+")


def exact_label(number: Decimal) -> Label:
    """Return a decimal as an int, as a float that prints as it, or else as text."""
    if number == number.to_integral_value():
        return int(number)
    is_short = Decimal(repr(float(number))) == number
    return float(number) if is_short else format(number, "f").rstrip("0")


def plain_label(value: Any) -> Label:
    """Return a level that the user gave, of whatever type, as one of the types of labels."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


def plain_number(label: Label) -> Label | None:
    """Return the one form of 1, 1.0, "1" and "1.0", or None for text that is no plain number."""
    if isinstance(label, str):
        return exact_label(Decimal(label)) if re.fullmatch(PLAIN_NUMBER, label) else None
    if isinstance(label, float) and label.is_integer() and abs(label) < 2**63:
        return int(label)
    return label


def by_value(label: Label) -> Label:
    """Return a plain number's one form, and other text in Unicode's composed form."""
    number = plain_number(label)
    return unicodedata.normalize("NFC", str(label)) if number is None else number


def by_any_number(label: Label) -> Label:
    """As :func:`by_value`, but "042" and "4.2e1" are 42 too. Stored files depend on this."""
    if isinstance(label, str) and len(label) < 4000 and re.match(NUMBER, label.strip(), re.I):
        text = label.strip()
        return by_value(int(text) if text.lstrip("+-").isdigit() else float(text))
    return by_value(label)


def truth(label: Label) -> Label:
    """Return True or False for text that spells one of them, and any other label as it is."""
    return TRUTHS.get(label.lower(), label) if isinstance(label, str) else label


def folded(text: str) -> str:
    """Return the form that spellings share if they differ only in case or surrounding space."""
    return unicodedata.normalize("NFC", text).strip().casefold()


def _is_word(spelling: str) -> bool:
    """Whether some letters are written as a word is, and not as a code such as Aa or AaBb."""
    word = spelling.lower()
    if spelling not in (word, word.upper(), word.capitalize()) or not word.isalpha():
        return False
    if not word.isascii():
        return len(set(word)) > 1
    pronounceable = len(word) > 2 and bool(re.search("[aeiouy]", word))
    return word in _SHORT_ANSWERS or (pronounceable and not _GENOTYPE.fullmatch(word))


def is_one_answer(spellings: Iterable[str], merge_case: bool | None) -> bool:
    """Whether texts of one :func:`folded` form are one answer.

    ``merge_case`` decides, if it is set. Otherwise each two must differ in the case of a word.
    """
    texts = {unicodedata.normalize("NFC", text) for text in spellings}
    if merge_case is not None:
        return merge_case or len(texts) == 1
    words = [re.findall(r"\w+", text) for text in {text.strip() for text in texts}]
    return all(
        any(a != b and _is_word(a) and _is_word(b) for a, b in zip(*pair, strict=False))
        for pair in combinations(words, 2)
    )


def case_rule(spellings: Iterable[str], merge_case: bool | None) -> bool | None:
    """Return ``merge_case`` for a column: True if it is unset, and the column is Y/N or M/F."""
    answers = set(map(folded, spellings))
    is_plain = len(answers) > 1 and any(answers <= known for known in _ONE_LETTER_ANSWERS)
    return True if merge_case is None and is_plain else merge_case


def _style(text: str) -> tuple[bool, bool, bool]:
    return text == text.strip(), text.isupper(), text[:1].isupper()


def one_spelling_each(counts: Counter[str], merge_case: bool | None) -> list[str]:
    """Keep one spelling of each answer: that in the style which the column has most often."""
    alike: dict[str, list[str]] = {}
    styles: Counter[tuple[bool, ...]] = Counter()
    for text, count in counts.items():
        alike.setdefault(folded(text), []).append(text)
        styles[_style(text)] += count

    def merit(text: str) -> tuple[object, ...]:
        return (
            text == text.strip(),
            styles[_style(text)],
            _style(text) == (True, False, False),
            counts[text],
            text,
        )

    kept = []
    for spellings in alike.values():
        answers = [spellings]
        if not is_one_answer(spellings, merge_case):
            key = str if merge_case is False else str.strip
            answers = [[s for s in spellings if key(s) == one] for one in set(map(key, spellings))]
        kept += [max(answer, key=merit) for answer in answers]
    return kept


def label_array(labels: Iterable[Label]) -> np.ndarray:
    """Return labels of one type as an array. Whole numbers that no NumPy type holds stay ints."""
    labels = list(labels)
    array = np.array(labels)
    is_rounded = array.dtype.kind == "f" and isinstance(labels[0], int)
    return np.array(labels, object) if is_rounded else array
