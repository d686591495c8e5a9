"""The analyses behind a paper: standard errors, diagnostics, distal outcomes and the rank."""

from typing import Any

import numpy as np

from distcptd.data.inputs.input_table import Arguments
from distcptd.engine.backends.placement import Placement
from distcptd.errors import InputError, recording, suggestion
from distcptd.estimators.classifier import CPTDClassifier, classifier_of
from distcptd.estimators.predictions import Predictions
from distcptd.jobs import compare_ranks as comparing
from distcptd.jobs import diagnose as diagnosing
from distcptd.jobs import distal as relating
from distcptd.jobs import infer as inferring
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running.execution import Execution, seed_of
from distcptd.jobs.running.progress import showing_progress
from distcptd.results.inference import Inference
from distcptd.results.table import Table
from distcptd.settings.declaration import checked_values, declarations, describing
from distcptd.settings.inference import (
    ComparisonSettings,
    DistalSettings,
    InferenceSettings,
    comparison_settings,
)

_DATA = """\
model
    A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
X, Y, sample_weight : (n, predictors), (n, M) and (n,)
    The training predictors, responses and sampling weights, or their ``Dataset`` alone. The
    weights, counts and filter of the fit are used where the data has their columns.
counts : (n,)
    For a frequency table, the number of identical rows that each row stands for.
clusters, strata : (n,) or str
    Each is a value for each row, or the name of a column. Clusters nest within strata. They
    default to the model's groups, and '' means none."""
_RUN = """\
backend, n_workers
    Where the work runs. By default, these are the model's.
verbose
    Show progress on stderr."""


@describing(InferenceSettings, data=_DATA, run=_RUN)
def infer(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    covariance: str | None = InferenceSettings.covariance,
    split: float | None = InferenceSettings.split,
    level: float = InferenceSettings.level,
    reference: Any = InferenceSettings.reference,
    random_state: Any = InferenceSettings.random_state,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Inference:
    """Estimate a model's parameters with standard errors, intervals and Wald tests.

    A penalized fit has no valid standard errors. So the selected effects are fitted again by
    maximum likelihood. Only ``split`` accounts for their selection.

    Parameters
    ----------
    {data}
    {settings}
    {run}

    Returns
    -------
    Inference
        A table with a row for each parameter: δ as a probability, and the others as log odds
        against the reference levels. One that has no number has a reason.
    """
    values = {"covariance": covariance, "split": split, "level": level, "reference": reference}
    values["random_state"] = seed_of(random_state)
    settings = InferenceSettings(**checked_values(InferenceSettings, values))
    given = Arguments(X, Y, sample_weight, counts, clusters, strata)
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return inferring.infer(model._model, data, settings, execution)


@describing(data=_DATA, run=_RUN)
def diagnose(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Table:
    """Check that the responses are independent within components, given the predictors.

    Parameters
    ----------
    {data}
    {run}

    Returns
    -------
    Table
        A row for each pair of responses, worst first. Its ``statistics`` have the information
        criteria, the entropy, G² and χ². Its ``tables`` have "classification".
    """
    given = Arguments(X, Y, sample_weight, counts, clusters, strata)
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return diagnosing.diagnose(model._model, data, execution)


@describing(DistalSettings, data=_DATA, run=_RUN)
def distal(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    outcomes: Any,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    categorical: Any = DistalSettings.categorical,
    level: float = DistalSettings.level,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Table:
    """Relate the components to outcomes that did not form them, by the three-step BCH method.

    Parameters
    ----------
    {data}
    outcomes : names, or (n, outcomes)
        Columns of X or of the ``Dataset``, or a table of their own. Each may have missing values.
    {settings}
    {run}

    Returns
    -------
    Table
        For each component, the mean of a number or the share of a level. Its ``tables`` have
        "wald", with each outcome's test that the components do not differ.
    """
    values = {"categorical": categorical, "level": level}
    settings = DistalSettings(**checked_values(DistalSettings, values))
    given = Arguments(X, Y, sample_weight, counts, clusters, strata, outcomes)
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return relating.distal(model._model, data, settings, execution)


class RankComparison(Table):
    """What :func:`compare_ranks` returns: a :class:`Table` with a row for each rank.

    Attributes
    ----------
    models : dict
        The fitted ``CPTDClassifier`` of each rank.
    """

    models: dict[int, CPTDClassifier]


@describing(ComparisonSettings)
def compare_ranks(
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    backend: Any = "auto",
    n_workers: int | None = None,
    verbose: bool = False,
    **settings: Any,
) -> RankComparison:
    """Fit each of several ranks, and compare them by information criteria and by a test.

    Parameters
    ----------
    X, Y, sample_weight : (n, predictors), (n, M) and (n,)
        The predictors, responses and sampling weights, or their ``Dataset`` alone. For a plain
        latent class model, X is None.
    counts : (n,)
        For a frequency table, the number of identical rows that each row stands for.
    backend, n_workers
        Where the work runs, as for ``CPTDClassifier``.
    verbose
        Show progress on stderr.
    settings
        Any of those below.
    {settings}

    Returns
    -------
    RankComparison
        A row for each rank, and its model. Its ``statistics["best"]`` has each criterion's choice.
    """
    known = declarations(ComparisonSettings)
    if unknown := sorted(settings.keys() - known.keys()):
        name = unknown[0]
        raise InputError(f"compare_ranks has no setting {name!r}.{suggestion(name, known)}")
    settings["random_state"] = seed_of(settings.get("random_state"))
    comparison, of_fits = comparison_settings(settings)
    placement = Placement(backend, n_workers)
    with recording(), showing_progress(verbose) as on_progress:
        X = np.empty((np.shape(Y)[0], 0)) if X is None and np.ndim(Y) else X
        data = inputs.for_fitting(X, Y, sample_weight, counts)
        table, models = comparing.compare_ranks(
            data, comparison, of_fits, Execution(placement, on_progress)
        )
    result = RankComparison(table._rows, [], statistics=table.statistics, notes=table.notes)
    result._sections = table._sections
    result.models = {
        rank: classifier_of(model, backend=backend, n_workers=n_workers)
        for rank, model in models.items()
    }
    return result
