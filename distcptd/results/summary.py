"""The summary of a model, as a statistician reads it."""

import numpy as np

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.data.encoding.variables import Variable
from distcptd.errors import counted, listing
from distcptd.results import enrichment
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, levels_to_show, profiles
from distcptd.results.profile_map import LARGEST_COMPONENTS, ProfileMap, n_directions, needs_a_map
from distcptd.results.sections import Section
from distcptd.results.transitions import on_transitions

_MOST_NAMES = 6
_MOST_EFFECTS = 40
_MOST_PROFILE_RESPONSES = 30
_MOST_PROFILE_COMPONENTS = 8
_MOST_ENRICHED_COMPONENTS = 32
_ENRICHED_LEVELS = 4
_LEADING_DIRECTIONS = 5


def _overview(model: FittedModel) -> Section:
    settings = model.settings
    statistics = model.statistics
    encoding = model.encoding
    rank = len(model.mixture.delta)
    effective = model.mixture.effective_rank
    title = f"Rank {rank}" + (f" (effective rank {effective})" if effective < rank else "")
    title += f", {settings.penalty} penalty, lam {settings.lam:.4g}"
    if settings.gating:
        gate_lam = settings.lam if settings.gate_lam is None else settings.gate_lam
        title += f", gated with gate_lam {gate_lam:.4g}"
    if settings.subject:
        chain = f"transitions over {counted(len(model.times), 'time')} of {settings.time}"
        title += f", {chain}" if settings.time else f", one component for each {settings.subject}"
    if settings.fix_profiles:
        title += ", profiles fixed"
    if settings.deviation_factor and rank > 1:
        title += f", deviation_factor {settings.deviation_factor:.3g}"
    if settings.profile_lam and rank > 1:
        title += f", profile_lam {settings.profile_lam:.3g}"
    sizes = (
        f"{model.described_rows}, {len(encoding.responses):,} responses, "
        f"{len(model.selected):,} of {len(encoding.predictors):,} predictors selected"
    )
    if options := model.rows.described():
        sizes += f"; {options}"
    ordinal = [v for v in encoding.responses if v.name in (settings.ordinal or ())]
    orders = [f"Ordinal: {listing(map(_with_order, ordinal), _MOST_NAMES)}"] if ordinal else []
    if not len(statistics.history):
        return Section([f"Rank {rank}, not fitted as one model", sizes, *orders])
    ending = "Converged" if statistics.converged else "NOT converged"
    lines = [
        title,
        sizes,
        *orders,
        f"Objective {statistics.objective:.6f}, log-likelihood {statistics.log_likelihood:,.2f}",
        f"{ending} after {counted(len(statistics.history), 'iteration')} "
        f"(KKT residual {statistics.kkt:.1e})",
    ]
    if statistics.separated:
        lines.append(f"SEPARATION: no finite estimate for {listing(statistics.separated)}")
    return Section(lines + on_the_search(model))


def on_the_search(model: FittedModel) -> list[str]:
    """Say how many starts agreed, and which other solutions are nearly as good."""
    settings, statistics = model.settings, model.statistics
    lines = list(map(_runner_up, statistics.runners_up))
    if settings.rank > 1 and settings.n_init > 1 and not settings.fix_profiles:
        lines.insert(0, _agreement(statistics.n_best_starts, settings.n_init))
    return lines


def _with_order(response: Variable) -> str:
    levels = [str(response.levels[code]) for code in response.codes_in_order]
    shown = levels if len(levels) <= 2 * _MOST_NAMES else [*levels[:2], "…", levels[-1]]
    return f"{response.name} ({' < '.join(shown)})"


def _agreement(n_best_starts: int, n_init: int) -> str:
    if n_best_starts:
        return f"{n_best_starts} of {n_init} fresh starts reached this optimum"
    return "No fresh start was seen to reach this optimum by itself"


def _runner_up(other: np.void) -> str:
    return (
        f"Nearly as good, with {other['rows_moved']:.0%} of the rows in other classes: "
        f"objective {other['objective']:.6f}, log-likelihood {other['log_likelihood']:,.2f}"
    )


def _strongest(model: FittedModel, sizes: np.ndarray) -> list[str]:
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    names = [model.encoding.predictor_names[k] for k in order]
    return [f"{len(names):,}", listing(names, _MOST_NAMES)]


def _components(model: FittedModel) -> Section:
    sizes = model.effect_sizes()
    mixture = model.mixture
    rows = [
        [model.component_labels[r], f"{delta:.4f}", *_strongest(model, sizes[:, r])]
        for r, delta in enumerate(mixture.delta[: mixture.effective_rank])
    ]
    others = {"gate": model.gate_sizes()} if mixture.gating else {}
    if model.settings.transition_predictors:
        others["transitions"] = model.transition_sizes()
    header = ["component", "δ"]
    if model.settings.subject:
        header = ["component", "δ at the start" if model.times else "δ", "of the rows"]
        for row, share in zip(rows, model.shares, strict=True):
            row.insert(2, f"{share:.4f}")
    if not len(mixture.acting):  # they would have a column of zeros
        lines = [
            f"Predictors of the {k}: {_strongest(model, v)[1]}"
            for k, v in others.items()
            if v.any()
        ]
        return Section(lines, header, [row[:-2] for row in rows])
    rows += [
        [name, *[""] * (len(header) - 1), *_strongest(model, own)] for name, own in others.items()
    ]
    return Section([], [*header, "predictors", "strongest first"], rows, [len(header) + 1])


