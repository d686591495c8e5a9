"""The analyses behind a paper: standard errors, effects, the members and diagnostics."""

from typing import Any

from distcptd.data.inputs.input_table import Arguments
from distcptd.estimators.predictions import Predictions
from distcptd.estimators.ranks import RankComparison  # noqa: F401  (stored pickles look here)
from distcptd.jobs.analyses import diagnose as diagnosing
from distcptd.jobs.analyses import infer as inferring
from distcptd.jobs.analyses import marginal_effects as averaging
from distcptd.jobs.analyses import members
from distcptd.jobs.analyses import stability as repeating
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running.execution import seed_of
from distcptd.results.inference import Inference
from distcptd.results.table import Table
from distcptd.settings.bootstrap import StabilitySettings
from distcptd.settings.declaration import (
    checked_values,
    described_settings,
    describing,
)
from distcptd.settings.inference import (
    DistalSettings,
    EffectSettings,
    InferenceSettings,
)
from distcptd.settings.survey import SurveySettings, survey_settings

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
SURVEY = (
    "survey\n    Any of those below, for the rest of a survey's design.\n"
    + described_settings(SurveySettings)
)


@describing(InferenceSettings, data=_DATA, run=_RUN, survey=SURVEY)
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
    **survey: Any,
) -> Inference:
    """Estimate a model's parameters with standard errors, intervals and Wald tests.

    A penalized fit has no valid standard errors. So the selected effects are fitted again by
    maximum likelihood. Only ``split`` accounts for their selection.

    Parameters
    ----------
    {data}
    {settings}
    {run}
    {survey}

    Returns
    -------
    Inference
        A table with a row for each parameter: δ as a probability, and the others as log odds
        against the reference levels. One that has no number has a reason.
    """
    values = {"covariance": covariance, "split": split, "level": level, "reference": reference}
    values["random_state"] = seed_of(random_state)
    settings = InferenceSettings(**checked_values(InferenceSettings, values))
    given = Arguments(X, Y, sample_weight, counts, clusters, strata, survey=survey_settings(survey))
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return inferring.infer(model._model, data, settings, execution)


@describing(data=_DATA, run=_RUN, survey=SURVEY)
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
    **survey: Any,
) -> Table:
    """Check that the responses are independent within components, given the predictors.

    Parameters
    ----------
    {data}
    {run}
    {survey}

    Returns
    -------
    Table
        A row for each pair of responses, worst first. Its ``statistics`` have the information
        criteria, the entropy, G² and χ². Its ``tables`` have "classification", and "invariance"
        with the tests that a predictor acts on a response beyond the component.
    """
    given = Arguments(X, Y, sample_weight, counts, clusters, strata, survey=survey_settings(survey))
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return diagnosing.diagnose(model._model, data, execution)


@describing(DistalSettings, data=_DATA, run=_RUN, survey=SURVEY)
def distal(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    outcomes: Any,
    adjust: Any = None,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    categorical: Any = DistalSettings.categorical,
    level: float = DistalSettings.level,
    n_replicates: int = DistalSettings.n_replicates,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
    **survey: Any,
) -> Table:
    """Relate the components to outcomes that did not form them, by the three-step BCH method.

    Parameters
    ----------
    {data}
    outcomes : names, or (n, outcomes)
        Columns of X or of the ``Dataset``, or a table of their own. Each may have missing values.
    adjust : names, or (n, columns)
        The means are standardized over these columns: each is what a component's would be if its
        members had the values of all rows.
    {settings}
    {run}
    {survey}

    Returns
    -------
    Table
        For each component, the mean of a number or the share of a level. Its ``tables`` have
        "wald", with each outcome's test that the components do not differ; "contrasts", which
        compares each pair of components; and "overall".
    """
    values = {"categorical": categorical, "level": level, "n_replicates": n_replicates}
    settings = DistalSettings(**checked_values(DistalSettings, values))
    given = Arguments(
        X, Y, sample_weight, counts, clusters, strata, outcomes, adjust, survey_settings(survey)
    )
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return members.distal(model._model, data, settings, execution)


