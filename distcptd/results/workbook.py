"""A workbook of tables: first as they are printed, ready to paste, and then with all digits."""

import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from distcptd import storage
from distcptd.errors import InputError, optional_import, printable
from distcptd.results.sections import Section
from distcptd.results.table import Table

_MOST_ROWS = 2**20 - 1
_WIDEST_COLUMN = 40


def _openpyxl() -> Any:
    return optional_import("openpyxl", "Writing a workbook", "excel", "openpyxl")


def check_workbook(address: storage.Address, options: storage.Options) -> None:
    """Refuse, before a long job, a workbook that cannot be written."""
    if os.path.splitext(name := storage.shown(address))[1].lower() != ".xlsx":
        raise InputError(f"The name of the workbook must end in .xlsx: {name}.")
    _openpyxl()
    storage.check_writable(address, options)


def _append(
    sheet: Any, values: Iterable[Any], is_heading: bool = False, right: Sequence[int] = ()
) -> None:
    """Add a row. Text from the data stays text, even if it looks like a formula."""
    openpyxl, cells = _openpyxl(), []
    for k, value in enumerate(values):
        if isinstance(value, str) or (isinstance(value, float) and math.isinf(value)):
            value = printable(str(value))
        if isinstance(value, str) and (is_heading or right or value.startswith(("=", "#"))):
            value = openpyxl.cell.WriteOnlyCell(sheet, value)
            value.data_type = "s"
            if is_heading:
                value.font = openpyxl.styles.Font(bold=True)
                value.border = openpyxl.styles.Border(bottom=openpyxl.styles.Side("thin"))
            if k in right:
                value.alignment = openpyxl.styles.Alignment(horizontal="right")
        cells.append(value)
    sheet.append(cells)


def _new_sheet(book: Any, title: str, rows: Sequence[Sequence[Any]]) -> Any:
    """Return a sheet whose columns are wide enough for ``rows``."""
    sheet = book.create_sheet(title)
    for k in range(max(map(len, rows), default=0)):
        lengths = (len(row[k]) if isinstance(row[k], str) else 10 for row in rows if k < len(row))
        letter = _openpyxl().utils.get_column_letter(k + 1)
        sheet.column_dimensions[letter].width = min(2 + max(lengths), _WIDEST_COLUMN)
    return sheet


def save_workbook(
    printed: Mapping[str, Sequence[Section]],
    tables: Mapping[str, Table],
    address: storage.Address,
    options: storage.Options,
) -> None:
    """Write a sheet for each of the ``printed`` titles, and one for each of the ``tables``."""
    book = _openpyxl().Workbook(write_only=True)
    for title, sections in printed.items():
        sheet = _new_sheet(book, title, [row for s in sections for row in (s.header, *s.rows)])
        for section in sections:
            numbers = [k for k in range(len(section.header)) if k not in section.text_columns]
            for line in section.lines:
                _append(sheet, [line])
            for k, row in enumerate([section.header, *section.rows] if section.rows else ()):
                _append(sheet, row, not k, numbers)
            sheet.append([])
    for name, table in tables.items():
        rows = [list(row.values()) for row in table._rows.slice(0, _MOST_ROWS - 1).to_pylist()]
        sheet = _new_sheet(book, name, [table.column_names, *rows[:200]])
        sheet.freeze_panes = "A2"
        _append(sheet, table.column_names, is_heading=True)
        for values in rows:
            _append(sheet, values)
        if len(rows) < len(table):
            _append(sheet, [f"These are the first {len(rows):,} of {len(table):,} rows."])
    book.save(stream := io.BytesIO())
    storage.write_bytes(address, stream.getvalue(), options)
