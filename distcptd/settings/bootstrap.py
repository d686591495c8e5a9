"""The settings of a bootstrap, and of the check of stability."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from distcptd.settings import checks
from distcptd.settings.declaration import redeclared, setting
from distcptd.settings.fit import SEED_FLAG
from distcptd.settings.inference import InferenceSettings

_MOST_REPLICATES = 1_000_000


def check_level(level: Any) -> float:
    """Accept a confidence level."""
    return checks.number("level", level, positive=True, most=1)


@dataclass(frozen=True)
class BootstrapSettings:
    """How many replicates are drawn, from which seed, and how they are fitted."""

    n_replicates: int = setting(
        200,
        partial(checks.whole_number, least=2, most=_MOST_REPLICATES),
        "The number of resamples to fit the model to.",
    )
    random_state: Any = setting(
        None, checks.seed, "The random seed. One seed gives one set of resamples.", flag=SEED_FLAG
    )
    refit: bool = setting(
        False,
        checks.switch,
        "Fit each replicate's selected predictors again without a penalty. Otherwise the intervals "
        "lie around the shrunk estimate, and cover the truth too seldom.",
    )


@dataclass(frozen=True)
class StabilitySettings:
    """How many resamples are searched, and from which seed."""

    n_replicates: int = setting(
        20,
        partial(checks.whole_number, least=2, most=_MOST_REPLICATES),
        "The number of resamples. Each takes about as long as the fit did.",
    )
    random_state: Any = setting(
        0, checks.seed, "The random seed of the resamples and their searches.", flag=SEED_FLAG
    )
    level: float = redeclared(InferenceSettings, "level")
