"""An average of mixtures is a mixture."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from distcptd.errors import InputError
from distcptd.estimators.classifier import CPTDClassifier, from_fitted
from distcptd.estimators.predictions import Predictions
from distcptd.model.mixture import averaged


def average(models: Iterable[Predictions]) -> CPTDClassifier:
    """Return one model whose probabilities are the mean of the ``models``' probabilities.

    At a high rank, the average of fits from several seeds predicts better than the best of them.
    Its components are all of theirs, and each gate keeps to its own.
    """
    fits = [model._model for model in models]
    if not fits or any(fit.encoding != fits[0].encoding for fit in fits):
        raise InputError("average needs models with the same predictors, responses and levels.")
    mixture, first = averaged([fit.mixture for fit in fits]), fits[0]
    converged = all(fit.record.converged for fit in fits)
    record = replace(
        first.record,
        converged=converged,
        history=first.record.history[:0],
        log_likelihood=np.nan,
        objective=np.nan,
        kkt=np.nan,
    )
    settings = {**first.settings, "rank": len(mixture.delta)}
    return from_fitted(replace(first, mixture=mixture, record=record, settings=settings))
