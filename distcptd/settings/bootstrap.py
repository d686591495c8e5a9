"""The settings of a bootstrap."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from distcptd.settings import checks
from distcptd.settings.declaration import setting
from distcptd.settings.fit import SEED_FLAG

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
