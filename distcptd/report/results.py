"""The first part of the page, with what the model found: the classes, who is in them, and more."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby

from distcptd.errors import printable
from distcptd.estimators.predictions import Predictions
from distcptd.report import curves, forest, markup
from distcptd.report.classes import Classes
from distcptd.report.findings import Findings, has_classes
from distcptd.report.map import plot_map
from distcptd.report.markup import chapter, panels, paragraph, section
from distcptd.report.transitions import transition_parts
from distcptd.results import enrichment, summary
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import base_component, described_covariance
from distcptd.results.model_tables import level_names
from distcptd.results.profile_map import n_directions, needs_a_map
from distcptd.results.sections import Section, as_html
from distcptd.results.table import with_interval

THIRD, HALF, WIDE = 3.3, 5.0, 9.6


def first(shown: int, total: int, what: str) -> str:
    return f" These are the first {shown:,} of {total:,} {what}." if total > shown else ""


def _classes(model: Predictions, found: Findings) -> Iterator[str]:
    fitted = model._model
    if needs_a_map(fitted):
        yield as_html(summary.model_summary(fitted)[1:3])
        if n_directions(fitted):
            note = (
                "Circles are components, sized by δ. A level is likelier in those that lie its way."
            )
            title = "Map of the components"
            yield section(title, note, markup.plot(title, partial(plot_map, model), (WIDE, 6.3)))
    if not has_classes(fitted):
        return
    classes, names = Classes.of(fitted, found.description), enrichment.label_names(fitted)

    def known_by(r: int, levels: list[int]) -> str:
        is_enriched = classes.probabilities[0, r] > classes.overall
        often, seldom = (
            ", ".join(names[c].replace("=", " = ", 1) for c in levels if is_enriched[c] == side)
            for side in (True, False)
        )
        return "; ".join(filter(None, [often, seldom and f"seldom {seldom}"]))

    rows = [
        [
            fitted.component_labels[r],
            with_interval(*classes.shares[:, r], as_percent=True),
            known_by(r, levels[:4]),
        ]
        for r, levels in enumerate(classes.levels)
    ]
    share = "share of the visits, %" if fitted.settings.subject else "share, %"
    yield as_html([Section([], ["class", share, "known by"], rows, [0, 2])])
    note = f"A filled point is a level's {enrichment.basis(fitted)}. For intervals, pass the data."
    if found.description is not None:
        level = f"{found.description.statistics['level']:.0%}"
        note = f"A filled point is the percentage among the members, with its {level} interval."
    note += " The open point is that of all rows, and × their ratio. The scale is logarithmic."
    drawn = (
        markup.figure(
            fitted.component_title(r), partial(classes.draw, r), (HALF, classes.height(r))
        )
        for r in range(len(rows))
    )
    yield section("The most enriched conditions", note, panels(drawn, HALF))


def _forest(fitted: FittedModel, found: Findings, kind: str) -> str:
    basis = found.no_intervals
    if found.inference is not None:
        figures = found.inference.statistics
        basis = f"Lines are {figures['level']:.0%} intervals, from {described_covariance(figures)}."
        if figures["fixed_profiles"]:
            basis += " They lack the error of the profiles, and so are too narrow."
    is_mixed = kind != forest.GATE and fitted.mixture.effective_rank > 1
    featured = None
    if kind == forest.GATE:
        base = printable(base_component(fitted, found.references))
        drawn = forest.Forest.of(fitted, found.estimates, kind).by_component()
        title, meaning = (
            "Odds ratios for the components",
            f"being in a component rather than in {base}",
        )
    else:
        if enrichment.is_wide(fitted):
            levels = enrichment.featured_levels(fitted, forest.MOST_PANELS)
            featured = ["=".join(level_names(fitted)[c]) for c in levels]
        drawn = forest.Forest.of(fitted, found.estimates, kind, targets=featured)
        title, meaning = "Odds ratios for the responses", "a level rather than the reference level"
    if not drawn.panels:
        return ""
    note = f"The odds of {meaning}{', within a component' if is_mixed else ''}. {basis}"
    absent = "has no estimate" if drawn.has_intervals else "is not selected"
    note += f" An arrow is beyond the axis, and what lacks a mark {absent}."
    if drawn.n_terms > len(drawn.terms):
        note += f" These are the {len(drawn.terms)} strongest of {drawn.n_terms:,} terms."
    if featured:
        note += " These are the most enriched labels."
    else:
        note += first(forest.MOST_PANELS, len(drawn.panels), "panels")
    if is_mixed and len(drawn.components) < drawn.n_components:
        note += f" Only the {max(drawn.components)} largest components are shown."
    size = min(WIDE + 0.6, 3 + 2.4 * drawn.grid[1]), drawn.height
    body = markup.figure(title, partial(drawn.draw, legend=is_mixed), size)
    references = forest.references(fitted, found.estimates, found.references, kind)
    return section(title, note, body + paragraph(printable(references)))


def _members(fitted: FittedModel, found: Findings) -> Iterator[str]:
    if (description := found.description) is not None:
        shown = [each for each in description._sections if each.may_be_cut]
        yield as_html([*shown, Section(description.notes)]) if shown or description.notes else ""
    if not needs_a_map(fitted):
        yield _forest(fitted, found, forest.GATE)


def _curves(fitted: FittedModel, found: Findings) -> Iterator[str]:
    rows = list(found.curves)
    if not rows:
        return
    note = "The other predictors are at their mean."
    note += " These are for the start of a chain." if fitted.times else ""
    if any(row["low"] is not None for row in rows):
        note = "Each curve is averaged over the rows' other predictors."
        note += f" Bands are pointwise {found.level:.0%} intervals. {found.on_bands}"
    yield paragraph(note)
    for predictor, of_predictor in groupby(rows, lambda row: row["predictor"]):
        each = {key: list(own) for key, own in groupby(of_predictor, lambda row: row["response"])}
        count = len(each.keys() - {None})
        is_cut = 0 < count < len(fitted.encoding.responses)
        note = f"These are the {count} responses that change most." if is_cut else ""
        drawn = (
            markup.plot(
                f"{key or 'Components'} along {predictor}",
                partial(curves.draw_bands, fitted, own),
                (THIRD, curves.height_of(own)),
            )
            for key, own in each.items()
        )
        yield section(f"Curves along {printable(predictor)}", note, panels(drawn, THIRD))


def _stability(fitted: FittedModel, found: Findings) -> Iterator[str]:
    if found.stability is not None:
        yield found.stability._repr_html_()
    elif has_classes(fitted) and fitted.settings.fix_profiles:
        yield paragraph(
            "The profiles were fixed by an earlier fit. Its report has their stability."
        )
    elif has_classes(fitted) and fitted.settings.subject:
        yield as_html([Section(summary.on_the_search(fitted))])
    elif has_classes(fitted):
        remedy = (
            "No resamples were fitted. To see whether the classes come back in them, pass the data "
            "and n_resamples (--n-resamples), such as 20."
        )
        yield as_html([Section([*summary.on_the_search(fitted), remedy])])


def result_chapters(model: Predictions, found: Findings) -> Iterator[str]:
    fitted = model._model
    title = "The classes" if has_classes(fitted) else "The components"
    yield chapter(title, _classes(model, found))
    yield chapter("Transitions", transition_parts(fitted, found, WIDE))
    yield chapter("Who is in them", _members(fitted, found))
    if found.outcomes is not None:
        yield chapter("How they fare", [found.outcomes._repr_html_()])
    yield chapter("Curves", _curves(fitted, found))
    yield chapter("Stability", _stability(fitted, found))
    yield chapter(
        "Direct effects" if fitted.mixture.gating else "Effects",
        [_forest(fitted, found, "coefficient")],
    )
