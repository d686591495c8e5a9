"""The second part of the page: the checks of the model, its methods, and how the fit went."""

import html
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distcptd.errors import printable
from distcptd.estimators.predictions import Predictions
from distcptd.report import markup, plots, sweep_plots
from distcptd.report.calibration import commonest, draw_calibration
from distcptd.report.findings import Findings
from distcptd.report.markup import chapter, panels, section
from distcptd.report.methods import methods_paragraph
from distcptd.report.results import HALF, THIRD, WIDE, first
from distcptd.results import enrichment, summary
from distcptd.results.model_tables import levels_to_show
from distcptd.results.sections import Section, as_html
from distcptd.results.sweep_table import sweep_summary
from distcptd.results.table import Table

_MOST_LEVELS = 200
_MOST_PREDICTORS = 40
_MOST_PANELS, _MOST_LEVELS_IN_A_PANEL = 9, 5


def _plot(title: str, note: str, draw: Callable[..., Any], width: float, n_lines: int = 0) -> str:
    return section(title, note, markup.plot(title, draw, (width, plots.height_for(n_lines))))


def _calibration(model: Predictions, table: Table) -> str:
    rows = [row for row in table if row["observed"] is not None]
    rows_differ = len(model._model.selected) or model._model.settings.subject
    if not rows_differ:
        return section("Events", "", table._repr_html_()) if any(table["event"]) else ""
    each = [list(own) for _, own in groupby(rows, lambda row: (row["event"], row["response"]))]
    chosen = commonest([max(own, key=lambda row: row["observed"]) for own in each], _MOST_PANELS)

    def draw(own: list[dict[str, str]], ax: Axes) -> None:
        draw_calibration(table, commonest(own, _MOST_LEVELS_IN_A_PANEL), ax)
        title = own[0]["event"] or own[0]["response"]
        ax.set_title(plots.shortened(title, 34), size=9, parse_math=False)

    drawn = (
        markup.plot(
            f"Calibration of {own[0]['event'] or own[0]['response']}",
            partial(draw, own),
            (THIRD, 2.7),
        )
        for own in each
        if any(row in chosen for row in own)
    )
    note = "Each point is a tenth of the rows, and on the diagonal it is well calibrated."
    note += " Training rows flatter a model."
    if len(chosen) < len(each):
        note += " These are the most frequent responses."
    if described := table.statistics["sampling"]:
        note += f" The rows are {described}."
    return section("Calibration", note, panels(drawn, THIRD) + table._repr_html_())


def _checks(model: Predictions, found: Findings) -> Iterator[str]:
    if found.calibration is not None:
        yield _calibration(model, found.calibration)
    if found.diagnosis is not None:
        yield section("Fit, and dependence left over", "", found.diagnosis._repr_html_())
    if (seen := found.association) is not None and (count := len(seen.observed)) > 1:
        note = "A model that captures the dependence makes the two triangles mirror each other."
        if enrichment.responses_to_compare(model._model) is not None:
            note += f" These are {len(seen.responses)} responses with the most enriched labels."
        else:
            note += first(count, len(model.response_names_), "responses")
        note += f" The rows are {seen.rows}." if seen.rows else ""
        size = min(WIDE + 1, max(HALF, 2.6 + 0.2 * count))
        draw = partial(plots.plot_association, model, seen)
        yield _plot("Association between responses", note, draw, size, count + 8)


def _choice_of_rank(results: np.ndarray | None, found: Findings) -> Iterator[str]:
    if found.ranks is not None:
        yield section("Ranks compared", found.of_other_ranks, found.ranks._repr_html_())
    if results is not None:
        validation, path = (
            partial(p, results) for p in (sweep_plots.plot_validation, sweep_plots.plot_delta_path)
        )
        drawn = [_plot("Validation by rank", "Lower is better.", validation, HALF)]
        if sweep_plots.has_paths(results):
            drawn.append(
                _plot("δ along the path", "The dotted line is the chosen lam.", path, HALF)
            )
        yield panels(drawn, HALF)
        yield as_html([sweep_summary(results, "")])


def _heat_maps(model: Predictions) -> Iterator[str]:
    fitted = model._model
    n_levels, n_selected = len(levels_to_show(fitted)), len(fitted.selected)
    width = HALF if model.effective_rank_ <= 5 else WIDE
    drawn = []
    if not enrichment.is_wide(fitted):
        note = "Each level's probability" + (" at the predictors' mean." if n_selected else ".")
        note += first(_MOST_LEVELS, n_levels, "levels")
        draw = partial(plots.plot_profiles, model, most=_MOST_LEVELS)
        drawn.append(_plot("Response profiles", note, draw, width, min(n_levels, _MOST_LEVELS)))
    if len(fitted.mixture.acting):
        note = "Strongest first; blank is not selected." + first(
            _MOST_PREDICTORS, n_selected, "selected"
        )
        draw = partial(plots.plot_predictors, model, most=_MOST_PREDICTORS)
        drawn.append(
            _plot("Predictors by component", note, draw, width, min(n_selected, _MOST_PREDICTORS))
        )
    if len(fitted.statistics.history) > 1:
        note = "The final run of EM, after the search among starts."
        drawn.append(_plot("Convergence", note, partial(plots.plot_convergence, model), HALF))
    yield panels(drawn, width)


def _fit(model: Predictions, found: Findings, results: np.ndarray | None) -> Iterator[str]:
    yield as_html(summary.on_the_fit(model._model))
    yield from _choice_of_rank(results, found)
    if (inference := found.inference) is not None:
        shown = [Section(inference._sections[0].lines), *inference.tables["wald"]._sections]
        yield section("Estimates and tests", "", as_html([*shown, Section(inference.notes)]))
    yield from _heat_maps(model)


def check_chapters(
    model: Predictions, found: Findings, results: np.ndarray | None
) -> Iterator[str]:
    items = "".join(f"<li>{html.escape(printable(text))}</li>" for text in found.warnings)
    yield chapter("Warnings", [f"<ul>{items}</ul>" if items else ""])
    yield chapter("Checks", _checks(model, found))
    methods = html.escape(printable(methods_paragraph(model._model, results, found)))
    yield chapter(
        "Methods", [markup.paragraph("A draft to adapt."), f"<blockquote>{methods}</blockquote>"]
    )
    yield chapter("The fit", _fit(model, found, results))
