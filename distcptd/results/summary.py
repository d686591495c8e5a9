"""The summary of a model, as a statistician reads it."""

import numpy as np

from distcptd.errors import listing
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.tables import level_names, levels_to_show, profiles

_MOST_NAMES = 6
_MOST_PROFILE_RESPONSES = 30
_MOST_PROFILE_COMPONENTS = 8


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
    sizes = (
        f"{statistics.n_rows:,} rows, {len(encoding.responses):,} responses, "
        f"{len(model.selected):,} of {len(encoding.predictors):,} predictors selected"
    )
    if options := model.rows.described():
        sizes += f"; {options}"
    if not len(statistics.history):
        return Section([f"Rank {rank}, not fitted as one model", sizes])
    ending = "Converged" if statistics.converged else "NOT converged"
    lines = [
        title,
        sizes,
        f"Objective {statistics.objective:.6f}, log-likelihood {statistics.log_likelihood:,.2f}",
        f"{ending} after {len(statistics.history)} iterations (KKT residual {statistics.kkt:.1e})",
    ]
    if statistics.separated:
        lines.append(f"SEPARATION: no finite estimate for {listing(statistics.separated)}")
    if rank > 1 and settings.n_init > 1:
        lines.append(_agreement(statistics.n_best_starts, settings.n_init))
    return Section(lines)


def _agreement(n_best_starts: int, n_init: int) -> str:
    if n_best_starts:
        return f"{n_best_starts} of {n_init} fresh starts reached this optimum by themselves"
    return "This optimum came from a move or a warm start, and not from a fresh start"


def _strongest(model: FittedModel, sizes: np.ndarray) -> list[str]:
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    names = [model.encoding.predictor_names[k] for k in order]
    return [f"{len(names):,}", listing(names, _MOST_NAMES)]


def _components(model: FittedModel) -> Section:
    sizes = model.effect_sizes()
    mixture = model.mixture
    rows = [
        [str(r + 1), f"{delta:.4f}", *_strongest(model, sizes[:, r])]
        for r, delta in enumerate(mixture.delta[: mixture.effective_rank])
    ]
    if mixture.gate is not None:
        rows.append(["gate", "", *_strongest(model, model.gate_sizes())])
    return Section([], ["component", "δ", "predictors", "strongest first"], rows, [3])


def _profiles(model: FittedModel) -> Section:
    table = profiles(model)[:_MOST_PROFILE_COMPONENTS]
    names = level_names(model)
    levels = levels_to_show(model)
    shown = levels[levels < model.mixture.n_levels[:_MOST_PROFILE_RESPONSES].sum()][:100]
    rows = [[*names[c], *(f"{p:.2f}" for p in table[:, c])] for c in shown]
    cut = len(shown) < len(levels) or len(table) < model.mixture.effective_rank
    title = "Probabilities in each component, at the predictors' mean" + " (the first ones)" * cut
    return Section(
        [title], ["response", "level", *map(str, range(1, len(table) + 1))], rows, [0, 1]
    )


def model_summary(model: FittedModel) -> list[Section]:
    """Return an overview of the fit, the components, and their response profiles."""
    return [_overview(model), _components(model), _profiles(model)]
