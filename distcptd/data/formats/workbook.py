"""Excel and OpenDocument workbooks, through calamine. A sheet is parsed whole, by the driver."""

import datetime
import fnmatch
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.dataset import Dataset
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Kind, check_unique
from distcptd.data.formats.memory import MemoryFragment
from distcptd.data.formats.text.dialect import possible_codes
from distcptd.data.formats.text.header import OTHER_HEADER, has_header, n_extra_rows
from distcptd.data.values.labels import EXACT_IN_A_FLOAT
from distcptd.errors import DataWarning, InputError, listing, optional_import, warn
from distcptd.settings.names import caseless

OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_SAMPLE_ROWS = 200
_CELL_OF_SEVERAL_ROWS = re.compile(rb'number-rows-spanned="(?!1")')

_Row = list[Any]


def is_workbook(members: Sequence[File]) -> bool:
    """Whether a zip archive with these members is a workbook."""
    names = {file.members[-1].name for file in members}
    return (
        bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or {"mimetype", "content.xml"} <= names
    )


class Workbook:
    """The sheets of one file."""

    def __init__(self, file: File, dataset: Dataset) -> None:
        library = optional_import("python_calamine", file.name, "excel", "python-calamine")
        self._name = file.name
        self._dataset = dataset
        with file.open(buffered=True) as stream:
            try:
                self._book = library.CalamineWorkbook.from_filelike(stream)
            except library.CalamineError:  # from a stream, it does not tell the causes apart
                raise InputError(
                    f"Cannot read {file.name} as a workbook: it has a password, or is damaged. "
                    "If it has a password, save a copy without one."
                ) from None
            content = _open_document_content(stream)
        # Of an OpenDocument file, calamine does not tell which cells are merged.
        self._knows_merged_cells = not content
        self._has_unknown_merged_cells = bool(_CELL_OF_SEVERAL_ROWS.search(content))
        sheets = self._book.sheets_metadata
        sheets = [sheet for sheet in sheets if sheet.typ == library.SheetTypeEnum.WorkSheet]
        self._all = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == library.SheetVisibleEnum.Visible]

    def named(self, sheet: str) -> list[str]:
        """Return the sheets that a name, a glob or a place among the visible ones stands for."""
        pattern = caseless(sheet)
        found = (
            [name for name in self._all if caseless(name) == pattern]
            or [name for name in self.visible if fnmatch.fnmatchcase(caseless(name), pattern)]
            or [name for place, name in enumerate(self.visible, 1) if str(place) == sheet]
        )
        if not found:
            raise InputError(
                f"{self._name} has no sheet {sheet!r}. Its sheets, counted from 1, are: "
                f"{listing(self.visible, 30)}."
            )
        return found

    def table(self, sheet: str) -> MemoryFragment:
        """Return the table on a sheet, without any title above it or notes below it."""
        name = f"sheet {sheet!r} of {self._name}"
        cells = self._book.get_sheet_by_name(sheet, load_merged_cells=self._knows_merged_cells)
        rows = _filled_rows(cells)
        if self._has_unknown_merged_cells:
            warn(
                f"{self._name} has merged cells, which in this format count only in their first "
                "row, and are missing in the others. Save it as .xlsx to have them filled.",
                DataWarning,
            )
        for (top, left), (bottom, _) in (
            cells.merged_cell_ranges if self._knows_merged_cells else ()
        ):
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        rows = _without_notes(rows[self._dataset.skip_lines or 0 :], name)
        return _fragment([row for row in rows if _n_filled(row)], self._dataset, name)


def _filled_rows(cells: Any) -> list[_Row]:
    """Return a sheet's rows, as far as any cell has more than spaces."""
    rows = []
    left = [""] * cells.start[1] if cells.start else []
    for given in cells.iter_rows() if cells.start else ():
        row = [] if given.count("") == len(given) else given
        row = left + [cell.strip() if isinstance(cell, str) else cell for cell in row]
        while row and row[-1] == "":
            row.pop()
        rows.append(row)
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _open_document_content(stream: Any) -> bytes:
    """Return the XML of the sheets of an OpenDocument file, or nothing for another format."""
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(stream) as archive:
        return archive.read("content.xml")
    return b""


def _n_filled(row: _Row) -> int:
    return len(row) - row.count("")


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= EXACT_IN_A_FLOAT:
        return str(int(cell))
    return str(cell)


