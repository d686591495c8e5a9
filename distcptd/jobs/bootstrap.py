"""The bootstrap. A replicate is a set of row weights, so no data moves."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distcptd.data.encoding.scan import ColumnScan
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.values.groups import of_labels
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem, run_workflow
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, warn
from distcptd.inference.matching import matched_components
from distcptd.jobs.fits import reloading
from distcptd.jobs.fits.training import driver_seconds
from distcptd.jobs.running.execution import Execution
from distcptd.model.mixture import Mixture
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.rows.subset import Subset, resampled_groups
from distcptd.rows.tasks import Progress, ProgressCallback, Task, quietly
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.fit import FitSettings
from distcptd.solver import em
from distcptd.solver.design import Design
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.refit import unpenalized
from distcptd.solver.result import SolverResult
from distcptd.sweep.folds import group_sizes

_FEW_GROUPS = 20


@dataclass(frozen=True)
class Replicate:
    """One fit, for the stored predictors, and the columns that its penalty selected."""

    result: SolverResult
    selected: np.ndarray


@dataclass(frozen=True)
class Replicates:
    """The fits to resampled rows of ``problem``.

    ``refitted`` is the unpenalized fit to all rows, if the replicates are unpenalized too.
    """

    problem: Problem
    fits: list[Replicate]
    refitted: Mixture | None = None

    @property
    def results(self) -> list[SolverResult]:
        return [fit.result for fit in self.fits]

    def centre(self, model: FittedModel) -> Mixture:
        """Return the estimate that the replicates vary around."""
        return self.refitted or model.mixture

    def mixtures(self) -> Iterator[Mixture]:
        """Yield each replicate's model in the user's units, singly since they can be large."""
        for result in self.results:
            yield self.problem.mixture(self.problem.from_stored(result.params), result.delta)

    def selection_frequency(self) -> np.ndarray:
        """Return the fraction of replicates that selected each predictor."""
        design = self.problem.design
        selected = [design.sources_of(fit.selected) for fit in self.fits]
        n_predictors = len(design.sources) - len(design.derived_degrees)
        counts = np.bincount(np.concatenate(selected), minlength=n_predictors)
        return counts / len(self.results)

    def delta(self, model: FittedModel) -> np.ndarray:
        """Return each replicate's δ in the order of the centre's components: (replicates, R)."""
        x = model.typical_rows
        centre = self.centre(model)
        return np.array([aligned_delta(centre, other, x) for other in self.mixtures()])


def resample(
    model: FittedModel, data: InputTable, settings: BootstrapSettings, execution: Execution
) -> Replicates:
    """Fit the replicates, each starting from ``model`` and with its rank and penalty."""
    reloading.require_fitted_as_a_whole(model)
    if settings.refit:
        reloading.refuse_nuclear_norm("A bootstrap with refit", model)
    seconds = driver_seconds(data, model.settings.rank, 30 * settings.n_replicates)
    with reloading.reloaded(model, data, execution, serial_seconds=seconds) as loaded:
        groups, columns = data.roles.groups, loaded.table.scan.columns
        seeds = _seeds(settings, _few_groups(groups, columns[groups]) if groups else None)
        if loaded.mismatch:
            warn(
                "These are not the rows and weights that the model was fitted to, so the intervals "
                f"are not the model's. {loaded.mismatch}",
                DataWarning,
            )
        problem = loaded.problem
        if reloading.has_nuclear_norm(model):  # at a preset's tol, replicates would hardly move
            problem = problem.having(tol=min(problem.settings.tol, FitSettings.tol))
        refitted = None
        if settings.refit:
            whole = loaded.run(_without_penalty(problem, loaded.params))
            refitted = problem.mixture(whole.params, whole.delta)
        start = problem.to_stored(loaded.params)
        workflow = _fit_replicates(problem, start, seeds, settings.refit, execution.on_progress)
        with loaded.workers.silent():
            runner = PoolRunner(loaded.workers) if loaded.pool else ShardRunner(loaded.workers)
            ended = run_workflow(workflow, runner, Checkpoint(None))
    return Replicates(problem, _successes(ended), refitted)


def _few_groups(name: str, scanned: ColumnScan) -> np.ndarray | None:
    """Return the numbers of the groups if they are few, and say so."""
    sizes = group_sizes(name, scanned)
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


def _without_penalty(problem: Problem, selected: Params) -> Task[SolverResult]:
    return quietly(em.minimize(unpenalized(problem, selected)[0], selected))


def _fit_replicate(
    design: Design, settings: FitSettings, seed: int, start: Params, refit: bool
) -> Task[Replicate]:
    problem = yield from build_problem(design, settings, Subset(resample=seed))
    result = yield from quietly(em.minimize(problem, problem.from_stored(start)))
    selected = result.params.columns
    if refit:
        result = yield from _without_penalty(problem, result.params)
    stored = problem.to_stored(result.params)
    return Replicate(replace(result, params=stored, history=result.history[-1:]), selected)


def _fit_replicates(
    problem: Problem, start: Params, seeds: list[int], refit: bool, on_progress: ProgressCallback
) -> Workflow[list[TaskResult]]:
    n_done = itertools.count(1)

    def fit_one(k: int, seed: int) -> Workflow[TaskResult]:
        arguments = (problem.design, problem.settings, seed, start, refit)
        (ended,) = yield [WorkItem(f"replicate {k}", _fit_replicate, arguments)]
        on_progress(Progress("Resampling", "", next(n_done), len(seeds)))
        return ended

    return (yield [fit_one(k, seed) for k, seed in enumerate(seeds)])


def _successes(ended: list[TaskResult]) -> list[Replicate]:
    """Return the replicates that did not fail, and warn of those that failed or fell short."""
    results = [task.value for task in ended if task.error is None]
    if errors := [task.error for task in ended if task.error is not None]:
        if len(results) < 2:
            raise errors[0]
        warn(f"{len(errors)} replicates failed and are left out: {errors[0]}", ConvergenceWarning)
    if n_short := sum(not fit.result.converged for fit in results):
        message = f"{n_short} of {len(ended)} replicates did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    return results


def aligned_delta(reference: Mixture, other: Mixture, x: np.ndarray) -> np.ndarray:
    """Return ``other``'s δ in the order of the components of ``reference``."""
    rows, columns = matched_components(reference, other, x)
    delta = np.zeros(len(reference.delta))
    delta[rows] = other.delta[columns]
    return delta
