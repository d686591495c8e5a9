"""One fit, and the steps that a sweep and a bootstrap share with it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from distcptd import checks, storage
from distcptd.data import schema
from distcptd.data.survey import columns_to_survey
from distcptd.engine import intake, loading
from distcptd.engine.backends import Where, open_crew
from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.crew import Crew
from distcptd.engine.layout import Layout, check_limits
from distcptd.engine.plans import Job, Plan, Shards, carry_out
from distcptd.engine.rounds import Watcher
from distcptd.errors import ConvergenceWarning, InputError, warn
from distcptd.model.sums import Rows
from distcptd.solver import fit as solver
from distcptd.solver.descent import Descent
from distcptd.solver.problem import Design, Problem, describe
from distcptd.solver.protocol import Progress
from distcptd.solver.settings import Settings
from distcptd.workflow.fitted import Fitted, Record
from distcptd.workflow.inputs import Input

# float32 predictors let the KKT residual fall to about a tenth of this.
_LEAST_SINGLE_PRECISION_TOL = 1e-6
_log = logging.getLogger("distcptd")


def _penalty_factor(given: Any, names: Sequence[str]) -> np.ndarray:
    factor = np.ones(len(names))
    if isinstance(given, Mapping):
        for key in sorted(given, key=lambda key: key in names):  # an exact name wins over a glob
            value = checks.number(f"The penalty_factor of {key!r}", given[key])
            factor[checks.places(key, names, "For penalty_factor, there is no predictor")] = value
    elif given is not None:
        if (
            isinstance(given, str)
            or not isinstance(given, Iterable)
            or len(given := list(given)) != len(names)
        ):
            raise InputError(
                f"penalty_factor must have one value for each of the {len(names)} predictors, "
                "or be a dictionary from names to values."
            )
        factor[:] = [checks.number("Each penalty_factor", value) for value in given]
    return factor


@dataclass(frozen=True)
class Spec:
    """All that the user said of a fit. ``seeded`` is False if the seed was drawn for them."""

    settings: Settings
    penalty_factor: Any = None
    gate_only: Any = None
    where: Where = field(default_factory=Where)
    checkpoint: storage.Address | None = None
    watch: Watcher = lambda _: None
    seeded: bool = True

    def per_predictor(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return each predictor's penalty factor, and whether it is for the gate alone."""
        gate_only, keys = np.zeros(len(names), bool), self.gate_only
        for key in () if keys is None else [keys] if isinstance(keys, str | Integral) else keys:
            gate_only[checks.places(key, names, "For gate_only, there is no predictor")] = True
        if gate_only.any() and not self.settings.gating:
            raise InputError("gate_only has no effect without gating. Set gating too.")
        return _penalty_factor(self.penalty_factor, names), gate_only

    def opened(self, data: Input, more: Mapping[str, Any]) -> tuple["Spec", Checkpoint]:
        """Open the checkpoint, taking its seed if none was given, and refuse other settings."""
        factor, gate_only = self.per_predictor(data.roles.predictors)
        checkpoint, spec = Checkpoint(self.checkpoint, data.options), self
        if not self.seeded and (seed := checkpoint.recalled("seed")) is not None:
            spec = replace(self, settings=replace(self.settings, seed=seed))
        if self.checkpoint is not None:
            named = _by_name(data.roles.predictors, factor, gate_only)
            checkpoint.require({**asdict(spec.settings), **named, **more})
        return spec, checkpoint


def _by_name(names: Sequence[str], factor: np.ndarray, gate_only: np.ndarray) -> dict[str, Any]:
    return {
        "penalty_factor": {names[k]: float(factor[k]) for k in np.flatnonzero(factor != 1).tolist()}
        or None,
        "gate_only": [names[k] for k in np.flatnonzero(gate_only).tolist()] or None,
    }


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
        rows = sum(crew.each(lambda _: (loading.fingerprint,)))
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
    settings |= _by_name(table.encoding.predictor_names, design.penalty_factor, design.gate_only)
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
