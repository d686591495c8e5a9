"""The points that a sweep has tried, and their table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.model.mixture import effective_rank
from distcptd.rows.subset import VALIDATION, Subset
from distcptd.rows.tasks import Task, together
from distcptd.solver.counting import n_parameters
from distcptd.solver.problem import Problem, build_problem, count_rows
from distcptd.solver.result import SolverResult
from distcptd.solver.search.path import PathPoint, Split
from distcptd.sweep.grid import Lams

# The columns of ``results_`` and of results.csv. They may be added to, at the end.
RESULT_COLUMNS = np.dtype(
    [
        ("rank", "i8"),
        ("lam", "f8"),
        ("gate_lam", "f8"),
        ("validation_loss", "f8"),
        ("validation_se", "f8"),
        ("effective_rank", "f8"),
        ("n_selected", "f8"),
        ("objective", "f8"),
        ("aic", "f8"),
        ("bic", "f8"),
        ("converged", "?"),
        ("passes", "i8"),
        ("seconds", "f8"),
        ("chosen", "?"),
        ("delta", "O"),
        ("error", "O"),
        ("paired_se", "f8"),
        ("deviation_factor", "f8"),
        ("profile_lam", "f8"),
    ]
)


def make_splits(
    whole: Problem, cv: int | float | None, validated: bool, automatic: bool
) -> Task[list[Split]]:
    """Measure each fold. Without ``cv``, one split has all rows and any validation set.

    On an ``automatic`` grid, fits to folds are rough, since the one that is chosen is refitted.
    """
    design = whole.design

    def of_fold(fold: int) -> Task[Split]:
        problem = yield from build_problem(design, whole.settings, Subset(fold=fold))
        held_out = yield from count_rows(design, Subset(fold=fold, held_out=True))
        return Split(problem, held_out, rough=automatic and whole.settings.solver == "gram")

    if cv is not None:
        return (yield from together([of_fold(k) for k in range(cv if isinstance(cv, int) else 1)]))
    return [
        Split(whole, (yield from count_rows(design, Subset(VALIDATION))) if validated else None)
    ]


def _training_figures(problem: Problem, result: SolverResult) -> list[float]:
    """Return the effective rank, the number of predictors, the objective, AIC and BIC."""
    deviance = 2 * problem.n_rows * result.loss
    size = n_parameters(problem, result.params)
    return [
        effective_rank(result.params, result.delta),
        len(problem.design.sources_of(result.params.columns)),
        result.objective,
        deviance + 2 * size,
        deviance + np.log(problem.n_units) * size,
    ]


@dataclass(frozen=True)
class Trial:
    """One rank and penalty, with the result of fitting it to each split."""

    rank: int
    lams: Lams
    splits: Sequence[Split]
    task_results: Sequence[TaskResult]

    @property
    def lam(self) -> float:
        return self.lams.lam

    @property
    def gate_lam(self) -> float | None:
        return self.lams.gate_lam

    @property
    def error(self) -> str:
        """Why the first of its fits that failed did so. It is empty if none did."""
        errors = (result.error for result in self.task_results if result.error)
        return next((f"{type(error).__name__}: {error}" for error in errors), "")

    @property
    def points(self) -> list[PathPoint]:
        return [result.value for result in self.task_results]

    def _validation_loss_and_error(self) -> tuple[float, float]:
        held = [split.held_out for split in self.splits if split.held_out is not None]
        losses = np.array([point.held_out_loss for point in self.points])
        if not held:
            return np.nan, np.nan
        if len(held) == 1:
            return losses[0], np.sqrt(self.points[0].held_out_variance / held[0].effective_units)
        weights = [1 / counted.subset.normalizer for counted in held]
        mean = np.average(losses, weights=weights)
        return mean, np.sqrt(np.average((losses - mean) ** 2, weights=weights) / (len(held) - 1))

    @cached_property
    def row(self) -> np.ndarray:
        """The trial's row of the table. What each split has of its own is averaged."""
        figures = [np.nan] * 7
        converged = False
        delta = ""
        if not self.error:
            results = [point.result for point in self.points]
            problems = (
                split.problem.having(rank=self.rank, **self.lams.settings) for split in self.splits
            )
            of_splits = list(map(_training_figures, problems, results))
            figures = [*self._validation_loss_and_error(), *np.mean(of_splits, axis=0)]
            converged = all(result.converged for result in results)
            deltas = [np.pad(-np.sort(-r.delta), (0, self.rank - len(r.delta))) for r in results]
            delta = " ".join(f"{weight:.4f}" for weight in np.mean(deltas, axis=0))
        passes = sum(result.passes for result in self.task_results)
        seconds = sum(result.seconds for result in self.task_results)
        gate_lam = np.nan if self.gate_lam is None else self.gate_lam
        values = (self.rank, self.lam, gate_lam, *figures, converged, passes, seconds)
        factor = self.lams.deviation_factor or self.splits[0].problem.settings.deviation_factor
        last = (False, delta, self.error, np.nan, factor or np.nan, self.lams.profile_lam)
        return np.array((*values, *last), RESULT_COLUMNS)

    @property
    def score(self) -> float:
        """The validation loss, or else BIC. It is infinite if a fit failed."""
        validated = self.splits[0].held_out is not None
        score = float(self.row["validation_loss" if validated else "bic"])
        return score if np.isfinite(score) else np.inf


def table(trials: Sequence[Trial], paired_errors: np.ndarray, chosen: Trial) -> np.ndarray:
    """Return a structured array with a row for each trial, by rank and falling penalty."""
    rows = np.array([trial.row for trial in trials], RESULT_COLUMNS)
    rows["chosen"] = [trial is chosen for trial in trials]
    rows["paired_se"] = paired_errors
    names = "profile_lam", "deviation_factor", "gate_lam", "lam"
    penalties = (-np.nan_to_num(rows[name]) for name in names)
    return rows[np.lexsort((*penalties, rows["rank"]))]
