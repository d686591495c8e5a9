"""Finding columns by name, glob, label or index."""

import fnmatch
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

from distcptd.errors import InputError, listing, suggestion
from distcptd.settings import checks


def caseless(name: str) -> str:
    """Return the form that names share if they differ only in case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Spellings:
    """Some names, among which one that is spelled in another case is found too."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)

    @cached_property
    def _by_caseless(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self._names:
            found.setdefault(caseless(name), []).append(name)
        return found

    def find(self, name: str, owner: str) -> str | None:
        """Return the name that ``name`` means, if any. Refuse it if ``owner`` has several."""
        if name in self._names:
            return name
        found = self._by_caseless.get(caseless(name), [])
        if len(found) > 1:
            raise InputError(
                f"{owner} has no column {name!r}, but {' and '.join(map(repr, found))}, which "
                "differ from it only in case. Name one of them exactly."
            )
        return found[0] if found else None

    def matching(self, pattern: str, owner: str) -> list[str]:
        """Return what a name or a glob stands for. An exact name wins, and then the exact case."""
        if pattern in self._names:
            return [pattern]
        if found := [name for name in self._names if fnmatch.fnmatchcase(name, pattern)]:
            return found
        if (name := self.find(pattern, owner)) is not None:
            return [name]
        glob = caseless(pattern)
        return [name for name in self._names if fnmatch.fnmatchcase(caseless(name), glob)]


class Columns:
    """Columns that a setting may refer to.

    ``labels`` are those of a data frame, as text, where they are not the columns' ``names``.
    ``complaint`` begins the error for a key that stands for none of them. ``lists`` are the
    multi-valued columns, each of which stands for the columns of all its labels.
    """

    def __init__(
        self, names: Sequence[str], labels: Sequence[str], complaint: str, lists: Iterable[str] = ()
    ) -> None:
        self._lists = Spellings(lists)
        self._by_name = {name: k for k, name in enumerate(names)}
        self._by_label = {label: k for k, label in enumerate(labels)}
        self._spellings = Spellings(names)
        self._complaint = complaint

    def is_exact(self, key: Any) -> bool:
        text = checks.label_text(key)
        return text in self._by_name or text in self._by_label

    def is_glob(self, key: Any) -> bool:
        return isinstance(key, str) and not self.is_exact(key) and any(c in key for c in "*?[")

    def indices(self, key: Any, label_first: bool = False) -> list[int]:
        """Return what an index, a label, a name or a glob stands for, tried in that order."""
        is_index = isinstance(key, Integral) and 0 <= int(key) < len(self._by_name)
        if is_index and not (label_first and self.is_exact(key)):
            return [int(key)]
        if (text := checks.label_text(key)) in self._by_label:
            return [self._by_label[text]]
        if found := self._spellings.matching(text, "The table"):
            return [self._by_name[name] for name in found]
        if (listed := self._lists.find(text, "The table")) and (
            places := [k for name, k in self._by_name.items() if name.startswith(f"{listed}.")]
        ):
            return places
        known = self._by_label or self._by_name
        hint = suggestion(text, known) or f" There are: {listing(known) or 'none'}."
        raise InputError(f"{self._complaint} {key!r}.{hint}")

    def chosen(self, name: str, value: Any) -> list[int]:
        """Return the indices that one or several keys, or a mask of booleans, stand for."""
        if (labels := checks.chosen_labels(name, value)) is not None:
            return [k for label in labels for k in self.indices(label, label_first=True)]
        keys = checks.as_tuple(value)
        if not any(map(checks.is_switch, keys)):
            return [k for key in keys for k in self.indices(key)]
        if len(keys) != len(self._by_name):
            raise InputError(f"As booleans, {name} needs {len(self._by_name)}, one a column.")
        return [k for k, is_chosen in enumerate(keys) if is_chosen]
