"""The settings of standard errors, of effects, of means by component, and of comparing ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distcptd.errors import InputError
from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, checked_values, redeclared, setting
from distcptd.settings.fit import SEED_FLAG, FitSettings, ModelSettings, fit_settings
from distcptd.settings.sweep import ascending_ranks

_MOST_REPLICATES = 100_000


def _fraction(name: str, value: Any) -> float:
    if not 0 < checks.number(name, value, most=1) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def _level() -> Any:
    return setting(0.95, _fraction, "The confidence level of the intervals.")


def _n_replicates() -> Any:
    return setting(
        20,
        partial(checks.whole_number, least=2, most=_MOST_REPLICATES),
        "A model that is too large for its covariance matrix gets its errors from this many fits "
        "with perturbed weights.",
    )


@dataclass(frozen=True)
class InferenceSettings:
    """How standard errors and intervals are made."""

    covariance: str | None = setting(
        None,
        checks.one_of("observed", "opg", "sandwich"),
        "The kind of standard errors. 'observed' inverts the observed information, and 'opg' the "
        "outer product of the scores, as poLCA does. 'sandwich' follows the sampling design. It is "
        "the default with weights, clusters or strata, and otherwise 'observed' is.",
    )
    split: float | None = setting(
        None,
        _fraction,
        "This fraction of the rows, or of the clusters, selects the predictors, and the rest "
        "estimates their effects. That makes the intervals valid after a penalized fit.",
    )
    level: float = _level()
    reference: Any = setting(
        None,
        None,
        "The reference level of a response or a categorical predictor, if not its first. Under the "
        "name component, it is the one that the gate's odds are against.",
        in_python="Give a dictionary such as {'smoking': 'never', 'component': 'well'}.",
        flag=Flag(parsing.named_levels, repeatable=True, metavar="NAME=LEVEL"),
    )
    random_state: Any = setting(0, checks.seed, "The random seed of the split.", flag=SEED_FLAG)


@dataclass(frozen=True)
class EffectSettings(InferenceSettings):
    """Which effects are averaged, on which probabilities."""

    predictors: Any = setting(
        None,
        None,
        "The predictors whose effects are wanted. By default, all are.",
        flag=parsing.NAMES,
    )
    of: str = setting(
        "responses",
        checks.string,
        "The probabilities that they act on: those of the 'responses', of the 'components', or of "
        "an event such as \"asthma == 'Yes' or stroke == 'Yes'\".",
    )
    responses: Any = setting(
        None,
        None,
        "The responses whose levels are wanted. By default, all are.",
        flag=parsing.NAMES,
    )
    n_replicates: int = _n_replicates()


@dataclass(frozen=True)
class DistalSettings:
    """How the columns that get a mean in each component are read, and their intervals made."""

    categorical: Any = setting(
        None,
        checks.column_names,
        "Columns whose numbers are codes of levels. They get a share for each, and not a mean.",
        flag=parsing.NAMES,
    )
    level: float = _level()
    n_replicates: int = _n_replicates()


@dataclass(kw_only=True, eq=False, repr=False)
class ComparisonSettings(ModelSettings):
    """The ranks to compare. By default each is fitted by plain maximum likelihood."""

    ranks: Sequence[int] = setting(
        (1, 2, 3, 4, 5, 6),
        ascending_ranks,
        "The ranks to compare, such as 1-6.",
        flag=Flag(parsing.ranges),
    )
    n_replicates: int = setting(
        0,
        partial(checks.whole_number, least=0, most=_MOST_REPLICATES),
        "Above 0, each rank is tested against the one before it by the bootstrap likelihood-ratio "
        "test, with at most this many replicates. 99 is usual.",
    )
    lam: float = redeclared(FitSettings, "lam", default=0.0)
    smoothing: float = redeclared(FitSettings, "smoothing", default=0.0)
    tol: float = redeclared(FitSettings, "tol", default=1e-6)


def comparison_settings(values: Mapping[str, Any]) -> tuple[ComparisonSettings, FitSettings]:
    """Return the checked comparison in ``values``, and the settings of its largest fit."""
    comparison = ComparisonSettings(**checked_values(ComparisonSettings, values))
    return comparison, replace(fit_settings(vars(comparison)), rank=comparison.ranks[-1])
