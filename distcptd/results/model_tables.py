"""A model's numbers, arranged with the names from the data."""

import numpy as np

from distcptd.data.encoding.derived import Interaction
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel
from distcptd.results.transitions import states_in_use, step_names


def level_names(model: FittedModel) -> list[tuple[str, str]]:
    """Return the names of the response and the level for each entry of the C axis."""
    return [(v.name, str(level)) for v in model.encoding.responses for level in v.levels]


def level_order(model: FittedModel) -> np.ndarray:
    """Return the entries of the C axis, with each response's levels in their declared order."""
    responses = model.encoding.responses
    starts = level_starts(model.mixture.n_levels)
    pairs = zip(starts, responses, strict=True)
    return np.array([start + code for start, v in pairs for code in v.codes_in_order])


def levels_to_show(model: FittedModel) -> np.ndarray:
    """Return :func:`level_order` without the first level of a binary response."""
    n_levels = model.mixture.n_levels
    return np.delete(level_order(model), level_starts(n_levels)[n_levels == 2])


def _column_order(encoding: Encoding) -> np.ndarray:
    """Return the columns, with the levels of each category in their declared order."""

    def of_variable(variable: Variable) -> np.ndarray:
        return np.array(variable.all_codes_in_order if variable.width > 1 else [0])

    order = np.arange(encoding.n_columns)
    for effect in encoding.effects:
        if isinstance(effect, Interaction):
            first, second = map(of_variable, effect.sources)
            own = (first[:, None] * len(second) + second).ravel()
        elif isinstance(effect, Variable) and effect.order:
            own = of_variable(effect)
        else:
            continue
        columns = encoding.columns_of[effect.name]
        order[columns] = columns.start + own
    return order


def profiles(model: FittedModel) -> np.ndarray:
    """Return (effective rank, C): each component's probabilities at the predictors' mean."""
    log_p = model.mixture.at(model.at_the_mean[None]).log_p[0]
    return np.asarray(np.exp(log_p[: model.mixture.effective_rank]))


def component_keys(model: FittedModel) -> np.ndarray:
    """Return what a table calls the whole mixture and then each component: 0, 1, … or names."""
    if model.component_names:
        return np.array(["(overall)", *model.component_names], object)
    return np.arange(1 + model.mixture.effective_rank)


def coefficients(model: FittedModel) -> np.ndarray:
    """Return a tidy table of intercepts and of the coefficients that are not zero."""
    mixture = model.uncentred
    levels = level_order(model)
    names = level_names(model)
    names = [names[c] for c in levels]
    columns = _column_order(model.encoding)
    columns = columns[np.isin(columns, mixture.selected)]
    terms = ["(intercept)", *model.encoding.column_names]
    scale = np.append(np.nan, model.deviation)
    rank = mixture.effective_rank
    used = np.append(0, 1 + columns)
    values = mixture.params.coef[used][:, :rank, levels]
    if mixture.gating:
        values = np.concatenate([values, mixture.gate[used, :rank, None]], axis=2)
        names = [*names, ("(gate)", "")]
    if mixture.params.n_matrices:  # a row's component is the origin, and its level the destination
        states = states_in_use(model)
        moves = mixture.params.transitions[used][:, :, :rank][..., states].swapaxes(1, 2)
        values = np.concatenate([values, moves.reshape(len(used), rank, -1)], axis=2)
        steps = (f"(transition {step})" if step else "(transition)" for step in step_names(model))
        names = [*names, *((step, model.state_labels[s]) for step in steps for s in states)]
    j, r, c = np.nonzero(values)
    texts = [(name, "O") for name in ("predictor", "response", "level")]
    components = component_keys(model)
    numbers = [("coefficient", "f8"), ("standardized", "f8")]
    table = np.empty(len(j), [("component", components.dtype), *texts, *numbers])
    table["component"] = components[r + 1]
    table["predictor"] = np.array(terms, object)[used[j]]
    table["response"], table["level"] = np.array(names, object)[c].T
    table["coefficient"] = values[j, r, c]
    table["standardized"] = values[j, r, c] * scale[used[j]]
    return table[np.argsort(r, kind="stable")]
