"""Fitting one rank and one penalty."""

from distcptd.data.sources.input_table import InputTable
from distcptd.engine.loading import load_table, survey_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.workflows import run_workflow
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.training import fitted_model, prepare, search_and_solve
from distcptd.kernels.subset import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.solver.problem import build_problem
from distcptd.solver.search.stages import find_start


def fit(data: InputTable, settings: FitSettings, execution: Execution) -> FittedModel:
    """Survey the table, load it onto the workers, search for a start, and run EM from there."""
    checkpoint = Checkpoint(execution.checkpoint, data.storage_options)
    settings = prepare(settings, data.roles.predictors, checkpoint)
    backend = execution.backend_for(data)
    with execution.open_workers(backend) as workers, checkpoint.saving_on_exit():
        table = survey_table(workers, data, settings.rank)
        design = load_table(workers, table, settings, checkpoint)
        runner = ShardRunner(workers)
        problem = runner.run(build_problem(design, settings, Subset()))
        result, n_best_starts = run_workflow(
            search_and_solve(problem, find_start), runner, checkpoint
        )
    return fitted_model(table, problem, result, n_best_starts)
