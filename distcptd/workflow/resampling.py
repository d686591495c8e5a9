"""The bootstrap. A replicate is a set of row weights, so no data moves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from distcptd import checks
from distcptd.engine import intake
from distcptd.engine.backends import Where, open_crew, uses_pool
from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.plans import Job, Plan, carry_out
from distcptd.engine.rounds import Outcome, Watcher
from distcptd.engine.runners import Pool, Shards
from distcptd.errors import ConvergenceWarning, InputError, warn
from distcptd.model.mixture import Mixture
from distcptd.model.sums import Rows
from distcptd.solver import gram
from distcptd.solver.descent import Descent
from distcptd.solver.params import Params
from distcptd.solver.problem import Design, Problem, describe
from distcptd.solver.protocol import Progress, Task, quietly
from distcptd.solver.settings import Settings
from distcptd.workflow import fitting
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input
from distcptd.workflow.spec import Spec

_PROBE_ROWS = 200


@dataclass(frozen=True)
class Replicates:
    """Fits to resampled rows. ``delta`` (B, R) has the model's order of components."""

    problem: Problem
    descents: list[Descent]
    delta: np.ndarray

    def mixture(self, replicate: int) -> Mixture:
        descent = self.descents[replicate]
        return self.problem.mixture(self.problem.from_stored(descent.params), descent.delta)

    def selection_frequency(self) -> np.ndarray:
        group = self.problem.design.group
        chosen = np.concatenate([np.unique(group[d.params.columns]) for d in self.descents])
        size = len(self.problem.design.penalty_factor)
        return np.bincount(chosen, minlength=size) / len(self.descents)


def _spec(fitted: Fitted, where: Where, watch: Watcher) -> Spec:
    if not len(fitted.record.history):
        raise InputError("This model was not fitted as a whole, so it cannot be fitted again.")
    saved = {**fitted.settings, "seed": fitted.settings["random_state"], "solver": "gram"}
    return Spec(
        Settings.among(saved), saved["penalty_factor"], saved["gate_only"], where, watch=watch
    )


def _replicate(design: Design, settings: Settings, seed: int, stored: Params) -> Task[Descent]:
    problem = yield from describe(design, settings, Rows(resample=seed))
    descent = yield from quietly(gram.descend(problem, problem.from_stored(stored)))
    return replace(descent, params=problem.to_stored(descent.params), history=descent.history[-1:])


def _plan(
    problem: Problem, start: Params, count: int, seed: int, watch: Watcher
) -> Plan[list[Outcome]]:
    done: list[Outcome] = []

    def one(k: int, draw: int) -> Plan[Outcome]:
        arguments = (problem.design, problem.settings, draw, start)
        done.extend((yield [Job(f"replicate {k}", _replicate, arguments)]))
        watch(Progress("Resampling", "", len(done), count))
        return done[-1]

    draws = np.random.default_rng(seed).integers(2**62, size=count).tolist()
    return (yield [one(k, draw) for k, draw in enumerate(draws)])


def aligned_delta(reference: Mixture, other: Mixture, probes: np.ndarray) -> np.ndarray:
    """Return ``other``'s δ, each under the component of ``reference`` that predicts most alike."""
    ours, theirs = (np.exp(m.at(probes).log_p / 2).transpose(1, 0, 2) for m in (reference, other))
    likeness = np.tensordot(ours, theirs, axes=((1, 2), (1, 2)))
    rows, columns = linear_sum_assignment(
        likeness[: reference.effective_rank, : other.effective_rank], maximize=True
    )
    delta = np.zeros(len(reference.delta))
    delta[rows] = other.delta[columns]
    return delta


def resample(
    fitted: Fitted, data: Input, count: int, seed: int, where: Where, watch: Watcher
) -> Replicates:
    """Fit ``count`` replicates, each from the model itself and at its penalty."""
    count = checks.whole_number("n_replicates", count, least=2)
    seed = checks.whole_number("The seed (random_state)", seed, least=0)
    spec = _spec(fitted, where, watch)
    where, n_cells = data.placed(where), data.source.n_cells
    backend = where.choose(n_cells, fitting.driver_seconds(data, spec.settings.rank, 30 * count))
    pool = uses_pool(backend, n_cells)
    with open_crew(backend, where.n_workers, pool, spec.watch) as crew:
        source, survey = intake.survey(crew, data.source, [], data.roles.selection)
        design, _ = fitting.load(
            crew, intake.Table(source, data.roles, survey, fitted.encoding), spec
        )
        shards = Shards(crew, design.n_rows)
        problem = shards.run(describe(design, spec.settings, Rows()))
        plan = _plan(
            problem, problem.to_stored(problem.params(fitted.mixture)), count, seed, spec.watch
        )
        with crew.silent():
            outcomes = carry_out(plan, Pool(crew) if pool else shards, Checkpoint(None))
    descents = [outcome.value for outcome in outcomes if outcome.error is None]
    if failed := [outcome for outcome in outcomes if outcome.error is not None]:
        if len(descents) < 2:
            failed[0].result()
        warn(
            f"{len(failed)} replicates failed and are left out: {failed[0].error}",
            ConvergenceWarning,
        )
    if n_short := sum(not descent.converged for descent in descents):
        warn(
            f"{n_short} of {count} replicates did not converge. Raise max_iter.", ConvergenceWarning
        )
    noise = np.random.default_rng(0).standard_normal((_PROBE_ROWS, len(fitted.mean)))
    probes = fitted.mean + fitted.deviation * noise
    found = Replicates(problem, descents, np.empty(0))
    delta = [aligned_delta(fitted.mixture, found.mixture(k), probes) for k in range(len(descents))]
    return replace(found, delta=np.array(delta))
