"""The plots of probabilities along a predictor."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import FuncFormatter

from distcptd.data.encoding.orders import level_code
from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import InputError
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.arguments.queries import predictor_indices, response_indices
from distcptd.jobs.effects import effect_curve
from distcptd.model.levels import level_starts
from distcptd.report.plots import colour_of, given_or_new, plain, shortened
from distcptd.results.fitted import FittedModel
from distcptd.results.profile_map import LARGEST_COMPONENTS, MANY_COMPONENTS

_MOST_LEVELS_UPRIGHT = 6
_LONGEST_TICK = 16
_COLUMNS = ("value", "estimate", "low", "high")


def _positions(values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "date":
        return np.asarray((values * 86400).astype("datetime64[s]"))
    return np.arange(len(values)) if kind == "category" else values


def _n_in_legend(rows: Sequence[dict[str, Any]]) -> int:
    count = len({(row["level"], row["component"]) for row in rows})
    return count if count > 2 or rows[0]["response"] is None else 0


def height_of(rows: Sequence[dict[str, Any]]) -> float:
    """Return the inches that :func:`draw_bands` needs."""
    longest = max(len(shortened(row["category"] or "", _LONGEST_TICK)) for row in rows)
    return 2.2 + 0.06 * longest + 0.14 * -(-_n_in_legend(rows) // 2)


def draw_bands(model: FittedModel, rows: Sequence[dict[str, Any]], ax: Axes) -> None:
    """Draw the curves of one response, or of the components, from their ``rows`` of the table."""
    predictor, response = rows[0]["predictor"], rows[0]["response"]
    variable = model.encoding.predictors[model.encoding.predictor_names.index(predictor)]
    each = {key: list(own) for key, own in groupby(rows, lambda r: r["level"] or r["component"])}
    title = "share of each class" if response is None else response
    if not _n_in_legend(rows):
        each = dict([each.popitem()])
        title = f"{response} = {next(iter(each))}"
    for k, (label, own) in enumerate(each.items()):
        values, p, low, high = np.array([[row[n] for row in own] for n in _COLUMNS], float)
        x, colour = _positions(values, variable.kind), colour_of(k) if len(each) > 1 else "#1d232b"
        text = plain(f" {shortened(str(label), 20)}")
        if variable.levels:
            ax.vlines(x, low, high, color=colour, lw=3, alpha=0.35)
            ax.plot(x, p, "o-", ms=2.5, lw=0.5, color=colour, label=text)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.2, lw=0)
            ax.plot(x, p, color=colour, lw=1.4, label=text)
    if variable.levels:
        labels = [plain(shortened(row["category"], _LONGEST_TICK)) for row in own]
        ax.set_xticks(x, labels, rotation=90, fontsize=7)
    elif variable.kind == "date":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=plain(shortened(predictor)), ylim=(0, min(ax.get_ylim()[1], 1.02)))
    ax.locator_params(axis="y", nbins=5)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:.3g}%"))
    ax.set_title(shortened(title, 34), fontsize=9, parse_math=False)
    if len(each) > 1:
        style: dict[str, Any] = {"fontsize": 7, "handlelength": 1, "labelspacing": 0.2}
        ax.figure.legend(loc="outside lower center", ncols=2, frameon=False, **style)


def plot_effect(
    model: Predictions,
    response: Any,
    predictor: Any,
    X: Any = None,
    ax: Axes | None = None,
    *,
    level: Any = None,
    values: Any = None,
) -> Axes:
    """Show a response's probability along a predictor: overall, and in each component.

    Of more than 32 components, it shows the eight largest.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    response, predictor
        Their names or indices.
    X : (n, predictors)
        Rows to average the other predictors over. Without them, those are held at their mean.
    ax
        The axes to draw on. By default, a new figure is made.
    level
        The level whose probability is shown. By default it is the second of two. If there are
        more, each has a colour, and its thin lines are the components.
    values
        The predictor's values, as for ``effect_curve``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    m, *others = response_indices(fitted, response)
    if others:
        raise InputError(f"This plot shows one response, but {response!r} names several.")
    outcome = fitted.encoding.responses[m]
    codes = outcome.codes_in_order[len(outcome.levels) == 2 :]
    codes = codes if level is None else [level_code(outcome, level)]
    data = None if X is None else inputs.for_averaging(fitted, Arguments(X), ())
    levels = level_starts(fitted.mixture.n_levels)[m] + np.array(codes)
    table = effect_curve(fitted, data, predictor, values, model._predicting, levels)
    variable = fitted.encoding.predictors[predictor_indices(fitted, predictor)[0]]
    rank = model.effective_rank_
    ax = given_or_new(ax)
    marker = "o" if variable.levels else None
    n_shown = rank if rank <= MANY_COMPONENTS else LARGEST_COMPONENTS
    n_colours = len(codes) if len(codes) > 1 else n_shown
    colours = matplotlib.colormaps["tab10"](np.arange(n_colours))
    if n_colours > matplotlib.colormaps["tab10"].N:
        colours = matplotlib.colormaps["viridis"](np.linspace(0.1, 0.9, n_colours))
    for k, code in enumerate(codes):
        label = str(outcome.levels[code])
        curves = table[table["level"] == label].reshape(1 + rank, -1)
        along = curves["value"][0]
        x = _positions(along, variable.kind)
        overall, *of_components = curves["probability"]
        if len(codes) > 1:
            ax.plot(x, overall, color=colours[k], lw=2.5, marker=marker, label=plain(f" {label}"))
        else:
            ax.plot(x, overall, color="black", lw=2.5, marker=marker, label="overall", zorder=3)
        for r, curve in enumerate(of_components[:n_shown] if rank > 1 else ()):
            if len(codes) > 1:
                ax.plot(x, curve, color=colours[k], lw=0.7, alpha=0.5)
            else:
                name = plain(f" {fitted.component_title(r)}, δ {model.delta_[r]:.2f}")
                ax.plot(x, curve, color=colours[r], lw=1.2, marker=marker, ms=3, label=name)
    if variable.levels:
        rotation = 90 if len(x) > _MOST_LEVELS_UPRIGHT else 0
        ax.set_xticks(x, [plain(str(value)) for value in along], rotation=rotation)
    event = outcome.name if len(codes) > 1 else f"{outcome.name} = {label}"
    ax.set(xlabel=plain(variable.name), ylabel=plain(f"P({event})"), ylim=(0, None))
    n_columns = 1 + n_colours // 18
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, ncols=n_columns)
    return ax