def _without_notes(rows: list[_Row], name: str) -> list[_Row]:
    """Leave out the last rows, if a blank one sets them off and each is one cell of text."""
    filled = list(map(_n_filled, rows))
    last = max((k for k, count in enumerate(filled) if count > 1), default=len(rows))
    if 0 not in filled[last:]:
        return rows
    end = filled.index(0, last)
    notes = [cell for row in rows[end:] for cell in row if cell != ""]
    if not (notes and all(isinstance(note, str) for note in notes)):
        return rows
    warn(
        f"The notes below the table in {name}, such as {notes[0]!r:.60}, were left out.",
        DataWarning,
    )
    return rows[:end]


def _first_row(rows: list[_Row]) -> int:
    """Return the index of the first row below any title, captions and headings of groups."""
    filled = list(map(_n_filled, rows))
    left = min(next(k for k, cell in enumerate(row) if cell != "") for row in rows)
    for k, row in enumerate(rows):
        # The column of row names has no name of its own.
        filled[k] += row[left] == "" and row[left + 1] != ""
    first = next(k for k, count in enumerate(filled) if count > max(filled) / 2)
    for count, below in pairwise(filled[first:]):
        names = [(k, cell) for k, cell in enumerate(rows[first + 1]) if cell != ""]
        recurs = any(row[k] == cell for row in rows[first + 2 :] for k, cell in names)
        if below <= count or recurs or not all(isinstance(cell, str) for _, cell in names):
            break
        first += 1
    return first


def _column(cells: Sequence[Any]) -> pa.Array:
    """Return cells of one type in that type, and any others as a text file would have them."""
    types = {type(cell) for cell in cells if cell != ""}
    if types == {datetime.date, datetime.datetime}:
        return pa.array([_text(cell) or None for cell in cells]).cast(pa.timestamp("us"))
    if str in types or (len(types) != 1 and types != {int, float}):
        return pa.array(map(_text, cells), pa.string())
    column = pa.array([None if cell == "" else cell for cell in cells])
    is_whole = types <= {int, float} and all(_text(c).lstrip("-").isdecimal() for c in cells if c)
    return column.cast(pa.int64()) if is_whole else column


def _under_headings(names: _Row, headings: _Row) -> _Row:
    """Put the heading of its group of columns before each name that several columns have."""
    counts, heading, joined = Counter(names), "", []
    for name, above in zip(names, headings, strict=True):
        heading = _text(above) or heading
        is_shared = heading and name != "" and counts[name] > 1
        joined.append(f"{heading} {_text(name)}" if is_shared else name)
    return joined


def _fragment(rows: list[_Row], dataset: Dataset, name: str) -> MemoryFragment:
    if rows and dataset.skip_lines is None and (top_row := _first_row(rows[:_SAMPLE_ROWS])):
        names = rows[top_row]
        if dataset.header is not False and all(isinstance(cell, str) for cell in names):
            names = _under_headings(names, rows[top_row - 1])
        rows = [names, *rows[top_row + 1 :]]
    if len(rows) < 2:
        raise InputError(f"There are no rows in {name}.")
    columns = [cells for cells in zip(*rows, strict=True) if cells.count("") < len(cells)]
    top, *below = (
        list(map(_text, row)) for row in zip(*(c[:_SAMPLE_ROWS] for c in columns), strict=True)
    )
    codes = possible_codes(dataset)
    header = dataset.header
    n_extra = 0 if header is False else n_extra_rows(below, codes, dataset.skip_lines is None, name)
    if header is None:
        header = bool(n_extra) or has_header(top, below, codes, name)
    names = [text if header and text else f"column{k}" for k, text in enumerate(top, 1)]
    check_unique(names, name)
    first = (1 + n_extra) * header
    arrays = {n: _column(cells[first:]) for n, cells in zip(names, columns, strict=True)}
    fragment = MemoryFragment.of(Batch(len(rows) - first, arrays), name)
    texts = {n: Kind.TEXT for n, array in arrays.items() if array.type == pa.string()}
    metadata = replace(
        fragment.metadata,
        kinds={**fragment.metadata.kinds, **texts},
        row_labels=frozenset(n for n, text in zip(names, top, strict=True) if header and not text),
        if_not_found=OTHER_HEADER,
        schema=pa.schema({n: array.type for n, array in arrays.items()}),
    )
    return replace(fragment, metadata=metadata)
