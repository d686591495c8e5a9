"""The plots of how often a level or an event occurs, against its predicted probability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from distcptd.data.inputs.input_table import Arguments
from distcptd.diagnostics.calibration import Targets
from distcptd.estimators.predictions import Predictions
from distcptd.jobs import score
from distcptd.jobs.arguments import inputs
from distcptd.jobs.arguments.events import named_events
from distcptd.jobs.arguments.queries import response_indices
from distcptd.model.levels import levels_of
from distcptd.report.plots import colour_of, given_or_new, plain, shortened
from distcptd.results.analyses.calibration import target_of
from distcptd.results.model_tables import levels_to_show
from distcptd.results.table import Table

_Row = dict[str, Any]
_MOST_LINES = 10


def commonest(rows: Sequence[_Row], most: int) -> list[_Row]:
    """Return the events and then the most frequent levels, in their order."""
    ranked = sorted(
        range(len(rows)), key=lambda k: (not rows[k]["event"], -(rows[k]["observed"] or 0))
    )
    return [rows[k] for k in sorted(ranked[:most])]


def draw_calibration(
    table: Table, rows: Sequence[_Row], ax: Axes, is_logarithmic: bool = False
) -> None:
    """Draw a line through the groups of each of some ``rows`` of the ``table``."""
    groups = table.tables["groups"]
    keys = {key: groups[key] for key in ("event", "response", "level")}
    reach = []
    for k, row in enumerate(rows):
        own = np.all([values == row[key] for key, values in keys.items()], axis=0)
        points = np.array([groups["predicted"][own], groups["observed"][own]])
        points = points[:, points.min(axis=0) > 0] if is_logarithmic else points
        label = shortened(
            target_of(row) if is_logarithmic else row["level"] or "", 28 if is_logarithmic else 16
        )
        auc = "" if row["auc"] is None else f"AUC {row['auc']:.2f}"
        text = f"{label}, {auc}" if len(rows) > 1 and auc else auc or label
        ax.plot(*points, "o-", ms=3, lw=1, color=colour_of(k), label=plain(f" {text}"))
        reach += points.ravel().tolist()
    ends = (
        (min(reach, default=0.1) / 1.3 if is_logarithmic else 0),
        1.08 * max(reach, default=1) + 1e-9,
    )
    ax.plot(ends, ends, ":", color="grey", zorder=0)
    if is_logarithmic:
        ax.set(xscale="log", yscale="log")
    else:
        ax.locator_params(nbins=4)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:.3g}%"))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlim=ends, ylim=ends, xlabel="predicted", ylabel="observed")
    ax.legend(
        loc="upper left", frameon=False, fontsize=7, handlelength=1, labelspacing=0.2, borderpad=0
    )


def plot_calibration(
    model: Predictions,
    X: Any,
    Y: Any = None,
    ax: Axes | None = None,
    *,
    responses: Any = None,
    events: Any = None,
) -> Axes:
    """Show how often each level or event occurs against its predicted probability, with its AUC.

    Each has a line of its own through the tenths of the rows. Of many, the ten most frequent do.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y : (n, predictors) and (n, M)
        The predictors and the responses, or a ``Dataset`` alone.
    ax
        The axes to draw on. By default, a new figure is made.
    responses
        The names, globs or indices of the responses to show. By default all are, unless there are
        events.
    events
        Conditions as for ``predict_event``: one, a list, or a dictionary by name.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    chosen = response_indices(fitted, responses) if responses is not None or not events else ()
    levels = levels_to_show(fitted)
    levels = levels[np.isin(levels, levels_of(chosen, fitted.mixture.n_levels))]
    targets = Targets(named_events(fitted, events), levels)
    data = inputs.for_averaging(fitted, Arguments(X, Y))
    table, _ = score.calibration(fitted, data, targets, model._predicting)
    ax = given_or_new(ax)
    draw_calibration(table, commonest(list(table), _MOST_LINES), ax, is_logarithmic=len(table) > 1)
    return ax
