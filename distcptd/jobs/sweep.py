"""Sweeping ranks and penalties: load once, walk the paths, choose a point, and refit it."""

from dataclasses import dataclass

import numpy as np

from distcptd.data.sources.input_table import InputTable
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import load_table, survey_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, run_workflow
from distcptd.errors import ConvergenceWarning, GridWarning, InputError, warn
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.training import (
    driver_seconds,
    fitted_model,
    prepare,
    search_and_solve,
    with_warnings,
)
from distcptd.kernels.subset import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.e_step import full_e_step
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search.onward import refine
from distcptd.solver.tasks import Progress
from distcptd.sweep import folds, judging, trials
from distcptd.sweep.grid import grid_of
from distcptd.sweep.paths import Paths


@dataclass(frozen=True)
class SweepResult:
    """The chosen model, the table of all points, and words for what judged them, such as "BIC"."""

    best: FittedModel
    table: np.ndarray
    judged_by: str


def sweep(
    data: InputTable,
    settings: FitSettings,
    grid: SweepSettings,
    execution: Execution,
    validation: InputTable | None = None,
) -> SweepResult:
    """Fit the points of ``grid``, with ``settings`` for all else, and return the best."""
    validated = validation is not None
    _check_judge(data, grid, validated)
    checkpoint = Checkpoint(execution.checkpoint, data.storage_options)
    settings = prepare(settings, data, checkpoint, grid)
    backend = execution.backend_for(data, _serial_seconds(data, settings, grid, validated))
    pool = uses_pool(backend, data.source.n_cells)
    with execution.open_workers(backend, pool) as workers, checkpoint.saving_on_exit():
        table = survey_table(workers, data, settings, max(grid.ranks))
        cv = None if validated else folds.resolve_cv(grid.cv, table.survey.n_kept)
        splitter = folds.splitter_for(cv, data.roles.groups, table.survey, settings.random_state)
        design = load_table(workers, table, settings, checkpoint, splitter, validation)
        runner = ShardRunner(workers)
        whole = runner.run(build_problem(design, settings, Subset()))
        points = runner.run(grid_of(whole, grid))
        splits = runner.run(trials.make_splits(whole, cv, validated, points.automatic))
        paths = Paths(splits, points, execution.on_progress, checkpoint.results())
        with workers.silent():
            tried, errors = run_workflow(
                _walk_and_compare(paths), PoolRunner(workers) if pool else runner, checkpoint
            )
        choose = judging.simplest_within_error if grid.rule == "one_se" else judging.least_loss
        chosen = choose(tried, errors)
        for task_result in chosen.task_results:
            task_result.unwrap()  # this raises only if every point failed
        execution.on_progress(Progress("Refitting", f"rank {chosen.rank}, lam {chosen.lam:.3g}"))
        problem = whole.having(rank=chosen.rank, **chosen.lams.settings)
        stored = _refit_of_unnamed_point(problem, runner, checkpoint)
        refit = _final_fit(problem, chosen, cv)
        result, n_best_starts = stored or run_workflow(refit, runner, checkpoint)
        best = fitted_model(table, problem, result, n_best_starts, runner)
    _warn_of_failures_and_edges(paths, chosen)
    judged_by = _judge(cv, validated, data.roles.groups)
    return SweepResult(with_warnings(best), trials.table(tried, errors, chosen), judged_by)


def _walk_and_compare(paths: Paths) -> Workflow[tuple[list[trials.Trial], np.ndarray]]:
    """Return the trials, and their paired errors against the best."""
    yield from paths.walk_all()
    tried = list(paths.trials.values())
    return tried, (yield from judging.paired_errors(tried, judging.best_trial(tried)))


def _check_judge(data: InputTable, grid: SweepSettings, validated: bool) -> None:
    """Refuse a way of judging that cannot work, as early as possible."""
    if validated:
        if grid.cv is not None or data.roles.groups:
            raise InputError("Give either a validation set, or cv and groups, not both.")
    elif grid.cv == "bic" and data.roles.groups:
        raise InputError("groups has no effect with cv='bic', which holds out no rows.")
    elif data.source.is_counted and not data.roles.row_filter.count:
        folds.resolve_cv(grid.cv, data.source.n_rows)


