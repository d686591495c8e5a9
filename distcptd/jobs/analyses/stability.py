"""Whether the components come back when the model is searched for afresh in resamples."""

from dataclasses import replace

import numpy as np

from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import InputError
from distcptd.inference.agreement import cross_table
from distcptd.inference.evaluator import RowEvaluator
from distcptd.jobs.fits import resampling
from distcptd.jobs.fits.reloading import (
    Reloaded,
    reloaded,
    require_classes,
    require_fitted_as_a_whole,
)
from distcptd.jobs.fits.training import driver_seconds
from distcptd.jobs.running.execution import Execution
from distcptd.model.params import Params
from distcptd.results.analyses.stability import stability_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, quietly
from distcptd.settings.bootstrap import StabilitySettings
from distcptd.settings.fit import refuse_for_people
from distcptd.solver import em
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.search.stages import find_start


def check_stability(model: FittedModel) -> None:
    refuse_for_people("stability", model.settings, "The bootstrap resamples whole people.")
    require_fitted_as_a_whole(model)
    require_classes("stability", model)
    if model.settings.fix_profiles:
        raise InputError(
            "stability does not apply to a model with fix_profiles, whose components were not "
            "searched for. Run it on the model that gave them."
        )


def _search(whole: Problem, params: Params, seed: int) -> Task[np.ndarray]:
    """Fit one resample from nothing, and cross its components with the model's on all rows."""
    settings = replace(whole.settings, random_state=seed % 2**31)
    problem = yield from build_problem(whole.design, settings, Subset(resample=seed))
    start = yield from quietly(find_start(problem, with_rivals=False))
    result = yield from quietly(em.minimize(problem, start.params))
    other = RowEvaluator.of(whole, whole.taken_from(problem, result.params))
    return (yield from cross_table(RowEvaluator.of(whole, params), other))


def stability_loaded(loaded: Reloaded, settings: StabilitySettings) -> Table:
    """As :func:`stability`, on rows that the workers hold."""
    seeds = resampling.seeds_for(loaded, settings.n_replicates, settings.random_state)
    notes = []
    if loaded.mismatch:
        notes.append(
            "These are not the rows that the model was fitted to, so this says whether its "
            f"components come back in other data. {loaded.mismatch}"
        )
    calls = [(loaded.problem, loaded.params, seed) for seed in seeds]
    tables = resampling.run_each(loaded, _search, calls)
    roles = loaded.table.data.roles
    resampled = [loaded.described(), roles.groups and f"in whole clusters ({roles.groups})"]
    statistics = {
        "n_rows": loaded.problem.n_rows,
        "level": settings.level,
        "sampling": ", ".join(filter(None, resampled)),
    }
    return stability_table(loaded.model, tables, statistics, notes)


def stability(
    model: FittedModel, data: InputTable, settings: StabilitySettings, execution: Execution
) -> Table:
    """Search for the model's rank in each resample, and compare the components with its own."""
    check_stability(model)
    n_iterations = 120 * model.settings.n_init * settings.n_replicates
    seconds = driver_seconds(data, model.settings.rank, n_iterations)
    with reloaded(model, data, execution, serial_seconds=seconds) as loaded:
        return stability_loaded(loaded, settings)
