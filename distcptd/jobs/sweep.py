"""Sweeping ranks and penalties: load once, walk the paths, choose a point, and refit it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distcptd.data.inputs.input_table import Arguments, InputTable
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import ScannedTable, load_table
from distcptd.engine.scanning import scan_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.scheduling.workflows import OutOfTime, Workflow, run_workflow
from distcptd.errors import InputError
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.solving import Solution, search_and_solve
from distcptd.jobs.fits.training import (
    driver_seconds,
    fitted_model,
    prepare,
    scan_and_encode,
    whole_problem,
    with_warnings,
)
from distcptd.jobs.running.execution import Execution
from distcptd.results.fitted import FittedModel
from distcptd.rows.tasks import Progress
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.e_step import full_e_step
from distcptd.solver.problem import Problem
from distcptd.sweep import advice, choice, folds, trials
from distcptd.sweep.grid import grid_of
from distcptd.sweep.paths import Paths, grows_out_of
from distcptd.sweep.points import BaseSweep
from distcptd.sweep.prediction import PredictionSweep


@dataclass(frozen=True)
class SweepResult:
    """The chosen model, the table of all points, and words for what judged them, such as "BIC"."""

    best: FittedModel
    table: np.ndarray
    judged_by: str


@dataclass(frozen=True)
class _Job:
    """A scanned table on its workers, with any validation set. ``pool`` says if fits run apart."""

    workers: WorkerGroup
    pool: bool
    table: ScannedTable
    validation: InputTable | None
    settings: FitSettings
    checkpoint: Checkpoint


@contextmanager
def _started(
    data: InputTable,
    settings: FitSettings,
    grid: SweepSettings,
    execution: Execution,
    validation: Arguments | None,
) -> Iterator[_Job]:
    held_out = None
    if validation is not None and data.with_labels is None and not data.undecided:
        held_out = inputs.for_validating(data, validation)  # a mistake is then told at once
    _check_judge(data, grid, validation is not None)
    checkpoint = Checkpoint(execution.checkpoint, data.storage_options)
    settings = prepare(settings, data, checkpoint, grid)
    backend = execution.backend_for(
        data, _serial_seconds(data, settings, grid, validation is not None)
    )
    pool = uses_pool(backend, data.source.n_cells)
    with execution.open_workers(backend, pool) as workers, checkpoint.saving_on_exit():
        table, settings = scan_and_encode(workers, data, settings, checkpoint, grid)
        if validation is not None:
            held_out = held_out or inputs.for_validating(table.data, validation)
            held_out, _ = scan_table(workers, held_out, lambda _: [])
        pool = pool and uses_pool(backend, table.data.source.n_cells)
        yield _Job(workers, pool, table, held_out, settings, checkpoint)


def sweep(
    data: InputTable,
    settings: FitSettings,
    grid: SweepSettings,
    execution: Execution,
    validation: Arguments | None = None,
) -> SweepResult:
    """Fit the points of ``grid``, with ``settings`` for all else, and return the best."""
    deadline = time.time() + (grid.max_seconds or np.inf)
    with _started(data, settings, grid, execution, validation) as job:
        return _sweep(job, grid, deadline)


def sweep_each_response(
    data: InputTable,
    settings: FitSettings,
    grid: SweepSettings,
    execution: Execution,
    validation: Arguments | None = None,
) -> list[FittedModel]:
    """As :func:`sweep`, for one response after another. Return the best model of each."""
    models = []
    deadline = time.time() + (grid.max_seconds or np.inf)
    with _started(data, settings, grid, execution, validation) as job:
        encoding = job.table.encoding
        for m, response in enumerate(encoding.responses):
            job.workers.clear()
            table = replace(job.table, encoding=replace(encoding, responses=(response,)))
            share = (deadline - time.time()) / (len(encoding.responses) - m)
            models.append(_sweep(replace(job, table=table), grid, time.time() + share).best)
    return models


def _sweep(job: _Job, grid: SweepSettings, deadline: float) -> SweepResult:
    workers, table, settings, checkpoint = job.workers, job.table, job.settings, job.checkpoint
    validated = job.validation is not None
    groups = table.data.roles.groups or table.data.roles.subject
    cv = None if validated else folds.resolve_cv(grid, table.scan.n_kept)
    splitter = folds.splitter_for(cv, table.data.roles, table.scan, settings.random_state)
    design = load_table(workers, table, settings, checkpoint, splitter, job.validation)
    runner = ShardRunner(workers)
    whole = whole_problem(runner, table.encoding, design, settings)
    laid_out = runner.run(grid_of(whole, grid))
    splits = runner.run(trials.make_splits(whole, cv, validated, laid_out.automatic))
    arguments = splits, laid_out, workers.on_progress, checkpoint.results(), deadline
    names = table.encoding.predictor_names
    points = PredictionSweep(*arguments, names=names) if grid.preset else Paths(*arguments)
    with workers.silent():
        fitter = PoolRunner(workers) if job.pool else runner
        with suppress(OutOfTime):
            run_workflow(points.walk_all(), fitter, checkpoint)
        tried = list(points.trials.values())
        errors = run_workflow(choice.paired_errors(tried, points.best), fitter, checkpoint)
    chosen = points.chosen(errors, grid.rule)
    for task_result in chosen.task_results:
        task_result.unwrap()  # this raises only if every point failed
    workers.on_progress(Progress("Refitting", f"rank {chosen.rank}, lam {chosen.lam:.3g}"))
    problem = points.problem_at(whole, chosen.lams).having(rank=chosen.rank, **chosen.lams.settings)
    stored = _refit_of_unnamed_point(problem, runner, checkpoint)
    timed = replace(problem, deadline=deadline)
    solution = stored or run_workflow(_final_fit(timed, points, chosen), runner, checkpoint)
    best = fitted_model(table, problem if solution.result.converged else timed, solution, runner)
    advice.warn_of_failures(points)
    if points.unfinished and grid.max_seconds:
        advice.warn_of_time(points, grid.max_seconds)
    elif isinstance(points, Paths):
        advice.warn_of_edges(points, chosen)
    judged_by = _judge(cv, validated, groups)
    return SweepResult(with_warnings(best), trials.table(tried, errors, chosen), judged_by)


def _check_judge(data: InputTable, grid: SweepSettings, validated: bool) -> None:
    """Refuse a way of judging that cannot work, as early as possible."""
    if validated:
        if grid.cv is not None or data.roles.groups:
            raise InputError("Give either a validation set, or cv and groups, not both.")
    elif grid.cv == "bic" and data.roles.groups:
        raise InputError("groups has no effect with cv='bic', which holds out no rows.")
    elif data.source.is_counted and not data.roles.row_filter.count:
        folds.resolve_cv(grid, data.source.n_rows)


def _serial_seconds(
    data: InputTable, settings: FitSettings, grid: SweepSettings, validated: bool
) -> float:
    """Guess the time that the sweep's fits would spend on the driver, from their iterations."""
    if grid.preset:
        return 0.0  # few of its fits can run side by side
    source = data.source
    n_rows = source.n_rows if source.is_counted else round(source.n_cells / len(source.kinds))
    cv = None if validated else grid.cv or folds.default_cv(n_rows, None)
    n_lams = grid.lams // 2 if isinstance(grid.lams, int) else len(grid.lams)
    seconds = 0.0
    for lower, rank in pairwise([0, *grid.ranks]):
        of_a_start = 0 if rank == 1 else 25 if lower and grows_out_of(lower, rank) else 280
        seconds += driver_seconds(data, rank, 10 * n_lams + of_a_start * settings.n_init)
    if grid.max_rank and grid.max_rank > grid.ranks[-1]:  # it stands for those that may follow
        seconds += driver_seconds(data, grid.max_rank, 10 * n_lams + 25 * settings.n_init)
    return seconds * (cv if isinstance(cv, int) else 1)


