"""The report: one HTML file with its plots inline, no script and no link to anything else."""

import html
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from distcptd import storage
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.association import Association
from distcptd.report import plots
from distcptd.results import summary, tables
from distcptd.results.sections import as_html
from distcptd.results.sweep_table import sweep_summary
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
td { overflow-wrap: anywhere; } svg { max-width: 100%; height: auto; } footer { margin-top: 2rem; }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_LOOK: Any = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_LEVELS = 200
_MOST_PREDICTORS = 40
_HALF = 5.2
_WIDE = 9.6


def _section(title: str, note: str, body: str) -> str:
    return f"<section><h2>{html.escape(title)}</h2><p>{html.escape(note)}</p>{body}</section>"


def _plot(title: str, note: str, draw: Callable[..., Any], width: float, n_lines: int = 0) -> str:
    with matplotlib.rc_context({**_LOOK, "svg.hashsalt": title}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure = Figure((width, plots.height_for(n_lines)), layout="constrained")
        text = io.StringIO()
        draw(ax=figure.subplots())
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = re.sub(
        r"(?s)^.*?<svg[^>]*?(width=\S+ height=\S+ viewBox=\"[^\"]*\")[^>]*>",
        r"<svg \1>",
        text.getvalue(),
    )
    return _section(title, note, svg.replace("<svg", f'<svg role="img" aria-label="{title}"', 1))


def _first(shown: int, total: int, what: str) -> str:
    return f" These are the first {shown:,} of {total:,} {what}." if total > shown else ""


def _pair(*sections: str) -> str:
    return f'<div class="pair">{"".join(sections)}</div>'


def _sections(
    model: Predictions, found: Association | None, results: np.ndarray | None
) -> Iterator[str]:
    fitted = model._model
    yield f"<section>{as_html(summary.model_summary(fitted)[:-1])}</section>"
    if results is not None:
        yield _pair(
            _plot(
                "Validation by rank",
                "Lower is better.",
                partial(plots.plot_validation, results),
                _HALF,
            ),
            _plot(
                "δ along the path",
                "The dotted line is the chosen lam.",
                partial(plots.plot_delta_path, results),
                _HALF,
            ),
        )
        yield f"<section>{as_html([sweep_summary(results, '')])}</section>"
    n_levels = len(tables.levels_to_show(fitted))
    n_selected = len(fitted.selected)
    width = _HALF if model.effective_rank_ <= 5 else _WIDE
    note = "Each level's probability at the predictors' mean." + _first(
        _MOST_LEVELS, n_levels, "levels"
    )
    draw = partial(plots.plot_profiles, model, most=_MOST_LEVELS)
    profiles = _plot("Response profiles", note, draw, width, min(n_levels, _MOST_LEVELS))
    note = "Strongest first; blank is not selected." + _first(
        _MOST_PREDICTORS, n_selected, "selected"
    )
    draw = partial(plots.plot_predictors, model, most=_MOST_PREDICTORS)
    predictors = _plot(
        "Predictors by component", note, draw, width, min(n_selected, _MOST_PREDICTORS)
    )
    yield _pair(profiles, predictors) if width == _HALF else profiles + predictors
    checks = []
    if found is None:
        yield _section(
            "Association and calibration", "These need data: pass it after the model.", ""
        )
    else:
        rows = f" The rows are {found.rows}." * bool(found.rows)
        if (count := len(found.observed)) > 1:
            note = "A model that captures the dependence makes the two triangles mirror each other."
            note += _first(count, len(model.response_names_), "responses") + rows
            draw = partial(plots.plot_association, model, found)
            size = min(_WIDE + 1, max(_HALF, 2.6 + 0.2 * count))
            yield _plot("Association between responses", note, draw, size, count + 8)
        note = "Points on the diagonal are well calibrated. Training rows flatter a model." + rows
        checks.append(
            _plot("Calibration", note, partial(plots.plot_calibration, model, found), _HALF)
        )
    if len(fitted.statistics.history):
        note = "The final run of EM, after the search among starts."
        checks.append(_plot("Convergence", note, partial(plots.plot_convergence, model), _HALF))
    yield _pair(*checks)


def write_report(
    model: Predictions,
    path: storage.Address,
    X: Any = None,
    Y: Any = None,
    *,
    sample_weight: Any = None,
    counts: Any = None,
    results: np.ndarray | None = None,
    storage_options: storage.Options = None,
) -> None:
    """Write one self-contained HTML page on a model, with its tables and plots.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    path
        The file to write: a local path or any fsspec address.
    X, Y : (n, predictors) and (n, M)
        The predictors and the responses, or a ``Dataset`` alone. They add the plots of
        association and calibration.
    sample_weight, counts : (n,)
        The rows' weights, and how many rows each stands for. By default they are the columns that
        the model was fitted with, if X has them.
    results
        A sweep's table. By default it is the estimator's own ``results_``.
    storage_options
        Options for fsspec, such as credentials.
    """
    storage.check_writable(path, storage_options)
    results = getattr(model, "results_", None) if results is None else results
    found = None if X is None else plots.association_of(model, X, Y, sample_weight, counts)
    page = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>distcptd report</title><style>{_STYLE}</style></head>"
        "<body><h1>distcptd report</h1>"
        f"{''.join(_sections(model, found, results))}"
        f"<footer>distcptd {__version__}</footer></body></html>"
    )
    storage.write_bytes(path, page.encode(), storage_options)
