"""The settings of ``distcptd predict``: which columns it writes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, setting
from distcptd.settings.fit import SEED_FLAG

Names: TypeAlias = list[str] | None
check_draws = partial(checks.whole_number, most=10_000)


def _top(_name: str, value: Any) -> int:
    return checks.whole_number("--top", value, most=10_000)


@dataclass(frozen=True)
class PredictionSettings:
    """Without any of these, it writes the ID columns and each row's most probable responses."""

    keep: Names = setting(
        None,
        None,
        "Copy these columns of DATA to the output. By default, those named like an ID are copied, "
        "or the model's subject and time.",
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
        False,
        None,
        "Condition on every response that is known, which fills in the missing ones. The most "
        "probable value is seldom a rare one, so for an analysis add --n-draws.",
    )
    n_draws: int | None = setting(
        None,
        check_draws,
        "In place of the most probable responses, write this many random draws for each row, one "
        "to a line. With --impute, they are multiple imputations.",
    )
    random_state: Any = setting(0, checks.seed, "The random seed of the draws.", flag=SEED_FLAG)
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
    n_present: bool = setting(
        False,
        None,
        "Add the chance that 0, 1, 2 and so on of the responses are present. That is the last "
        "sorted level of two, unless --levels says.",
    )
    levels: dict[str, list[str]] | None = setting(
        None,
        None,
        "The levels of a response that --n-present counts as present.",
        flag=Flag(
            partial(parsing.named_names, example="NAME=LEVELS, such as health=Fair,Poor"),
            repeatable=True,
            metavar="NAME=LEVELS",
        ),
    )
    events: dict[str, str] | None = setting(
        None,
        None,
        "Add an event, which is a condition on the responses in the language of --where, such as "
        "\"ill=asthma == 'Yes' or n_present(pain, worry, fatigue) >= 2\".",
        flag=Flag(parsing.named_conditions, True, "NAME=CONDITION", name="event"),
    )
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
