"""A model's numbers, arranged with the names from the data."""

import numpy as np

from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel


def level_names(model: FittedModel) -> list[tuple[str, str]]:
    """Return the names of the response and the level for each entry of the C axis."""
    return [(v.name, str(level)) for v in model.encoding.responses for level in v.levels]


def levels_to_show(model: FittedModel) -> np.ndarray:
    """Return the entries of the C axis that say something: all but a binary response's first."""
    n_levels = model.mixture.n_levels
    return np.delete(np.arange(n_levels.sum()), level_starts(n_levels)[n_levels == 2])


def profiles(model: FittedModel) -> np.ndarray:
    """Return (effective rank, C): each component's probabilities at the predictors' mean."""
    log_p = model.mixture.at(model.mean[None]).log_p[0]
    return np.asarray(np.exp(log_p[: model.mixture.effective_rank]))


def coefficients(model: FittedModel) -> np.ndarray:
    """Return a tidy table of intercepts and of the coefficients that are not zero."""
    mixture = model.mixture
    names = level_names(model)
    terms = ["(intercept)", *model.encoding.column_names]
    scale = np.append(np.nan, model.deviation)
    rank = mixture.effective_rank
    used = np.append(0, 1 + mixture.selected)
    values = np.concatenate([mixture.intercept[None], mixture.coef[mixture.selected]])[:, :rank]
    if mixture.gate is not None:
        values = np.concatenate([values, mixture.gate[used, :rank, None]], axis=2)
        names = [*names, ("(gate)", "")]
    j, r, c = np.nonzero(values)
    texts = [(name, "O") for name in ("predictor", "response", "level")]
    table = np.empty(
        len(j), [("component", "i8"), *texts, ("coefficient", "f8"), ("standardized", "f8")]
    )
    table["component"] = r + 1
    table["predictor"] = np.array(terms, object)[used[j]]
    table["response"], table["level"] = np.array(names, object)[c].T
    table["coefficient"] = values[j, r, c]
    table["standardized"] = values[j, r, c] * scale[used[j]]
    return table[np.argsort(r, kind="stable")]
