"""The plots of a response's probability along a predictor."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distcptd.data.encoding.orders import level_code
from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import InputError, printable
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.arguments.queries import predictor_indices, response_indices
from distcptd.jobs.effects import effect_curve
from distcptd.model.levels import level_starts
from distcptd.report.plots import given_or_new, shortened
from distcptd.results.profile_map import LARGEST_COMPONENTS, MANY_COMPONENTS

_MOST_LEVELS_UPRIGHT = 6
_MOST_IN_A_LEGEND = 15


def _plain(text: str) -> str:
    """Return a name from the data as text that matplotlib does not parse as mathematics."""
    return printable(text).replace("$", r"\$")


def _positions(values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "date":
        return np.asarray((values * 86400).astype("datetime64[s]"))
    return np.arange(len(values)) if kind == "category" else values


def strongest_curves(model: Predictions, predictor: str, most: int) -> list[str]:
    """Return the ``most`` responses whose probabilities change most along a predictor, in order."""
    n_levels = model._model.mixture.n_levels
    curves = model.effect_curve(predictor)["probability"]
    overall = curves.reshape(1 + model.effective_rank_, n_levels.sum(), -1)[0]
    ranges = np.maximum.reduceat(np.ptp(overall, axis=1), level_starts(n_levels))
    return [model.response_names_[m] for m in sorted(np.argsort(-ranges, kind="stable")[:most])]


def draw_curves(model: Predictions, predictor: str, responses: list[str], figure: Figure) -> None:
    """Draw :func:`plot_effect` for each response, three abreast."""
    down = -(-len(responses) // 3)
    common: Any = None
    for k, name in enumerate(responses):
        ax = figure.add_subplot(down, min(len(responses), 3), k + 1)
        m = model.response_names_.index(name)
        plot_effect(model, m, model._model.encoding.predictor_names.index(predictor), ax=ax)
        ax.set_title(shortened(ax.get_ylabel(), 40), fontsize=8.5)
        ax.set_ylabel("")
        ax.locator_params(axis="y", nbins=5)
        if len(model._model.encoding.responses[m].levels) > 2:
            ax.legend(
                fontsize=7, framealpha=0.8, edgecolor="none", handlelength=1, labelspacing=0.2
            )
        else:
            common = ax.get_legend_handles_labels()
            ax.legend().remove()
    if common and model.effective_rank_ > 1:
        handles, labels = (part[:_MOST_IN_A_LEGEND] for part in common)
        figure.legend(
            handles, labels, loc="outside upper center", ncols=5, frameon=False, fontsize=8
        )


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
            ax.plot(x, overall, color=colours[k], lw=2.5, marker=marker, label=_plain(f" {label}"))
        else:
            ax.plot(x, overall, color="black", lw=2.5, marker=marker, label="overall", zorder=3)
        for r, curve in enumerate(of_components[:n_shown] if rank > 1 else ()):
            if len(codes) > 1:
                ax.plot(x, curve, color=colours[k], lw=0.7, alpha=0.5)
            else:
                name = f"component {r + 1}, δ {model.delta_[r]:.2f}"
                ax.plot(x, curve, color=colours[r], lw=1.2, marker=marker, ms=3, label=name)
    if variable.levels:
        rotation = 90 if len(x) > _MOST_LEVELS_UPRIGHT else 0
        ax.set_xticks(x, [_plain(str(value)) for value in along], rotation=rotation)
    event = outcome.name if len(codes) > 1 else f"{outcome.name} = {label}"
    ax.set(xlabel=_plain(variable.name), ylabel=_plain(f"P({event})"), ylim=(0, None))
    n_columns = 1 + n_colours // 18
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, ncols=n_columns)
    return ax
