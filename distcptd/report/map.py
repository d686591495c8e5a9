"""The map of the components and the responses."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from distcptd.errors import InputError, counted
from distcptd.estimators.predictions import Predictions
from distcptd.report.plots import given_or_new, shortened
from distcptd.results.enrichment import label_names
from distcptd.results.profile_map import ProfileMap
from distcptd.settings import checks

_MOST_NUMBERED = 8
# Two labels are at least this far apart, across or up, as a share of the plot.
_ROOM = np.array([0.16, 0.04])


def plot_map(
    model: Predictions,
    ax: Axes | None = None,
    *,
    directions: Sequence[int] = (1, 2),
    most: int = 20,
) -> Axes:
    """Draw the components and the responses along two directions in which the profiles differ.

    The directions are the principal components of the logits at the predictors' mean. Each circle
    is a component, with an area in proportion to its δ, and the largest are numbered. Each line is
    a level of a response, which is the more probable the further a component lies its way.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``, of two components or more.
    ax
        The axes to draw on. By default, a new figure is made.
    directions
        Which two to draw, counting from 1. Along one that the model lacks, all is at zero.
    most
        The most levels to show: the longest lines whose labels have room.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    chosen = [checks.whole_number("Each of directions", k) - 1 for k in checks.as_tuple(directions)]
    if len(chosen) != 2:
        raise InputError(f"directions must be two numbers, such as (1, 2), not {directions!r}.")
    found = ProfileMap.of(fitted)
    count = len(found.shares)
    if min(chosen) >= count:
        raise InputError(
            f"There is nothing to draw: the components differ along {counted(count, 'direction')}."
        )
    scores, loadings, (shares,) = (
        np.pad(values, ((0, 0), (0, 1)))[:, np.minimum(chosen, count)]
        for values in (found.scores, found.loadings, found.shares[None])
    )
    ax = given_or_new(ax, 26)
    delta = fitted.mixture.delta[: len(scores)]
    ax.scatter(scores[:, 0], scores[:, 1], s=3 + 400 * delta / delta.max(), alpha=0.3, linewidths=0)
    for label, (x, y) in zip(fitted.component_labels, scores[:_MOST_NUMBERED], strict=False):
        ax.text(x, y, shortened(label, 24), ha="center", va="center", fontsize=8, parse_math=False)
    reach = np.abs(scores).max()
    tips = loadings * 0.85 * reach / np.abs(loadings).max()
    names, shown = label_names(fitted), list[int]()
    for k in np.argsort(-np.hypot(*tips.T), kind="stable"):
        if len(shown) < most and (np.abs(tips[shown] - tips[k]) > 2 * reach * _ROOM).any(1).all():
            shown.append(k)
            x, y = tips[k]
            ax.plot([0, x], [0, y], color="crimson", linewidth=0.6, alpha=0.5)
            side = "bottom" if y >= 0 else "top"
            text = shortened(names[found.levels[k]], 24)
            ax.text(x, y, text, ha="center", va=side, size=8, c="darkred", parse_math=False)
    for axis, k, share in zip((ax.xaxis, ax.yaxis), chosen, shares, strict=True):
        axis.set_label_text(f"direction {k + 1} ({share:.0%} of the variance)")
    ax.margins(0.1)
    return ax
