"""The settings of the paper's simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, setting
from distcptd.settings.fit import SEED_FLAG, check_rank


def _mixing_weights(name: str, value: Any) -> list[float]:
    return [checks.number(f"Each of {name}", item, positive=True) for item in value]


@dataclass(frozen=True)
class SimulationSettings:
    """The true model, the predictors' distribution and the size of the files."""

    rank: int | None = setting(
        None, check_rank, "The number of components. It defaults to the length of delta, or to 2."
    )
    delta: Sequence[float] | None = setting(
        None,
        _mixing_weights,
        "The mixing weights, which must sum to 1. By default they are equal.",
        flag=Flag(parsing.numbers),
    )
    sigma: float = setting(
        1.0, checks.number, "The standard deviation of the coefficients that are not zero."
    )
    n_predictors: int = setting(
        100, partial(checks.whole_number, least=0), "The number of predictors."
    )
    n_relevant: int = setting(
        5,
        partial(checks.whole_number, least=0),
        "The number of predictors whose coefficients are not zero.",
    )
    n_responses: int = setting(
        4, partial(checks.whole_number, most=100_000), "The number of responses."
    )
    n_levels: int = setting(
        4, partial(checks.whole_number, least=2), "The number of levels of each response."
    )
    correlation: float = setting(
        0.5,
        partial(checks.number, most=1),
        "The correlation of neighbouring predictors. It decays geometrically with their distance.",
    )
    n_times: int | None = setting(
        None,
        partial(checks.whole_number, least=2, most=1000),
        "With this, the rows are those of people, each of whom is seen at so many times. They "
        "have the columns id and time, and the components have intercepts too.",
    )
    stay: float = setting(
        0.8,
        partial(checks.number, most=1),
        "With n_times, the chance to stay in a component. With 1, each person keeps one.",
    )
    random_state: Any = setting(
        None,
        checks.seed,
        "The random seed. One seed gives one model and one set of rows.",
        flag=SEED_FLAG,
    )
    rows_per_file: int = setting(
        250_000, checks.whole_number, "The number of rows in each Parquet file that is written."
    )
