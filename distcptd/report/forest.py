"""Odds ratios as forest plots: a line for each term, and a mark for each component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.errors import InputError, listing
from distcptd.estimators.predictions import Predictions
from distcptd.report.plots import colour_of, given_or_new, plain, shortened
from distcptd.results.enrichment import is_wide
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import Inference, as_fitted, target_name, term_name
from distcptd.results.table import Table

_Row = Mapping[str, Any]
GATE = "gate"
MOST_TERMS = 30
MOST_PANELS = 16
_PANELS_ACROSS = 4
# Intervals need a line each, and plain marks a colour each.
_MOST_COMPONENTS = {True: 4, False: 10}
_WIDEST = np.log(100)
_TICKS = [(1.1, 1.2), (1.25, 1.5), (1.5, 2), (2, 4), (3, 10), (5, 25), (10, 100)]


def _steps(model: FittedModel) -> dict[str, float]:
    """Return the step that each effect is shown for: the power of ten nearest its deviation."""
    encoding = model.encoding
    steps = np.ones(len(encoding.predictors))
    for j in model.selected.tolist():
        column = encoding.columns_of[encoding.predictor_names[j]].start
        mean, deviation = model.mean[column], model.deviation[column]
        is_indicator = np.isclose(deviation**2, mean * (1 - mean), rtol=0.05)
        if deviation > 0 and not (encoding.predictors[j].levels or is_indicator):
            steps[j] = 10 ** np.floor(np.log10(deviation) + 0.5)
    pairs = zip(encoding.effect_names, encoding.predictors_of_effect, strict=True)
    return {name: float(steps[np.unique(sources)].prod()) for name, sources in pairs}


@dataclass(frozen=True)
class Forest:
    """The odds ratios that are drawn: for each panel its rows, and the terms that have a line.

    A predictor that has a curve has no one odds ratio, and is left out.
    """

    panels: dict[str, list[_Row]]
    terms: list[str]
    components: list[int]
    has_intervals: bool
    n_terms: int
    n_components: int
    titles: Sequence[str]

    @classmethod
    def of(
        cls,
        model: FittedModel,
        estimates: Table,
        kind: str,
        most: int = MOST_TERMS,
        targets: Sequence[str] | None = None,
    ) -> "Forest":
        """Take the rows of one ``kind``, and of their terms the ``most`` strongest, in order.

        ``targets`` names the panels that are wanted, if not all are.
        """
        steps = _steps(model)
        numbers = {name: r for r, name in enumerate(model.component_names, 1)}
        present = set(estimates["predictor"].tolist())
        curves = [e for e in model.encoding.derived if isinstance(e, Curve) and e.name in present]
        hidden = {"(intercept)", *(n for e in curves for n in (e.name, e.sources[0].name))}
        has_intervals = isinstance(estimates, Inference)
        panels: dict[str, list[_Row]] = {}
        strength: dict[str, float] = {}
        for row in estimates:
            is_lacking = row["std_error" if has_intervals else "estimate"] is None
            if row["kind"] != kind or row["predictor"] in hidden or is_lacking:
                continue
            if targets is not None and target_name(row) not in targets:
                continue
            step = steps.get(row["predictor"], 1.0)
            term = term_name(row) if step == 1 else f"{term_name(row)} (per {step:g})"
            ends = [step * row[end] for end in ("low", "high") if has_intervals]
            component = numbers.get(row["component"], row["component"])
            mark = {"term": term, "component": component, "at": step * row["estimate"]}
            panels.setdefault(GATE if kind == GATE else target_name(row), []).append(
                mark | {"ends": ends}
            )
            size = (
                abs(row["estimate"]) / (row["std_error"] or 1) if has_intervals else abs(mark["at"])
            )
            strength[term] = strength.get(term, 0) + size**2
        strongest = set(sorted(strength, key=lambda term: -strength[term])[:most])
        components = sorted({row["component"] or 0 for rows in panels.values() for row in rows})
        shown = components[: _MOST_COMPONENTS[has_intervals] + (0 in components)]
        terms = [term for term in strength if term in strongest]
        titles = ["all components", *map(model.component_title, range(len(model.mixture.delta)))]
        return cls(panels, terms, shown, has_intervals, len(strength), len(components), titles)

    def by_component(self) -> "Forest":
        """Return the gate with a panel for each component."""
        panels: dict[str, list[_Row]] = {}
        for row in sorted(self.panels.get(GATE, ()), key=lambda row: row["component"]):
            panels.setdefault(self.titles[row["component"]], []).append(row)
        components = sorted({rows[0]["component"] for rows in panels.values()})
        return replace(self, panels=panels, components=components)

    def _lines_to_a_term(self, rows: Sequence[_Row]) -> int:
        own = {row["component"] for row in rows if row["component"] in self.components}
        return max(len(own), 1) if self.has_intervals else 1

    @property
    def grid(self) -> tuple[int, int]:
        count = min(len(self.panels), MOST_PANELS)
        down = -(-count // _PANELS_ACROSS)
        return down, -(-count // down)

    @property
    def height(self) -> float:
        """The inches that all the panels take."""
        lines = max(map(self._lines_to_a_term, self.panels.values()))
        return 0.55 + self.grid[0] * (0.55 + len(self.terms) * max(0.17, 0.05 + 0.055 * lines))

    def draw_panel(self, name: str, ax: Axes, is_wide: bool = True) -> None:
        line_of = {term: k for k, term in enumerate(self.terms)}
        rows = [r for r in self.panels[name] if r["term"] in line_of]
        own = sorted({row["component"] for row in rows if row["component"] in self.components})
        reach = np.abs([[row["at"], *row["ends"]] for row in rows] or [[0]])
        # A few wild estimates must not squeeze the others.
        widest = min(1.05 * reach.max(), 2 * np.quantile(reach, 0.85))
        widest = float(np.clip(widest, np.log(1.3), _WIDEST * 1.3))
        for component in self.components:
            chosen = [row for row in rows if (row["component"] or 0) == component]
            y = np.array([line_of[row["term"]] for row in chosen], float)
            if component in own and self.has_intervals:
                y += 0.75 * ((own.index(component) + 0.5) / len(own) - 0.5)
            at = np.array([row["at"] for row in chosen])
            colour = _colour(component)
            if self.has_intervals and chosen:
                ends = np.clip([row["ends"] for row in chosen], -2 * widest, 2 * widest)
                ax.hlines(y, *np.exp(ends.T), color=colour, lw=1)
            for marker, where in (
                ("o", abs(at) <= widest),
                ("<", at < -widest),
                (">", at > widest),
            ):
                x = np.exp(np.clip(at[where], -widest, widest))
                (marks,) = ax.plot(x, y[where], marker, color=colour, ms=3.2, zorder=20 - component)
                marks.set(clip_on=False, in_layout=False)
        for k in range(0, len(self.terms), 2):
            ax.axhspan(k - 0.5, k + 0.5, color="#f2f4f6", lw=0, zorder=0)
        ax.axvline(1, color="#555e69", lw=0.8, zorder=1)
        ax.set(xscale="log", xlim=np.exp([-widest, widest]), ylim=(len(self.terms) - 0.5, -0.5))
        above = max((pair for pair in _TICKS if np.log(pair[1]) <= widest), default=_TICKS[0])
        ticks = [1 / above[1], 1, above[1]]
        if is_wide:
            ticks += [1 / above[0], above[0]]
        ax.set_xticks(
            ticks, [f"{tick:.2g}" if tick < 1 else f"{tick:g}" for tick in ticks], fontsize=8
        )
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_yticks(
            range(len(self.terms)), map(shortened, self.terms), parse_math=False, fontsize=8
        )
        ax.tick_params(axis="y", length=0)
        ax.spines[["left", "top", "right"]].set_visible(False)
        ax.set_title(shortened(name, 30), fontsize=8.5, parse_math=False)

    def handles(self) -> list[Line2D]:
        return [
            Line2D(
                [],
                [],
                marker="o",
                ms=4,
                lw=0,
                color=_colour(r),
                label=plain(f" {shortened(self.titles[r], 20)}"),
            )
            for r in self.components
        ]

    def draw(self, figure: Figure, legend: bool) -> None:
        """Draw the first panels side by side."""
        axes = figure.subplots(*self.grid, squeeze=False)
        names = list(self.panels)[:MOST_PANELS]
        for k, ax in enumerate(axes.ravel()):
            if k >= len(names):
                ax.remove()
                continue
            self.draw_panel(names[k], ax, is_wide=axes.shape[1] < 3)
            ax.tick_params(axis="y", labelleft=k % axes.shape[1] == 0)
        figure.supxlabel("odds ratio", fontsize=9)
        if legend:
            figure.legend(
                handles=self.handles(), loc="outside upper center", ncols=6, frameon=False
            )


def references(model: FittedModel, estimates: Table, chosen: Mapping[str, int], kind: str) -> str:
    """Name the reference levels, and say how to read an effect that is part of an interaction."""
    encoding = model.encoding
    own = estimates["kind"] == kind
    present = {*estimates["predictor"][own].tolist(), *estimates["response"][own].tolist()}
    variables = [v for v in encoding.responses if v.name not in (model.settings.ordinal or ())]
    variables += encoding.predictors if model.settings.fit_intercept else ()
    first = [
        f"{v.name}={v.levels[chosen.get(v.name, v.codes_in_order[0])]}"
        for v in variables
        if v.levels and v.name in present
    ]
    sentences = (
        [f"Reference levels: {listing(first[::-1], 8) if is_wide(model) else listing(first, 60)}."]
        if first
        else []
    )
    derived = {type(effect) for effect in encoding.derived if effect.name in present}
    if Curve in derived:
        sentences.append("A predictor that has a curve has no one odds ratio, and is left out.")
    if Interaction in derived:
        sentences.append(
            "The odds ratio of a predictor in an interaction holds where the other is zero, or at "
            "its reference level."
        )
    return " ".join(sentences)


def _colour(component: int) -> Any:
    return colour_of(component - 1) if component else "black"


def plot_odds_ratios(
    model: Predictions,
    response: str | None = None,
    inference: Inference | None = None,
    ax: Axes | None = None,
    *,
    most: int = MOST_TERMS,
) -> Axes:
    """Show the odds ratios for one level of a response, or for the gate, as a forest plot.

    A number's odds ratio is for the power of ten that is nearest to its standard deviation. An
    arrow marks one that is beyond the axis.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    response
        A response such as "asthma", a level such as "health=Poor", or "gate". By default it is
        the first that has an odds ratio.
    inference
        What ``infer`` returned for the model. Without it, the model's own estimates are shown,
        with no intervals.
    ax
        The axes to draw on. By default, a new figure is made.
    most
        The most terms to show. They are the strongest.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = model._model
    estimates = as_fitted(fitted, {}) if inference is None else inference
    forests = [Forest.of(fitted, estimates, kind, most) for kind in ("coefficient", GATE)]
    panels = {name: forest for forest in forests for name in forest.panels}
    starts = ("",) if response is None else (f"{response}=", f"{response} (")
    names = [n for n in panels if n == response] or [n for n in panels if n.startswith(starts)]
    if not names:
        known = f" It has them for {listing(panels, 20)}." if panels else ""
        which = f" for {response!r}" if response else ""
        raise InputError(f"The model has no odds ratios{which}.{known}")
    forest = panels[names[0]]
    ax = given_or_new(ax, len(forest.terms) * (1 + forest.has_intervals))
    forest.draw_panel(names[0], ax)
    ax.set_xlabel("odds ratio")
    if fitted.mixture.effective_rank > 1:
        ax.legend(handles=forest.handles(), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
