"""Lining up data frames: their columns by label, and their rows by position."""

from collections.abc import Mapping, Sequence
from typing import Any

from distcptd.data.formats import memory
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.settings.names import Spellings


def has_names(value: Any) -> bool:
    """Whether ``value`` is a table whose columns' labels are all strings."""
    labels = memory.column_labels(value)
    return bool(labels) and all(isinstance(label, str) for label in labels)


def other_labels(value: Any) -> tuple[str, ...]:
    """Return a table's labels as text, if they are not all strings."""
    return (
        () if has_names(value) or not memory.is_table(value) else tuple(memory.label_texts(value))
    )


def _is_numbered(labels: Sequence[str]) -> bool:
    """Whether these are the labels that a frame has when it is given none."""
    return all(label == str(k) for k, label in enumerate(labels))


def by_label(labels: Sequence[str], wanted: Sequence[str], what: str) -> list[str] | None:
    """Return the one of ``labels`` for each that is ``wanted``, or None to match by position.

    A table that has only some of them is refused, unless one side's labels are mere numbering.
    """
    if not labels or not wanted:
        return None
    spellings = Spellings(labels)
    found = [spellings.find(label, what) for label in wanted]
    known = [label for label in found if label is not None]
    if len(set(known)) == len(wanted):
        return known
    if _is_numbered(labels) or _is_numbered(wanted):
        return None
    if known:
        absent = [label for label, match in zip(wanted, found, strict=True) if match is None]
        raise InputError(
            f"{what} has the columns {listing(labels)}, but the model has {listing(wanted)}: "
            f"there is no column {(absent or wanted)[0]!r}."
        )
    is_made_up = all(name in ("y", f"y{k}") for k, name in enumerate(wanted))
    if len(labels) == len(wanted) and not is_made_up:
        message = f"{what} has none of the model's columns ({listing(wanted)})"
        warn(f"{message}, so its own were matched by position.", DataWarning)
    return None


def warn_of_other_row_orders(arguments: Mapping[str, Any]) -> None:
    """Warn if two pandas objects have the same index in different orders."""
    indexed = [(name, a.index) for name, a in arguments.items() if hasattr(a, "iloc")]
    for k, (name, index) in enumerate(indexed):
        for earlier, other in indexed[:k]:
            if not index.equals(other) and index.isin(other).all() and other.isin(index).all():
                warn(
                    f"{earlier} and {name} have the same index in different orders. Rows are "
                    f"matched by position. To match by index, pass {name}.loc[{earlier}.index].",
                    DataWarning,
                )
                return
