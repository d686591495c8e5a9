"""The paper's comparators, which take the responses to be independent."""

from dataclasses import replace
from typing import Any

import numpy as np

from distcptd import checks
from distcptd.errors import InputError
from distcptd.estimators.classifier import CPTDClassifier, from_fitted
from distcptd.estimators.cv import CPTDClassifierCV
from distcptd.model.mixture import Mixture
from distcptd.workflow import inputs


def fit_separately(
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    penalty: str = "group",
    validation: Any = None,
    **settings: Any,
) -> CPTDClassifier:
    """Tune one multinomial regression for each response, and join them as a model of rank 1.

    ``penalty`` is ``"group"`` for Sep-Group or ``"l1"`` for Sep-L1. ``validation`` and the other
    ``settings`` are those of :class:`CPTDClassifierCV`.
    """
    kind = {"group": "global", "l1": "entrywise"}[
        checks.choice("penalty", penalty, ("group", "l1"))
    ]
    if "ranks" in settings:
        raise InputError("Separate regressions have rank 1, so ranks must be left out.")
    search = CPTDClassifierCV(ranks=[1], penalty=kind, **settings)
    data = inputs.for_fitting(X, Y, sample_weight)
    names = data.roles.responses
    fits = [search._sweep(data, search.cv, validation, only=name).best for name in names]
    responses = tuple(fit.encoding.responses[0] for fit in fits)
    encoding = replace(fits[0].encoding, responses=responses)
    intercept = np.concatenate([fit.mixture.intercept for fit in fits], axis=1)
    coef = np.concatenate([fit.mixture.coef for fit in fits], axis=2)
    records = [fit.record for fit in fits]
    record = replace(
        records[0],
        log_likelihood=sum(record.log_likelihood for record in records),
        objective=sum(record.objective for record in records),
        kkt=max(record.kkt for record in records),
        converged=all(record.converged for record in records),
        history=records[0].history[:0],
    )
    mixture = Mixture(np.ones(1), intercept, coef, encoding.n_levels)
    return from_fitted(replace(fits[0], mixture=mixture, encoding=encoding, record=record))