def _directions(model: FittedModel) -> Section:
    found, names = ProfileMap.of(model), enrichment.label_names(model)
    rows = [
        [
            str(k + 1),
            f"{share:.0%}",
            *(", ".join(names[c] for c in end) for end in found.ends(k, 4)),
        ]
        for k, share in enumerate(found.shares[:_LEADING_DIRECTIONS])
    ]
    lines = [
        f"The {model.mixture.effective_rank} components differ along "
        f"{counted(n_directions(model), 'direction')}.",
        "They are a means to predict, and not classes: another seed gives other ones.",
    ]
    return Section(
        lines, ["direction", "variance", "rise along it", "fall"] if rows else [], rows, [2, 3]
    )


def _largest_components(model: FittedModel) -> Section:
    delta = model.mixture.delta[: model.mixture.effective_rank]
    order = enrichment.Enrichment.of(model, _ENRICHED_LEVELS).order
    names = enrichment.label_names(model)
    rows = [
        [
            model.component_labels[r],
            f"{share:.4f}",
            ", ".join(names[c] for c in order[r] if c >= 0) or "none",
        ]
        for r, share in enumerate(delta[:LARGEST_COMPONENTS])
    ]
    if len(others := delta[len(rows) :]):
        rows.append([f"{len(others)} more", f"{others.sum():.4f}", ""])
    lines = ["The largest components"]
    if len(model.selected):
        sizes = np.sqrt(delta @ model.effect_sizes()[:, : len(delta)].T ** 2)
        for where, own in (("responses", sizes), ("gate", model.gate_sizes())):
            if own.any():
                lines.insert(-1, f"Predictors of the {where}: {_strongest(model, own)[1]}")
    return Section(lines, ["component", "δ", "most enriched"], rows, [2])


def _effects(model: FittedModel) -> Section:
    """Say of each effect whether it is selected, and whether it differs between components."""
    encoding = model.encoding
    mixture = model.mixture
    of_column = encoding.effect_of_column
    acting = set(of_column[mixture.coef.any(axis=(1, 2))].tolist())
    varying = set(model.varying_effects.tolist())
    gating = set(of_column[mixture.gate[1:].any(axis=1)].tolist())
    selected = {*model.selected.tolist(), *model.selected_effects.tolist()}
    # A predictor's row stands for its curve too.
    members = {j: {j} for j, effect in enumerate(encoding.effects) if not isinstance(effect, Curve)}
    for j in set(range(len(encoding.effects))) - members.keys():
        members[encoding.predictors_of_effect[j, 0]].add(j)
    shapes = model.shapes()
    rows = []
    for j in sorted(members, key=lambda j: j not in selected)[:_MOST_EFFECTS]:
        effect = encoding.effects[j]
        form = "product" if isinstance(effect, Interaction) else "levels"
        if isinstance(effect, Variable) and not effect.levels:
            form = shapes.get(effect.name, "linear")
        row = {"effect": effect.name, "form": form if j in selected else "absent"}
        if mixture.effective_rank > 1 and acting:
            if_equal = "shared" if members[j] & acting else ""
            row["between components"] = "differs" if members[j] & varying else if_equal
        if mixture.gating:
            row["in the gate"] = "yes" if members[j] & gating else ""
        rows.append(row)
    title = f"Effects ({len(rows)} of {len(members):,})" if len(rows) < len(members) else "Effects"
    return Section.of([title], rows, n_text=4)


def _profiles(model: FittedModel) -> Section:
    table = profiles(model)[:_MOST_PROFILE_COMPONENTS]
    names = level_names(model)
    levels = levels_to_show(model)
    shown = levels[levels < model.mixture.n_levels[:_MOST_PROFILE_RESPONSES].sum()][:100]
    rows = [[*names[c], *(f"{p:.2f}" for p in table[:, c])] for c in shown]
    title = "Probabilities in each component, at the predictors' mean"
    if len(shown) < len(levels) or len(table) < model.mixture.effective_rank:
        title += " (the first ones)"
    header = ["response", "level", *model.component_labels[: len(table)]]
    return Section([title], header, rows, [0, 1])


def _enriched(model: FittedModel) -> Section:
    most = LARGEST_COMPONENTS if needs_a_map(model) else _MOST_ENRICHED_COMPONENTS
    rank = min(model.mixture.effective_rank, most)
    found = enrichment.Enrichment.of(model, max(_ENRICHED_LEVELS, 20 // rank))
    names = enrichment.label_names(model)
    rows = [
        [
            "" if place else model.component_labels[r],
            names[c],
            *(f"{p:.3f}" for p in (found.frequencies[r, c], found.overall[c])),
            f"{found.frequencies[r, c] / found.overall[c]:,.1f}",
        ]
        for r in range(rank)
        for place, c in enumerate(found.order[r, found.order[r] >= 0])
    ]
    if model.mixture.effective_rank == 1:
        return Section(
            ["The most frequent labels"],
            ["label", enrichment.basis(model)],
            [row[1:3] for row in rows],
            [0],
        )
    title = "The most enriched labels of each component"
    if rank < model.mixture.effective_rank:
        title += f" (the first {rank} components)"
    return Section(
        [title], ["component", "label", enrichment.basis(model), "overall", "ratio"], rows, [1]
    )


def on_the_fit(model: FittedModel) -> list[Section]:
    """Return an overview of the fit, and any structured effects."""
    settings = model.settings
    is_structured = model.encoding.derived or settings.shared or settings.deviation_factor
    return [_overview(model), _effects(model)] if is_structured else [_overview(model)]


def model_summary(model: FittedModel) -> list[Section]:
    """Return an overview of the fit, the components, any structured effects, and the profiles."""
    overview, *effects = on_the_fit(model)
    last = _enriched(model) if enrichment.is_wide(model) else _profiles(model)
    effects += on_transitions(model)
    if needs_a_map(model):
        return [overview, _directions(model), _largest_components(model), *effects, last]
    return [overview, _components(model), *effects, last]
