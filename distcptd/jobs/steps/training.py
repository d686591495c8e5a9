"""The steps that a fit, a sweep and a bootstrap have in common, from a table to a fitted model."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.data.encoding import schema
from distcptd.data.encoding.survey import columns_to_survey
from distcptd.data.encoding.variables import Encoding
from distcptd.data.sources.input_table import InputTable
from distcptd.engine import loading
from distcptd.engine.loading import SurveyedTable
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.scheduling.workflows import Workflow, WorkItem
from distcptd.engine.shards.layout import Layout, check_limits
from distcptd.engine.shards.load import Splitter
from distcptd.errors import ConvergenceWarning, InputError, warn
from distcptd.jobs.steps.execution import seed_of
from distcptd.results.fitted import FitStatistics, FittedModel
from distcptd.settings import checks
from distcptd.settings.fit import FitSettings, require_gating
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.methods import SOLVERS, needs_float64
from distcptd.solver.problem import Design, Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search.sampling import Start
from distcptd.solver.tasks import Progress, Task

_log = logging.getLogger("distcptd")


@dataclass(frozen=True)
class Training:
    """A job's data and settings, checked against each other and against its checkpoint.

    Attributes
    ----------
    settings
        They have a seed, and name predictors exactly, as the model file will.
    penalty_factor, gate_only : (predictors,)
        These two settings, as arrays.
    """

    data: InputTable
    settings: FitSettings
    penalty_factor: np.ndarray
    gate_only: np.ndarray
    checkpoint: Checkpoint

    @classmethod
    def prepare(
        cls,
        data: InputTable,
        settings: FitSettings,
        checkpoint_address: storage.Address | None = None,
        grid: SweepSettings | None = None,
    ) -> "Training":
        """Check all that can be checked before a row is read.

        Without a seed, a resumed job takes the checkpoint's and any other draws one.
        """
        names = data.roles.predictors
        gate_only = _gate_only(settings, names)
        factor = _penalty_factor(settings.penalty_factor, names)
        checkpoint = Checkpoint(checkpoint_address, data.storage_options)
        seed = checkpoint.seed if settings.random_state is None else settings.random_state
        settings = replace(
            settings,
            random_state=seed_of(seed),
            penalty_factor={names[j]: float(factor[j]) for j in np.flatnonzero(factor != 1)}
            or None,
            gate_only=[names[j] for j in np.flatnonzero(gate_only)] or None,
        )
        checkpoint.require_settings(settings, grid)
        return cls(data, settings, factor, gate_only, checkpoint)

    def survey(self, workers: WorkerGroup, largest_rank: int) -> SurveyedTable:
        """Count the rows, and decide how each column is encoded."""
        roles = self.data.roles
        columns = columns_to_survey(self.data.source, roles)
        source, survey = loading.survey_source(workers, self.data.source, columns, roles.row_filter)
        encoding = schema.decide(source, roles, survey, self.data.from_arrays)
        check_limits(encoding, largest_rank)
        return SurveyedTable(source, roles, survey, encoding)

    def load(
        self,
        workers: WorkerGroup,
        table: SurveyedTable,
        splitter: Splitter | None = None,
        validation: InputTable | None = None,
    ) -> Design:
        """Have each worker read and encode its shard of the rows."""
        source = table.source
        encoding = table.encoding
        float64 = needs_float64(self.settings)
        layout = Layout.of(source.n_rows, encoding.n_columns, source.sparse, float64)
        design = loading.load_training(
            workers, table, layout, splitter, self.penalty_factor, self.gate_only
        )
        _log.info("Loaded %s rows, %s.", f"{design.n_rows:,}", workers.cluster.name)
        workers.on_progress(Progress("Measuring"))
        if validation is not None:
            design = loading.load_validation(
                workers, validation.source, validation.roles.row_filter, encoding, layout, design
            )
        if self.checkpoint.address is not None:
            self.checkpoint.require_data(loading.fingerprint(workers, encoding, design))
        return design

    def fitted_model(
        self, encoding: Encoding, problem: Problem, result: SolverResult, n_best_starts: int
    ) -> FittedModel:
        """Put a solver's result into the user's terms, and warn if it did not converge."""
        design = problem.design
        if not result.converged:
            _warn_unconverged(problem.settings, result)
        statistics = FitStatistics(
            n_rows=problem.n_rows,
            log_likelihood=float(-result.loss * design.weight_unit / problem.subset.normalizer),
            objective=result.objective,
            kkt=result.kkt,
            converged=result.converged,
            n_best_starts=int(n_best_starts),
            history=result.history,
        )
        return FittedModel(
            mixture=problem.mixture(result.params, result.delta),
            encoding=encoding,
            mean=design.origin + design.unit * problem.mean,
            deviation=design.unit * problem.deviation,
            settings=problem.settings,
            statistics=statistics,
            x_has_names=self.data.x_has_names,
            y_is_vector=self.data.y_is_vector,
        )


def search_and_solve(
    problem: Problem, search: Callable[..., Task[Start]], *arguments: Any
) -> Workflow[tuple[SolverResult, int]]:
    """Find a start by ``search(problem, *arguments)``, and run the solver from it.

    Return the solver's result, and the search's count of finalists that reached its best value.
    """
    (found,) = yield [WorkItem("search", search, (problem, *arguments))]
    start = found.unwrap()
    minimize = SOLVERS[problem.settings.solver]
    (solved,) = yield [WorkItem("descent", minimize, (problem, start.params), resumable=True)]
    return solved.unwrap(), start.n_best_starts


def driver_seconds(data: InputTable, rank: int, n_iterations: float) -> float:
    """Guess the time that some iterations spend on the driver, before the levels are known."""
    n_parameters = min(len(data.roles.predictors), 500) * rank * 3 * len(data.roles.responses)
    return n_iterations * (4e-4 + 6e-8 * n_parameters)


def _gate_only(settings: FitSettings, names: Sequence[str]) -> np.ndarray:
    chosen = np.zeros(len(names), bool)
    for key in () if settings.gate_only is None else checks.as_tuple(settings.gate_only):
        chosen[checks.indices_of(key, names, "For gate_only, there is no predictor")] = True
    if chosen.any():
        require_gating("gate_only", settings)
    return chosen


def _penalty_factor(given: Any, names: Sequence[str]) -> np.ndarray:
    factor = np.ones(len(names))
    if isinstance(given, Mapping):
        for key in sorted(given, key=lambda key: key in names):  # an exact name wins over a glob
            value = checks.number(f"The penalty_factor of {key!r}", given[key])
            factor[checks.indices_of(key, names, "For penalty_factor, there is no predictor")] = (
                value
            )
    elif given is not None:
        values = None if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        if values is None or len(values) != len(names):
            raise InputError(
                f"penalty_factor must have one value for each of the {len(names)} predictors, "
                "or be a dictionary from names to values."
            )
        factor[:] = [checks.number("Each penalty_factor", value) for value in values]
    return factor


def _warn_unconverged(settings: FitSettings, result: SolverResult) -> None:
    if len(result.history) < settings.max_iter:
        cause = "rounding errors stopped it. Raise tol"
    else:
        cause = f"max_iter={settings.max_iter} stopped it. Raise max_iter or tol"
    if settings.lam == 0 or settings.smoothing == 0:
        cause += "; if a level is perfectly predicted, lam and smoothing above 0 help"
    warn(
        f"The fit did not converge: its KKT residual was {result.kkt:.1e}, above "
        f"tol={settings.tol:g}, when {cause}.",
        ConvergenceWarning,
    )
