"""The settings of a bootstrap."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from distcptd.settings import checks
from distcptd.settings.declaration import setting
from distcptd.settings.fit import SEED_FLAG


@dataclass(frozen=True)
class BootstrapSettings:
    """How many replicates are drawn, and from which seed."""

    n_replicates: int = setting(
        200, partial(checks.whole_number, least=2), "The number of resamples to fit the model to."
    )
    random_state: Any = setting(
        None, checks.seed, "The random seed. One seed gives one set of resamples.", flag=SEED_FLAG
    )