def _serial_seconds(
    data: InputTable, settings: FitSettings, grid: SweepSettings, validated: bool
) -> float:
    """Guess the time that the sweep's fits would spend on the driver."""
    source = data.source
    n_rows = source.n_rows if source.is_counted else round(source.n_cells / len(source.kinds))
    cv = None if validated else grid.cv or folds.default_cv(n_rows)
    n_lams = grid.lams // 2 if isinstance(grid.lams, int) else len(grid.lams)
    of_ranks = (
        driver_seconds(data, rank, 30 * n_lams + 100 * settings.n_init * (rank > 1))
        for rank in grid.ranks
    )
    return sum(of_ranks) * (cv if isinstance(cv, int) else 1)


def _final_fit(
    problem: Problem, chosen: trials.Trial, cv: int | float | None
) -> Workflow[tuple[SolverResult, int]]:
    """Return the chosen point's fit to all rows. It is refitted only if some were held out."""
    if cv is None:
        return chosen.points[0].result, chosen.points[0].n_best_starts
    optima_of_folds = [
        problem.taken_from(split.problem, point.result.params)
        for split, point in zip(chosen.splits, chosen.points, strict=True)
    ]
    name = f" at rank {chosen.rank}, {chosen.lams.key}"
    return (yield from search_and_solve(problem, refine, optima_of_folds, name=name))


def _refit_of_unnamed_point(
    problem: Problem, runner: ShardRunner, checkpoint: Checkpoint
) -> tuple[SolverResult, int] | None:
    """Return the refit in a checkpoint that does not name its point, if it is of ``problem``."""
    search, descent = checkpoint.get("search"), checkpoint.get("descent")
    if not (search and descent) or descent.value.params.rank > problem.settings.rank:
        return None
    objective = runner.run(full_e_step(problem, descent.value.params)).objective
    fits = np.isclose(objective, descent.value.objective, rtol=1e-9, atol=0)
    return (descent.value, search.value.n_best_starts) if fits else None


def _warn_of_failures_and_edges(paths: Paths, chosen: trials.Trial) -> None:
    tried = paths.trials.values()
    if failed := [trial for trial in tried if trial.error]:
        message = f"{len(failed)} of {len(tried)} points failed; the first with {failed[0].error}"
        warn(message, ConvergenceWarning)
    advice = []
    lams = paths.grid.lams
    largest_tried = max(trial.lam for trial in tried if trial.rank == chosen.rank)
    if len(lams) > 1 and chosen.lam == lams[-1] > 0:
        rivals = [trial for trial in tried if trial.rank == chosen.rank and trial.lam > chosen.lam]
        if not (paths.grid.automatic and any(judging.ties(rival, chosen) for rival in rivals)):
            advice.append(f"lam={chosen.lam:.3g} is the smallest tried, so try smaller lams")
    elif len(lams) > 1 and chosen.lam == largest_tried:
        selects = any(point.result.params.coef[1:].any() for point in chosen.points)
        if selects and chosen.lam == lams[0]:
            advice.append(f"lam={chosen.lam:.3g} is the largest tried, so try larger lams")
        elif not chosen.row["n_selected"]:
            advice.append(f"lam={chosen.lam:.3g} is the largest tried: no predictor seems to help")
    ranks = {trial.rank for trial in tried}
    if len(ranks) > 1 and chosen.rank == max(ranks) and not paths.has_levelled_off:
        remedy = "raise max_rank" if paths.grid.further_ranks else "try larger ranks"
        advice.append(f"rank {chosen.rank} is the largest tried, so {remedy}")
    if advice:
        warn(f"The best point is on the edge of the grid: {'; '.join(advice)}.", GridWarning)


def _judge(cv: int | float | None, validated: bool, groups: str | None) -> str:
    if cv is None:
        return "the validation set" if validated else "BIC"
    split = f"{cv} folds" if isinstance(cv, int) else f"a held-out {cv:.0%}"
    return f"{split}, grouped by {groups}" if groups else split
