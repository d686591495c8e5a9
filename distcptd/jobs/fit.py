"""Fitting one rank and one penalty."""

from distcptd.data.sources.input_table import InputTable
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.workflows import run_workflow
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.training import Training, search_and_solve
from distcptd.kernels.sums import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.solver.problem import build_problem
from distcptd.solver.search.sampling import find_start


def fit(data: InputTable, settings: FitSettings, execution: Execution) -> FittedModel:
    """Survey the table, load it onto the workers, search for a start, and run EM from there."""
    training = Training.prepare(data, settings, execution.checkpoint)
    checkpoint = training.checkpoint
    with (
        execution.open_workers(execution.backend_for(data)) as workers,
        checkpoint.saving_on_exit(),
    ):
        table = training.survey(workers, settings.rank)
        design = training.load(workers, table)
        runner = ShardRunner(workers, design.n_rows)
        problem = runner.run(build_problem(design, training.settings, Subset()))
        result, n_best_starts = run_workflow(
            search_and_solve(problem, find_start), runner, checkpoint
        )
    return training.fitted_model(table.encoding, problem, result, n_best_starts)
