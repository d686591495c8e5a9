"""The report: one HTML file with its plots inline, no script and no link to anything else."""

import html
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import DataWarning, InputError, printable, warn
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import outputs
from distcptd.jobs.running.execution import seed_of
from distcptd.report import curves, forest, markup, plots, sweep_plots
from distcptd.report.findings import TABLES, Findings, findings_of
from distcptd.report.map import plot_map
from distcptd.report.markup import pair, section
from distcptd.report.methods import methods_paragraph
from distcptd.results import enrichment, summary
from distcptd.results.analyses.ranks import difference_from, read_ranks
from distcptd.results.inference import Inference, described_covariance
from distcptd.results.model_tables import level_names, levels_to_show
from distcptd.results.profile_map import n_directions, needs_a_map
from distcptd.results.sections import Section, as_html
from distcptd.results.sweep_table import sweep_summary
from distcptd.results.table import Table
from distcptd.results.table_folder import REPORT, possible_files, save_tables
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import InferenceSettings

_MOST_LEVELS = 200
_MOST_PREDICTORS = 40
_MOST_CURVED = 4
_MOST_CURVES = 9
_HALF = 5.2
_WIDE = 9.6


def _plot(title: str, note: str, draw: Callable[..., Any], width: float, n_lines: int = 0) -> str:
    size = width, plots.height_for(n_lines)
    return markup.figure(title, note, lambda figure: draw(ax=figure.subplots()), size)


def _first(shown: int, total: int, what: str) -> str:
    return f" These are the first {shown:,} of {total:,} {what}." if total > shown else ""


def _warnings(model: Predictions, found: Findings) -> Iterator[str]:
    texts = dict.fromkeys([*model._model.statistics.warnings, *found.warnings])
    if texts:
        items = "".join(f"<li>{html.escape(printable(text))}</li>" for text in texts)
        yield section("Warnings", "From the fit, and from the analyses below.", f"<ul>{items}</ul>")


def _choice_of_rank(results: np.ndarray | None, found: Findings) -> Iterator[str]:
    if found.ranks is not None:
        yield section("Ranks compared", found.of_other_ranks, found.ranks._repr_html_())
    if results is not None:
        validation, path = (
            partial(p, results) for p in (sweep_plots.plot_validation, sweep_plots.plot_delta_path)
        )
        drawn = [_plot("Validation by rank", "Lower is better.", validation, _HALF)]
        if sweep_plots.has_paths(results):
            drawn.append(
                _plot("δ along the path", "The dotted line is the chosen lam.", path, _HALF)
            )
        yield pair(*drawn)
        yield f"<section>{as_html([sweep_summary(results, '')])}</section>"


def _components(model: Predictions) -> str:
    fitted = model._model
    n_levels = len(levels_to_show(fitted))
    n_selected = len(fitted.selected)
    width = _HALF if model.effective_rank_ <= 5 else _WIDE
    note = "Each level's probability at the predictors' mean."
    note += _first(_MOST_LEVELS, n_levels, "levels")
    if enrichment.is_wide(fitted):
        shown = enrichment.featured_levels(fitted, enrichment.n_featured(fitted, _MOST_LEVELS))
        note = f"Each label's {enrichment.basis(fitted)}."
        note += f" These are the {len(shown)} most enriched of {n_levels:,}."
        n_levels = len(shown)
    draw = partial(plots.plot_profiles, model, most=_MOST_LEVELS)
    profiles = _plot("Response profiles", note, draw, width, min(n_levels, _MOST_LEVELS))
    note = "Strongest first; blank is not selected."
    note += _first(_MOST_PREDICTORS, n_selected, "selected")
    draw = partial(plots.plot_predictors, model, most=_MOST_PREDICTORS)
    predictors = _plot(
        "Predictors by component", note, draw, width, min(n_selected, _MOST_PREDICTORS)
    )
    return pair(profiles, predictors) if width == _HALF else profiles + predictors


def _tests(inference: Inference) -> str:
    notes = [Section(inference.notes)] if inference.notes else []
    shown = [inference._sections[0], *notes, *inference.tables["wald"]._sections]
    return section("Estimates and tests", "", as_html(shown))


