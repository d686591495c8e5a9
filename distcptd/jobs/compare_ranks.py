"""Fitting each of several ranks, for the table by which a paper chooses one."""

import itertools
from dataclasses import dataclass
from typing import Any

from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics.classification import classification
from distcptd.diagnostics.criteria import criteria
from distcptd.diagnostics.identification import too_few_cells
from distcptd.diagnostics.ratio_test import ratio_test
from distcptd.engine.backends import Backend, LocalBackend
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import load_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem, run_workflow
from distcptd.errors import InputError, about
from distcptd.inference.evaluator import RowEvaluator
from distcptd.jobs.fits.training import (
    driver_seconds,
    fitted_model,
    prepare,
    scan_and_encode,
    whole_problem,
)
from distcptd.jobs.running.execution import Execution
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.results.ranks import rank_table
from distcptd.results.table import Table
from distcptd.rows.tasks import Progress, ProgressCallback, Task, quietly
from distcptd.settings.fit import FitSettings
from distcptd.settings.inference import ComparisonSettings
from distcptd.solver import em
from distcptd.solver.counting import n_parameters
from distcptd.solver.methods import SOLVERS
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search.agreement import margin
from distcptd.solver.search.onward import regain
from distcptd.solver.search.opening import new_race
from distcptd.solver.search.stages import find_start

# Beyond this many rows, a start is given up once its pace is too slow to reach the best.
_MOST_ROWS_TO_FINISH_ALL = 10_000
_MOST_ROWS_TO_DRAW = 5_000_000


@dataclass(frozen=True)
class _Fit:
    """The best optimum of a rank, and the number of fresh starts that reached it."""

    problem: Problem
    best: SolverResult
    n_agreed: int


def _searched(problem: Problem) -> Task[tuple[SolverResult, int]]:
    start = yield from find_start(problem)
    result = yield from quietly(SOLVERS[problem.settings.solver](problem, start.params))
    return result, start.n_agreeing_with(problem, result)


def _fresh_starts(problem: Problem) -> Task[list[Params]]:
    race = yield from new_race(problem)
    rough = yield from race.enter(race.fresh(range(problem.settings.n_init)))
    return [problem.taken_from(race.arena.problem, result.params) for result in rough]


def _finished(problem: Problem, start: Params, rival: float) -> Task[SolverResult]:
    """Run EM to its end. On many rows, it goes on only while it may still reach the ``rival``."""
    if problem.n_distinct > _MOST_ROWS_TO_FINISH_ALL:
        width = margin(problem)
        stopping = StoppingRule(width / 100, rival + width)
        result = yield from em.minimize(problem.in_single_precision(), start, stopping=stopping)
        if result.objective > rival - width:
            return result
        start = result.params
    return (yield from quietly(em.minimize(problem, start)))


def _fit_rank(problem: Problem) -> Workflow[_Fit]:
    """Search as a fit does, and see whether a fresh start gets further still if it is let run."""
    (searched,) = yield [WorkItem("", _searched, (problem,))]
    best, n_agreed = searched.unwrap()
    if problem.settings.rank == 1 or n_agreed == problem.settings.n_init > 1:
        return _Fit(problem, best, n_agreed)
    (starts,) = yield [WorkItem("", _fresh_starts, (problem,))]
    ended = yield [WorkItem("", _finished, (problem, s, best.objective)) for s in starts.unwrap()]
    results = [each.unwrap() for each in ended]
    further = min(results, key=lambda result: result.objective)
    if further.objective >= best.objective - margin(problem):
        return _Fit(problem, best, n_agreed)
    goal = further.objective + margin(problem)
    return _Fit(problem, further, sum(result.objective <= goal for result in results))


def _grown(problem: Problem, lower: Params) -> Task[SolverResult]:
    return (yield from quietly(em.minimize(problem, (yield from regain(problem, lower)))))


