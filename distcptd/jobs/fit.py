"""Fitting one rank and one penalty."""

from distcptd.data.sources.input_table import InputTable
from distcptd.engine.loading import load_table, survey_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.workflows import run_workflow
from distcptd.jobs.steps import warm_start
from distcptd.jobs.steps.execution import Execution
from distcptd.jobs.steps.training import fitted_model, prepare, search_and_solve
from distcptd.kernels.subset import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.solver.problem import build_problem
from distcptd.solver.search.onward import resume
from distcptd.solver.search.stages import find_start


def fit(
    data: InputTable, settings: FitSettings, execution: Execution, start: FittedModel | None = None
) -> FittedModel:
    """Survey the table, load it onto the workers, search for a start, and run EM from there.

    An earlier model, ``start``, takes the place of the search.
    """
    checkpoint = Checkpoint(execution.checkpoint, data.storage_options)
    settings = prepare(settings, data, checkpoint)
    checkpoint.require_start(start.mixture if start else None)
    if start:
        warm_start.check_responses(start, data.roles.responses)
    backend = execution.backend_for(data)
    with execution.open_workers(backend) as workers, checkpoint.saving_on_exit():
        table = survey_table(workers, data, settings, settings.rank)
        design = load_table(workers, table, settings, checkpoint)
        runner = ShardRunner(workers)
        problem = runner.run(build_problem(design, settings, Subset()))
        if start:
            params = warm_start.carried_over(start, table.encoding, problem)
            workflow = search_and_solve(problem, resume, params)
        else:
            workflow = search_and_solve(problem, find_start)
        result, n_best_starts = run_workflow(workflow, runner, checkpoint)
        return fitted_model(table, problem, result, n_best_starts, runner)
