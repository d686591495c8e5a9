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
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: .2rem; }
h2 { font-size: 1.3rem; margin: 2.6rem 0 0; border-bottom: 2px solid #1d232b; }
h3 { font-size: 1.02rem; margin: 1.5rem 0 0; }
p, footer { color: #4a535e; margin: .5rem 0; } footer { margin-top: 2rem; }
.panels { display: grid; gap: .6rem 1.2rem;
          grid-template-columns: repeat(auto-fill, minmax(min(var(--least), 100%), 1fr)); }
.figure { overflow-x: auto; } svg { display: block; max-width: 100%; height: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px;
        margin: .4rem 0 .9rem; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #e3e6ea; vertical-align: top; }
th { border-bottom-color: #4a535e; vertical-align: bottom; }
blockquote, ul { margin: .5rem 0; padding: .6rem 1rem; border-left: 4px solid #9aa7b5;
                 background: #f6f8fa; }
ul { padding-left: 2rem; border-color: #d9922e; background: #fff8ec; }
@media screen and (max-width: 40rem) {
  table { font-size: 12px; } th, td { padding: .15rem .35rem; }
  .table { background: linear-gradient(to left, white 40%, transparent) right / 2rem 100% local,
                       linear-gradient(to left, #0003, transparent) right / .7rem 100% scroll;
           background-repeat: no-repeat; }
}
@page { margin: 14mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  table { font-size: 7.5pt; } th, td { padding: .1rem .35rem; }
  div { overflow: visible !important; } svg { min-width: 0 !important; max-height: 235mm; }
  .panels { grid-template-columns: repeat(auto-fill, minmax(calc(.68 * var(--least)), 1fr)); }
  h2, h3, h2 + p, h3 + p, thead { break-after: avoid; }
  p, li, tr, .figure, blockquote { break-inside: avoid; }
}
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_LOOK: Any = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
# On a narrow screen a figure shrinks to no less than this share of its size, and then scrolls.
_LEAST_SCALE = 0.7


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>" if text else ""


def section(title: str, note: str, body: str) -> str:
    """``title`` and ``note`` are text, and ``body`` is HTML. Without a body there is no section."""
    return (
        f"<section><h3>{html.escape(title)}</h3>{paragraph(note)}{body}</section>" if body else ""
    )


def chapter(title: str, parts: Iterable[str]) -> str:
    """Put a heading over some HTML, if there is any."""
    body = "".join(parts)
    return f'<h2 id="{title.split()[-1].lower()}">{html.escape(title)}</h2>{body}' if body else ""


def panels(parts: Iterable[str], inches: float) -> str:
    """Put parts of about this width side by side, as far as the window has room."""
    body = "".join(parts)
    return f'<div class="panels" style="--least:{0.9 * inches:.2f}in">{body}</div>' if body else ""


def figure(title: str, draw: Callable[[Figure], Any], size: tuple[float, float]) -> str:
    """Return what ``draw`` puts on a figure of this size in inches."""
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
    style = f"min-width:{_LEAST_SCALE * size[0]:.2f}in"
    labelled = f'<svg role="img" aria-label="{html.escape(title)}" style="{style}"'
    return f'<div class="figure">{svg.replace("<svg", labelled, 1)}</div>'


def plot(title: str, draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """As :func:`figure`, for a function that draws on one ``ax``."""
    return figure(title, lambda drawn: draw(ax=drawn.subplots()), size)


def document(sections: Iterable[str]) -> str:
    """Return the whole page. Its policy lets it run no script and load nothing."""
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>distcptd report</title><style>{_STYLE}</style></head>"
        f"<body>{without_controls(''.join(sections))}"
        f"<footer>distcptd {__version__}</footer></body></html>"
    )