@describing(DistalSettings, data=_DATA, run=_RUN, survey=SURVEY)
def describe(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    variables: Any = None,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    categorical: Any = DistalSettings.categorical,
    level: float = DistalSettings.level,
    n_replicates: int = DistalSettings.n_replicates,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
    **survey: Any,
) -> Table:
    """Describe each component's members, as a paper's first table does.

    Parameters
    ----------
    {data}
    variables : names, or (n, variables)
        Any columns of X, Y or the ``Dataset``, or a table of their own. By default they are the
        model's predictors.
    {settings}
    {run}
    {survey}

    Returns
    -------
    Table
        For each component, the mean of a number or the share of a level. Its ``tables`` have
        "components", with their shares; "profiles", with each level's frequency among the members
        against that overall; and those of ``distal``.
    """
    values = {"categorical": categorical, "level": level, "n_replicates": n_replicates}
    settings = DistalSettings(**checked_values(DistalSettings, values))
    variables = members.usual_variables(model._model) if variables is None else variables
    given = Arguments(
        X,
        Y,
        sample_weight,
        counts,
        clusters,
        strata,
        survey=survey_settings(survey),
        variables=variables,
    )
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return members.describe(model._model, data, settings, execution)


@describing(EffectSettings, data=_DATA, run=_RUN, survey=SURVEY)
def marginal_effects(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    predictors: Any = EffectSettings.predictors,
    of: str = EffectSettings.of,
    responses: Any = EffectSettings.responses,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    covariance: str | None = EffectSettings.covariance,
    split: float | None = EffectSettings.split,
    level: float = EffectSettings.level,
    reference: Any = EffectSettings.reference,
    random_state: Any = EffectSettings.random_state,
    n_replicates: int = EffectSettings.n_replicates,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
    **survey: Any,
) -> Table:
    """Average the effects of predictors on probabilities over the rows, with intervals.

    A number's effect is the derivative, for one unit. A category's is the difference between a
    level and the reference. Both include the gate, and the predictor's curve and interactions. As
    in ``infer``, the selected effects are first fitted without a penalty.

    Parameters
    ----------
    {data}
    {settings}
    {run}
    {survey}

    Returns
    -------
    Table
        It has the columns predictor, category, response, level, component, estimate, std_error,
        low, high, p_value and reason. An event stands in the column response.
    """
    values = {"predictors": predictors, "of": of, "responses": responses, "covariance": covariance}
    values |= {"split": split, "level": level, "reference": reference, "n_replicates": n_replicates}
    values["random_state"] = seed_of(random_state)
    settings = EffectSettings(**checked_values(EffectSettings, values))
    given = Arguments(X, Y, sample_weight, counts, clusters, strata, survey=survey_settings(survey))
    data = inputs.for_resampling(model._model, given)
    with model._executing(backend, n_workers, verbose) as execution:
        return averaging.marginal_effects(model._model, data, settings, execution)


@describing(StabilitySettings, data=_DATA, run=_RUN)
def stability(
    model: Predictions,
    X: Any,
    Y: Any = None,
    sample_weight: Any = None,
    *,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    n_replicates: int = StabilitySettings.n_replicates,
    random_state: Any = StabilitySettings.random_state,
    level: float = StabilitySettings.level,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
) -> Table:
    """Check that the components come back in resamples, each fitted by a search of its own.

    Parameters
    ----------
    {data}
    {settings}
    {run}

    Returns
    -------
    Table
        For each component, the share of resamples in which it is ``recovered`` or ``dissolved``,
        and the mean ``overlap`` of its members. Its ``statistics`` have "adjusted_rand_index", and
        its ``tables`` "replicates".
    """
    values = {"n_replicates": n_replicates, "random_state": seed_of(random_state), "level": level}
    settings = StabilitySettings(**checked_values(StabilitySettings, values))
    data = inputs.for_resampling(
        model._model, Arguments(X, Y, sample_weight, counts, clusters, strata)
    )
    with model._executing(backend, n_workers, verbose) as execution:
        return repeating.stability(model._model, data, settings, execution)
