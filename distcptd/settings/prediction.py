"""The settings of ``distcptd predict``: which columns it writes."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, setting

Names: TypeAlias = list[str] | None


def _top(_name: str, value: Any) -> int:
    return checks.whole_number("--top", value, most=10_000)


@dataclass(frozen=True)
class PredictionSettings:
    """Without any of these, it writes the ID columns and each row's most probable responses."""

    keep: Names = setting(
        None,
        None,
        "Copy these columns of DATA to the output. By default, those named like an ID are copied.",
        flag=parsing.NAMES,
    )
    responses: Names = setting(
        None, None, "Predict only these responses, with the others summed out.", flag=parsing.NAMES
    )
    given: Names = setting(
        None,
        None,
        "Condition on these responses, wherever DATA has their values.",
        flag=parsing.NAMES,
    )
    impute: bool = setting(
        False, None, "Condition on every response that is known, which fills in the missing ones."
    )
    top: int | None = setting(
        None, _top, "Write this many of the most probable outcomes for each row, one to a line."
    )
    top_labels: int | None = setting(
        None,
        checks.whole_number,
        "Instead of predictions, write this many labels for each row, one to a line: those that it "
        "lacks and is most likely to have, given its predictors and its other responses.",
    )
    proba: bool = setting(False, None, "Add a column with the probability of each level.")
    joint: bool = setting(False, None, "Add a column with the probability of each joint outcome.")
    odds_ratio: Names = setting(
        None,
        None,
        "Add the odds ratios between these two responses, against their reference levels.",
        flag=replace(parsing.NAMES, metavar="A,B"),
    )
    responsibilities: bool = setting(
        False, None, "Add the posterior probability of each component, given the row's responses."
    )
    log_likelihood: bool = setting(False, None, "Add the log-likelihood of the row's responses.")
    effects: Names = setting(
        None,
        None,
        "Instead of predictions, write these predictors' average effects on each probability.",
        flag=parsing.NAMES,
    )
    reference: dict[str, str] | None = setting(
        None,
        None,
        "A reference level for --odds-ratio or --effects. By default it is the first when sorted.",
        flag=Flag(parsing.named_levels, repeatable=True, metavar="NAME=LEVEL"),
    )
