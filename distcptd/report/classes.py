"""The plot of one component: its most enriched levels, against their overall prevalence."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from distcptd.report.plots import colour_of, shortened
from distcptd.results.analyses.profiles import most_enriched
from distcptd.results.enrichment import Enrichment, label_names
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_order
from distcptd.results.table import Table, with_interval

_RAREST = 1e-4


@dataclass(frozen=True)
class Classes:
    """The ``shares`` (3, R) and the ``probabilities`` (3, R, C), each with its interval or NaN."""

    model: FittedModel
    shares: np.ndarray
    probabilities: np.ndarray
    overall: np.ndarray
    levels: list[list[int]]

    @classmethod
    def of(cls, model: FittedModel, description: Table | None) -> "Classes":
        """Take the figures from what ``describe`` found, or else from the model."""
        rank = model.mixture.effective_rank
        if description is None:
            frequencies, overall, _ = Enrichment.of(model, 1)
            shares, p = (np.array([v, v * np.nan, v * np.nan]) for v in (model.shares, frequencies))
        else:
            components, profiles = (description.tables[name] for name in ("components", "profiles"))
            shares = np.array([components[name] for name in ("estimate", "low", "high")])
            names = "probability", "probability_low", "probability_high", "overall"
            figures = np.array([profiles[name].reshape(-1, rank).T for name in names])
            figures = figures[..., np.argsort(level_order(model))]
            p, overall = figures[:3], figures[3, 0]
        return cls(model, shares, p, overall, most_enriched(model, p[0], overall))

    def _n_lines(self, r: int) -> int:
        """Two that stand side by side have the same."""
        return max(1, *map(len, self.levels[r - r % 2 :][:2]))

    def height(self, r: int) -> float:
        return 0.64 + 0.23 * self._n_lines(r)

    def draw(self, r: int, figure: Figure) -> None:
        """All components have the same logarithmic axis, on which a line's length is the ratio."""
        shown = [
            (self.probabilities[0, s, own], self.overall[own]) for s, own in enumerate(self.levels)
        ]
        least = max(np.hstack(shown).min(initial=0.1) / 1.5, _RAREST)
        figure.set_layout_engine("none")
        margin = 0.32 / self.height(r)
        names = [shortened(name, 26) for name in label_names(self.model)]
        left = 0.03 + 0.012 * max((len(names[c]) for own in self.levels for c in own), default=0)
        ax = figure.add_axes((left, margin, 0.69 - left, 1 - 2 * margin))
        levels, colour = self.levels[r], colour_of(r)
        p, low, high = np.maximum(self.probabilities[:, r, levels], least)
        overall, lines = np.maximum(self.overall[levels], least), np.arange(len(levels))
        ax.hlines(lines, overall, p, color="#c5ccd4", lw=1, zorder=1)
        ax.hlines(lines, low, high, color=colour, lw=5, alpha=0.4, zorder=2)
        ax.plot(
            overall, lines, "o", ms=4, mfc="white", mec="#4a535e", clip_on=False, in_layout=False
        )
        ax.plot(p, lines, "o", ms=4, color=colour, clip_on=False, in_layout=False)
        ax.set(xscale="log", xlim=(least, 1), ylim=(self._n_lines(r) - 0.5, -0.5))
        ticks = [t for t in (1e-4, 1e-3, 0.01, 0.1, 1) if t >= least]
        ticks = ticks[(len(ticks) - 1) % 2 :: 2] if len(ticks) > 4 else ticks
        ticks += [0.3] * (len(ticks) < 3)
        ax.set_xticks(ticks, [f"{100 * tick:g}%" for tick in ticks], fontsize=8)
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_yticks(lines, [names[c] for c in levels], parse_math=False, fontsize=8)
        for line, c in enumerate(levels):
            figures = self.probabilities[:, r, c]
            text = with_interval(*figures, as_percent=True, digits=2 if figures[0] < 0.01 else 1)
            ratio = figures[0] / self.overall[c]
            text += f"  ×{ratio:.{2 if ratio < 1 else 1}f}"
            ax.annotate(
                text, (1, line), (7, 0), textcoords="offset points", va="center", fontsize=7.5
            )
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        title = f"{shortened(self.model.component_title(r), 30)}: {100 * self.shares[0, r]:.1f}%"
        figure.suptitle(
            title, x=0.01, ha="left", size=10, weight="bold", color=colour, parse_math=False
        )
