"""How well a model predicts, and how far two models are apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import InputError
from distcptd.estimators.predictions import Predictions
from distcptd.jobs import score
from distcptd.jobs.arguments import inputs
from distcptd.jobs.arguments.queries import Query
from distcptd.jobs.running.chunks import map_chunks
from distcptd.model import distance
from distcptd.model.distribution import Distribution
from distcptd.model.levels import n_outcomes
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table

__all__ = [
    "calibration",
    "deviance",
    "hamming_loss",
    "hellinger_distance",
    "kl_divergence",
    "log_likelihood_scorer",
    "subset_accuracy",
]


def log_likelihood_scorer(
    estimator: Any, X: Any, y: Any = None, sample_weight: Any = None
) -> float:
    """Compute the mean joint log-likelihood of a row, for which higher is better.

    Pass this function itself as scikit-learn's ``scoring``. It tells models apart where subset
    accuracy, the default, cannot: with rare outcomes, all predict none for nearly every row.

    Parameters
    ----------
    estimator
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``, or a pipeline or a search around one.
    X, y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.

    Returns
    -------
    float
    """
    while not isinstance(estimator, Predictions):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise InputError(
                f"This scorer needs a model of distcptd, not a {type(estimator).__name__}."
            )
    data = inputs.for_averaging(estimator._model, Arguments(X, y, sample_weight))
    return score.mean_log_likelihood(estimator._model, data, estimator._predicting)


def calibration(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    events: Any = None,
) -> Table:
    """Check the probability of each level, and of some events, against what happened.

    The probabilities are from the predictors alone. An event is checked in the rows that have all
    of its responses.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.
    events
        Conditions as for ``predict_event``: one, a list, or a dictionary by name.

    Returns
    -------
    Table
        It has the columns event, response, level, observed, predicted, slope, auc and brier_score.
        Its ``tables`` have "groups", with the points of a calibration plot.
    """
    targets = score.targets_of(model._model, events)
    data = inputs.for_averaging(model._model, Arguments(X, Y, sample_weight, counts))
    return score.calibration(model._model, data, targets, model._predicting)[0]


def deviance(
    model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None, *, counts: Any = None
) -> float:
    """Compute the deviance, for which lower is better.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.

    Returns
    -------
    float
        -2 times the log-likelihood, summed over the rows.
    """
    return model.evaluate(X, Y, sample_weight, counts=counts).deviance


def subset_accuracy(
    model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None, *, counts: Any = None
) -> float:
    """Compute the subset accuracy, for which higher is better.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.

    Returns
    -------
    float
        The fraction of rows in which ``predict`` has every observed response right.
    """
    return model.evaluate(X, Y, sample_weight, counts=counts).subset_accuracy


def hamming_loss(
    model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None, *, counts: Any = None
) -> float:
    """Compute the Hamming loss, for which lower is better.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.

    Returns
    -------
    float
        The fraction of observed responses that ``predict`` has wrong.
    """
    return model.evaluate(X, Y, sample_weight, counts=counts).hamming_loss


def kl_divergence(first: Predictions, second: Predictions, X: Any) -> np.ndarray:
    """Compute KL(first ‖ second) between two models' joint distributions, row by row.

    It is exact up to 65,536 joint outcomes, and beyond that estimated from 1,000 draws a row.

    Parameters
    ----------
    first, second
        Fitted estimators with the same responses and levels. The first is usually the truth.
    X : (n, predictors)
        An array, a sparse matrix, a data frame or a ``Dataset``.

    Returns
    -------
    array, (n,)
    """
    return _distances(first._model, second._model, X)[:, 0]


def hellinger_distance(first: Predictions, second: Predictions, X: Any) -> np.ndarray:
    """Compute √(1 - Σ √(p·q)) between two models' joint distributions p and q, row by row.

    It is exact up to 65,536 joint outcomes, and beyond that estimated from 1,000 draws a row.

    Parameters
    ----------
    first, second
        Fitted estimators with the same responses and levels.
    X : (n, predictors)
        An array, a sparse matrix, a data frame or a ``Dataset``.

    Returns
    -------
    array, (n,)
    """
    return _distances(first._model, second._model, X)[:, 1]


def _distances(first: FittedModel, second: FittedModel, X: Any) -> np.ndarray:
    ours = first.encoding
    theirs = second.encoding
    order = list(range(len(theirs.responses)))
    if sorted(ours.response_names) == sorted(theirs.response_names):
        order = [theirs.response_names.index(name) for name in ours.response_names]
    if [v.levels for v in ours.responses] != [theirs.responses[m].levels for m in order]:
        raise InputError("The two models must have the same responses, with the same levels.")
    cells = n_outcomes(ours.n_levels)
    sizes = [size for m in (first, second) for size in (m.mixture.intercept.size, len(m.mean))]
    # One width for both models cuts the rows into the same chunks.
    width = max(cells if cells <= distance.MOST_ENUMERATED else 0, *sizes)

    def distributions(model: FittedModel, responses: Sequence[int]) -> Iterator[Distribution]:
        data = inputs.for_applying(model, X, responses=())
        return map_chunks(model, data, Query(tuple(responses)), cells_per_row=width)

    pairs = zip(distributions(first, sorted(order)), distributions(second, order), strict=True)
    rng = np.random.default_rng(0)
    return np.concatenate([distance.kl_and_hellinger(p, q, rng) for p, q in pairs])
