"""The paper's comparators, which take the responses to be independent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.errors import InputError
from distcptd.estimators.classifier import CPTDClassifier, classifier_of
from distcptd.estimators.cv import CPTDClassifierCV, validation_arguments
from distcptd.jobs.arguments import inputs
from distcptd.jobs.sweep import sweep_each_response
from distcptd.model.mixture import Mixture
from distcptd.results.fitted import FittedModel
from distcptd.settings import checks
from distcptd.settings.fit import refuse_for_people
from distcptd.settings.sweep import sweep_settings

_PENALTIES = {"group": "global", "l1": "entrywise"}


def fit_separately(
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    penalty: str = "group",
    validation: Any = None,
    counts: Any = None,
    **settings: Any,
) -> CPTDClassifier:
    """Tune one multinomial regression for each response, and join them as a model of rank 1.

    Parameters
    ----------
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, the responses and the rows' weights, or a ``Dataset`` alone.
    penalty
        "group" gives the paper's Sep-Group, a group lasso, and "l1" its Sep-L1, a plain lasso.
    validation
        ``(X, Y)`` or a ``Dataset``. It judges the penalties in place of cross-validation.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.
    **settings
        Any other settings of :class:`CPTDClassifierCV`, except ``ranks``.

    Returns
    -------
    CPTDClassifier
        A fitted model in which each response has its own ``lam``. It cannot be bootstrapped.
    """
    penalty = _PENALTIES[checks.choice("penalty", penalty, list(_PENALTIES))]
    if "ranks" in settings:
        raise InputError("Separate regressions have rank 1, so ranks must be left out.")
    if settings.get("preset"):
        raise InputError("Separate regressions have rank 1, so there is no preset for them.")
    search = CPTDClassifierCV(ranks=[1], penalty=penalty, **settings)
    with search._fitting() as execution:
        grid, of_fits = sweep_settings(search._values())
        refuse_for_people("fit_separately", of_fits)
        data = inputs.for_fitting(X, Y, sample_weight, counts)
        fits = sweep_each_response(data, of_fits, grid, execution, validation_arguments(validation))
    return classifier_of(_joined(fits))


def _joined(fits: Sequence[FittedModel]) -> FittedModel:
    first = fits[0]
    encoding = replace(first.encoding, responses=tuple(fit.encoding.responses[0] for fit in fits))
    intercept = np.concatenate([fit.mixture.intercept for fit in fits], axis=1)
    coef = np.concatenate([fit.mixture.coef for fit in fits], axis=2)
    statistics = replace(
        first.statistics,
        log_likelihood=sum(fit.statistics.log_likelihood for fit in fits),
        objective=sum(fit.statistics.objective for fit in fits),
        loss=None,
        kkt=max(fit.statistics.kkt for fit in fits),
        converged=all(fit.statistics.converged for fit in fits),
        separated=tuple(pair for fit in fits for pair in fit.statistics.separated),
        warnings=tuple(dict.fromkeys(text for fit in fits for text in fit.statistics.warnings)),
        history=first.statistics.history[:0],
    )
    mixture = Mixture.of(np.ones(1), intercept, coef, encoding.n_levels)
    return replace(first, mixture=mixture, encoding=encoding, statistics=statistics)