def _forests(model: Predictions, found: Findings) -> Iterator[str]:
    fitted = model._model
    basis = found.no_intervals
    if found.inference is not None:
        figures = found.inference.statistics
        basis = f"Lines are {figures['level']:.0%} intervals, from {described_covariance(figures)}."
    references = forest.references(fitted, found.estimates, found.references)
    of_gate = forest.Forest.of(fitted, found.estimates, forest.GATE).by_component()
    featured = None
    if enrichment.is_wide(fitted):
        names = level_names(fitted)
        featured = [
            "=".join(names[c]) for c in enrichment.featured_levels(fitted, forest.MOST_PANELS)
        ]
    of_responses = forest.Forest.of(fitted, found.estimates, "coefficient", targets=featured)
    for drawn, title, meaning in (
        (
            of_gate,
            "Odds ratios for the components",
            "being in a component rather than in component 1",
        ),
        (of_responses, "Odds ratios for the responses", "a level rather than the reference level"),
    ):
        if not drawn.panels or (drawn is of_gate and needs_a_map(fitted)):
            continue
        is_mixed = drawn is of_responses and model.effective_rank_ > 1
        within = ", within a component" if is_mixed else ""
        note = f"The odds of {meaning}{within}. {basis}"
        absent = "has no estimate" if drawn.has_intervals else "is not selected"
        note += f" An arrow is beyond the axis, and what lacks a mark {absent}."
        if drawn.n_terms > len(drawn.terms):
            note += f" These are the {len(drawn.terms)} strongest of {drawn.n_terms:,} terms."
        if drawn is of_responses and enrichment.is_wide(fitted):
            note += " These are the most enriched labels."
        else:
            note += _first(forest.MOST_PANELS, len(drawn.panels), "panels")
        if is_mixed and len(drawn.components) < drawn.n_components:
            note += f" Only the {max(drawn.components)} largest components are shown."
        size = min(_WIDE + 0.6, 3 + 2.4 * drawn.grid[1]), drawn.height
        yield markup.figure(title, note, partial(drawn.draw, legend=is_mixed), size)
    if references and (of_gate.panels or of_responses.panels):
        yield f"<section><p>{html.escape(printable(references))}</p></section>"


