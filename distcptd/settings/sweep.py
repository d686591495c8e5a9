"""The settings of a sweep: what it tries, and how it judges."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from itertools import islice
from numbers import Integral, Real
from typing import Any

from distcptd.errors import InputError
from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, checked_values, declarations, setting
from distcptd.settings.fit import (
    FitSettings,
    ModelSettings,
    check_nuclear_norm,
    check_rank,
    fit_settings,
    refuse_for_people,
    refuse_in_rowwise,
    require_gating,
)

MOST_FOLDS = 1000
_MOST_LAMS = 1000
# This very object marks the default grid, which extends itself. An equal one was given.
DEFAULT_RANKS = (1, 2, 3, 4, 6, 8)
_DEFAULT_MAX_RANK = 32
_MOST_LISTED = 100_000
# What the preset sets. Its fits stop by their progress, long before a tight tol would be met.
_PREDICTION: dict[str, Any] = {"gating": True, "smoothing": 4.0, "n_init": 1, "tol": 1e-3}


def _items(name: str, value: Any) -> list[Any]:
    if isinstance(value, Real):
        return [value]
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    if not (items := list(islice(value, _MOST_LISTED + 1)) if is_list else []):
        raise InputError(f"{name} must be a list of one or more numbers, not {value!r}.")
    if len(items) > _MOST_LISTED:
        raise InputError(f"{name} lists more than the limit of {_MOST_LISTED:,} values.")
    return items


def ascending_ranks(name: str, value: Any) -> list[int]:
    return sorted({check_rank(f"Each of {name}", item) for item in _items(name, value)})


def _descending_lams(name: str, value: Any) -> list[float]:
    lams = {checks.number(f"Each of {name}", item) for item in _items(name, value)}
    return sorted(lams, reverse=True)


def _one_or_more_lams(name: str, value: Any) -> float | list[float]:
    lams = (
        [checks.number(name, value)] if isinstance(value, Real) else _descending_lams(name, value)
    )
    return lams if len(lams) > 1 else lams[0]


def _count_or_lams(name: str, value: Any) -> int | list[float]:
    if isinstance(value, Integral):
        return checks.whole_number(name, value, most=_MOST_LAMS)
    return _descending_lams(name, value)


def _cv(name: str, value: Any) -> int | float | str:
    if isinstance(value, str) and value == "bic":
        return value
    if isinstance(value, Integral) and 2 <= int(value) <= MOST_FOLDS:
        return int(value)
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(
        f"{name} must be a number of folds from 2 to {MOST_FOLDS:,}, a fraction of rows to hold "
        f"out such as 0.2, or 'bic', not {value!r}."
    )


@dataclass(eq=False, repr=False)
class SweepSettings:
    """The grid and its judge. Once checked, ranks ascend and penalties descend."""

    ranks: Sequence[int] = setting(
        DEFAULT_RANKS,
        ascending_ranks,
        "The ranks to try. The default ones go on, up to max_rank, while a larger rank gains.",
        flag=Flag(
            parsing.ranges,
            help="The ranks to try, such as 1,2,4,8 or 1-6. "
            "The default ones go on, up to --max-rank, while a larger rank gains.",
        ),
    )
    lams: int | Sequence[float] = setting(
        20,
        _count_or_lams,
        "The values of lam to try, or one whole number for an automatic grid of that many. "
        "On the automatic grid, a path stops once the validation loss has turned, and until then "
        "goes on beyond either end, by a factor of up to 100.",
        flag=Flag(parsing.count_or_numbers),
    )
    _: KW_ONLY
    max_rank: int | None = setting(
        None,
        check_rank,
        f"The largest rank that the grid may extend itself to. It is {_DEFAULT_MAX_RANK} for the "
        "default ranks. Ranks that you give are extended only if you set this.",
    )
    cv: Any = setting(
        None,
        _cv,
        "How fits are judged: a number of folds, a fraction of rows to hold out, or 'bic'. "
        "The default is 5 folds, or a held-out fifth above 20,000 rows.",
        in_python="A scikit-learn splitter works too, if it holds out each row once.",
        flag=Flag(parsing.number_or_word),
    )
    rule: str = setting(
        "min",
        checks.one_of("min", "one_se"),
        "How the model is chosen. 'min' takes the least validation loss, or a lower rank that ties "
        "with it. 'one_se' takes the least rank, and then the largest lam, whose loss exceeds "
        "the least by at most one standard error of the paired difference.",
    )
    gate_lam: Any = setting(
        None,
        _descending_lams,
        "One or more weights to try for the penalty on the slopes of a gate or of transitions. "
        "By default, the values of lam are searched.",
        flag=Flag(parsing.numbers),
    )
    profile_lam: Any = setting(
        0.0,
        _one_or_more_lams,
        "One or more weights to try for the nuclear norm of the components' intercepts, which "
        "keeps hundreds of components from overfitting.",
        flag=Flag(parsing.numbers),
    )
    preset: str | None = setting(
        None,
        checks.one_of("prediction"),
        "With 'prediction', seek the best joint probabilities, and not classes to interpret. That "
        "chooses the gate, splines, interactions, shared slopes, smoothing, the penalties and a "
        "rank of up to 512, except for what you set yourself.",
    )
    max_seconds: float | None = setting(
        None,
        partial(checks.number, positive=True),
        "Stop after about this many seconds, with the best model so far and a warning that says "
        "what was left out.",
    )
    # The names of the settings that the user set, which a preset leaves alone.
    _given = frozenset[str]()


def _set_by_the_user(values: Mapping[str, Any], named: Collection[str]) -> frozenset[str]:
    """Return the settings that differ from their defaults, or were ``named`` with a value."""
    declared = declarations(SweepSettings) | declarations(ModelSettings)

    def is_set(name: str) -> bool:
        value, default = values.get(name), declared[name].default
        is_default = value is default or (isinstance(value, Real | str) and value == default)
        return (
            value is not None and value is not DEFAULT_RANKS and (name in named or not is_default)
        )

    return frozenset(filter(is_set, declared))


def sweep_settings(
    values: Mapping[str, Any], named: Collection[str] = ()
) -> tuple[SweepSettings, FitSettings]:
    """Return the checked grid in ``values``, and the settings that all its points share.

    Those that the user has ``named`` win over a preset, even if they have their defaults.
    """
    grid = SweepSettings(**checked_values(SweepSettings, values))
    grid._given = _set_by_the_user(values, named)
    shared = fit_settings({**values, "rank": 1, "lam": 0.0, "gate_lam": None, "profile_lam": 0.0})
    if grid.preset:
        shared = _for_prediction(grid, shared)
    elif values.get("ranks", DEFAULT_RANKS) is DEFAULT_RANKS:
        grid.max_rank = grid.max_rank or _DEFAULT_MAX_RANK
        grid.ranks = sorted({min(rank, grid.max_rank) for rank in grid.ranks})
    if "ranks" in grid._given and grid.max_rank and grid.max_rank < grid.ranks[-1]:
        raise InputError(f"ranks go up to {grid.ranks[-1]}, beyond max_rank={grid.max_rank}.")
    if grid.cv == "bic" and grid.rule == "one_se":
        raise InputError("rule='one_se' needs held-out rows, which cv='bic' does not have.")
    if grid.gate_lam is not None:
        require_gating("gate_lam", shared)
    if any(checks.as_tuple(grid.profile_lam)):
        check_nuclear_norm(shared)
    return grid, shared


def _for_prediction(grid: SweepSettings, shared: FitSettings) -> FitSettings:
    """Return ``shared`` with what the preset chooses whatever the data."""
    refuse_in_rowwise("preset", shared)
    refuse_for_people("preset='prediction'", shared, "Sweep the ranks without it.")
    if grid.cv == "bic":
        raise InputError(
            "preset='prediction' judges by held-out rows, which cv='bic' does not have."
        )
    if not shared.fit_intercept:
        grid._given |= {"profile_lam"}
    return replace(shared, **{k: v for k, v in _PREDICTION.items() if k not in grid._given})
