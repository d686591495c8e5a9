"""The plots of a sweep's table. Each draws on the axes given, or on new ones, and returns them."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from distcptd.errors import InputError
from distcptd.report.plots import given_or_new
from distcptd.results.sweep_table import criterion


def _results(search: Any) -> np.ndarray:
    results = search if isinstance(search, np.ndarray) else getattr(search, "results_", None)
    if results is None:
        raise InputError("This plot needs a fitted CPTDClassifierCV, or its results_.")
    return np.asarray(results[results["error"] == ""])


def _path(results: np.ndarray, rank: int) -> np.ndarray:
    """Return a rank's rows by falling ``lam``. Of those with one ``lam``, only the best stays."""
    rows = results[results["rank"] == rank]
    rows = rows[np.lexsort((criterion(rows), -rows["lam"]))]
    return np.asarray(rows[np.diff(rows["lam"], prepend=np.inf) != 0])


def has_paths(results: np.ndarray) -> bool:
    """Whether a sweep went along ``lam``. One that went along ``profile_lam`` more did not."""
    if "profile_lam" not in (results.dtype.names or ()):
        return True
    return len(set(results["profile_lam"])) <= max(len(set(results["lam"])) // 2, 1)


def _by_rank(results: np.ndarray, ax: Axes) -> None:
    ranks, losses = np.unique(results["rank"]), criterion(results)
    ax.plot(results["rank"], losses, ".", color="grey", label="a point")
    ax.plot(ranks, [losses[results["rank"] == rank].min() for rank in ranks], label="the best")
    ax.set(xscale="log", xlabel="rank")
    ax.set_xticks(ranks, list(map(str, ranks)))
    ax.minorticks_off()


def _by_lam(results: np.ndarray, ax: Axes) -> None:
    ranks = np.unique(results["rank"])
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(ranks)))
    for rank, colour in zip(ranks, colours, strict=True):
        path = _path(results, rank)
        score = criterion(path)
        error = np.nan_to_num(path["validation_se"])
        ax.plot(path["lam"], score, ".-", color=colour, label=f"rank {rank}")
        ax.fill_between(path["lam"], score - error, score + error, color=colour, alpha=0.12, lw=0)
    _lam_axis(ax, results["lam"])


def _lam_axis(ax: Axes, lams: np.ndarray) -> None:
    least = lams[lams > 0].min(initial=1.0)
    ax.set_xscale("log") if lams.all() else ax.set_xscale("symlog", linthresh=least)
    ticks = np.unique(lams)[:: -(-len(np.unique(lams)) // 7)]
    ax.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", length=0)
    ax.set_xlabel("lam")


def plot_validation(search: Any, ax: Axes | None = None) -> Axes:
    """Show the validation loss, or BIC, along each rank's path of ``lam``.

    For a sweep that tuned ``profile_lam``, it is shown by rank.

    Parameters
    ----------
    search
        A fitted ``CPTDClassifierCV``, or its ``results_``.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    results = _results(search)
    ax = given_or_new(ax)
    draw, along = (_by_lam, "lam") if has_paths(results) else (_by_rank, "rank")
    draw(results, ax)
    chosen = results[results["chosen"]]
    ax.plot(chosen[along], criterion(chosen), "*", color="crimson", markersize=13, label="chosen")
    validated = np.isfinite(results["validation_loss"]).any()
    loss = "validation loss ± standard error" if along == "lam" else "validation loss"
    ax.set_ylabel(loss if validated else "BIC")
    ax.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        ncols=1 + len(set(results["rank"])) // 16,
    )
    return ax


def plot_delta_path(search: Any, ax: Axes | None = None, *, rank: int | None = None) -> Axes:
    """Show the mixing weights δ, largest first, along one rank's path of ``lam``.

    Parameters
    ----------
    search
        A fitted ``CPTDClassifierCV``, or its ``results_``.
    ax
        The axes to draw on. By default, a new figure is made.
    rank
        The rank whose path is shown. By default it is the chosen one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    results = _results(search)
    chosen = results[results["chosen"]][0]
    path = _path(results, rank or chosen["rank"])
    if not len(path):
        raise InputError(f"The sweep did not try rank {rank}.")
    ax = given_or_new(ax)
    delta = np.array([text.split() for text in path["delta"]], float)
    ax.plot(path["lam"], delta, ".-")
    ax.axvline(chosen["lam"], color="crimson", linestyle=":")
    _lam_axis(ax, path["lam"])
    ax.set(ylabel=f"δ at rank {delta.shape[1]}", ylim=(0, None))
    return ax
