"""All that decides how a table's values are read. A model keeps it, and reads new data alike."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from distcptd.data.values import missing
from distcptd.data.values.lists import Cells, LabelList, label_column_name
from distcptd.data.values.notation import Notation

_USUAL = {
    True: missing.IN_TEXT_FILES + missing.SPREADSHEET_ERRORS,
    False: missing.TAGGED + missing.SPREADSHEET_ERRORS,
}


@dataclass(frozen=True)
class ParseRules:
    """The missing codes and the notation of each column.

    Attributes
    ----------
    na_values, na_values_by_column
        The codes that replace the usual ones: in general, and in single columns by exact name.
    date_format, merge_case
        As in ``Dataset``.
    decimal
        The decimal sign that the user gave, if any.
    notations
        The notation of each column of text that has been looked at.
    local_notations
        Those of the columns that have separators or dates such as 03/04/2020.
        A model keeps only these.
    levels
        The levels of a model's columns. A usual code that is among them is not missing.
    lists
        How each multi-valued column is read.
    in_matrix
        The columns of labels that come as one sparse matrix, since there are many.
    labelled
        The columns whose value labels take the place of their codes.
    as_numbers
        The columns that a model has as numbers, and that stay so under the format of a date.
    """

    na_values: tuple[str, ...] | None = None
    na_values_by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    date_format: str | None = None
    merge_case: bool | None = None
    decimal: str | None = None
    notations: Mapping[str, Notation] = field(default_factory=dict)
    local_notations: Mapping[str, Notation] = field(default_factory=dict)
    levels: Mapping[str, tuple[object, ...]] = field(default_factory=dict)
    lists: Mapping[str, LabelList] = field(default_factory=dict)
    in_matrix: frozenset[str] = frozenset()
    labelled: frozenset[str] = frozenset()
    as_numbers: frozenset[str] = frozenset()

    @cached_property
    def label_columns(self) -> dict[str, tuple[str, int]]:
        """For the binary column of each label, its multi-valued column and its place there."""
        return {
            label_column_name(name, label): (name, place)
            for name, listed in self.lists.items()
            for place, label in enumerate(listed.labels)
        }

    def origin(self, name: str, columns: Container[str]) -> str:
        """Return the one of ``columns`` that ``name`` is a label of, or else ``name``."""
        column, _ = self.label_columns.get(name, (name, 0))
        return column if column in columns else name

    @cached_property
    def _usual_notation(self) -> Notation:
        return Notation(self.decimal or ".", self.decimal is not None, self.date_format)

    def notation(self, name: str) -> Notation:
        return self.notations.get(name, self._usual_notation)

    def given_codes(self, name: str) -> tuple[str, ...] | None:
        """Return the missing codes that the user gave for a column, if any."""
        return self.na_values_by_column.get(name, self.na_values)

    def text_codes(self, name: str, untyped: bool) -> tuple[str, ...]:
        """Return the missing codes of a column of text, which is ``untyped`` in a text file."""
        given = self.given_codes(name)
        implied = _USUAL[untyped] if given is None else missing.SPREADSHEET_ERRORS
        if levels := set(self.levels.get(name, ())).intersection(implied):
            implied = tuple(code for code in implied if code not in levels)
        return given + implied if given else implied

    def cells(self, name: str, column: Any, untyped: bool) -> Cells:
        """Split a multi-valued column, with its missing codes."""
        codes = self.text_codes(name, untyped)
        return self.lists[name].cells(name, column, codes, self.given_codes(name) or ())

    def for_a_model(self) -> "ParseRules":
        """Return what is not particular to the files that were read."""
        return ParseRules(
            self.na_values,
            self.na_values_by_column,
            self.date_format,
            self.merge_case,
            local_notations=self.local_notations,
            lists=self.lists,
            labelled=self.labelled,
        )
