"""How much a fit would vary with the rows that were drawn."""

from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.data.inputs.input_table import Arguments
from distcptd.data.inputs.roles import RowOptions
from distcptd.errors import InputError
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.bootstrap import Replicates, resample
from distcptd.jobs.intervals import ProbabilityIntervals, percentile_interval
from distcptd.jobs.running.execution import seed_of
from distcptd.model.levels import level_starts
from distcptd.results.enrichment import featured_levels, is_wide
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names, levels_to_show
from distcptd.results.sections import Section, as_html, as_text
from distcptd.results.table import with_interval
from distcptd.results.transitions import (
    as_given,
    matrices_at_the_mean,
    states_in_use,
    transition_sections,
)
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.declaration import checked_values, describing

_MOST_PREDICTORS_SHOWN = 30
_MOST_LEVELS_SHOWN = 40


class Bootstrap:
    """The replicates of a model, as :func:`bootstrap` returns them.

    Its intervals are percentile intervals.

    Attributes
    ----------
    selection_frequency_ : dict
        For each predictor's name, the fraction of replicates that selected it.
    delta_ : (replicates, R)
        Each replicate's mixing weights, with its components matched to the model's.
    transition_matrix_ : (replicates, ...)
        Each one's ``transition_matrix_``, likewise. It is None without ``time``.
    """

    transition_matrix_: np.ndarray | None = None

    def __init__(self, model: FittedModel, replicates: Replicates, rows: RowOptions) -> None:
        self._model = replace(model, mixture=replicates.centre(model))
        if model.component_names and replicates.refitted:
            self._model = replace(self._model, component_names=replicates.names(model))
        self._described = rows.described()
        self._replicates = replicates
        frequencies = replicates.selection_frequency().tolist()
        self.selection_frequency_ = dict(
            zip(model.encoding.predictor_names, frequencies, strict=True)
        )
        self.delta_ = replicates.delta(model)
        if model.times:
            self.transition_matrix_ = as_given(model, replicates.transitions(model), axis=1)

    def delta_interval(self, level: float = 0.95) -> np.ndarray:
        """Compute intervals for the mixing weights.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        array, (R, 2)
            The lower and upper ends.
        """
        return percentile_interval(self.delta_, level)

    def transition_interval(self, level: float = 0.95) -> np.ndarray:
        """Compute intervals for the transition matrix of a model with ``time``.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        array, (..., 2)
            The lower and upper ends for each entry of ``transition_matrix_``.
        """
        if self.transition_matrix_ is None:
            raise InputError("The model has no transitions: it was fitted without time.")
        return percentile_interval(self.transition_matrix_, level)

    def _on_transitions(self, level: float) -> list[Section]:
        if self.transition_matrix_ is None:
            return []
        model, states = self._model, states_in_use(self._model)
        fitted = matrices_at_the_mean(model)
        figures = np.concatenate(
            [fitted[..., None], self.transition_interval(level).reshape(*fitted.shape, 2)], axis=3
        )[:, states][:, :, states]
        labels = [model.state_labels[s] for s in states]
        return transition_sections(model, labels, lambda *at: with_interval(*figures[at], digits=3))

    def predict_proba_interval(self, X: Any, level: float = 0.95) -> Any:
        """Compute intervals for the probabilities that ``predict_proba`` gives.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        list of M arrays, (n, c_m, 2)
            The lower and upper ends. If Y was a vector, this is one array.
        """
        model = self._model
        data = inputs.for_applying(model, X, responses=())
        ends = ProbabilityIntervals(model, self._replicates, level).of_table(data)
        starts = level_starts(model.mixture.n_levels)
        return ends if model.y_is_vector else np.split(ends, starts[1:], axis=1)

    def _at_the_mean(self, level: float) -> np.ndarray:
        """Return each level's probability at the predictors' mean, and its interval: (C, 3)."""
        model = self._model
        x = model.at_the_mean[None]
        (ends,) = ProbabilityIntervals(model, self._replicates, level).at(x)
        return np.column_stack([model.mixture.at(x).marginals()[0], ends])

    def summary(self, level: float = 0.95) -> str:
        """Describe the intervals for δ and for probabilities, and the predictors selected most.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        str
            The text that ``distcptd bootstrap`` prints.
        """
        return as_text(self._sections(level))

    def _repr_html_(self) -> str:
        return as_html(self._sections(0.95))

    def _sections(self, level: float) -> list[Section]:
        mixture, labels = self._model.mixture, self._model.component_labels
        table = np.column_stack([mixture.delta, self.delta_interval(level)])[
            : mixture.effective_rank
        ]
        weights = [[labels[r], *(f"{value:.4f}" for value in row)] for r, row in enumerate(table)]
        ranked = sorted(self.selection_frequency_.items(), key=lambda item: -item[1])
        selected = [[name, f"{often:.0%}"] for name, often in ranked[:_MOST_PREDICTORS_SHOWN]]
        title = f"{level:.0%} intervals from {len(self.delta_)} replicates"
        if self._replicates.refitted is not None:
            title += ", refitted without a penalty"
        if self._described:
            title += f"; {self._described}"
        if self._model.settings.subject:
            title += "; whole people were resampled"
        names = level_names(self._model)
        at_mean = self._at_the_mean(level)
        levels = featured_levels(self._model, _MOST_LEVELS_SHOWN)
        which = "most enriched" if is_wide(self._model) else "first"
        cut = f" (the {which} ones)" if len(levels) < len(levels_to_show(self._model)) else ""
        cut += ", at the start" if self._model.times else ""
        probabilities = [[*names[c], *(f"{p:.4f}" for p in at_mean[c])] for c in levels]
        return [
            Section([title], ["component", "δ", "lower", "upper"], weights),
            *self._on_transitions(level),
            Section(
                [f"Probabilities at the predictors' mean{cut}"],
                ["response", "level", "P", "lower", "upper"],
                probabilities,
                [0, 1],
            ),
            Section(
                ["The predictors selected most often"], ["predictor", "selected"], selected, [0]
            ),
        ]


@describing(BootstrapSettings)
def bootstrap(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    groups: Any = None,
    n_replicates: int = BootstrapSettings.n_replicates,
    random_state: Any = BootstrapSettings.random_state,
    refit: bool = BootstrapSettings.refit,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Bootstrap:
    """Refit a model to resamples of its training data, at its own rank and penalty.

    The weights, counts, groups and filter of the fit are used where the data has their columns.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The training predictors, responses and weights, or their ``Dataset`` alone.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.
    groups : (n,) or str
        A value for each row, or the name of a column. Whole groups are resampled. With '', single
        rows are, although the fit had groups.
    {settings}
    backend, n_workers
        Where the work runs. By default, these are the model's.
    verbose
        Show progress on stderr.

    Returns
    -------
    Bootstrap
        The replicates, which give selection frequencies and intervals.
    """
    fitted = model._model
    values = {"n_replicates": n_replicates, "random_state": seed_of(random_state), "refit": refit}
    settings = BootstrapSettings(**checked_values(BootstrapSettings, values))
    data = inputs.for_resampling(fitted, Arguments(X, Y, sample_weight, counts, groups))
    with model._executing(backend, n_workers, verbose) as execution:
        replicates = resample(fitted, data, settings, execution)
    return Bootstrap(fitted, replicates, data.rows)
