"""A fitted model, with all that is needed to use it."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.data.encoding.variables import Encoding
from distcptd.data.inputs.input_table import FrameLabels
from distcptd.data.inputs.roles import RowOptions
from distcptd.data.values.comparison import number_of
from distcptd.data.values.labels import Label, label_array
from distcptd.errors import InputError, counted, counted_rows
from distcptd.inference.log_odds import references_of
from distcptd.inference.maximum import FirstFit
from distcptd.model.events import Event
from distcptd.model.mixture import Mixture
from distcptd.settings import checks
from distcptd.settings.fit import FitSettings
from distcptd.settings.names import caseless

RUNNER_UP_FIELDS = np.dtype(
    [("log_likelihood", "f8"), ("objective", "f8"), ("gain_lost", "f8"), ("rows_moved", "f8")]
)
_N_TYPICAL_ROWS = 200
# Where a stored model lacks the range of a column, it is taken to reach this far from the mean.
_DEVIATIONS_IN_A_RANGE = 8


@dataclass(frozen=True)
class FitStatistics:
    """How a fit went.

    Attributes
    ----------
    n_rows, log_likelihood
        The number of training rows, with counts expanded, and
        the weighted sum of their log-likelihoods.
    n_best_starts
        How many of the search's fresh starts reached its optimum.
    history
        One entry for each iteration. It is empty for a model that was not fitted as a whole.
    separated
        The coefficients that have no finite estimate, each as "dose on cured".
    warnings
        What the fit or the sweep warned of.
    member_frequencies : (R, C)
        Each level's frequency among the training rows, weighted by their responsibilities. Only a
        model with very many levels, on which predictors act, has them.
    loss
        The weighted mean of the rows' negative log-likelihoods. A stored model may lack it.
    runners_up
        Other solutions that are nearly as good but have other classes, as ``RUNNER_UP_FIELDS``.
    first_fit
        With ``fix_profiles``, the fit that gave the profiles.
    n_people, row_shares
        With ``subject``: the number of people, with counts expanded; and each component's share
        (R,) of their rows, which δ is not.
    """

    n_rows: int
    log_likelihood: float
    objective: float
    kkt: float
    converged: bool
    n_best_starts: int
    history: np.ndarray
    separated: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    member_frequencies: np.ndarray | None = None
    loss: float | None = None
    runners_up: np.ndarray = field(default_factory=lambda: np.empty(0, RUNNER_UP_FIELDS))
    first_fit: FirstFit | None = None
    n_people: int | None = None
    row_shares: np.ndarray | None = None


@dataclass(frozen=True)
class FittedModel:
    """The mixture, the encoding of its columns, and how it was fitted.

    Attributes
    ----------
    mixture
        It applies to the encoding's columns, in which interactions are centred.
    mean, deviation : (p,)
        The mean and standard deviation of the training rows' columns. The mean stands in for a
        missing value.
    settings
        The settings that repeat the fit.
    x_has_names, y_is_vector
        Whether the predictors came with names, and whether Y had one axis only.
    rows
        The options that chose, weighted and grouped the training rows.
    extremes : (2, p)
        The least and the greatest value of those columns. A stored model may lack them.
    component_names
        Those that the user gave to the components that are not empty, if any.
    """

    mixture: Mixture
    encoding: Encoding
    mean: np.ndarray
    deviation: np.ndarray
    settings: FitSettings
    statistics: FitStatistics
    x_has_names: bool = True
    y_is_vector: bool = False
    rows: RowOptions = field(default_factory=RowOptions)
    labels: FrameLabels = field(default_factory=FrameLabels)
    extremes: np.ndarray | None = None
    component_names: tuple[str, ...] = ()

    @cached_property
    def component_labels(self) -> list[str]:
        """What each component is called: its name, or else its number."""
        names = self.component_names
        return [*names, *map(str, range(len(names) + 1, len(self.mixture.delta) + 1))]

    @property
    def state_labels(self) -> list[str]:
        """The same, and last the name of any absorbing state."""
        return [*self.component_labels, *filter(None, [self.settings.absorbing])]

    @property
    def times(self) -> list[Label]:
        """The sorted distinct times of the training rows, if it has a chain."""
        panel = self.encoding.panel
        return list(map(panel.label_of, panel.times)) if panel else []

    @property
    def shares(self) -> np.ndarray:
        """(effective rank,): each component's share of the training rows."""
        own = self.statistics.row_shares
        return (self.mixture.delta if own is None else own)[: self.mixture.effective_rank]

    @property
    def described_rows(self) -> str:
        """Such as "900 rows of 300 people"."""
        return counted_rows(self.statistics.n_rows, self.statistics.n_people)

    def component_title(self, r: int) -> str:
        """Return a component's name, or else words such as "component 2"."""
        return self.component_labels[r] if self.component_names else f"component {r + 1}"

    def references(self, given: Any) -> dict[str, int]:
        """Return the codes of the reference levels that the user has chosen, by variable."""
        return references_of(
            self.encoding, self.component_labels[: self.mixture.effective_rank], given
        )

    def named(self, names: Any) -> "FittedModel":
        """Return the model with a name for each component that is not empty, or with none."""
        if isinstance(names, Mapping | Set):
            raise InputError("The names must be a list, in the order of the components.")
        names = () if names is None else checks.as_tuple(names)
        texts = tuple(str(checks.string("A component's name", name)).strip() for name in names)
        if len(texts) not in (0, rank := self.mixture.effective_rank):
            raise InputError(
                f"The model has {counted(rank, 'component')}, so it needs as many names, not "
                f"{len(texts)}."
            )
        if bad := [
            text for text in texts if not text.isprintable() or not text or text.isdecimal()
        ]:
            raise InputError(
                f"A component's name must be printable text, and no number: {bad[0]!r}."
            )
        if len(set(map(caseless, texts))) < len(texts):
            raise InputError("Two components cannot have the same name.")
        return replace(self, component_names=texts)

    @cached_property
    def events(self) -> dict[str, Event]:
        """The events that were last asked about, by their text."""
        return {}

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns of the numbers and dates that the model uses, and their training range."""
        encoding = self.encoding
        variables = (encoding.predictors[j] for j in self.selected)
        columns = np.array(
            [encoding.columns_of[v.name].start for v in variables if not v.levels], int
        )
        extremes = self.extremes
        if extremes is None:
            extremes = self.mean + np.outer([-1, 1], _DEVIATIONS_IN_A_RANGE * self.deviation)
        return columns, extremes[0, columns], extremes[1, columns]

    @cached_property
    def missing_numbers(self) -> frozenset[float]:
        """The numbers that mean missing in some column."""
        rules = self.encoding.rules
        codes = chain(rules.na_values or (), *rules.na_values_by_column.values())
        return frozenset(float(n) for n in map(number_of, codes) if n is not None)

    @cached_property
    def classes(self) -> list[np.ndarray]:
        """Each response's levels."""
        return [label_array(response.levels) for response in self.encoding.responses]

    @cached_property
    def at_the_mean(self) -> np.ndarray:
        """(p,): the columns of a row whose predictors all have their mean."""
        encoding = self.encoding
        row = self.mean[None].copy()
        for effect in encoding.derived:
            sources = encoding.source_columns(effect, row)
            row[:, encoding.columns_of[effect.name]] = effect.columns(sources)
        return np.asarray(row[0])

    @property
    def typical_rows(self) -> np.ndarray:
        """Some rows whose columns have the training rows' means and deviations, always the same."""
        draws = np.random.default_rng(0).standard_normal((_N_TYPICAL_ROWS, len(self.mean)))
        return np.asarray(self.mean + self.deviation * draws)

    @cached_property
    def uncentred(self) -> Mixture:
        """The same model for interactions that are plain products, which is how users get it.

        (a - ā)(b - b̄) is ab - b̄a - āb + āb̄, so only main effects and intercepts change.
        """
        mixture = self.mixture
        if not any(isinstance(effect, Interaction) for effect in self.encoding.derived):
            return mixture
        terms = mixture.params.theta.copy()
        columns_of = self.encoding.columns_of
        slopes = terms[1:]
        for effect in self.encoding.derived:
            if isinstance(effect, Interaction) and effect.is_centred:
                a, b = effect.means
                products = slopes[columns_of[effect.name]].reshape(len(a), len(b), -1)
                of_first = np.tensordot(b, products, (0, 1))
                slopes[columns_of[effect.sources[0].name]] -= of_first
                slopes[columns_of[effect.sources[1].name]] -= np.tensordot(a, products, 1)
                terms[0] += np.tensordot(a, of_first, 1)
        return replace(mixture, params=mixture.params.like(terms))

    @property
    def selected_effects(self) -> np.ndarray:
        """The indices of the effects that have a coefficient other than zero."""
        return np.unique(self.encoding.effect_of_column[self.mixture.selected])

    @property
    def selected(self) -> np.ndarray:
        """The indices of the predictors that the model depends on, through any effect."""
        return np.unique(self.encoding.predictors_of_effect[self.selected_effects])

    @property
    def varying_effects(self) -> np.ndarray:
        """The indices of the effects whose coefficients differ between components."""
        columns = self.mixture.selected
        coef = self.mixture.coef[columns, : self.mixture.effective_rank]
        differs = (coef != coef[:, :1]).any(axis=(1, 2))
        return np.unique(self.encoding.effect_of_column[columns[differs]])

    @property
    def varying(self) -> np.ndarray:
        """The indices of the predictors that have an effect which differs between components."""
        return np.unique(self.encoding.predictors_of_effect[self.varying_effects])

    def shapes(self) -> dict[str, str]:
        """Say of each predictor that may be curved if it is "absent", "linear" or "curved"."""
        encoding = self.encoding
        names = encoding.effect_names
        in_use = {names[j] for j in (*self.selected_effects, *self.selected)}
        return {
            name: "curved" if effect.name in in_use else "linear" if name in in_use else "absent"
            for effect in encoding.derived
            if isinstance(effect, Curve)
            for name in [effect.sources[0].name]
        }

    def _sizes(self, squares: np.ndarray) -> np.ndarray:
        """Return each predictor's norm over all its effects, from (p, ...) squares of slopes."""
        encoding = self.encoding
        sources = encoding.predictors_of_effect[encoding.effect_of_column]
        standardized = (squares.T * self.deviation**2).T
        totals = np.zeros((len(encoding.predictors), *squares.shape[1:]))
        np.add.at(totals, sources[:, 0], standardized)
        of_pairs = sources[:, 0] != sources[:, 1]
        np.add.at(totals, sources[of_pairs, 1], standardized[of_pairs])
        return np.sqrt(totals)

    def effect_sizes(self) -> np.ndarray:
        """Return the norm of each predictor's standardized coefficients: (predictors, R)."""
        return self._sizes(np.square(self.mixture.coef).sum(axis=2))

    def gate_sizes(self) -> np.ndarray:
        """Return the norm of each predictor's standardized coefficients in the model's gate."""
        return self._sizes(np.square(self.mixture.gate[1:]).sum(axis=1))

    def transition_sizes(self) -> np.ndarray:
        """Return the same for its transitions."""
        return self._sizes(np.square(self.mixture.params.flat_transitions[1:]).sum(axis=1))
