"""The steps that a fit, a sweep and a bootstrap have in common, before and after the load."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.data.sources.input_table import InputTable
from distcptd.engine.loading import SurveyedTable
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem
from distcptd.errors import InputError
from distcptd.jobs.steps.convergence import warn_separated, warn_unconverged
from distcptd.jobs.steps.execution import seed_of
from distcptd.results.fitted import FitStatistics, FittedModel
from distcptd.settings import checks
from distcptd.settings.fit import FitSettings, require_gating
from distcptd.settings.names import Columns
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.methods import SOLVERS
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search.stages import Start
from distcptd.solver.separation import runaways
from distcptd.solver.tasks import Task


def prepare(
    settings: FitSettings,
    data: InputTable,
    checkpoint: Checkpoint,
    grid: SweepSettings | None = None,
) -> FitSettings:
    """Check the settings against the predictors' names and the checkpoint, before a row is read.

    The settings that are returned name predictors exactly, as the model file will, and have a seed.
    If none was given, a resumed job takes the checkpoint's and any other job draws one.
    """
    seed = checkpoint.seed if settings.random_state is None else settings.random_state
    predictors = data.roles.predictors
    labels = data.labels.predictors
    settings = replace(
        settings,
        gate_only=_gate_only(settings, predictors, labels) or None,
        penalty_factor=_penalty_factor(
            settings.penalty_factor, predictors, labels, data.x_has_names
        )
        or None,
        random_state=seed_of(seed),
    )
    checkpoint.require_settings(settings, grid)
    return settings


def fitted_model(
    table: SurveyedTable,
    problem: Problem,
    result: SolverResult,
    n_best_starts: int,
    runner: ShardRunner,
) -> FittedModel:
    """Put a solver's result into the user's terms, and warn if it is no finite optimum."""
    design = problem.design
    encoding = table.encoding
    targets = [*encoding.response_names, "the gate"]
    separated = runner.run(runaways(problem, result.params))
    statistics = FitStatistics(
        n_rows=problem.n_rows,
        log_likelihood=log_likelihood(problem, result.loss),
        objective=result.objective,
        kkt=result.kkt,
        converged=result.converged,
        n_best_starts=int(n_best_starts),
        history=result.history,
        separated=tuple(f"{encoding.predictor_names[j]} on {targets[m]}" for j, m in separated),
    )
    model = FittedModel(
        mixture=problem.mixture(result.params, result.delta),
        encoding=encoding,
        mean=design.origin + design.unit * problem.mean,
        deviation=design.unit * problem.deviation,
        settings=problem.settings,
        statistics=statistics,
        x_has_names=table.data.x_has_names,
        y_is_vector=table.data.y_is_vector,
        rows=table.data.rows,
        labels=table.data.labels,
    )
    if not result.converged:
        warn_unconverged(model)
    elif separated:
        warn_separated(model)
    return model


def log_likelihood(problem: Problem, loss: float) -> float:
    """Turn a mean loss into the sum of the rows' log-likelihoods, times the user's weights."""
    return float(-loss * problem.design.weight_unit / problem.subset.normalizer)


def search_and_solve(
    problem: Problem, search: Callable[..., Task[Start]], *arguments: Any, name: str = ""
) -> Workflow[tuple[SolverResult, int]]:
    """Find a start by ``search(problem, *arguments)``, and run the solver from it.

    Return the solver's result, and the search's count of fresh starts that reached its optimum.
    In a checkpoint, the keys of the two steps end with ``name``.
    """
    (found,) = yield [WorkItem(f"search{name}", search, (problem, *arguments))]
    start = found.unwrap()
    minimize = SOLVERS[problem.settings.solver]
    (solved,) = yield [
        WorkItem(f"descent{name}", minimize, (problem, start.params), resumable=True)
    ]
    return solved.unwrap(), start.n_best_starts


def driver_seconds(data: InputTable, rank: int, n_iterations: float) -> float:
    """Guess the time that some iterations spend on the driver, before the levels are known."""
    n_parameters = min(len(data.roles.predictors), 500) * rank * 3 * len(data.roles.responses)
    return n_iterations * (4e-4 + 6e-8 * n_parameters)


def _gate_only(settings: FitSettings, names: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Return the names of the predictors that act on the gate alone."""
    if settings.gate_only is None:
        return []
    columns = Columns(names, labels, "For gate_only, there is no predictor")
    if chosen := sorted(set(columns.chosen("gate_only", settings.gate_only))):
        require_gating("gate_only", settings)
    return [names[j] for j in chosen]


def _penalty_factor(
    given: Any, names: Sequence[str], labels: Sequence[str], has_names: bool
) -> dict[str, float]:
    """Return the factors other than 1, by the exact names of their predictors."""
    factor = np.ones(len(names))
    columns = Columns(names, labels, "For penalty_factor, there is no predictor")
    if by_label := checks.by_label("penalty_factor", given):
        # A Series that is merely numbered is a list. So is any, if the predictors have no labels.
        is_list = list(by_label) == list(range(len(by_label))) or not (has_names or labels)
        given = by_label if not is_list or any(map(columns.is_exact, by_label)) else given
    if isinstance(given, Mapping):
        for key in sorted(given, key=columns.is_exact):  # an exact name wins over a glob
            value = checks.number(f"The penalty_factor of {key!r}", given[key])
            factor[columns.indices(key, label_first=True)] = value
    elif given is not None:
        values = None if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        if values is None or len(values) != len(names):
            raise InputError(
                f"penalty_factor must have one value for each of the {len(names)} predictors, "
                "or be a dictionary from names to values."
            )
        factor[:] = [checks.number("Each penalty_factor", value) for value in values]
    return {names[j]: float(factor[j]) for j in np.flatnonzero(factor != 1).tolist()}
