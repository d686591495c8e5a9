"""The bootstrap. A replicate is a set of row weights, so no data moves."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from distcptd.data.encoding.survey import ColumnSurvey
from distcptd.data.sources.input_table import FrameLabels, InputTable
from distcptd.data.values.groups import of_labels
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import SurveyedTable, load_table, survey_columns
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem, run_workflow
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, warn
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.training import driver_seconds, log_likelihood, prepare
from distcptd.kernels.subset import Subset, resampled_groups
from distcptd.model.mixture import Mixture
from distcptd.results.fitted import FittedModel
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.fit import FitSettings
from distcptd.solver import em
from distcptd.solver.e_step import full_e_step
from distcptd.solver.params import Params
from distcptd.solver.problem import Design, Problem, build_problem
from distcptd.solver.result import SolverResult
from distcptd.solver.tasks import Progress, ProgressCallback, Task, quietly
from distcptd.sweep.folds import group_sizes

_ROWS_FOR_MATCHING_COMPONENTS = 200
_FEW_GROUPS = 20


@dataclass(frozen=True)
class Replicates:
    """The fits to resampled rows. Their parameters are for the stored predictors of ``problem``."""

    problem: Problem
    results: list[SolverResult]

    def mixtures(self) -> Iterator[Mixture]:
        """Yield each replicate's model in the user's units, singly since they can be large."""
        for result in self.results:
            yield self.problem.mixture(self.problem.from_stored(result.params), result.delta)

    def selection_frequency(self) -> np.ndarray:
        """Return the fraction of replicates that selected each predictor."""
        design = self.problem.design
        selected = [design.sources_of(result.params.columns) for result in self.results]
        n_predictors = len(design.sources) - len(design.derived_degrees)
        counts = np.bincount(np.concatenate(selected), minlength=n_predictors)
        return counts / len(self.results)

    def delta(self, model: FittedModel) -> np.ndarray:
        """Return each replicate's δ in the order of ``model``'s components: (replicates, R)."""
        shape = (_ROWS_FOR_MATCHING_COMPONENTS, len(model.mean))
        x = model.mean + model.deviation * np.random.default_rng(0).standard_normal(shape)
        return np.array([aligned_delta(model.mixture, other, x) for other in self.mixtures()])


def resample(
    model: FittedModel, data: InputTable, settings: BootstrapSettings, execution: Execution
) -> Replicates:
    """Fit the replicates, each starting from ``model`` and with its rank and penalty."""
    if not len(model.statistics.history):
        raise InputError("This model was not fitted as a whole, so it cannot be fitted again.")
    no_checkpoint = Checkpoint(None)
    refit = prepare(
        replace(model.settings, solver="gram"), replace(data, labels=FrameLabels()), no_checkpoint
    )
    serial_seconds = driver_seconds(data, model.settings.rank, 30 * settings.n_replicates)
    backend = execution.backend_for(data, serial_seconds)
    pool = uses_pool(backend, data.source.n_cells)
    with execution.open_workers(backend, pool) as workers:
        groups = data.roles.groups
        data, survey = survey_columns(workers, data, [groups] if groups else [])
        seeds = _seeds(settings, _few_groups(groups, survey.columns[groups]) if groups else None)
        table = SurveyedTable(data, survey, model.encoding)
        design = load_table(workers, table, refit, no_checkpoint, resampled_groups=groups)
        runner = ShardRunner(workers)
        problem = runner.run(build_problem(design, refit, Subset()))
        params = problem.params(model.mixture)
        runner.run(_check_training_rows(model, problem, params))
        start = problem.to_stored(params)
        workflow = _fit_replicates(problem, start, seeds, execution.on_progress)
        with workers.silent():
            ended = run_workflow(workflow, PoolRunner(workers) if pool else runner, no_checkpoint)
    return Replicates(problem, _successes(ended))


def _few_groups(name: str, surveyed: ColumnSurvey) -> np.ndarray | None:
    """Return the numbers of the groups if they are few, and say so."""
    sizes = group_sizes(name, surveyed)
    if sizes is None or len(sizes) >= _FEW_GROUPS:
        return None
    way_out = "To resample single rows, set groups to ''."
    if len(sizes) < 2:
        raise InputError(f"{name!r} has one group only, which cannot be resampled. {way_out}")
    message = f"{name!r} has only {len(sizes)} groups to resample, so the intervals are rough."
    warn(f"{message} {way_out}", DataWarning)
    return of_labels(sizes)


def _seeds(settings: BootstrapSettings, few_groups: np.ndarray | None) -> list[int]:
    """Return a seed for each replicate. One that would draw none of a few groups is replaced."""
    rng = np.random.default_rng(settings.random_state)
    seeds: list[int] = rng.integers(2**62, size=settings.n_replicates).tolist()
    for k in range(len(seeds)):
        while few_groups is not None and not resampled_groups(few_groups, seeds[k]).any():
            seeds[k] = int(rng.integers(2**62))
    return seeds


def _check_training_rows(model: FittedModel, problem: Problem, params: Params) -> Task[None]:
    """Warn if the model has another likelihood on these rows than it had on its own."""
    fitted = model.statistics
    here = log_likelihood(problem, (yield from full_e_step(problem, params)).smooth.loss)
    if problem.n_rows != fitted.n_rows or not np.isclose(here, fitted.log_likelihood, rtol=1e-4):
        was = ", ".join(filter(None, [f"{fitted.n_rows:,} rows", model.rows.described()]))
        warn(
            "These are not the rows and weights that the model was fitted to, so the intervals are "
            f"not the model's. It had {was}, with a log-likelihood of "
            f"{fitted.log_likelihood:,.1f}; these {problem.n_rows:,} have {here:,.1f}.",
            DataWarning,
        )


def _fit_replicate(
    design: Design, settings: FitSettings, seed: int, start: Params
) -> Task[SolverResult]:
    problem = yield from build_problem(design, settings, Subset(resample=seed))
    result = yield from quietly(em.minimize(problem, problem.from_stored(start)))
    return replace(result, params=problem.to_stored(result.params), history=result.history[-1:])


def _fit_replicates(
    problem: Problem, start: Params, seeds: list[int], on_progress: ProgressCallback
) -> Workflow[list[TaskResult]]:
    n_done = itertools.count(1)

    def fit_one(k: int, seed: int) -> Workflow[TaskResult]:
        arguments = (problem.design, problem.settings, seed, start)
        (ended,) = yield [WorkItem(f"replicate {k}", _fit_replicate, arguments)]
        on_progress(Progress("Resampling", "", next(n_done), len(seeds)))
        return ended

    return (yield [fit_one(k, seed) for k, seed in enumerate(seeds)])


def _successes(ended: list[TaskResult]) -> list[SolverResult]:
    """Return the replicates that did not fail, and warn of those that failed or fell short."""
    results = [task.value for task in ended if task.error is None]
    if errors := [task.error for task in ended if task.error is not None]:
        if len(results) < 2:
            raise errors[0]
        warn(f"{len(errors)} replicates failed and are left out: {errors[0]}", ConvergenceWarning)
    if n_short := sum(not result.converged for result in results):
        message = f"{n_short} of {len(ended)} replicates did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    return results


def aligned_delta(reference: Mixture, other: Mixture, x: np.ndarray) -> np.ndarray:
    """Return ``other``'s δ in the order of the components of ``reference``.

    Components are matched by how alike their probabilities are at the rows ``x``.
    """
    ours, theirs = (np.exp(m.at(x).log_p / 2).transpose(1, 0, 2) for m in (reference, other))
    affinity = np.tensordot(ours, theirs, axes=((1, 2), (1, 2)))
    rows, columns = linear_sum_assignment(
        affinity[: reference.effective_rank, : other.effective_rank], maximize=True
    )
    delta = np.zeros(len(reference.delta))
    delta[rows] = other.delta[columns]
    return delta
