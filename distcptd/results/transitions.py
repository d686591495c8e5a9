"""A model's transitions with their names: the matrices, the flow of people, and their printing."""

from collections.abc import Callable

import numpy as np

from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import first_of

_MOST_MATRICES_SHOWN, _MOST_STATES_SHOWN = 4, 16


def matrices_at_the_mean(model: FittedModel) -> np.ndarray:
    """Return (K, S, S): the chances of moving from row to column, at the predictors' mean."""
    return np.asarray(model.mixture.transitions_at(model.at_the_mean[None])[0])


def as_given(model: FittedModel, values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Drop the ``axis`` of the K matrices, unless the user asked for one for each step."""
    return values if model.settings.transitions == "by_step" else values.squeeze(axis)


def transition_matrix(model: FittedModel) -> np.ndarray | None:
    """Return (S, S) or (K, S, S), as the user gets it."""
    has_any = model.mixture.params.n_matrices > 0
    return as_given(model, matrices_at_the_mean(model)) if has_any else None


def states_in_use(model: FittedModel) -> np.ndarray:
    """Return the components that are not empty, and then any absorbing state."""
    params = model.mixture.params
    return np.r_[: model.mixture.effective_rank, params.rank : params.rank + params.n_exits]


def step_names(model: FittedModel) -> list[str | None]:
    """Name the step of each matrix, such as "7 to 10". One that serves all steps has None."""
    panel = model.encoding.panel
    return list(panel.steps) if panel and model.settings.transitions == "by_step" else [None]


def transition_sections(
    model: FittedModel, labels: list[str], cell: Callable[[int, int, int], str], what: str = ""
) -> list[Section]:
    """Lay out the matrices. ``cell`` formats an entry, given its matrix, row and column."""
    rank, steps = len(labels) - model.mixture.params.n_exits, step_names(model)
    if len(labels) > _MOST_STATES_SHOWN:
        return [Section([f"The transitions among {len(labels)} states are too many to print."])]
    where = ", at the predictors' mean" if model.settings.transition_predictors else ""
    sections = []
    for k, step in enumerate(steps[:_MOST_MATRICES_SHOWN]):
        title = f"Transitions from row to column{what}{where}"
        if step:
            title += f", {model.settings.time} {step}"
        if k + 1 == _MOST_MATRICES_SHOWN:
            title += first_of(k + 1, len(steps))
        rows = [[labels[r], *(cell(k, r, s) for s in range(len(labels)))] for r in range(rank)]
        sections.append(Section([title], ["from", *labels], rows, [0], True))
    return sections


def on_transitions(model: FittedModel) -> list[Section]:
    """Return the sections of a model's summary."""
    if not model.mixture.params.n_matrices:
        return []
    states = states_in_use(model)
    chances = matrices_at_the_mean(model)[:, states][:, :, states]
    labels = [model.state_labels[s] for s in states]
    return transition_sections(model, labels, lambda *at: f"{chances[at]:.3f}")
