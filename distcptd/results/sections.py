"""Prose and tables, and their rendering as text or HTML."""

import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from distcptd.errors import printable, without_controls

_NARROWEST_TEXT, _WIDEST_KEY = 8, 20
_CHARACTERS_ON_A_PAGE = 124


@dataclass(frozen=True)
class Section:
    """Lines of prose, then a table. Its ``text_columns`` are aligned left, and the others right.

    A table that ``may_be_cut`` is shown as several if it is wide, each with the text columns.
    """

    lines: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    text_columns: Sequence[int] = ()
    may_be_cut: bool = False

    def within(self, width: int, length: Callable[[str], int] = len) -> list["Section"]:
        """Return tables of at most about ``width`` characters, if a cell has this ``length``."""
        if not self.may_be_cut:
            return [self]
        table, keys = [self.header, *self.rows], list(self.text_columns)
        widths = [2 + max(length(row[k]) for row in table) for k in range(len(self.header))]
        room = width - sum(min(widths[k], _WIDEST_KEY) for k in keys)
        others = [k for k in range(len(widths)) if k not in keys]
        for count in range(1, len(others) + 1):
            size = -(-len(others) // count)
            blocks = [others[start : start + size] for start in range(0, len(others), size)]
            if all(sum(widths[k] for k in block) <= room for block in blocks):
                break
        parts = ([[row[k] for k in (*keys, *block)] for row in table] for block in blocks)
        return [
            Section(() if k else self.lines, part[0], part[1:], range(len(keys)))
            for k, part in enumerate(parts)
        ]

    @classmethod
    def of(cls, lines: Sequence[str], rows: Sequence[dict[str, str]], n_text: int = 0) -> "Section":
        """Build from each row's cells by heading. The first ``n_text`` columns hold text."""
        header = list(rows[0]) if rows else []
        return cls(lines, header, [list(row.values()) for row in rows], range(n_text))


def as_text(sections: Sequence[Section], width: int = 100) -> str:
    """Render sections for ``width`` columns. A table runs over them sooner than cut a number."""
    console = Console(file=io.StringIO(), width=width, force_jupyter=False, color_system=None)
    blocks = []
    for section in (part for whole in sections for part in whole.within(width)):
        lines = [textwrap.fill(printable(line), width) for line in section.lines]
        if section.rows:
            table = Table(
                box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
            )
            for k, title in enumerate(section.header):
                text = k in section.text_columns
                whole = max(len(row[k]) for row in [section.header, *section.rows])
                table.add_column(
                    Text(printable(title)),
                    min_width=min(whole, _NARROWEST_TEXT) if text else whole,
                    justify="left" if text else "right",
                    no_wrap=not text,
                    overflow="fold",
                )
            for row in section.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            with console.capture() as captured:
                console.print(table, crop=False)
            lines += [line.rstrip() for line in captured.get().splitlines()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _escaped(text: str) -> str:
    return html.escape(without_controls(text))


def _pieces(cell: str) -> list[str]:
    """Cut a cell before its interval."""
    return re.split(r" (?=\()", cell)


def _row(cells: Sequence[str], tag: str, text_columns: Sequence[int], is_stacked: bool) -> str:
    parts = []
    for k, cell in enumerate(cells):
        style, text = "text-align:left" if k in text_columns else "text-align:right", _escaped(cell)
        if tag == "td" and k not in text_columns:
            style += ";white-space:nowrap"
            text = "<br>".join(_pieces(text)) if is_stacked else text
        elif cell.startswith("  "):
            style += ";padding-left:1.6em"
        parts.append(f'<{tag} style="{style}">{text}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"


def as_html(sections: Sequence[Section]) -> str:
    """Render sections as HTML, with all text escaped. In a wide table, intervals get a line."""

    def length(cell: str) -> int:
        return max(map(len, _pieces(cell)))

    parts = []
    for section in sections:
        if section.lines:
            parts.append(f"<p>{'<br>'.join(map(_escaped, section.lines))}</p>")
        is_stacked = len(section.within(_CHARACTERS_ON_A_PAGE)) > 1
        for part in section.within(_CHARACTERS_ON_A_PAGE, length) if section.rows else ():
            head = _row(part.header, "th", part.text_columns, False)
            body = "".join(_row(cells, "td", part.text_columns, is_stacked) for cells in part.rows)
            table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
            parts.append(f'<div class="table" style="overflow-x:auto">{table}</div>')
    return f"<div>{''.join(parts)}</div>"
