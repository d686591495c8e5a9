"""The settings of a survey's design, besides its weights, clusters and strata."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from distcptd.errors import InputError, suggestion
from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, checked_values, declarations, setting


def _fay(name: str, value: Any) -> float:
    if checks.number(name, value, most=1) == 1:
        raise InputError(f"{name} must be below 1.")
    return float(value)


def _scales(name: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.number(f"Each of {name}", item) for item in checks.as_tuple(value))


@dataclass(frozen=True, eq=False)
class SurveySettings:
    """How a variance is estimated. Without any of these, units are drawn with replacement."""

    fpc: Any = setting(
        None,
        None,
        "The finite-population correction: a column with the number of clusters, or of rows, in "
        "each stratum's population, or with its sampling fraction. One number does for all.",
        in_python="With arrays, it may be a value for each row.",
        flag=Flag(parsing.number_or_word, metavar="NAME"),
    )
    lonely: str = setting(
        "adjust",
        checks.one_of("adjust", "average", "certainty", "fail"),
        "What a stratum with one cluster adds to a variance. 'adjust' compares it with the mean of "
        "all, 'average' takes the mean of the other strata, 'certainty' nothing, and 'fail' "
        "refuses it.",
    )
    replicate_weights: Any = setting(
        None,
        None,
        "The columns of replicate weights, which take the place of clusters and strata.",
        in_python="With arrays, they may be a table of their own.",
        flag=parsing.NAMES,
    )
    replicate_method: str | None = setting(
        None,
        checks.one_of("brr", "jk1", "jk2", "jkn", "bootstrap"),
        "How the replicate weights were made: 'brr', 'bootstrap', or by the jackknife, which is "
        "'jk1' without strata, 'jk2' for pairs and 'jkn' within strata.",
    )
    fay: float = setting(0.0, _fay, "With 'brr', Fay's factor, such as 0.5.")
    replicate_scales: Any = setting(
        None,
        _scales,
        "What multiplies each replicate's squared deviation, in place of the method's factor: one "
        "number, or one for each. 'jkn' needs them: (n - 1)/n for a stratum of n clusters.",
        flag=Flag(parsing.numbers, metavar="NUMBERS"),
    )
    mse: bool = setting(
        False,
        checks.switch,
        "Take the replicates' deviations from the full sample's estimate, and not from their mean.",
    )

    @property
    def given(self) -> list[str]:
        """The names of the settings that do not have their default."""
        each = ((name, getattr(self, name), d.default) for name, d in declarations(self).items())
        return [
            n
            for n, value, usual in each
            if (value is not None if usual is None else value != usual)
        ]

    def factors(self, count: int) -> tuple[float, ...]:
        """Return what multiplies the squared deviation of each of ``count`` replicates."""
        if count < 2:
            raise InputError(f"replicate_weights must be two or more columns, not {count}.")
        scales = self.replicate_scales or [
            {
                "brr": 1 / (count * (1 - self.fay) ** 2),
                "jk1": (count - 1) / count,
                "jk2": 1.0,
                "bootstrap": 1 / (count - 1),
            }[str(self.replicate_method)]
        ]
        if len(scales) not in (1, count):
            raise InputError(
                f"replicate_scales has {len(scales)} numbers, for {count} replicate weights."
            )
        return tuple(scales) * (count // len(scales))


def survey_settings(values: Mapping[str, Any]) -> SurveySettings:
    """Return the checked settings in ``values``, and refuse those that do not go together."""
    known = declarations(SurveySettings)
    if unknown := sorted(values.keys() - known.keys()):
        raise InputError(f"There is no argument {unknown[0]!r}.{suggestion(unknown[0], known)}")
    survey = SurveySettings(**checked_values(SurveySettings, values))
    of_clusters = [name for name in survey.given if name in ("fpc", "lonely")]
    if survey.replicate_weights is None:
        if others := [name for name in survey.given if name not in of_clusters]:
            raise InputError(f"{others[0]} has no effect without replicate_weights.")
    elif of_clusters:
        raise InputError(f"Replicate weights hold the whole design, so leave out {of_clusters[0]}.")
    elif not survey.replicate_scales and survey.replicate_method in (None, "jkn"):
        needed = "replicate_scales" if survey.replicate_method else "replicate_method"
        raise InputError(f"These replicate weights need {needed}. The survey's guide gives that.")
    elif survey.fay and (survey.replicate_method != "brr" or survey.replicate_scales):
        raise InputError("fay is for replicate_method='brr', without replicate_scales.")
    return survey