def _curves(model: Predictions) -> Iterator[str]:
    curved = [name for name, shape in model.shapes_.items() if shape == "curved"]
    for name in curved[:_MOST_CURVED]:
        responses = curves.strongest_curves(model, name, _MOST_CURVES)
        note = "The other predictors are at their mean."
        if model.effective_rank_ > 1:
            note += " Thick lines are overall, and thin ones the components."
        if len(responses) < len(model.response_names_):
            note += f" These are the {len(responses)} responses that change most."
        if name == curved[0]:
            note += _first(_MOST_CURVED, len(curved), "curved predictors")
        size = min(_WIDE + 0.6, 1.8 + 3.4 * len(responses)), 0.7 + 2.4 * -(-len(responses) // 3)
        draw = partial(curves.draw_curves, model, name, responses)
        yield markup.figure(f"Curves along {printable(name)}", note, draw, size)


def _checks(model: Predictions, found: Findings) -> Iterator[str]:
    title = "Fit, and dependence left over"
    if found.diagnosis is None:
        yield section(title, found.no_diagnosis)
    else:
        yield section(title, "", found.diagnosis._repr_html_())
    checks = []
    if (seen := found.association) is not None:
        rows = f" The rows are {seen.rows}." if seen.rows else ""
        some = ""
        if enrichment.responses_to_compare(model._model) is not None:
            some = f" These are {len(seen.responses)} responses with the most enriched labels."
        if (count := len(seen.observed)) > 1:
            note = "A model that captures the dependence makes the two triangles mirror each other."
            note += (some or _first(count, len(model.response_names_), "responses")) + rows
            draw = partial(plots.plot_association, model, seen)
            size = min(_WIDE + 1, max(_HALF, 2.6 + 0.2 * count))
            yield _plot("Association between responses", note, draw, size, count + 8)
        note = (
            "Points on the diagonal are well calibrated. Training rows flatter a model."
            + some
            + rows
        )
        checks.append(
            _plot("Calibration", note, partial(plots.plot_calibration, model, seen), _HALF)
        )
    if len(model._model.statistics.history):
        note = "The final run of EM, after the search among starts."
        checks.append(_plot("Convergence", note, partial(plots.plot_convergence, model), _HALF))
    yield pair(*checks)


def _sections(model: Predictions, found: Findings, results: np.ndarray | None) -> Iterator[str]:
    fitted = model._model
    *overview, profiles = summary.model_summary(fitted)
    yield f"<section>{as_html(overview)}</section>"
    yield from _warnings(model, found)
    if needs_a_map(fitted) and n_directions(fitted):
        note = "Circles are components, sized by δ. A level is likelier in those that lie its way."
        yield _plot("Map of the components", note, partial(plot_map, model), _WIDE, 30)
    methods = html.escape(printable(methods_paragraph(fitted, results, found)))
    yield section("Methods", "A draft to adapt.", f"<blockquote>{methods}</blockquote>")
    yield from _choice_of_rank(results, found)
    yield _components(model)
    if enrichment.is_wide(fitted):
        yield f"<section>{as_html([profiles])}</section>"
    if found.inference is not None:
        yield _tests(found.inference)
    yield from _forests(model, found)
    yield from _curves(model)
    yield from _checks(model, found)


def _table_of_ranks(ranks: Any, options: storage.Options) -> Table | None:
    if ranks is None or (isinstance(ranks, Table) and "n_agreed" in ranks.column_names):
        return ranks
    if not (isinstance(ranks, str) or hasattr(ranks, "__fspath__")):
        raise InputError("ranks must be what compare_ranks returned, or the file it was saved in.")
    return read_ranks(ranks, options)


def _is_in(folder: storage.Address | None, ranks: Any, options: storage.Options) -> bool:
    if folder is None or not isinstance(ranks, str | os.PathLike):
        return False
    files = ranks, storage.inside(folder, "ranks.csv")
    return len({storage.identity(*storage.locate(file, options)) for file in files}) == 1


def _add_ranks(found: Findings, model: Predictions, ranks: Table) -> None:
    found.ranks = ranks
    difference, lacks_predictors = difference_from(model._model, list(ranks))
    if lacks_predictors:
        found.of_other_ranks = f"These are other models, without predictors. {difference}"
    elif difference:
        found.of_other_ranks = f"The table of ranks is of another model than this. {difference}"
        found.warnings.append(found.of_other_ranks)
        warn(found.of_other_ranks, DataWarning)


def write_report(
    model: Predictions,
    path: storage.Address,
    X: Any = None,
    Y: Any = None,
    *,
    sample_weight: Any = None,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    split: float | None = None,
    reference: Any = None,
    random_state: Any = InferenceSettings.random_state,
    results: np.ndarray | None = None,
    ranks: Any = None,
    tables: storage.Address | None = None,
    storage_options: storage.Options = None,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> None:
    """Write one self-contained HTML page on a model, with its tables and plots.

    Odds ratios have intervals only where those are valid: on the training data, of a model
    without a penalty or with a ``split``.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    path
        The file to write: a local path or any fsspec address.
    X, Y : (n, predictors) and (n, M)
        The predictors and the responses, or a ``Dataset`` alone. They add the fit statistics, the
        residuals of pairs, and the plots of association and calibration.
    sample_weight, counts : (n,)
        The rows' weights, and how many rows each stands for. By default they are the columns that
        the model was fitted with, if X has them.
    clusters, strata, split, reference, random_state
        As for ``infer``.
    results
        A sweep's table. By default it is the estimator's own ``results_``.
    ranks
        What ``compare_ranks`` returned, or the file that it was saved in.
    tables
        A folder to write the page's tables to, in full, as CSV.
    storage_options
        Options for fsspec, such as credentials.
    backend, n_workers
        Where the work runs. By default, these are the model's.
    verbose
        Show progress on stderr.
    """
    values = {"split": split, "reference": reference, "random_state": seed_of(random_state)}
    settings = InferenceSettings(**checked_values(InferenceSettings, values))
    # A file of ranks may well be in the folder already, under the name that it would get.
    names = [
        name for name in TABLES if not (name == "ranks" and _is_in(tables, ranks, storage_options))
    ]
    files = [path, *possible_files(tables, REPORT, names)]
    outputs.refuse_overwriting(files, [X, ranks], storage_options)
    for file in files[:2]:
        storage.check_writable(file, storage_options)
    results = getattr(model, "results_", None) if results is None else results
    compared = _table_of_ranks(ranks, storage_options)
    given = Arguments(X, Y, sample_weight, counts, clusters, strata)
    with model._executing(backend, n_workers, verbose) as execution:
        found = findings_of(model._model, given, settings, execution)
    if compared is not None:
        _add_ranks(found, model, compared)
    page = markup.document(_sections(model, found, results))
    storage.write_bytes(path, page.encode(), storage_options)
    if tables is not None:
        chosen = {name: found.tables[name] for name in names if name in found.tables}
        save_tables(chosen, tables, REPORT, storage_options)
