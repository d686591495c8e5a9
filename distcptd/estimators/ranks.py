"""The comparison of ranks, by which a paper chooses one."""

from typing import Any

import numpy as np

from distcptd.engine.backends.placement import Placement
from distcptd.errors import InputError, recording, suggestion
from distcptd.estimators.classifier import CPTDClassifier, classifier_of
from distcptd.jobs.analyses import compare_ranks as comparing
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running.execution import Execution, seed_of
from distcptd.jobs.running.progress import showing_progress
from distcptd.pickles import exported
from distcptd.results.table import Table
from distcptd.settings.declaration import (
    declarations,
    describing,
)
from distcptd.settings.inference import (
    ComparisonSettings,
    comparison_settings,
)


@exported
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
    clusters: Any = None,
    strata: Any = None,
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
    clusters, strata : (n,) or str
        Each is a value for each row, or the name of a column, which is then no predictor. With
        them, the criteria count each parameter as often as the design effect says.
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
        data = inputs.for_fitting(X, Y, sample_weight, counts, clusters, strata, of_fits)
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
