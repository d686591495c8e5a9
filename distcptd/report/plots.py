"""Each plot draws on the axes given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from distcptd.data.inputs.input_table import Arguments
from distcptd.diagnostics.association import Association
from distcptd.errors import printable
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.score import association
from distcptd.results import enrichment, model_tables
from distcptd.results.profile_map import MANY_COMPONENTS

_LONGEST_LABEL = 36
_MOST_NUMBERED_COLUMNS = 12
_ROOM_FOR_HEADINGS = 32


def given_or_new(ax: Axes | None, n_lines: int = 0) -> Axes:
    """Return ``ax``, or else those of a new figure with room for so many labelled lines."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, height_for(n_lines)), layout="constrained")[1]


def height_for(n_lines: int) -> float:
    """Return the inches in which a plot with this many labelled lines is legible."""
    return max(3.6, 1.2 + 0.17 * n_lines)


def shortened(name: str, longest: int = _LONGEST_LABEL) -> str:
    """Return a name from the data as printable text, without its middle if it is long."""
    text = printable(name)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def plain(text: str) -> str:
    """Return a name from the data as text that matplotlib does not parse as mathematics."""
    return printable(text).replace("$", r"\$")


def colour_of(k: int) -> Any:
    """Return the colour of a component or a level, by its place from 0."""
    return (
        matplotlib.colormaps["tab10"](k)
        if k < 10
        else matplotlib.colormaps["tab20b"]((4 * k + k // 5) % 20)
    )


def _label(axis: Any, names: Sequence[str], **style: Any) -> None:
    """Set tick labels. Names from the data are never parsed as mathematics."""
    short = list(map(shortened, names))
    axis.set_ticks(np.arange(len(names)) + 0.5, short, parse_math=False, fontsize=8, **style)
    axis.set_tick_params(length=0)


def _heatmap(ax: Axes, table: np.ndarray, rows: Sequence[str], meaning: str, top: float) -> None:
    mesh = ax.pcolormesh(table, cmap="Blues", vmin=0, vmax=top, edgecolors="white", linewidth=0.3)
    ax.set_ylim(len(table), 0)
    ax.spines[:].set_visible(False)
    _label(ax.yaxis, rows)
    ax.figure.colorbar(mesh, ax=ax, label=meaning, shrink=min(1, 18 / len(table)), anchor=(0, 1))


def _component_heatmap(
    ax: Axes,
    table: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    meaning: str,
    top: float,
) -> None:
    _heatmap(ax, np.where(table > 0, table, np.nan), rows, meaning, top)
    few = len(columns) <= _MOST_NUMBERED_COLUMNS
    step = -(-len(columns) // 25)
    thinned = [
        "" if (len(columns) - 1 - k) % step else c.split("\n")[0] for k, c in enumerate(columns)
    ]
    is_long = max(map(len, thinned)) * len(columns) > _ROOM_FOR_HEADINGS
    places, headings = np.arange(len(columns)) + 0.5, columns if few else thinned
    ax.xaxis.set_ticks(
        places, headings, fontsize=8, rotation=90 if is_long and thinned[-1][0].isalpha() else 0
    )
    ax.xaxis.tick_top()
    ax.xaxis.set_tick_params(length=0)
    ax.xaxis.set_label_position("top")
    ax.set_xlabel("component")
    for (i, j), value in np.ndenumerate(table if few else np.empty((0, 0))):
        colour = "white" if value > 0.6 * top else "black"
        text = f"{value:.2f}" if value else ""
        ax.text(j + 0.5, i + 0.55, text, ha="center", va="center", fontsize=7, color=colour)


def _components(model: Predictions) -> list[str]:
    """Return the headings of the components that a plot has room for."""
    delta = model.delta_[: min(model.effective_rank_, MANY_COMPONENTS)]
    labels = (plain(shortened(label, 14)) for label in model._model.component_labels)
    return [f"{label}\nδ {d:.2f}" for label, d in zip(labels, delta, strict=False)]


def _say_if_some(model: Predictions, ax: Axes) -> Axes:
    if model.effective_rank_ > MANY_COMPONENTS:
        ax.set_xlabel(f"the {MANY_COMPONENTS} largest of {model.effective_rank_} components")
    return ax


def plot_profiles(model: Predictions, ax: Axes | None = None, *, most: int = 200) -> Axes:
    """Show each component's response probabilities at the predictors' mean, as a heat map.

    Of very many labels, it shows each component's most enriched, and their shares of its members.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    ax
        The axes to draw on. By default, a new figure is made.
    most
        The most levels to show.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    if enrichment.is_wide(fitted):
        levels = enrichment.featured_levels(fitted, enrichment.n_featured(fitted, most))
        names, meaning = enrichment.label_names(fitted), enrichment.basis(fitted)
        table = enrichment.Enrichment.of(fitted, 1).frequencies
    else:
        levels, table = model_tables.levels_to_show(fitted)[:most], model_tables.profiles(fitted)
        names, meaning = list(map(" = ".join, model_tables.level_names(fitted))), "probability"
    ax = given_or_new(ax, len(levels))
    columns = _components(model)
    _component_heatmap(
        ax, table[: len(columns), levels].T, [names[c] for c in levels], columns, meaning, 1
    )
    return _say_if_some(model, ax)


def plot_predictors(model: Predictions, ax: Axes | None = None, *, most: int = 40) -> Axes:
    """Show the norm of each selected predictor's standardized coefficients in each component.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    ax
        The axes to draw on. By default, a new figure is made.
    most
        The most predictors to show. The strongest come first.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    columns = _components(model)
    sizes = fitted.effect_sizes()[:, : len(columns)]
    if fitted.mixture.gating:
        sizes = np.column_stack([sizes, fitted.gate_sizes()])
        columns = [*columns, "gate"]
    order = np.argsort(-np.linalg.norm(sizes, axis=1), kind="stable")[
        : min(most, len(fitted.selected))
    ]
    ax = given_or_new(ax, len(order))
    if not len(order):
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No predictor is selected.", ha="center")
        return ax
    names = [fitted.encoding.predictor_names[k] for k in order]
    _component_heatmap(
        ax, sizes[order], names, columns, "norm of standardized coefficients", sizes.max()
    )
    return _say_if_some(model, ax)


def plot_convergence(model: Predictions, ax: Axes | None = None) -> Axes:
    """Show the KKT residual and the objective's excess over its last value, by iteration.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    history = model._model.statistics.history
    ax = given_or_new(ax)
    excess = history["objective"] - history["objective"][-1:]
    for values, label in (
        (history["kkt"], "KKT residual"),
        (excess, "objective above its last value"),
    ):
        ax.plot(
            np.arange(1, len(history) + 1), np.where(values > 0, values, np.nan), ".-", label=label
        )
    ax.axhline(model.tol, color="grey", linestyle=":", label="tol")
    ax.set(xlabel="iteration", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    return ax


def association_of(
    model: Predictions, X: Any, Y: Any, sample_weight: Any = None, counts: Any = None
) -> Association:
    """Check the model against data. The report passes its own result as X."""
    if isinstance(X, Association):
        return X
    data = inputs.for_averaging(model._model, Arguments(X, Y, sample_weight, counts))
    return association(model._model, data, model._predicting)


def plot_association(model: Predictions, X: Any, Y: Any = None, ax: Axes | None = None) -> Axes:
    """Show Cramér's V of each pair of responses: observed below the diagonal, and fitted above.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y : (n, predictors) and (n, M)
        The predictors and the responses, or a ``Dataset`` alone.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = association_of(model, X, Y)
    names = [model.response_names_[m] for m in found.responses]
    table = np.where(np.tri(len(names), dtype=bool), found.observed, found.expected)
    ax = given_or_new(ax, len(names) + 6)
    _heatmap(ax, table, names, "Cramér's V", max(np.nan_to_num(table).max(), 0.1))
    _label(ax.xaxis, names, rotation=90)
    ax.set_title("observed (below the diagonal) and fitted (above)", fontsize=9)
    return ax
