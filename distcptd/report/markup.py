"""The pieces of the report's HTML: sections, figures as inline SVG, and the page around them."""

import html
import io
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from distcptd.errors import without_controls
from distcptd.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d232b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin: 2rem 0 0; }
section { overflow-x: auto; } section > p, footer { color: #555e69; margin: .2rem 0 .6rem; }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
        gap: 0 2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .15rem .7rem; border-bottom: 1px solid #e3e6ea; }
td, li, blockquote { overflow-wrap: anywhere; } svg { max-width: 100%; height: auto; }
blockquote, ul { margin: 0; padding: .6rem 1rem; border-left: 4px solid #9aa7b5;
                 background: #f6f8fa; }
ul { padding-left: 2rem; border-color: #d9922e; background: #fff8ec; } footer { margin-top: 2rem; }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_LOOK: Any = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def section(title: str, note: str, body: str = "") -> str:
    """``title`` and ``note`` are text, and ``body`` is HTML."""
    return f"<section><h2>{html.escape(title)}</h2><p>{html.escape(note)}</p>{body}</section>"


def pair(*sections: str) -> str:
    """Put sections side by side, where the window has room."""
    return f'<div class="pair">{"".join(sections)}</div>'


def figure(title: str, note: str, draw: Callable[[Figure], Any], size: tuple[float, float]) -> str:
    """Return a section with what ``draw`` puts on a figure of this size in inches."""
    with matplotlib.rc_context({**_LOOK, "svg.hashsalt": title}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        drawn = Figure(size, layout="constrained")
        text = io.StringIO()
        draw(drawn)
        drawn.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = re.sub(
        r"(?s)^.*?<svg[^>]*?(width=\S+ height=\S+ viewBox=\"[^\"]*\")[^>]*>",
        r"<svg \1>",
        text.getvalue(),
    )
    labelled = f'<svg role="img" aria-label="{html.escape(title)}"'
    return section(title, note, svg.replace("<svg", labelled, 1))


def document(sections: Iterable[str]) -> str:
    """Return the whole page. Its policy lets it run no script and load nothing."""
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>distcptd report</title><style>{_STYLE}</style></head>"
        f"<body><h1>distcptd report</h1>{without_controls(''.join(sections))}"
        f"<footer>distcptd {__version__}</footer></body></html>"
    )
