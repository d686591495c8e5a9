"""One fit, and the steps that a sweep and a bootstrap share with it."""

import logging
from dataclasses import asdict

import numpy as np

from distcptd.data import schema
from distcptd.data.survey import columns_to_survey
from distcptd.engine import intake, loading
from distcptd.engine.backends import open_crew
from distcptd.engine.checkpoint import Checkpoint, fingerprint
from distcptd.engine.crew import Crew
from distcptd.engine.layout import Layout, check_limits
from distcptd.engine.plans import Job, Plan, carry_out
from distcptd.engine.runners import Shards
from distcptd.errors import ConvergenceWarning, warn
from distcptd.model.sums import Rows
from distcptd.solver import fit as solver
from distcptd.solver.descent import Descent
from distcptd.solver.problem import Design, Problem, describe
from distcptd.solver.protocol import Progress
from distcptd.solver.settings import Settings
from distcptd.workflow.fitted import Fitted, Record
from distcptd.workflow.inputs import Input
from distcptd.workflow.spec import Spec, by_name

# float32 predictors let the KKT residual fall to about a tenth of this.
_LEAST_SINGLE_PRECISION_TOL = 1e-6
_log = logging.getLogger("distcptd")


def survey(crew: Crew, data: Input, rank: int) -> intake.Table:
    """Decide how each column is read."""
    columns = columns_to_survey(data.source, data.roles)
    source, found = intake.survey(crew, data.source, columns, data.roles.selection)
    encoding = schema.decide(source, data.roles, found, data.from_arrays)
    check_limits(encoding, rank)
    return intake.Table(source, data.roles, found, encoding)


def driver_seconds(data: Input, rank: int, n_iterations: float) -> float:
    """Guess the driver's share of some iterations, before the levels are known."""
    n_parameters = min(len(data.roles.predictors), 500) * rank * 3 * len(data.roles.responses)
    return n_iterations * (4e-4 + 6e-8 * n_parameters)


def is_precise(settings: Settings) -> bool:
    """Whether the predictors must be held as float64."""
    return settings.solver == "rowwise" or settings.tol < _LEAST_SINGLE_PRECISION_TOL


def load(
    crew: Crew, table: intake.Table, spec: Spec, splitter: loading.Splitter | None = None
) -> tuple[Design, Layout]:
    factor, gate_only = spec.per_predictor(table.encoding.predictor_names)
    loaded = intake.load_training(
        crew, table, factor, gate_only, is_precise(spec.settings), splitter
    )
    _log.info("Loaded %s rows, %s.", f"{loaded[0].n_rows:,}", crew.cluster.name)
    crew.watch(Progress("Measuring"))
    return loaded


def require_same_data(
    crew: Crew, table: intake.Table, design: Design, checkpoint: Checkpoint
) -> None:
    if checkpoint.address is not None:
        rows = sum(crew.each(lambda _: (fingerprint,)))
        scaling = float(np.sum(design.origin) + np.sum(design.unit) + design.weight_unit)
        names = table.encoding.response_names + table.encoding.column_names
        checkpoint.require({"data": [design.n_rows, rows, scaling, names]})


def finish(problem: Problem, search: Job) -> Plan[tuple[Descent, int]]:
    """Run the job that finds a start, then descend from it."""
    start = (yield [search])[0].result()
    (outcome,) = yield [Job("descent", solver.descend, (problem, start.params), descent=True)]
    return outcome.result(), start.n_best_starts


def _warn_unconverged(settings: Settings, descent: Descent) -> None:
    if len(descent.history) < settings.max_iter:
        cause = "rounding errors stopped it. Raise tol"
    else:
        cause = f"max_iter={settings.max_iter} stopped it. Raise max_iter or tol"
    if settings.lam == 0 or settings.smoothing == 0:
        cause += "; if a level is perfectly predicted, lam and smoothing above 0 help"
    warn(
        f"The fit did not converge: its KKT residual was {descent.kkt:.1e}, above "
        f"tol={settings.tol:g}, when {cause}.",
        ConvergenceWarning,
    )


def assemble(
    data: Input, table: intake.Table, problem: Problem, descent: Descent, n_best_starts: int
) -> Fitted:
    """Put a solver's result into the user's terms."""
    design, settings = problem.design, asdict(problem.settings)
    if not descent.converged:
        _warn_unconverged(problem.settings, descent)
    settings["random_state"] = settings.pop("seed")
    settings |= by_name(table.encoding.predictor_names, design.penalty_factor, design.gate_only)
    record = Record(
        n_rows=problem.n_rows,
        log_likelihood=float(-descent.loss * design.weight_unit / problem.rows.factor),
        objective=descent.objective,
        kkt=descent.kkt,
        converged=descent.converged,
        n_best_starts=int(n_best_starts),
        history=descent.history,
    )
    return Fitted(
        mixture=problem.mixture(descent.params, descent.delta),
        encoding=table.encoding,
        mean=design.origin + design.unit * problem.mean,
        deviation=design.unit * problem.deviation,
        settings=settings,
        record=record,
        named=data.named,
        flat=data.flat,
    )


def fit(data: Input, spec: Spec) -> Fitted:
    spec, checkpoint = spec.opened(data, {"job": "fit"})
    where = data.placed(spec.where)
    backend = where.choose(data.source.n_cells)
    with open_crew(backend, where.n_workers, False, spec.watch) as crew, checkpoint.guarding():
        table = survey(crew, data, spec.settings.rank)
        design, _ = load(crew, table, spec)
        require_same_data(crew, table, design, checkpoint)
        shards = Shards(crew, design.n_rows)
        problem = shards.run(describe(design, spec.settings, Rows()))
        plan = finish(problem, Job("search", solver.find_start, (problem,)))
        descent, n_best_starts = carry_out(plan, shards, checkpoint)
    return assemble(data, table, problem, descent, n_best_starts)
