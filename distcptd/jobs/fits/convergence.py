"""Telling the user why a fit is no finite optimum, and which of its parameters run off."""

import numpy as np

from distcptd.errors import ConvergenceWarning, listing, warn
from distcptd.model.levels import log_softmax, logit_spans
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names
from distcptd.results.profile_map import intercepts_at_the_mean

# A log odds ratio over one standard deviation, or a log probability, of this size is running off.
_STEEP = 5.0
_IMPROBABLE = -12.0


def _steep_slopes(model: FittedModel) -> list[str]:
    """Name the coefficients that no finite value satisfies, steepest first."""
    mixture = model.mixture
    encoding = model.encoding
    spans = logit_spans(mixture.coef[mixture.selected], mixture.n_levels)
    spans = spans.reshape(len(spans), len(mixture.delta) * len(mixture.n_levels))
    targets = [
        f"{name} in component {r + 1}"
        for r in range(len(mixture.delta))
        for name in encoding.response_names
    ]
    gate = mixture.gate[1 + mixture.selected, : mixture.effective_rank]
    spans = np.column_stack([spans, np.ptp(gate, axis=1)])
    targets.append("the gate")
    # An indicator is judged by its whole step, of which the deviation says little if it is rare.
    is_number = np.array([not v.levels for v in encoding.predictors], bool)
    has_number = is_number[encoding.predictors_of_effect].any(axis=1)
    unit = np.where(has_number[encoding.effect_of_column], model.deviation, 0.5)
    spans *= unit[mixture.selected, None]
    names = encoding.column_names
    steep = sorted(np.argwhere(spans > _STEEP).tolist(), key=lambda at: -spans[tuple(at)])
    return [f"{names[mixture.selected[j]]} on {targets[k]}" for j, k in steep]


def _vanishing_levels(model: FittedModel) -> list[str]:
    """Name the levels that a component all but rules out, at the predictors' mean."""
    log_p = log_softmax(intercepts_at_the_mean(model), model.mixture.n_levels)
    names = level_names(model)
    vanishing = sorted(np.argwhere(log_p < _IMPROBABLE).tolist(), key=lambda at: log_p[tuple(at)])
    return [f"{'='.join(names[c])} in component {r + 1}" for r, c in vanishing]


def warn_separated(model: FittedModel) -> None:
    warn(
        "Separation: these coefficients have no finite estimate, because the predictor separates "
        f"the levels, in all rows or in a part: {listing(model.statistics.separated)}. Their size "
        "comes from tol or smoothing, and not from the data. A penalty on them, by lam, keeps "
        "them finite.",
        ConvergenceWarning,
    )


def warn_unconverged(model: FittedModel, is_late: bool) -> None:
    settings = model.settings
    if is_late:
        cause = "max_seconds stopped it. Fit on from this model with warm_start, or allow more."
    elif len(model.statistics.history) < settings.max_iter:
        cause = "rounding errors stopped it. Raise tol."
    else:
        cause = f"max_iter={settings.max_iter} stopped it. Raise max_iter or tol."
    sentences = [
        f"The fit did not converge: its KKT residual was {model.statistics.kkt:.1e}, above "
        f"tol={settings.tol:g}, when {cause}"
    ]
    if slopes := _steep_slopes(model) or model.statistics.separated:
        sentences.append(
            "These coefficients run off, because the predictor all but separates the levels: "
            f"{listing(slopes)}. A larger penalty on them, by lam, keeps them finite."
        )
    if settings.smoothing == 0 and (levels := _vanishing_levels(model)):
        sentences.append(
            f"These intercepts run off, because the level does not occur in the component: "
            f"{listing(levels)}. A smoothing above 0 keeps them finite."
        )
    warn(" ".join(sentences), ConvergenceWarning)
