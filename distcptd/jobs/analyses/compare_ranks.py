"""Fitting each of several ranks, for the table by which a paper chooses one."""

import itertools
from typing import Any

from distcptd.data.encoding.variables import Encoding
from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics.classification import classification
from distcptd.diagnostics.criteria import criteria
from distcptd.diagnostics.design_effect import mean_design_effect
from distcptd.diagnostics.identification import too_few_cells
from distcptd.diagnostics.ratio_test import ratio_test
from distcptd.diagnostics.screening import screened
from distcptd.engine.backends import Backend, LocalBackend
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import load_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import PoolRunner, ShardRunner
from distcptd.engine.scheduling.workflows import Workflow, WorkItem, run_workflow
from distcptd.errors import InputError, about
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.inference.terms import terms_of
from distcptd.jobs.fits.sampling import described, extras_of, sampling_of
from distcptd.jobs.fits.solving import Solution, search_and_solve
from distcptd.jobs.fits.training import (
    driver_seconds,
    fitted_model,
    prepare,
    scan_and_encode,
    whole_problem,
)
from distcptd.jobs.running.execution import Execution
from distcptd.model.params import Params
from distcptd.results.analyses.ranks import rank_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.tasks import Progress, ProgressCallback, Task, quietly
from distcptd.settings.fit import FitSettings
from distcptd.settings.inference import ComparisonSettings
from distcptd.solver import em
from distcptd.solver.counting import n_parameters
from distcptd.solver.problem import Problem
from distcptd.solver.refit import unpenalized
from distcptd.solver.result import SolverResult
from distcptd.solver.search.agreement import margin
from distcptd.solver.search.onward import regain
from distcptd.solver.search.stages import find_start

_MOST_ROWS_TO_DRAW = 5_000_000
_MOST_DIRECTIONS = 1000


def _grown(problem: Problem, lower: Params) -> Task[SolverResult]:
    return (yield from quietly(em.minimize(problem, (yield from regain(problem, lower)))))


def _fit_ranks(problems: list[Problem], on_progress: ProgressCallback) -> Workflow[list[Solution]]:
    n_done = itertools.count(1)

    def reporting(problem: Problem) -> Workflow[Solution]:
        fit = yield from search_and_solve(problem, find_start, name=None)
        on_progress(Progress("Fitting ranks", "", next(n_done), len(problems)))
        return fit

    on_progress(Progress("Fitting ranks", "", 0, len(problems)))
    fits: list[Solution] = (yield [reporting(problem) for problem in problems[::-1]])[::-1]
    for k, problem in enumerate(problems[1:], 1):  # a higher rank cannot fit worse
        lower, own = fits[k - 1].result, fits[k].result
        if own.objective > lower.objective + margin(problem):
            (grown,) = yield [WorkItem("", _grown, (problem, lower.params))]
            if grown.unwrap().objective < own.objective - margin(problem):
                fits[k] = Solution(grown.unwrap())
    return fits


def _check_testable(data: InputTable, backend: Backend) -> None:
    if data.roles.row_filter.weight:
        raise InputError(
            "The bootstrap likelihood-ratio test needs a simple sample, but the rows have sampling "
            "weights. Leave out n_replicates, or give whole numbers of rows as counts."
        )
    if data.roles.groups or data.roles.strata:
        raise InputError(
            "The bootstrap likelihood-ratio test needs a simple sample, but the rows have clusters "
            "or strata. Leave out n_replicates."
        )
    if data.roles.absorbing:
        raise InputError(
            "The bootstrap likelihood-ratio test cannot go with absorbing: it would need the "
            "visits that those who were absorbed would have had. Leave out n_replicates."
        )
    if not (isinstance(backend, LocalBackend) or uses_pool(backend, data.source.n_cells)):
        raise InputError(
            "The bootstrap likelihood-ratio test needs all rows on each worker, and these are too "
            "many. Leave out n_replicates, or test on a sample of the rows."
        )


def _design_effect(
    encoding: Encoding, problem: Problem, params: Params, sampling: SamplingDesign
) -> Task[float]:
    """Of too many parameters, the intercepts of the commonest responses stand for all."""
    free, kept = unpenalized(problem, params)
    terms = terms_of(encoding, free, kept, {})
    model = RowEvaluator.of(free, params, terms)
    if len(directions := model.directions(terms)) > _MOST_DIRECTIONS:
        most = max(1, _MOST_DIRECTIONS // (2 * params.rank))
        model = RowEvaluator.of(free, params).on(
            screened(model.n_levels, problem.frequencies, most)
        )
        directions = model.directions(None)
    return mean_design_effect(model, directions, sampling)


def _row(
    problem: Problem, fit: Solution, runner: ShardRunner, design_effect: float | None
) -> dict[str, Any]:
    best = fit.result
    classes = runner.run(classification(RowEvaluator.of(problem, best.params)))
    is_whole = best.params.rank == problem.settings.rank
    # Few may start in a component that many move to.
    shares = classes.table.sum(axis=0) / classes.n_rows if best.params.n_matrices else best.delta
    return {
        "rank": problem.settings.rank,
        **criteria(
            problem, best.loss, n_parameters(problem, best.params), classes, design_effect or 1
        ),
        "design_effect": design_effect,
        "least_class": float(shares.min()) if is_whole else 0.0,
        "n_agreed": fit.n_best_starts,
        "n_starts": problem.settings.n_init,
        "identified": int(runner.run(too_few_cells(problem, best.params)) is None),
        "n_rows": problem.n_rows if problem.n_people else classes.n_rows,
        "n_people": problem.n_people,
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
        extras = extras_of(table.data, table.scan)
        design = load_table(workers, table, settings, no_checkpoint, extras=extras)
        shards = ShardRunner(workers)
        problem = whole_problem(shards, table.encoding, design, settings)
        sampling = sampling_of(workers, table, extras, problem) if extras.of_design else None
        of_pool = PoolRunner(workers) if pool or comparison.n_replicates else None
        problems = [problem.having(rank=rank) for rank in comparison.ranks]
        with workers.silent():
            workflow = _fit_ranks(problems, execution.on_progress)
            fits = run_workflow(workflow, of_pool if of_pool and pool else shards, no_checkpoint)
        rows = []
        for own, fit in zip(problems, fits, strict=True):
            effect = None
            if sampling:
                effect = shards.run(
                    _design_effect(table.encoding, own, fit.result.params, sampling)
                )
            rows.append(_row(own, fit, shards, effect))
        most = comparison.n_replicates
        models = {}
        for k, (rank, fit) in enumerate(zip(comparison.ranks, fits, strict=True)):
            if most and k:
                test = ratio_test(
                    workers, problems[k - 1], fits[k - 1].result, fit.result, rank, most
                )
                rows[k] |= test._asdict()
            with about(f"Rank {rank}"):
                models[rank] = fitted_model(table, problems[k], fit, shards)
    return rank_table(rows, described(table.data, sampling), problem.is_penalized), models
