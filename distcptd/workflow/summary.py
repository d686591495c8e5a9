"""What a statistician reads of a model or a sweep."""

import numpy as np

from distcptd.errors import listing
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.sections import Section
from distcptd.workflow.tables import level_names, profiles, telling_levels

_MOST_NAMES = 6
_MOST_PROFILE_RESPONSES = 30
_MOST_PROFILE_COMPONENTS = 8


def _overview(fitted: Fitted) -> Section:
    settings, record, encoding = fitted.settings, fitted.record, fitted.encoding
    rank, effective = len(fitted.mixture.delta), fitted.mixture.effective_rank
    title = f"Rank {rank}" + (f" (effective rank {effective})" if effective < rank else "")
    title += f", {settings['penalty']} penalty, lam {settings['lam']:.4g}"
    if settings.get("gating"):
        gate_lam = settings["lam"] if settings["gate_lam"] is None else settings["gate_lam"]
        title += f", gated with gate_lam {gate_lam:.4g}"
    sizes = (
        f"{record.n_rows:,} rows, {len(encoding.responses):,} responses, "
        f"{len(fitted.selected):,} of {len(encoding.predictors):,} predictors selected"
    )
    if not len(record.history):
        return Section([f"Rank {rank}, not fitted as one model", sizes])
    ending = "Converged" if record.converged else "NOT converged"
    lines = [
        title,
        sizes,
        f"Objective {record.objective:.6f}, log-likelihood {record.log_likelihood:,.2f}",
        f"{ending} after {len(record.history)} iterations (KKT residual {record.kkt:.1e})",
    ]
    if rank > 1 and settings["n_init"] > 1:
        reached = (
            f"{record.n_best_starts} of {settings['n_init']} raced starts reached this optimum"
        )
        lines.append(
            reached if record.n_best_starts else f"{reached}; it came from improving on them"
        )
    return Section(lines)


def _strongest(fitted: Fitted, sizes: np.ndarray) -> list[str]:
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    names = [fitted.encoding.predictor_names[k] for k in order]
    return [f"{len(names):,}", listing(names, _MOST_NAMES)]


def _components(fitted: Fitted) -> Section:
    sizes, mixture = fitted.effect_sizes(), fitted.mixture
    rows = [
        [str(r + 1), f"{delta:.4f}", *_strongest(fitted, sizes[:, r])]
        for r, delta in enumerate(mixture.delta[: mixture.effective_rank])
    ]
    if mixture.gate is not None:
        rows.append(["gate", "", *_strongest(fitted, fitted.gate_sizes())])
    return Section([], ["component", "δ", "predictors", "strongest first"], rows, [3])


def _profiles(fitted: Fitted) -> Section:
    table, names = profiles(fitted)[:_MOST_PROFILE_COMPONENTS], level_names(fitted)
    levels = telling_levels(fitted)
    shown = levels[levels < fitted.mixture.n_levels[:_MOST_PROFILE_RESPONSES].sum()][:100]
    rows = [[*names[c], *(f"{p:.2f}" for p in table[:, c])] for c in shown]
    cut = len(shown) < len(levels) or len(table) < fitted.mixture.effective_rank
    title = "Probabilities in each component, at the predictors' mean" + " (the first ones)" * cut
    return Section(
        [title], ["response", "level", *map(str, range(1, len(table) + 1))], rows, [0, 1]
    )


def model_summary(fitted: Fitted) -> list[Section]:
    return [_overview(fitted), _components(fitted), _profiles(fitted)]


def scores(results: np.ndarray) -> np.ndarray:
    """Return what a sweep minimized; infinity where a fit failed."""
    validated = np.isfinite(results["validation_loss"]).any()
    return np.asarray(np.nan_to_num(results["validation_loss" if validated else "bic"], nan=np.inf))


def sweep_summary(results: np.ndarray, judged_by: str) -> Section:
    """Show each rank's best point, and the chosen one."""
    validated = bool(np.isfinite(results["validation_loss"]).any())
    gated = bool(np.isfinite(results["gate_lam"]).any())
    losses, ranks = scores(results), results["rank"]
    best = {int(np.flatnonzero(ranks == r)[losses[ranks == r].argmin()]) for r in np.unique(ranks)}
    baseline = losses[ranks == 1].min(initial=np.inf)
    rows = []
    for k in sorted(best | set(np.flatnonzero(results["chosen"]).tolist())):
        row = results[k]
        cells = [str(row["rank"]), f"{row['lam']:.4g}", *[f"{row['gate_lam']:.4g}"] * gated]
        cells.append(
            f"{2 * losses[k]:.3f} ± {2 * row['validation_se']:.3f}"
            if validated
            else f"{losses[k]:,.1f}"
        )
        cells.append(f"{losses[k] / baseline:.3f}" if 0 < baseline < np.inf else "")
        cells += [f"{row['effective_rank']:.3g}", f"{row['n_selected']:.0f}"]
        rows.append([*cells, "chosen" if row["chosen"] else "failed" if row["error"] else ""])
    score = "held-out deviance" if validated else "BIC"
    header = [
        "rank",
        "lam",
        *["gate_lam"] * gated,
        score,
        "vs rank 1",
        "nonempty",
        "predictors",
        "",
    ]
    title = f"Each rank's best of {len(results)} points"
    title += judged_by and f", judged by {judged_by}"
    return Section([title + " (deviance a row)" * validated], header, rows)
