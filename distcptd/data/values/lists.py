"""Cells that list several labels, such as "Edema|Mass", and the binary columns that they become."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from distcptd.data.values import columns, labels
from distcptd.errors import InputError

# How many first characters of a code make its label, or the labels of each code.
CodeMap: TypeAlias = int | Mapping[str, tuple[str, ...]]
# As Python, JSON and PostgreSQL write a list into one field.
_BRACKETED = r"^\s*[\[{]([^\[\]{}]*)[\]}]\s*$"


def label_column_name(column: str, label: str) -> str:
    return f"{column}.{label}"


def code_text(code: labels.Label | None) -> str:
    """Return a code as text. Whole numbers are spelled alike, whatever their type."""
    if isinstance(code, float) and code.is_integer():
        code = int(code)
    return "" if code is None or code != code else unicodedata.normalize("NFC", str(code)).strip()


def holds_labels(kind: pa.DataType) -> bool:
    """Whether a type is a list of text or of whole numbers, or one that is always empty."""
    types = pa.types
    lists = (types.is_list, types.is_large_list, types.is_list_view, types.is_large_list_view)
    if not any(is_list(kind) for is_list in (*lists, types.is_fixed_size_list)):
        return False
    item = kind.value_type
    item = item.value_type if types.is_dictionary(item) else item
    texts = (types.is_string, types.is_large_string, types.is_string_view)
    return any(is_label(item) for is_label in (*texts, types.is_integer, types.is_null))


@dataclass(frozen=True)
class Cells:
    """The labels in some cells.

    Attributes
    ----------
    listed : (cells, len(labels))
        A CSR matrix with a 1 where a cell lists a label.
    is_missing : (cells,)
    n_empty
        The number of cells that are empty text.
    unmapped
        The number of cells that list each code which the code map lacks.
    """

    labels: list[str]
    listed: Any
    is_missing: np.ndarray
    n_empty: int = 0
    unmapped: Mapping[str, int] = field(default_factory=dict)


def _ones(rows: np.ndarray, places: np.ndarray, shape: tuple[int, int]) -> Any:
    """Return the matrix that is 1 at these entries, however often. Places below 0 are left out."""
    used = places >= 0
    matrix = scipy.sparse.csr_array(
        (np.ones(used.sum(), np.float32), (rows[used], places[used])), shape
    )
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


@dataclass(frozen=True)
class LabelList:
    """How a multi-valued column is read: its ``separator``, and the ``labels`` that get columns.

    Until the table has been scanned, the labels are ``provisional``: only some that were named.

    Attributes
    ----------
    pooled
        The names or globs of the columns whose codes it lists, if it is not stored itself.
    """

    separator: str | None
    labels: tuple[str, ...] = ()
    provisional: bool = False
    pooled: tuple[str, ...] = ()
    code_map: CodeMap | None = None

    def _split(self, name: str, column: pa.Array, codes: Sequence[str]) -> tuple[pa.Array, bool]:
        """Return the column as lists, and whether their items may be in quotes."""
        if holds_labels(column.type):
            return column, False
        if pa.types.is_null(column.type):
            return column.cast(pa.list_(pa.string())), False
        if self.separator is None or pa.types.is_nested(column.type):
            raise InputError(
                f"Column {name!r} holds {column.type}, not lists of labels. If it is text, give "
                f"its separator: multi_valued={{{name!r}: '|'}}, or --multi-valued '{name}=|'."
            )
        texts = pc.utf8_trim_whitespace(columns.as_text(column))
        is_code = np.asarray(pc.is_in(texts, pa.array(codes, pa.string())))
        texts = columns.nulled(texts, is_code | columns.is_missing(column))
        if may_be_quoted := self.separator.strip() == ",":
            texts = pc.replace_substring_regex(texts, _BRACKETED, r"\1")
        return pc.split_pattern(texts, self.separator), may_be_quoted

    def cells(
        self, name: str, column: pa.Array, cell_codes: Sequence[str], label_codes: Sequence[str]
    ) -> Cells:
        """Split a column. A blank cell lists nothing, and null and ``cell_codes`` are missing.

        ``label_codes`` are no labels, and a cell that lists nothing else is missing too.
        """
        lists, may_be_quoted = self._split(name, columns.decoded(column), cell_codes)
        found, indices = columns.distinct(columns.decoded(lists.flatten()))
        texts = list(map(code_text, found))
        if may_be_quoted:
            texts = [t[1:-1] if len(t) > 1 and t[0] == t[-1] in "'\"" else t for t in texts]
        rows = np.arange(len(lists)).repeat(pc.list_value_length(lists).fill_null(0).to_numpy())
        cells = self._listing(texts, indices, rows, len(lists), label_codes)
        n_empty = pc.sum(pc.equal(column, "")).as_py() if columns.is_text(column) else 0
        is_missing = cells.is_missing | np.asarray(lists.is_null())
        return replace(cells, is_missing=is_missing, n_empty=n_empty or 0)

    def pooled_cells(self, codes: Mapping[str, pa.Array], label_codes: Sequence[str]) -> Cells:
        """As :meth:`cells`, for columns that hold one code each. Null is no label."""
        texts: list[str] = []
        indices, rows = [], []
        for name, column in codes.items():
            if pa.types.is_nested(column.type):
                raise InputError(f"Column {name!r} holds lists or records, so it cannot be pooled.")
            found, own = columns.distinct(column)
            rows.append(np.flatnonzero(own >= 0))
            indices.append(own[rows[-1]] + len(texts))
            texts += map(code_text, found)
        n_rows = len(next(iter(codes.values())))
        return self._listing(texts, np.hstack(indices), np.hstack(rows), n_rows, label_codes)

    def _listing(
        self,
        texts: list[str],
        indices: np.ndarray,
        rows: np.ndarray,
        n_rows: int,
        label_codes: Sequence[str],
    ) -> Cells:
        """Return cells in which ``rows`` list the ``texts`` at ``indices``, or nothing at -1."""
        known = list(dict.fromkeys(text for text in texts if text and text not in label_codes))
        place_of = {text: place for place, text in enumerate(known)}
        places = np.array([*(place_of.get(text, -1) for text in texts), -1])[indices]
        listed = _ones(rows, places, (n_rows, len(known)))
        has_code = np.zeros(n_rows, bool)
        has_code[rows[np.array([*(text in label_codes for text in texts), False])[indices]]] = True
        return self._mapped(Cells(known, listed, has_code & (np.diff(listed.indptr) == 0)))

    def _mapped(self, cells: Cells) -> Cells:
        """Replace each code by the labels that ``code_map`` gives it."""
        if (code_map := self.code_map) is None:
            return cells
        each = [
            (code[:code_map].rstrip(),) if isinstance(code_map, int) else code_map.get(code, ())
            for code in cells.labels
        ]
        place_of = {label: k for k, label in enumerate(dict.fromkeys(chain.from_iterable(each)))}
        codes = np.arange(len(each)).repeat(list(map(len, each)))
        places = np.array([place_of[label] for label in chain.from_iterable(each)], int)
        listed = cells.listed @ _ones(codes, places, (len(each), len(place_of)))
        listed.data[:] = 1
        counts = np.bincount(cells.listed.indices, minlength=len(each)).tolist()
        unmapped = {c: n for c, n, own in zip(cells.labels, counts, each, strict=True) if not own}
        return Cells(list(place_of), listed, cells.is_missing, unmapped=unmapped)

    @cached_property
    def _alike(self) -> dict[str, dict[str, int]]:
        found: dict[str, dict[str, int]] = {}
        for place, label in enumerate(self.labels):
            found.setdefault(labels.folded(label), {})[label] = place
        return found

    def place(self, label: str, merge_case: bool | None) -> int:
        """Return the index of the one of ``labels`` that ``label`` spells, or -1."""
        alike = self._alike.get(labels.folded(label), {})
        same = (k for own, k in alike.items() if labels.is_one_answer([own, label], merge_case))
        return alike[label] if label in alike else next(same, -1)

    def indicators(self, cells: Cells, merge_case: bool | None) -> tuple[Any, list[str]]:
        """Return the CSR matrix (cells, ``labels``) of zeros and ones, and the labels it lacks."""
        places = np.array([self.place(label, merge_case) for label in cells.labels], int)
        entries = cells.listed.tocoo()
        matrix = _ones(entries.row, places[entries.col], (entries.shape[0], len(self.labels)))
        return matrix, [cells.labels[k] for k in np.flatnonzero(places < 0)]
