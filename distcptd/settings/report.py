"""The settings of the report."""

from dataclasses import dataclass
from typing import Any

from distcptd.errors import InputError
from distcptd.settings import checks
from distcptd.settings.declaration import redeclared, setting
from distcptd.settings.inference import DistalSettings, InferenceSettings
from distcptd.settings.prediction import PredictionSettings

_MOST_RESAMPLES = 100_000


def _resamples(name: str, value: Any) -> int:
    if checks.whole_number(name, value, 0, _MOST_RESAMPLES) == 1:
        raise InputError(f"{name} must be 0, or at least 2.")
    return int(value)


@dataclass(frozen=True)
class ReportSettings(InferenceSettings):
    """What the report's analyses take, besides the data and its columns."""

    categorical: Any = redeclared(DistalSettings, "categorical")
    events: Any = redeclared(PredictionSettings, "events")
    n_replicates: int = redeclared(DistalSettings, "n_replicates")
    n_resamples: int | None = setting(
        None,
        _resamples,
        "The number of resamples that check the components' stability, each of which takes about "
        "as long as the fit. By default there are 10, or none if the model is large.",
    )
