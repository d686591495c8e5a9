"""The bootstrap. A replicate is a set of row weights, so no data moves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import ConvergenceWarning, DataWarning, warn
from distcptd.inference.matching import matched_components
from distcptd.jobs.fits import reloading, resampling
from distcptd.jobs.fits.training import driver_seconds
from distcptd.jobs.running.execution import Execution
from distcptd.model.mixture import Mixture
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, quietly
from distcptd.settings.bootstrap import BootstrapSettings
from distcptd.settings.fit import FitSettings
from distcptd.solver import em
from distcptd.solver.design import Design
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.refit import unpenalized
from distcptd.solver.result import SolverResult


@dataclass(frozen=True)
class Replicate:
    """One fit, for the stored predictors, and the columns that its penalty selected."""

    result: SolverResult
    selected: np.ndarray


@dataclass(frozen=True)
class Replicates:
    """The fits to resampled rows of ``problem``.

    ``refitted`` is the unpenalized fit to all rows, if the replicates are unpenalized too.
    """

    problem: Problem
    fits: list[Replicate]
    refitted: Mixture | None = None

    @property
    def results(self) -> list[SolverResult]:
        return [fit.result for fit in self.fits]

    def centre(self, model: FittedModel) -> Mixture:
        """Return the estimate that the replicates vary around."""
        return self.refitted or model.mixture

    def names(self, model: FittedModel) -> tuple[str, ...]:
        """Return the names of the model's components, in the order of the centre's."""
        _, theirs = matched_components(self.centre(model), model.mixture, model.typical_rows)
        return tuple(model.component_names[r] for r in theirs)

    def mixtures(self) -> Iterator[Mixture]:
        """Yield each replicate's model in the user's units, singly since they can be large."""
        for result in self.results:
            yield self.problem.mixture(self.problem.from_stored(result.params), result.delta)

    def selection_frequency(self) -> np.ndarray:
        """Return the fraction of replicates that selected each predictor."""
        design = self.problem.design
        selected = [design.sources_of(fit.selected) for fit in self.fits]
        n_predictors = len(design.sources) - len(design.derived_degrees)
        counts = np.bincount(np.concatenate(selected), minlength=n_predictors)
        return counts / len(self.results)

    def delta(self, model: FittedModel) -> np.ndarray:
        """Return each replicate's δ in the order of the centre's components: (replicates, R)."""
        x = model.typical_rows
        centre = self.centre(model)
        return np.array([aligned_delta(centre, other, x) for other in self.mixtures()])

    def transitions(self, model: FittedModel) -> np.ndarray:
        """Return the same for the matrices at the predictors' mean: (replicates, K, S, S).

        As with δ, the chances of a component that a replicate lacks are zero.
        """
        centre, x, at = self.centre(model), model.typical_rows, model.at_the_mean[None]
        found = np.zeros((len(self.fits), *centre.transitions_at(at).shape[1:]))
        exits = np.arange(len(centre.delta), found.shape[2])
        for own, other in zip(found, self.mixtures(), strict=True):
            ours, theirs = (np.append(r, exits) for r in matched_components(centre, other, x))
            own[:, ours[:, None], ours] = other.transitions_at(at)[0][:, theirs[:, None], theirs]
        return found


def resample(
    model: FittedModel, data: InputTable, settings: BootstrapSettings, execution: Execution
) -> Replicates:
    """Fit the replicates, each starting from ``model`` and with its rank and penalty."""
    reloading.require_fitted_as_a_whole(model)
    if settings.refit:
        reloading.refuse_nuclear_norm("A bootstrap with refit", model)
    seconds = driver_seconds(data, model.settings.rank, 30 * settings.n_replicates)
    with reloading.reloaded(model, data, execution, serial_seconds=seconds) as loaded:
        seeds = resampling.seeds_for(loaded, settings.n_replicates, settings.random_state)
        if model.settings.fix_profiles:
            warn(
                "The profiles stay fixed in each replicate, so the intervals lack their error. "
                "infer allows for it.",
                DataWarning,
            )
        if loaded.mismatch:
            warn(
                "These are not the rows and weights that the model was fitted to, so the intervals "
                f"are not the model's. {loaded.mismatch}",
                DataWarning,
            )
        problem = loaded.problem
        if reloading.has_nuclear_norm(model):  # at a preset's tol, replicates would hardly move
            problem = problem.having(tol=min(problem.settings.tol, FitSettings.tol))
        refitted = None
        if settings.refit:
            whole = loaded.run(_without_penalty(problem, loaded.params))
            refitted = problem.mixture(whole.params, whole.delta)
        start = problem.to_stored(loaded.params)
        calls = [(problem.design, problem.settings, seed, start, settings.refit) for seed in seeds]
        fits = resampling.run_each(loaded, _fit_replicate, calls)
    if n_short := sum(not fit.result.converged for fit in fits):
        message = f"{n_short} of {len(seeds)} replicates did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    return Replicates(problem, fits, refitted)


def _without_penalty(problem: Problem, selected: Params) -> Task[SolverResult]:
    return quietly(em.minimize(unpenalized(problem, selected)[0], selected))


def _fit_replicate(
    design: Design, settings: FitSettings, seed: int, start: Params, refit: bool
) -> Task[Replicate]:
    problem = yield from build_problem(design, settings, Subset(resample=seed))
    result = yield from quietly(em.minimize(problem, problem.from_stored(start)))
    selected = result.params.columns
    if refit:
        result = yield from _without_penalty(problem, result.params)
    stored = problem.to_stored(result.params)
    return Replicate(replace(result, params=stored, history=result.history[-1:]), selected)


def aligned_delta(reference: Mixture, other: Mixture, x: np.ndarray) -> np.ndarray:
    """Return ``other``'s δ in the order of the components of ``reference``."""
    rows, columns = matched_components(reference, other, x)
    delta = np.zeros(len(reference.delta))
    delta[rows] = other.delta[columns]
    return delta
