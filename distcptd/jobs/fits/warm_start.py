"""Carrying an earlier model over to new data, whose columns and levels may differ a little."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.data.values.labels import Label, by_any_number, truth
from distcptd.errors import InputError, listing
from distcptd.model.levels import centred, log_softmax
from distcptd.model.mixture import Mixture
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.settings.names import caseless
from distcptd.solver.problem import Problem


def check_responses(earlier: FittedModel, names: Sequence[str]) -> None:
    """Refuse a model that says nothing about any of the responses ``names``."""
    theirs = earlier.encoding.response_names
    if not set(map(caseless, theirs)) & set(map(caseless, names)):
        raise InputError(
            f"The model to start from has the responses {listing(theirs)}, and the data has none "
            f"of them: its responses are {listing(names)}. Fit it without a warm start."
        )


def _places(old: Sequence[Any], new: Sequence[Any], loose: Callable[[Any], object]) -> np.ndarray:
    """Return the index in ``old`` of each item of ``new``, or -1.

    An item that is not there takes the place of one that is gone, if their ``loose`` forms agree.
    """
    index = {item: k for k, item in enumerate(old)}
    staying = set(new)
    gone = {loose(item): k for item, k in index.items() if item not in staying}
    return np.array([index[n] if n in index else gone.pop(loose(n), -1) for n in new], np.int64)


def _levels(encoding: Encoding) -> list[tuple[str, Label]]:
    return [(v.name, level) for v in encoding.responses for level in v.levels]


def _loose_level(level: tuple[str, Label]) -> object:
    value = by_any_number(truth(level[1]))
    return caseless(level[0]), caseless(value) if isinstance(value, str) else value


def carried_over(earlier: FittedModel, encoding: Encoding, problem: Problem) -> Params:
    """Return ``earlier`` as parameters of ``problem``, whose columns are those of ``encoding``.

    Columns, responses and levels are matched by name. A column that is gone is held at its mean,
    and a new one has no effect. A new level has its pooled frequency in every component.
    """
    check_responses(earlier, encoding.response_names)
    settings = problem.settings
    design = problem.design
    mixture = earlier.mixture
    rank = mixture.effective_rank
    columns = _places(earlier.encoding.column_names, encoding.column_names, caseless)
    levels = _places(_levels(earlier.encoding), _levels(encoding), _loose_level)

    def on_new_columns(slopes: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes, and what the columns that lose theirs added to the intercepts."""
        usable = usable & (columns >= 0) & (problem.scale > 0)
        new = np.zeros((len(columns), *slopes.shape[1:]))
        new[usable] = slopes[columns[usable]]
        lost = np.setdiff1d(np.arange(len(slopes)), columns[usable])
        return new, np.tensordot(earlier.mean[lost], slopes[lost], 1)

    gate_only = design.gate_only[design.predictor_of_column]
    coef, _ = on_new_columns(mixture.coef[:, :rank], ~gate_only)
    coef = centred(coef[:, :, levels] * (levels >= 0), design.n_levels)
    # The levels are matched where the probabilities are typical: at the predictors' mean.
    mean = np.where(columns >= 0, np.append(earlier.mean, 0)[columns], 0)
    at_mean = mixture.intercept[:rank] + np.tensordot(earlier.mean, mixture.coef[:, :rank], 1)
    log_p = log_softmax(at_mean, mixture.n_levels)[:, levels]
    log_p = np.where(levels >= 0, log_p, np.log(problem.frequencies))
    intercept = centred(log_p, design.n_levels) - np.tensordot(mean, coef, 1)
    gate = None
    if settings.gating and mixture.gating:
        slopes, shift = on_new_columns(mixture.gate[1:, :rank], np.ones(len(columns), bool))
        gate = np.vstack([mixture.gate[0, :rank] + shift, slopes])
    carried = Mixture.of(mixture.delta[:rank], intercept, coef, design.n_levels, gate)
    old = mixture.params.components(np.arange(rank)).transitions
    if design.people and old.shape[1:] == design.people.sticky_logits(rank).shape:
        slopes, shift = on_new_columns(old[1:], design.in_transitions[design.predictor_of_column])
        transitions = np.concatenate([old[:1] + shift, slopes])
        carried = replace(carried, params=carried.params.with_transitions(transitions))
    else:  # a component in which nobody started must not count as empty
        carried = replace(carried, delta=np.ones(rank))
    params = problem.params(carried)
    whole_predictors = np.isin(design.predictor_of_column, design.predictors_of(params.columns))
    return params.on(np.flatnonzero(whole_predictors))
