"""How much a fit would vary with the rows that were drawn."""

from typing import Any

import numpy as np

from distcptd.engine.backends.placement import Placement
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.bootstrap import Replicates, resample
from distcptd.jobs.steps import inputs
from distcptd.jobs.steps.execution import Execution, seed_of
from distcptd.jobs.steps.progress import showing_progress
from distcptd.jobs.steps.scan import Chunk, scan
from distcptd.model.levels import level_starts
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section, as_html, as_text
from distcptd.settings import checks
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.declaration import checked_values, describing

_MOST_PREDICTORS_SHOWN = 30


def check_level(level: Any) -> float:
    """Accept a confidence level."""
    return checks.number("level", level, positive=True, most=1)


def _percentile_interval(values: np.ndarray, level: float) -> np.ndarray:
    """Return the interval over the first axis, as a new last axis."""
    level = check_level(level)
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="median_unbiased")
    return np.moveaxis(ends, 0, -1)


class Bootstrap:
    """The replicates of a model, as :func:`bootstrap` returns them.

    Its intervals are percentile intervals.

    Attributes
    ----------
    selection_frequency_ : dict
        For each predictor's name, the fraction of replicates that selected it.
    delta_ : (replicates, R)
        Each replicate's mixing weights, with its components matched to the model's.
    """

    def __init__(self, model: FittedModel, replicates: Replicates) -> None:
        self._model = model
        self._replicates = replicates
        frequencies = replicates.selection_frequency().tolist()
        self.selection_frequency_ = dict(
            zip(model.encoding.predictor_names, frequencies, strict=True)
        )
        self.delta_ = replicates.delta(model)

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
        return _percentile_interval(self.delta_, level)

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
        n_levels = model.mixture.n_levels

        def intervals(chunk: Chunk) -> np.ndarray:
            marginals = [mixture.at(chunk.x).marginals() for mixture in self._replicates.mixtures()]
            return _percentile_interval(np.array(marginals), level)

        data = inputs.for_applying(model, X, responses=())
        cells = len(self.delta_) * n_levels.sum() // 8
        ends = np.concatenate(list(scan(model, data, intervals, cells_per_row=cells)))
        return ends if model.y_is_vector else np.split(ends, level_starts(n_levels)[1:], axis=1)

    def summary(self, level: float = 0.95) -> str:
        """Describe the intervals for the mixing weights, and the predictors selected most often.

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
        mixture = self._model.mixture
        table = np.column_stack([mixture.delta, self.delta_interval(level)])[
            : mixture.effective_rank
        ]
        weights = [[str(r), *(f"{value:.4f}" for value in row)] for r, row in enumerate(table, 1)]
        ranked = sorted(self.selection_frequency_.items(), key=lambda item: -item[1])
        selected = [[name, f"{often:.0%}"] for name, often in ranked[:_MOST_PREDICTORS_SHOWN]]
        title = f"{level:.0%} intervals from {len(self.delta_)} replicates"
        return [
            Section([title], ["component", "δ", "lower", "upper"], weights),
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
    n_replicates: int = BootstrapSettings.n_replicates,
    random_state: Any = BootstrapSettings.random_state,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Bootstrap:
    """Refit a model to resamples of its training data, at its own rank and penalty.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The training predictors, responses and weights, or their ``Dataset`` alone.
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
    values = {"n_replicates": n_replicates, "random_state": seed_of(random_state)}
    settings = BootstrapSettings(**checked_values(BootstrapSettings, values))
    data = inputs.for_applying(fitted, X, Y, sample_weight)
    placement = Placement(backend or model.backend, n_workers or model.n_workers)
    with showing_progress(verbose) as on_progress:
        return Bootstrap(
            fitted, resample(fitted, data, settings, Execution(placement, on_progress))
        )
