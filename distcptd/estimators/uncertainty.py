"""How much a fit would vary with the rows that were drawn."""

from typing import Any

import numpy as np

from distcptd import checks
from distcptd.engine.backends import Where
from distcptd.estimators.base import seed_of
from distcptd.estimators.predictions import Predictions
from distcptd.model.levels import level_starts
from distcptd.workflow import inputs, resampling
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.display import watching
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.sections import Section, as_html, as_text

_MOST_SHOWN = 30


def _percentiles(values: np.ndarray, level: float) -> np.ndarray:
    """Return the interval over the first axis, as a new last axis."""
    level = checks.number("level", level, positive=True, most=1)
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="median_unbiased")
    return np.moveaxis(ends, 0, -1)


class Bootstrap:
    """The result of :func:`bootstrap`. Intervals are percentile intervals.

    Attributes
    ----------
    selection_frequency_
        A dictionary from each predictor's name to the share of replicates that selected it.
    delta_ : (replicates, R)
        Each replicate's δ, with its components matched to the model's.
    """

    def __init__(self, fitted: Fitted, replicates: resampling.Replicates) -> None:
        self._fitted, self._replicates = fitted, replicates
        shares = replicates.selection_frequency().tolist()
        self.selection_frequency_ = dict(zip(fitted.encoding.predictor_names, shares, strict=True))
        self.delta_ = replicates.delta

    def delta_interval(self, level: float = 0.95) -> np.ndarray:
        """Return the lower and upper ends for δ, of shape (R, 2)."""
        return _percentiles(self.delta_, level)

    def predict_proba_interval(self, X: Any, level: float = 0.95) -> Any:
        """Return what ``predict_proba`` does, with one more axis for the lower and upper ends."""
        fitted, count = self._fitted, len(self.delta_)

        def intervals(chunk: Chunk) -> np.ndarray:
            mixtures = map(self._replicates.mixture, range(count))
            return _percentiles(np.array([m.at(chunk.x).marginals() for m in mixtures]), level)

        data, n_levels = (
            inputs.for_applying(fitted.encoding, fitted.named, [], X),
            fitted.mixture.n_levels,
        )
        ends = np.concatenate(
            list(scan(fitted, data, intervals, cells_a_row=count * n_levels.sum() // 8))
        )
        return ends if fitted.flat else np.split(ends, level_starts(n_levels)[1:], axis=1)

    def _sections(self, level: float) -> list[Section]:
        mixture = self._fitted.mixture
        rows = np.column_stack([mixture.delta, self.delta_interval(level)])[
            : mixture.effective_rank
        ]
        weights = [[str(r), *(f"{value:.4f}" for value in row)] for r, row in enumerate(rows, 1)]
        ranked = sorted(self.selection_frequency_.items(), key=lambda item: -item[1])
        title = f"{level:.0%} intervals from {len(self.delta_)} replicates"
        shares = [[name, f"{share:.0%}"] for name, share in ranked[:_MOST_SHOWN]]
        return [
            Section([title], ["component", "δ", "lower", "upper"], weights),
            Section(["The predictors selected most often"], ["predictor", "selected"], shares, [0]),
        ]

    def summary(self, level: float = 0.95) -> str:
        """Return what ``distcptd bootstrap`` prints."""
        return as_text(self._sections(level))

    def _repr_html_(self) -> str:
        return as_html(self._sections(0.95))


def bootstrap(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    n_replicates: int = 200,
    random_state: Any = None,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Bootstrap:
    """Refit ``model`` to resamples of its training data, at its own rank and penalty.

    ``backend`` and ``n_workers`` are by default the model's.
    """
    fitted, data = model._model, model._input(X, Y, sample_weight, with_y=True)
    where = Where(backend or model.backend, n_workers or model.n_workers)
    with watching(verbose) as watch:
        seed = seed_of(random_state)
        return Bootstrap(
            fitted, resampling.resample(fitted, data, n_replicates, seed, where, watch)
        )
