"""Loading a model's training rows again, with the model's own encoding."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.data.encoding.survey import Survey
from distcptd.data.sources.input_table import FrameLabels, InputTable
from distcptd.engine.loading import SurveyedTable, load_table, survey_columns
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.plan import Splitter
from distcptd.errors import InputError
from distcptd.jobs.steps.training import log_likelihood, prepare
from distcptd.kernels.subset import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings
from distcptd.solver.e_step import loss_at
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem, build_problem


@dataclass(frozen=True)
class Reloaded:
    """The ``problem`` of all rows, and the model as its ``params``, with its ``loss`` there.

    ``mismatch`` says how the rows differ from those of the fit. It is empty if they do not.
    """

    runner: ShardRunner
    problem: Problem
    params: Params
    loss: float
    mismatch: str


def require_fitted_as_a_whole(model: FittedModel) -> None:
    if not len(model.statistics.history):
        raise InputError("This model was not fitted as a whole, so it cannot be fitted again.")


def settings_for_refits(model: FittedModel, data: InputTable) -> FitSettings:
    """Return the model's settings, checked against ``data``."""
    unlabelled = replace(data, labels=FrameLabels())
    return prepare(replace(model.settings, solver="gram"), unlabelled, Checkpoint(None))


def survey_extras(workers: WorkerGroup, data: InputTable) -> tuple[InputTable, Survey]:
    """Count the rows, and see what the extras hold. Refuse rows without a group or a stratum."""
    roles = data.roles
    data, survey = survey_columns(workers, data, list(dict.fromkeys(roles.extras)))
    for what, name in (("groups", roles.groups), ("strata", roles.strata)):
        if name and (n_missing := survey.columns[name].n_missing):
            raise InputError(f"The {what} ({name!r}) are missing in {n_missing:,} rows.")
    return data, survey


def reload(
    workers: WorkerGroup,
    model: FittedModel,
    surveyed: tuple[InputTable, Survey],
    settings: FitSettings,
    extras: Extras,
    splitter: Splitter | None = None,
) -> Reloaded:
    """Load the rows onto the workers, and compare their likelihood with that of the fit."""
    table = SurveyedTable(*surveyed, model.encoding)
    design = load_table(workers, table, settings, Checkpoint(None), splitter, extras=extras)
    runner = ShardRunner(workers)
    problem = runner.run(build_problem(design, settings, Subset()))
    params = problem.params(model.mixture)
    loss = runner.run(loss_at(problem, params))
    here = log_likelihood(problem, loss)
    fitted = model.statistics
    mismatch = ""
    if problem.n_rows != fitted.n_rows or not np.isclose(here, fitted.log_likelihood, rtol=1e-4):
        was = ", ".join(filter(None, [f"{fitted.n_rows:,} rows", model.rows.described()]))
        mismatch = (
            f"It had {was}, with a log-likelihood of {fitted.log_likelihood:,.1f}; "
            f"these {problem.n_rows:,} have {here:,.1f}."
        )
    return Reloaded(runner, problem, params, loss, mismatch)
