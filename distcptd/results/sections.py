"""Prose and tables, and their rendering as text or HTML."""

import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from distcptd.errors import printable, without_controls

_NARROWEST_TEXT = 8


@dataclass(frozen=True)
class Section:
    """Lines of prose, then a table. Its ``text_columns`` are aligned left, and the others right."""

    lines: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    text_columns: Sequence[int] = ()

    @classmethod
    def of(cls, lines: Sequence[str], rows: Sequence[dict[str, str]], n_text: int = 0) -> "Section":
        """Build from each row's cells by heading. The first ``n_text`` columns hold text."""
        header = list(rows[0]) if rows else []
        return cls(lines, header, [list(row.values()) for row in rows], range(n_text))


def as_text(sections: Sequence[Section], width: int = 100) -> str:
    """Render sections for ``width`` columns. A table runs over them sooner than cut a number."""
    console = Console(file=io.StringIO(), width=width, force_jupyter=False, color_system=None)
    blocks = []
    for section in sections:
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


def as_html(sections: Sequence[Section]) -> str:
    """Render sections as HTML, with all text escaped."""

    def row(cells: Sequence[str], tag: str, text_columns: Sequence[int]) -> str:
        sides = ("left" if k in text_columns else "right" for k in range(len(cells)))
        pairs = zip(sides, map(_escaped, cells), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in pairs)
            + "</tr>"
        )

    parts = []
    for section in sections:
        parts.append(f"<p>{'<br>'.join(map(_escaped, section.lines))}</p>")
        if section.rows:
            body = "".join(row(cells, "td", section.text_columns) for cells in section.rows)
            parts.append(f"<table>{row(section.header, 'th', section.text_columns)}{body}</table>")
    return f"<div>{''.join(parts)}</div>"
