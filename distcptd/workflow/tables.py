"""A model's numbers, arranged with the names from the data."""

import numpy as np

from distcptd.model.levels import level_starts
from distcptd.workflow.fitted import Fitted


def level_names(fitted: Fitted) -> list[tuple[str, str]]:
    """Return the response and the level at each place of the C axis."""
    return [(v.name, str(level)) for v in fitted.encoding.responses for level in v.levels]


def telling_levels(fitted: Fitted) -> np.ndarray:
    """Return the places of the C axis to show: of a binary response, only the second level."""
    n_levels = fitted.mixture.n_levels
    return np.delete(np.arange(n_levels.sum()), level_starts(n_levels)[n_levels == 2])


def profiles(fitted: Fitted) -> np.ndarray:
    """Return (effective rank, C): each component's probabilities at the predictors' mean."""
    log_p = fitted.mixture.at(fitted.mean[None]).log_p[0]
    return np.asarray(np.exp(log_p[: fitted.mixture.effective_rank]))


def coefficients(fitted: Fitted) -> np.ndarray:
    """Return a tidy table of intercepts and of the coefficients that are not zero."""
    mixture, names = fitted.mixture, level_names(fitted)
    terms = ["(intercept)", *fitted.encoding.column_names]
    scale, rank = np.append(np.nan, fitted.deviation), mixture.effective_rank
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
    table["component"], table["predictor"] = r + 1, np.array(terms, object)[used[j]]
    table["response"], table["level"] = np.array(names, object)[c].T
    table["coefficient"] = values[j, r, c]
    table["standardized"] = values[j, r, c] * scale[used[j]]
    return table[np.argsort(r, kind="stable")]