def _fit_ranks(problems: list[Problem], on_progress: ProgressCallback) -> Workflow[list[_Fit]]:
    n_done = itertools.count(1)

    def reporting(problem: Problem) -> Workflow[_Fit]:
        fit = yield from _fit_rank(problem)
        on_progress(Progress("Fitting ranks", "", next(n_done), len(problems)))
        return fit

    on_progress(Progress("Fitting ranks", "", 0, len(problems)))
    fits: list[_Fit] = (yield [reporting(problem) for problem in problems[::-1]])[::-1]
    for k in range(1, len(fits)):  # a higher rank cannot fit worse
        lower, fit = fits[k - 1 : k + 1]
        if fit.best.objective > lower.best.objective + margin(lower.problem):
            (grown,) = yield [WorkItem("", _grown, (fit.problem, lower.best.params))]
            if grown.unwrap().objective < fit.best.objective - margin(fit.problem):
                fits[k] = _Fit(fit.problem, grown.unwrap(), 0)
    return fits


def _check_testable(data: InputTable, backend: Backend) -> None:
    if data.roles.row_filter.weight:
        raise InputError(
            "The bootstrap likelihood-ratio test needs a simple sample, but the rows have sampling "
            "weights. Leave out n_replicates, or give whole numbers of rows as counts."
        )
    if not (isinstance(backend, LocalBackend) or uses_pool(backend, data.source.n_cells)):
        raise InputError(
            "The bootstrap likelihood-ratio test needs all rows on each worker, and these are too "
            "many. Leave out n_replicates, or test on a sample of the rows."
        )


def _row(fit: _Fit, runner: ShardRunner) -> dict[str, Any]:
    problem, best = fit.problem, fit.best
    classes = runner.run(classification(RowEvaluator.of(problem, best.params)))
    is_whole = best.params.rank == problem.settings.rank
    return {
        "rank": problem.settings.rank,
        **criteria(problem, best.loss, n_parameters(problem, best.params), classes),
        "least_class": float(best.delta.min()) if is_whole else 0.0,
        "n_agreed": fit.n_agreed,
        "n_starts": problem.settings.n_init,
        "identified": int(runner.run(too_few_cells(problem, best.params)) is None),
        "n_rows": classes.n_rows,
    }


def compare_ranks(
    data: InputTable, comparison: ComparisonSettings, settings: FitSettings, execution: Execution
) -> tuple[Table, dict[int, FittedModel]]:
    """Return the table of ranks, and each rank's model."""
    no_checkpoint = Checkpoint(None)
    settings = prepare(settings, data, no_checkpoint)
    n_fits = settings.n_init * len(comparison.ranks) * (4 + comparison.n_replicates)
    backend = execution.backend_for(data, driver_seconds(data, settings.rank, 30 * n_fits))
    pool = uses_pool(backend, data.source.n_cells)
    if comparison.n_replicates:
        _check_testable(data, backend)
    with execution.open_workers(backend, pool) as workers:
        table, settings = scan_and_encode(workers, data, settings, no_checkpoint)
        pool = pool and uses_pool(backend, table.data.source.n_cells)
        if comparison.n_replicates and table.scan.n_kept > _MOST_ROWS_TO_DRAW:
            raise InputError(
                f"The bootstrap likelihood-ratio test draws at most {_MOST_ROWS_TO_DRAW:,} rows, "
                f"but there are {table.scan.n_kept:,}. Leave out n_replicates, or take a sample."
            )
        design = load_table(workers, table, settings, no_checkpoint)
        shards = ShardRunner(workers)
        problem = whole_problem(shards, table.encoding, design, settings)
        of_pool = PoolRunner(workers) if pool or comparison.n_replicates else None
        problems = [problem.having(rank=rank) for rank in comparison.ranks]
        with workers.silent():
            workflow = _fit_ranks(problems, execution.on_progress)
            fits = run_workflow(workflow, of_pool if of_pool and pool else shards, no_checkpoint)
        rows = [_row(fit, shards) for fit in fits]
        most = comparison.n_replicates
        models = {}
        for k, (rank, fit) in enumerate(zip(comparison.ranks, fits, strict=True)):
            if most and k:
                lower = fits[k - 1]
                test = ratio_test(workers, lower.problem, lower.best, fit.best, rank, most)
                rows[k] |= test._asdict()
            with about(f"Rank {rank}"):
                models[rank] = fitted_model(table, fit.problem, fit.best, fit.n_agreed, shards)
    return rank_table(rows, table.data.rows.described(), problem.is_penalized), models
