"""Fitting one rank and one penalty."""

from dataclasses import replace

from distcptd.data.inputs.input_table import InputTable
from distcptd.engine.loading import load_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.workflows import run_workflow
from distcptd.jobs.fits import fixed_profiles, warm_start
from distcptd.jobs.fits.solving import search_and_solve
from distcptd.jobs.fits.training import (
    fitted_model,
    prepare,
    scan_and_encode,
    whole_problem,
)
from distcptd.jobs.running.execution import Execution
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.solver.search.onward import resume
from distcptd.solver.search.stages import find_start


def fit(
    data: InputTable, settings: FitSettings, execution: Execution, start: FittedModel | None = None
) -> FittedModel:
    """Scan the table, load it onto the workers, search for a start, and run EM from there.

    An earlier model, ``start``, takes the place of the search.
    """
    checkpoint = Checkpoint(execution.checkpoint, data.storage_options)
    if settings.fix_profiles:
        settings = fixed_profiles.second_step_settings(settings, start)
    settings = prepare(settings, data, checkpoint)
    checkpoint.require_start(start.mixture if start else None)
    if start and data.with_labels is None:
        warm_start.check_responses(start, data.roles.responses)
    backend = execution.backend_for(data)
    with execution.open_workers(backend) as workers, checkpoint.saving_on_exit():
        table, settings = scan_and_encode(workers, data, settings, checkpoint)
        if start and settings.fix_profiles:
            encoding, settings = fixed_profiles.second_step(
                start, table.data, table.encoding, settings
            )
            table = replace(table, encoding=encoding)
        design = load_table(workers, table, settings, checkpoint)
        runner = ShardRunner(workers)
        problem = whole_problem(runner, table.encoding, design, settings)
        if start:
            params = warm_start.carried_over(start, table.encoding, problem)
            if settings.fix_profiles:
                problem = problem.having(rank=params.rank)
            workflow = search_and_solve(problem, resume, params)
        else:
            workflow = search_and_solve(problem, find_start)
        solution = run_workflow(workflow, runner, checkpoint)
        model = fitted_model(table, problem.having(rank=settings.rank), solution, runner)
    return (
        fixed_profiles.with_profiles_of(start, model) if start and settings.fix_profiles else model
    )
