"""A fitted model, with all that is needed to use it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.data.sources.input_table import FrameLabels
from distcptd.data.sources.roles import RowOptions
from distcptd.data.values.labels import label_array
from distcptd.model.mixture import Mixture
from distcptd.settings.fit import FitSettings


@dataclass(frozen=True)
class FitStatistics:
    """How a fit went.

    Attributes
    ----------
    n_rows, log_likelihood
        The number of training rows, with counts expanded, and
        the weighted sum of their log-likelihoods.
    n_best_starts
        How many of the search's fresh starts reached its best optimum.
    history
        One entry for each iteration. It is empty for a model that was not fitted as a whole.
    separated
        The coefficients that have no finite estimate, each as "dose on cured".
    """

    n_rows: int
    log_likelihood: float
    objective: float
    kkt: float
    converged: bool
    n_best_starts: int
    history: np.ndarray
    separated: tuple[str, ...] = ()


@dataclass(frozen=True)
class FittedModel:
    """The mixture, the encoding of its columns, and how it was fitted.

    Attributes
    ----------
    mean, deviation : (p,)
        The mean and standard deviation of the training rows' columns. The mean stands in for a
        missing value.
    settings
        The settings that repeat the fit.
    x_has_names, y_is_vector
        Whether the predictors came with names, and whether Y had one axis only.
    rows
        The options that chose, weighted and grouped the training rows.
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

    @cached_property
    def classes(self) -> list[np.ndarray]:
        """Each response's levels."""
        return [label_array(response.levels) for response in self.encoding.responses]

    @property
    def selected(self) -> np.ndarray:
        """The indices of the predictors that have a coefficient other than zero."""
        return np.unique(self.encoding.predictor_of_column[self.mixture.selected])

    def effect_sizes(self) -> np.ndarray:
        """Return the norm of each predictor's standardized coefficients: (predictors, R)."""
        squares = np.zeros((len(self.encoding.predictors), len(self.mixture.delta)))
        of_columns = np.square(self.mixture.coef).sum(axis=2) * self.deviation[:, None] ** 2
        np.add.at(squares, self.encoding.predictor_of_column, of_columns)
        return np.sqrt(squares)

    def gate_sizes(self) -> np.ndarray:
        """Return the norm of each predictor's standardized coefficients in the model's gate."""
        assert self.mixture.gate is not None
        of_columns = np.square(self.mixture.gate[1:]).sum(axis=1) * self.deviation**2
        n_predictors = len(self.encoding.predictors)
        return np.sqrt(np.bincount(self.encoding.predictor_of_column, of_columns, n_predictors))
