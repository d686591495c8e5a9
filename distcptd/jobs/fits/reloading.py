"""A fitted model's rows, loaded again with its own encoding, for its analyses and its bootstrap."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from distcptd.data.encoding import schema
from distcptd.data.encoding.scan import Scan
from distcptd.data.encoding.variables import Variable
from distcptd.data.inputs.input_table import FrameLabels, InputTable
from distcptd.engine.backends.placement import uses_pool
from distcptd.engine.loading import ScannedTable, deal_to_folds, load_table
from distcptd.engine.scanning import scan_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.folds import Splitter
from distcptd.errors import InputError
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.jobs.fits.sampling import described, extras_of, sampling_of
from distcptd.jobs.fits.training import log_likelihood, prepare
from distcptd.jobs.running.execution import Execution
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task
from distcptd.solver.e_step import loss_at
from distcptd.solver.problem import Problem, build_problem

Result = TypeVar("Result")
# A tol that has the rows held in double precision, for replicates that may differ very little, and
# for the differences of people's gradients.
_FOR_DIFFERENCES = 1e-7


@dataclass(frozen=True)
class Reloaded:
    """The ``problem`` of all rows, and the ``model`` as its ``params``, with its ``loss`` there.

    ``pool`` says whether every worker can hold all rows.
    """

    model: FittedModel
    table: ScannedTable
    extras: Extras
    workers: WorkerGroup
    pool: bool
    problem: Problem
    params: Params
    loss: float

    def run(self, task: Task[Result]) -> Result:
        return ShardRunner(self.workers).run(task)

    def with_folds(self, splitter: Splitter) -> "Reloaded":
        """Deal the rows to folds. They must have been loaded with ``folds_later``."""
        design, settings = self.problem.design, self.problem.settings
        deal_to_folds(self.workers, self.table, self.problem, splitter)
        problem = self.run(build_problem(design, settings, Subset()))
        return replace(self, problem=problem, params=problem.params(self.model.mixture))

    @property
    def mismatch(self) -> str:
        """How the rows differ from those of the fit. It is empty if they do not."""
        n_rows, here = self.problem.n_rows, log_likelihood(self.problem, self.loss)
        fitted = self.model.statistics
        # A stored model may have counted the rows without a response.
        is_as_many = fitted.n_rows in (n_rows, n_rows + self.table.scan.n_unanswered)
        if is_as_many and np.isclose(here, fitted.log_likelihood, rtol=1e-4):
            return ""
        was = ", ".join(filter(None, [f"{fitted.n_rows:,} rows", self.model.rows.described()]))
        return (
            f"It had {was}, with a log-likelihood of {fitted.log_likelihood:,.1f}; "
            f"these {n_rows:,} have {here:,.1f}."
        )

    @property
    def is_complex(self) -> bool:
        """Whether the rows have sampling weights, or any other part of a design."""
        roles = self.table.data.roles
        is_weighted = roles.row_filter.weight or roles.replicate_weights
        return bool(
            is_weighted or roles.groups or roles.strata or self.table.data.survey.fpc is not None
        )

    def described(self, sampling: SamplingDesign | None = None) -> str:
        return described(self.table.data, sampling)

    def sampling_design(self, subset: Subset) -> SamplingDesign:
        """Return that of the rows of ``subset``."""
        return sampling_of(
            self.workers, self.table, self.extras, replace(self.problem, subset=subset)
        )


def require_fitted_as_a_whole(model: FittedModel) -> None:
    if not len(model.statistics.history):
        raise InputError("This model was not fitted as a whole, so it cannot be fitted again.")


def has_nuclear_norm(model: FittedModel) -> bool:
    return model.settings.profile_lam > 0 and model.mixture.effective_rank > 1


def refuse_nuclear_norm(what: str, model: FittedModel) -> None:
    """Refuse an analysis that takes the components for classes, if they are held together."""
    if has_nuclear_norm(model):
        raise InputError(
            f"{what} does not apply to a model with profile_lam, as preset='prediction' makes: its "
            "components are shrunk toward each other, and are a means to predict, not classes. "
            "Fit a low rank with profile_lam=0 for that."
        )


def require_classes(what: str, model: FittedModel) -> None:
    """Refuse an analysis of the components, unless they are several classes."""
    refuse_nuclear_norm(what, model)
    if model.mixture.effective_rank < 2:
        raise InputError(
            f"{what} does not apply: the model has one component, so there are none to compare."
        )


def _outcome(name: str, data: InputTable, scan: Scan, categorical: Collection[str]) -> Variable:
    scanned = scan.columns[name]
    if not scanned.n_values:
        raise InputError(f"Outcome {name!r} has no values: it is missing in every row.")
    try:
        return schema.predictor(name, scanned, data.source.rules.merge_case, name in categorical)
    except InputError as error:
        raise InputError(str(error).replace("Predictor", "Outcome", 1)) from None


@contextmanager
def reloaded(
    model: FittedModel,
    data: InputTable,
    execution: Execution,
    *,
    splitter: Splitter | None = None,
    folds_later: bool = False,
    categorical: Collection[str] = (),
    serial_seconds: float = 0,
) -> Iterator[Reloaded]:
    """Start workers, scan ``data`` and load it. Refuse rows without a group or a stratum.

    ``categorical`` names outcomes. ``serial_seconds`` is as for :meth:`Placement.choose`.
    """
    unlabelled = replace(data, labels=FrameLabels())
    settings = prepare(replace(model.settings, solver="gram"), unlabelled, Checkpoint(None))
    backend = execution.backend_for(data, serial_seconds)
    pool = serial_seconds > 0 and uses_pool(backend, data.source.n_cells)
    with execution.open_workers(backend, pool) as workers:
        data, scan = scan_table(
            workers, data, lambda table: list(dict.fromkeys(table.roles.extras))
        )
        roles = data.roles
        if model.settings.absorbing and not roles.absorbing:
            raise data.source.no_such_column(model.settings.absorbing, "absorbing")
        variables = (*model.encoding.responses, *model.encoding.predictors)
        fitted = {v.name: v for v in variables if v.levels or v.name not in categorical}
        outcomes = [
            replace(
                fitted.get(name) or _outcome(name, data, scan, categorical), missing_is_level=False
            )
            for name in roles.related
        ]
        extras = extras_of(data, scan, outcomes)
        table = ScannedTable(data, scan, model.encoding)
        needs_double = roles.replicate_weights or roles.subject
        loading = replace(settings, tol=_FOR_DIFFERENCES) if needs_double else settings
        design = load_table(
            workers, table, loading, Checkpoint(None), splitter, None, extras, folds_later
        )
        runner = ShardRunner(workers)
        problem = runner.run(build_problem(design, settings, Subset()))
        params = problem.params(model.mixture)
        loss = runner.run(loss_at(problem, params))
        yield Reloaded(model, table, extras, workers, pool, problem, params, loss)
