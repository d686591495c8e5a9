"""Which of very many levels tell the components apart: those that a summary has room for."""

from typing import NamedTuple

import numpy as np

from distcptd.model.levels import has_many_levels, level_starts
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, levels_to_show, profiles

_MOST_COMPARED = 40
_MOST_LEVELS_OF_ONE = 20


class Enrichment(NamedTuple):
    """The frequency (R, C) of each level among each component's members, and that (C,) overall.

    ``order`` (R, k) has each component's levels, the most enriched first, and then -1. They are
    ranked by p·log(p / overall), so that a level must be both frequent there and distinctive.
    """

    frequencies: np.ndarray
    overall: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, model: FittedModel, k: int) -> "Enrichment":
        rank = model.mixture.effective_rank
        members = model.statistics.member_frequencies
        frequencies = profiles(model) if members is None else members[:rank]
        return cls.ranked(model, frequencies, model.shares @ frequencies, k)

    @classmethod
    def ranked(
        cls, model: FittedModel, frequencies: np.ndarray, overall: np.ndarray, k: int
    ) -> "Enrichment":
        rank, overall = len(frequencies), np.maximum(overall, 1e-300)
        levels = levels_to_show(model)
        p = frequencies[:, levels]
        scores = p * np.log(np.maximum(p, 1e-300) / overall[levels]) if rank > 1 else p
        best = np.argsort(-scores, axis=1, kind="stable")[:, :k]
        order = np.where(np.take_along_axis(scores, best, 1) > 0, levels[best], -1)
        return cls(frequencies, overall, order)


def is_wide(model: FittedModel) -> bool:
    """Whether the model has too many levels to be shown in their order."""
    return model.encoding.is_wide or has_many_levels(model.mixture.n_levels)


def basis(model: FittedModel) -> str:
    """Say what the frequencies of an :class:`Enrichment` are."""
    if model.statistics.member_frequencies is None and len(model.mixture.acting):
        return "probability at the predictors' mean"
    return "share of members"


def label_names(model: FittedModel) -> list[str]:
    """Return a name for each entry of the C axis. A label goes by that of its response alone."""
    is_label = [v.levels == (0, 1) for v in model.encoding.responses for _ in v.levels]
    pairs = zip(level_names(model), is_label, strict=True)
    return [name if label else f"{name}={level}" for (name, level), label in pairs]


def n_featured(model: FittedModel, most: int) -> int:
    """Return how many levels a plot needs in order to show a few of each component."""
    return min(most, max(30, 4 * model.mixture.effective_rank))


def featured_levels(model: FittedModel, most: int) -> np.ndarray:
    """Return the levels to show: the first ones, or of very many each component's most enriched."""
    if not is_wide(model):
        return levels_to_show(model)[:most]
    order = Enrichment.of(model, most).order
    by_place = [level for level in dict.fromkeys(order.T.ravel().tolist()) if level >= 0][:most]
    # Each is listed with the first component in which it has its best place.
    owner = {level: np.argwhere(level == order.T)[0, 1] for level in by_place}
    return np.array(sorted(by_place, key=owner.__getitem__), int)


def response_of(model: FittedModel, levels: np.ndarray) -> list[int]:
    """Return the responses that ``levels`` belong to, each once."""
    responses = np.searchsorted(level_starts(model.mixture.n_levels), levels, "right") - 1
    return list(dict.fromkeys(responses.tolist()))


def responses_to_compare(model: FittedModel) -> list[int] | None:
    """Return the responses whose association is checked, or None if the first ones are."""
    if not has_many_levels(model.mixture.n_levels):
        return None
    featured = response_of(model, featured_levels(model, 2 * _MOST_COMPARED))
    others = np.argsort(model.mixture.n_levels, kind="stable").tolist()
    small = [
        m
        for m in dict.fromkeys(featured + others)
        if model.mixture.n_levels[m] <= _MOST_LEVELS_OF_ONE
    ]
    return small[:_MOST_COMPARED] or others[:1]