def _final_fit(problem: Problem, points: BaseSweep, chosen: trials.Trial) -> Workflow[Solution]:
    """Return the chosen point's fit to all rows. It may have that already."""
    split = chosen.splits[0]
    if split.problem.subset.fold is None and not split.rough:
        return Solution(chosen.points[0].result, chosen.points[0].n_best_starts)
    # A fit that a deadline may cut short must not pass for finished in a checkpoint.
    name = f" at rank {chosen.rank}, {chosen.lams.key}" if problem.deadline == np.inf else None
    return (yield from search_and_solve(problem, points.refit, chosen, name=name))


def _refit_of_unnamed_point(
    problem: Problem, runner: ShardRunner, checkpoint: Checkpoint
) -> Solution | None:
    """Return the refit in a checkpoint that does not name its point, if it is of ``problem``."""
    search, descent = checkpoint.get("search"), checkpoint.get("descent")
    if not (search and descent) or descent.value.params.rank > problem.settings.rank:
        return None
    objective = runner.run(full_e_step(problem, descent.value.params)).objective
    fits = np.isclose(objective, descent.value.objective, rtol=1e-9, atol=0)
    return Solution(descent.value, search.value.n_best_starts) if fits else None


def _judge(cv: int | float | None, validated: bool, groups: str | None) -> str:
    if cv is None:
        return "the validation set" if validated else "BIC"
    split = f"{cv} folds" if isinstance(cv, int) else f"a held-out {cv:.0%}"
    return f"{split}, grouped by {groups}" if groups else split
