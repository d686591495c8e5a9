"""A batch: consecutive rows of a table, as every reader yields them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.values import columns as arrow
from distcptd.data.values.lists import Cells
from distcptd.data.values.notation import Notation
from distcptd.data.values.rules import ParseRules
from distcptd.data.values.sparse_columns import SparseColumns, packed


@dataclass(frozen=True)
class Batch:
    """Consecutive rows.

    Attributes
    ----------
    matrix, matrix_columns
        The numeric columns that came as one dense or CSR matrix, and each one's index in it.
    sparse
        Further columns, which are mostly zero: those of labels, or of a sparse Y.
    source, first_row
        Where the rows came from, for messages.
    n_earlier_rows
        Counts the rows of the file before the part in which ``first_row`` is counted.
    rules
        How text is read as numbers and dates.
    verbatim
        Columns as they are stored, missing codes included, for copying to an output.
    orders
        For the columns whose type was an ordered categorical, its categories in their order.
    codes, labels
        For the columns that have value labels, both forms. ``columns`` has one of them.
    cells, unlisted
        For each multi-valued column, all that its cells list (which a slice does not keep), and
        the labels that have no column of their own.
    """

    n_rows: int
    columns: Mapping[str, Any]
    matrix: Any = None
    matrix_columns: Mapping[str, int] = field(default_factory=dict)
    sparse: tuple[SparseColumns, ...] = ()
    source: str = ""
    first_row: int = 0
    rules: ParseRules = field(default_factory=ParseRules)
    verbatim: Mapping[str, pa.Array] = field(default_factory=dict)
    orders: Mapping[str, pa.Array] = field(default_factory=dict)
    codes: Mapping[str, pa.Array] = field(default_factory=dict)
    labels: Mapping[str, pa.Array] = field(default_factory=dict)
    cells: Mapping[str, Cells] = field(default_factory=dict)
    unlisted: Mapping[str, Sequence[str]] = field(default_factory=dict)
    n_earlier_rows: Callable[[], int] = int

    @classmethod
    def of(cls, table: pa.Table | pa.RecordBatch) -> "Batch":
        return cls(table.num_rows, dict(zip(table.column_names, table.columns, strict=True)))

    def is_in_matrix(self, name: str) -> bool:
        return name in self.matrix_columns and name not in self.columns

    def column(self, name: str) -> pa.Array:
        if name in self.columns:
            column = self.columns[name]
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        for held in self.sparse:
            if name in held.places:
                return held.column(name)
        values = self.matrix[:, [self.matrix_columns[name]]]
        values = values.toarray() if scipy.sparse.issparse(values) else values
        return pa.array(np.ravel(values), from_pandas=True)

    def mostly_zeros(self, names: Sequence[str]) -> Iterator[SparseColumns]:
        """Yield matrices that hold those of the columns ``names`` which are sparse, or 0 and 1."""
        yield from self.sparse
        if scipy.sparse.issparse(self.matrix):
            places = {name: self.matrix_columns[name] for name in filter(self.is_in_matrix, names)}
            yield SparseColumns.of(self.matrix, places)
        yield from packed({name: self.column(name) for name in names if name in self.columns})

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Return columns as float64, of shape (names, rows), with NaN for what is no number.

        Text is converted in one piece, since a wide file has too few rows to pay for a call each.
        """
        numbers = np.empty((len(names), self.n_rows))
        texts: dict[tuple[Notation, pa.DataType], dict[int, pa.Array]] = {}
        for k, name in enumerate(names):
            column = self.column(name)
            if arrow.is_text(column):
                texts.setdefault((self.rules.notation(name), column.type), {})[k] = column
            else:
                numbers[k] = arrow.as_numbers(column)
        for (notation, _), alike in texts.items():
            whole = notation.numbers(pa.concat_arrays(list(alike.values())))
            numbers[list(alike)] = whole.reshape(len(alike), self.n_rows)
        return numbers

    def slice(self, start: int, stop: int) -> "Batch":
        stop = min(stop, self.n_rows)
        if (start, stop) == (0, self.n_rows):
            return self

        def cut(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {name: values[start:stop] for name, values in columns.items()}

        return replace(
            self,
            n_rows=stop - start,
            columns=cut(self.columns),
            matrix=None if self.matrix is None else self.matrix[start:stop],
            sparse=tuple(held[start:stop] for held in self.sparse),
            first_row=self.first_row + start,
            verbatim=cut(self.verbatim),
            codes=cut(self.codes),
            labels=cut(self.labels),
            cells={},
        )

    def place(self, row: int) -> str:
        """Say where one of these rows is, counting from 1."""
        return f"row {self.n_earlier_rows() + self.first_row + row + 1:,} of {self.source}"
