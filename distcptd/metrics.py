"""How well a model predicts, and how far two models are apart.

``X`` may be a ``Dataset``, which then holds the responses and weights too.
"""

from typing import Any

import numpy as np

from distcptd.errors import InputError
from distcptd.estimators.predictions import Predictions
from distcptd.model import distance
from distcptd.workflow.applying import scan
from distcptd.workflow.queries import View

__all__ = ["deviance", "hamming_loss", "hellinger_distance", "kl_divergence", "subset_accuracy"]


def deviance(model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None) -> float:
    """Return -2 times the log-likelihood, summed over the rows."""
    return model.evaluate(X, Y, sample_weight).deviance


def subset_accuracy(model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None) -> float:
    """Return the share of rows in which ``predict`` has every observed response right."""
    return model.evaluate(X, Y, sample_weight).subset_accuracy


def hamming_loss(model: Predictions, X: Any, Y: Any = None, sample_weight: Any = None) -> float:
    """Return the share of observed responses that ``predict`` has wrong."""
    return model.evaluate(X, Y, sample_weight).hamming_loss


def _distances(first: Predictions, second: Predictions, X: Any) -> np.ndarray:
    ours, theirs = first._model.encoding, second._model.encoding
    order = list(range(len(theirs.responses)))
    if sorted(ours.response_names) == sorted(theirs.response_names):
        order = [theirs.response_names.index(name) for name in ours.response_names]
    if [v.levels for v in ours.responses] != [theirs.responses[m].levels for m in order]:
        raise InputError("The two models must have the same responses, with the same levels.")
    cells = distance.n_outcomes(ours.n_levels)
    sizes = [size for m in (first, second) for size in (m.intercept_.size, len(m.coef_))]
    # One width for both models cuts the rows into the same chunks.
    width = max(cells if cells <= distance.MOST_ENUMERATED else 0, *sizes)
    scans = (
        scan(model._model, model._input(X, with_y=False), View(tuple(responses)), cells_a_row=width)
        for model, responses in ((first, sorted(order)), (second, order))
    )
    rng = np.random.default_rng(0)
    return np.concatenate(
        [distance.kl_and_hellinger(p, q, rng) for p, q in zip(*scans, strict=True)]
    )


def kl_divergence(first: Predictions, second: Predictions, X: Any) -> np.ndarray:
    """Return KL(first ‖ second) of the joint distributions, one value a row.

    It is exact up to 65,536 joint outcomes, and beyond that estimated from 1,000 draws a row.
    """
    return _distances(first, second, X)[:, 0]


def hellinger_distance(first: Predictions, second: Predictions, X: Any) -> np.ndarray:
    """Return √(1 - Σ √(p·q)), one value a row; exact as :func:`kl_divergence` is."""
    return _distances(first, second, X)[:, 1]
