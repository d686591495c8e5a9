"""The settings of a fit.

A field added to :class:`ModelSettings` becomes an argument of both estimators, a flag of ``fit``
and ``sweep``, and an entry of model files and checkpoints. The solver reads it from
``problem.settings``.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from distcptd.errors import InputError
from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, checked_values, setting

MOST_COMPONENTS = 1000
_MOST_STARTS = 100_000
_MOST_WORKERS = 100_000
_MOST_KNOTS = 50

check_rank = partial(checks.whole_number, most=MOST_COMPONENTS)
SEED_FLAG = Flag(name="seed", default=0)


@dataclass(kw_only=True, eq=False, repr=False)
class ModelSettings:
    """The settings that a single fit and a sweep have in common."""

    penalty: str = setting(
        "global",
        checks.one_of("global", "local", "entrywise"),
        "What the penalty selects. 'global' keeps or drops a predictor in all components at once, "
        "'local' does so in each component, and 'entrywise' is the lasso on single coefficients.",
    )
    l1_ratio: float = setting(
        1.0,
        partial(checks.number, most=1),
        "The fraction of the penalty that is the group lasso. The rest is a ridge penalty.",
    )
    penalty_factor: Any = setting(
        None,
        None,
        "Multiplies the penalty of single predictors. A factor of 0 leaves one unpenalized.",
        in_python="Give one value for each predictor, or a dictionary such as {'age': 0}, or a "
        "Series, which is matched by its labels.",
        flag=Flag(parsing.named_numbers, repeatable=True, metavar="NAME=VALUE"),
    )
    gating: bool = setting(
        False,
        checks.switch,
        "Let the mixing weights δ depend on the predictors.",
        flag=Flag(negatable=True),
    )
    gate_only: Any = setting(
        None,
        None,
        "These predictors do not act on the responses, but only on a gate or on transitions. "
        "With gating, '*' names them all, which gives latent class regression.",
        flag=parsing.NAMES,
    )
    subject: str | None = setting(
        None,
        checks.column_name,
        "The column that says which person a row is of. A person's rows, which may lie anywhere in "
        "the table, share one component. A gate sees the first of them.",
        flag=Flag(metavar="NAME"),
    )
    time: str | None = setting(
        None,
        checks.column_name,
        "With subject, the column of times. The component then follows a Markov chain over the "
        "table's sorted distinct times, which is latent transition analysis.",
        flag=Flag(metavar="NAME"),
    )
    transitions: str = setting(
        "constant",
        checks.one_of("constant", "by_step"),
        "With time, 'constant' has one transition matrix, and a chain starts at the person's first "
        "row. 'by_step' has one for each step, and all chains start at the first time.",
    )
    transition_predictors: Any = setting(
        None,
        None,
        "With time, these predictors act on the odds of moving rather than staying, by their "
        "values in the later row. Each is one group under gate_lam.",
        flag=parsing.NAMES,
    )
    absorbing: str | None = setting(
        None,
        checks.column_name,
        "With time, a binary column that marks a known and final state, such as death. That state "
        "follows the rank components, as the last row and column of the transition matrix.",
        flag=Flag(metavar="NAME"),
    )
    splines: Any = setting(
        None,
        None,
        "These numeric predictors may have a curved effect, a natural cubic spline. The curve is "
        "selected apart from the linear effect. '*' names all that can have one.",
        flag=parsing.NAMES,
    )
    n_knots: int = setting(
        5,
        partial(checks.whole_number, least=3, most=_MOST_KNOTS),
        "The number of knots of each spline. They are at quantiles of the training rows.",
    )
    interactions: Any = setting(
        None,
        None,
        "Products of two predictors, such as 'age:sex', or 'age:*' for age with every other. "
        "Each product is selected as a whole.",
        in_python="A pair of names or indices does as well.",
        flag=Flag(parsing.names, repeatable=True, metavar="A:B"),
    )
    shared: Any = setting(
        None,
        None,
        "These predictors have the same coefficients in all components, as have their curves and "
        "interactions. '*' names them all.",
        flag=parsing.NAMES,
    )
    deviation_factor: float | None = setting(
        None,
        checks.number,
        "Above 0, this shrinks the components toward each other: each effect is a shared part plus "
        "a deviation for each component, and the deviations have this multiple of the penalty. "
        "By default there is no shared part, but a sweep with gating and splines searches for it.",
    )
    ordinal: Any = setting(
        None,
        None,
        "These responses have ordered levels, and adjacent-category logits with one slope for "
        "each predictor and component. The order is that of the levels listed, or else of the "
        "column's type or its numbers.",
        in_python="Give names, or a dictionary such as {'health': ['Poor', 'Fair', 'Good']}.",
        flag=Flag(parsing.orders, repeatable=True, metavar="NAME[=LEVELS]"),
    )
    solver: str = setting(
        "gram",
        checks.one_of("gram", "rowwise"),
        "The algorithm. 'gram' is accelerated EM. "
        "'rowwise' is the paper's Algorithm 1, a far slower reference.",
    )
    fit_intercept: bool = setting(
        True,
        checks.switch,
        "Fit intercepts, which are not penalized. Without this, a constant column is one.",
    )
    standardize: bool = setting(
        True,
        checks.switch,
        "Apply the penalty to predictors scaled to unit variance. "
        "Coefficients are reported in the data's units either way.",
    )
    smoothing: float = setting(
        1.0,
        checks.number,
        "The number of pseudo-rows that pull the intercepts toward the pooled frequencies of the "
        "levels, which keeps them finite.",
    )
    n_init: int = setting(
        8,
        partial(checks.whole_number, most=_MOST_STARTS),
        "The number of fresh starts, and of the moves (at least 4) in each round that then tries "
        "to improve them. With 1, there is one start and no move.",
    )
    tol: float = setting(
        1e-5,
        partial(checks.number, positive=True),
        "A fit has converged when its KKT residual, the distance to optimality, is at most this.",
    )
    max_iter: int = setting(2000, checks.whole_number, "A fit stops after this many iterations.")
    random_state: Any = setting(
        None,
        checks.seed,
        "The random seed. One seed gives one model, on any backend and any number of workers.",
        in_python="A NumPy generator, or None for the global one, is used to draw the seed.",
        flag=SEED_FLAG,
    )

    @property
    def has_gate_lam(self) -> bool:
        """Whether there are coefficients for ``gate_lam`` to penalize."""
        return self.gating or _is_given(self.transition_predictors)


def _is_given(names: Any) -> bool:
    return names is not None and len(checks.as_tuple(names)) > 0


@dataclass(eq=False, repr=False)
class FitSettings(ModelSettings):
    """All the settings that decide the result of one fit."""

    rank: int = setting(
        2,
        check_rank,
        "The number of mixture components. At rank 1, the responses are independent given the "
        "predictors.",
    )
    lam: float = setting(
        0.01,
        checks.number,
        "The weight of the penalty, against the mean negative log-likelihood. "
        "Larger values select fewer predictors.",
    )
    _: KW_ONLY
    gate_lam: float | None = setting(
        None,
        checks.number,
        "The weight of the penalty on the coefficients of a gate or of transitions. It defaults to "
        "lam.",
    )
    profile_lam: float = setting(
        0.0,
        checks.number,
        "The weight of the nuclear norm of the components' intercepts, less their mean. The "
        "components then differ along few directions, so that hundreds of them do not overfit.",
    )
    fix_profiles: bool = setting(
        False,
        checks.switch,
        "Keep the responses' part of the model to start from, and its rank, and fit only a gate on "
        "the predictors. They then cannot change what the components are.",
        in_python="It needs warm_start.",
    )


def fit_settings(values: Mapping[str, Any]) -> FitSettings:
    """Return the checked settings in ``values``. Those that it lacks take their defaults."""
    settings = FitSettings(**checked_values(FitSettings, values))
    if settings.gate_lam is not None and not settings.fix_profiles:
        require_gating("gate_lam", settings)
    if settings.gating:
        refuse_in_rowwise("gating", settings)
    if settings.deviation_factor:
        refuse_in_rowwise("deviation_factor", settings)
    if settings.profile_lam:
        check_nuclear_norm(settings)
    _check_people(settings)
    return settings


def _check_people(settings: FitSettings) -> None:
    if settings.time and not settings.subject:
        raise InputError("time needs subject, the column that says which person a row is of.")
    of_a_chain = {
        "transitions='by_step'": settings.transitions == "by_step",
        "transition_predictors": _is_given(settings.transition_predictors),
        "absorbing": settings.absorbing,
    }
    if not settings.time and (given := [name for name, is_set in of_a_chain.items() if is_set]):
        raise InputError(f"{given[0]} has no effect without time. Set subject and time too.")
    if settings.subject:
        refuse_in_rowwise("subject", settings)
    if settings.fix_profiles:
        refuse_for_people("fix_profiles", settings)


def refuse_for_people(what: str, settings: ModelSettings, instead: str = "") -> None:
    """Refuse what takes rows to be independent, if they are those of people."""
    if settings.subject:
        raise InputError(
            f"{what} does not apply to a model with subject: it takes each row for a person of its "
            f"own. {instead}".strip()
        )


def check_nuclear_norm(settings: ModelSettings) -> None:
    """Refuse a ``profile_lam`` above 0 where it cannot work."""
    refuse_in_rowwise("profile_lam", settings)
    if not settings.fit_intercept:
        raise InputError("profile_lam acts on the intercepts, so it needs fit_intercept.")


def refuse_in_rowwise(name: str, settings: ModelSettings) -> None:
    """Refuse the setting ``name``, which was given, if the solver is the paper's."""
    if settings.solver == "rowwise":
        raise InputError(f"solver='rowwise' is the paper's algorithm, which has no {name}.")


def require_gating(name: str, settings: ModelSettings) -> None:
    """Refuse the setting ``name``, which was given, unless predictors act on the components."""
    if not settings.has_gate_lam:
        raise InputError(f"{name} has no effect without gating. Set gating too.")


@dataclass(kw_only=True, eq=False, repr=False)
class RunSettings:
    """Where and how a job runs. None of these changes its result."""

    backend: Any = setting(
        "auto",
        None,
        "Where the work runs: 'local', 'ray', 'dask', or 'auto' to choose by the size of the job.",
        in_python="A LocalBackend, RayBackend or DaskBackend gives details.",
    )
    n_workers: int | None = setting(
        None,
        partial(checks.whole_number, most=_MOST_WORKERS),
        "The number of workers on a cluster, or of threads in this process. "
        "By default, all cores are used.",
    )
    checkpoint: Any = setting(
        None,
        None,
        "A file, at any fsspec address, that records progress. "
        "If the job is cut off, running it again resumes from there.",
        flag=Flag(metavar="FILE"),
    )
    verbose: bool = setting(False, None, "Show progress on stderr.")
