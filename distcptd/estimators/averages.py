"""A fitted estimator's averages over rows: effects, curves and scores."""

from typing import Any

import numpy as np

from distcptd.data.inputs.input_table import Arguments
from distcptd.estimators.base import BaseCPTD
from distcptd.jobs import effects
from distcptd.jobs.arguments import inputs
from distcptd.jobs.score import Scores, score
from distcptd.settings import checks


class Averages(BaseCPTD):
    """The methods that sum rows up, with their weights and counts."""

    def average_effects(
        self,
        X: Any,
        predictors: Any,
        sample_weight: Any = None,
        *,
        counts: Any = None,
        reference: Any = None,
    ) -> np.ndarray:
        """Average the effects of predictors on each level's probability over the rows.

        A number's effect is the derivative, per unit. A category's is the difference between each
        of its levels and a reference. Both include the predictor's curve and interactions.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``.
        predictors
            One or more names, globs or indices.
        sample_weight : (n,)
            The rows' weights in the average.
        counts : (n,)
            For a frequency table, the number of identical rows that each row stands for.
        reference
            The categories' reference levels, such as ``{"region": "North"}``. By default, each
            one's is the first in sorted order.

        Returns
        -------
        structured array, (effects · C,)
            It has the fields predictor, response, level and effect.
        """
        data = inputs.for_averaging(self._model, Arguments(X, None, sample_weight, counts), ())
        return effects.average_effects(self._model, data, predictors, reference, self._predicting)

    def effect_curve(
        self,
        predictor: Any,
        X: Any = None,
        sample_weight: Any = None,
        *,
        counts: Any = None,
        values: Any = None,
    ) -> np.ndarray:
        """Predict each level's probability along one predictor: overall, and in each component.

        Parameters
        ----------
        predictor
            Its name or index.
        X : (n, predictors)
            Rows to average over, each with the predictor set to one value after another. Without
            them, the other predictors are held at their mean.
        sample_weight, counts : (n,)
            The rows' weights in the average, and how many rows each stands for.
        values
            The predictor's values. By default these are a category's levels, or evenly spaced
            over the range where a number has most of its rows.

        Returns
        -------
        structured array, (values · (1 + effective rank) · C,)
            It has the fields value, component, response, level and probability. Component 0 is
            the whole mixture. Dates are days since 1970.
        """
        arguments = Arguments(X, None, sample_weight, counts)
        data = None if X is None else inputs.for_averaging(self._model, arguments, ())
        return effects.effect_curve(self._model, data, predictor, values, self._predicting)

    def evaluate(
        self, X: Any, Y: Any = None, sample_weight: Any = None, *, counts: Any = None
    ) -> Scores:
        """Score the model in several ways, from one reading of the data.

        If the model was fitted with a column of weights or of counts, and X has it, it is used.

        Parameters
        ----------
        X, Y, sample_weight : (n, predictors), (n, M) and (n,)
            The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
        counts : (n,)
            For a frequency table, the number of identical rows that each row stands for.

        Returns
        -------
        Scores
            The log-likelihood, deviance, mean loss, subset accuracy and Hamming loss.
        """
        data = inputs.for_averaging(self._model, Arguments(X, Y, sample_weight, counts))
        return score(self._model, data, self._predicting)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, counts: Any = None, Y: Any = None
    ) -> float:
        """Compute the subset accuracy.

        Parameters
        ----------
        X, sample_weight : (n, predictors) and (n,)
            The predictors and the rows' weights, or a ``Dataset`` alone.
        y, Y : (n, M)
            The responses, under either name.
        counts : (n,)
            For a frequency table, the number of identical rows that each row stands for.

        Returns
        -------
        float
            The fraction of rows in which :meth:`predict` has every observed response right.
        """
        Y = checks.one_argument(y=y, Y=Y)
        return self.evaluate(X, Y, sample_weight, counts=counts).subset_accuracy
