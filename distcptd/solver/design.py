"""What the solvers know of a loaded table: its columns, how they are stored, and their roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.model.levels import level_starts
from distcptd.model.ordinal import Ordinal
from distcptd.model.people import People
from distcptd.settings.fit import FitSettings


@dataclass(frozen=True)
class Design:
    """The loaded data. Column j is stored as ``(x - origin[j]) / unit[j]``.

    To a solver, a curve or an interaction is one more predictor, after the user's own.

    Attributes
    ----------
    n_rows
        The number of training rows that count, in all folds and with counts expanded.
    n_levels : (M,)
    predictor_of_column : (p,)
        The index of the predictor that each column encodes, ascending.
    penalty_factor, gate_only, shared : (predictors,)
    sources : (predictors, 2)
        The user's predictors that each is made of: an interaction's two, or else one twice.
    derived_degrees
        The degrees of freedom of each curve and interaction.
    origin, unit : (p,)
    dtype
        The floating-point type that the predictors are stored in.
    weight_unit
        Weights are stored divided by this.
    pseudo_row_weight
        The stored weight of one of the pseudo-rows of ``smoothing``.
    constant_column, constant
        The first column that has one value, other than zero, in all rows, if any; and that value.
    extremes : (2, p)
        The least and the greatest value of each column, in the user's units.
    people, times, longest
        If the rows are those of people: how they are tied together, their sorted distinct times,
        and the most rows that one has.
    """

    n_rows: int
    n_levels: np.ndarray
    predictor_of_column: np.ndarray
    penalty_factor: np.ndarray
    gate_only: np.ndarray
    shared: np.ndarray
    sources: np.ndarray
    derived_degrees: np.ndarray
    ordinal: Ordinal
    origin: np.ndarray
    unit: np.ndarray
    has_missing: bool
    dtype: Any
    weight_unit: float
    pseudo_row_weight: float
    constant_column: int | None = None
    constant: float = 1.0
    extremes: np.ndarray | None = None
    people: People | None = None
    times: tuple[float, ...] = ()
    longest: int = 1

    def has_intercept(self, settings: FitSettings) -> bool:
        """Whether solvers fit an intercept, which a constant column may stand for."""
        return settings.fit_intercept or self.constant_column is not None

    @property
    def acting_columns(self) -> np.ndarray:
        """The columns that may act on the responses, and not on the gate alone."""
        return np.flatnonzero(~self.gate_only[self.predictor_of_column])

    @property
    def in_transitions(self) -> np.ndarray:
        """(predictors,): which act on the transitions."""
        columns = np.array(self.people.columns if self.people else (), np.intp)
        return np.isin(np.arange(len(self.sources)), self.predictor_of_column[columns])

    def predictors_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the indices of the predictors that ``columns`` belong to, each once."""
        return np.unique(self.predictor_of_column[columns])

    def sources_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the indices of the user's predictors that ``columns`` are made of, each once."""
        return np.unique(self.sources[self.predictor_of_column[columns]])


def _ordinal_scores(encoding: Encoding, settings: FitSettings) -> np.ndarray:
    scores = np.zeros(encoding.n_levels.sum())
    for response, start in zip(encoding.responses, level_starts(encoding.n_levels), strict=True):
        count = len(response.levels)
        if response.name in (settings.ordinal or ()) and count > 2:
            steps = np.arange(count) - (count - 1) / 2
            scores[start + np.array(response.codes_in_order)] = steps / np.linalg.norm(steps)
    return scores


def people_of(encoding: Encoding, settings: FitSettings, n_times: int) -> People:
    """Return how a person's rows are tied together.

    A curve acts on the transitions if its predictor does, and an interaction if both do.
    """
    by_step, named = settings.transitions == "by_step", settings.transition_predictors or ()
    is_named = np.array([name in named for name in encoding.predictor_names], bool)
    acts = is_named[encoding.predictors_of_effect].all(axis=1)[encoding.effect_of_column]
    n_matrices = max(n_times - 1, 1) if by_step else int(bool(settings.time))
    columns = tuple(np.flatnonzero(acts).tolist())
    return People(n_matrices, by_step, bool(settings.absorbing), columns)


def roles_of_effects(encoding: Encoding, settings: FitSettings) -> dict[str, Any]:
    """Return the attributes of a ``Design`` that say how effects are penalized and constrained.

    What holds for a predictor holds for its curve and its interactions. An interaction has the
    larger penalty of its two predictors, unless it has one of its own.
    """
    names = encoding.effect_names
    sources = encoding.predictors_of_effect

    def marked(chosen: Sequence[str] | None) -> np.ndarray:
        among = set(chosen or ())
        is_named = np.array([name in among for name in names], bool)
        return np.asarray(is_named | is_named[sources].any(axis=1))

    factors = settings.penalty_factor or {}
    given = np.array([factors.get(name, 1.0) for name in names])
    degrees = [effect.degrees_of_freedom for effect in encoding.derived]
    return {
        "penalty_factor": np.where(
            [name in factors for name in names], given, given[sources].max(axis=1, initial=0)
        ),
        "gate_only": marked(settings.gate_only),
        "shared": marked(settings.shared),
        "sources": sources,
        "derived_degrees": np.array(degrees, int),
        "ordinal": Ordinal(_ordinal_scores(encoding, settings), encoding.n_levels),
    }
