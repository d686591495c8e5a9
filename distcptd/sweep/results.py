"""The table of a sweep, and the choice among its rows."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcptd.engine.rounds import Outcome
from distcptd.errors import InputError
from distcptd.model.mixture import effective_rank
from distcptd.solver.descent import Descent
from distcptd.solver.path import PathPoint
from distcptd.solver.problem import Counts, Problem

COLUMNS = np.dtype(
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
    ]
)
# A larger rank must gain more than this much held-out log-likelihood, over all rows.
_TIE = 2.0


@dataclass(frozen=True)
class Split:
    """Training rows, and the rows that judge a fit to them, if any."""

    problem: Problem
    held_out: Counts | None


def n_parameters(problem: Problem, descent: Descent) -> int:
    """Count the free parameters that are not zero."""
    params, n_levels = descent.params, problem.design.n_levels
    free_share = 1 - len(n_levels) / n_levels.sum()
    n_cells = params.logits[1:].any(axis=2).sum() + params.rank * problem.settings.fit_intercept
    n_gate_rows = 1 + params.gate[1:].any(axis=1).sum()
    return round(n_cells * n_levels.sum() * free_share + n_gate_rows * (params.rank - 1))


@dataclass(frozen=True)
class Trial:
    """One rank and penalty, with the outcome of its fit to each split."""

    rank: int
    lam: float
    gate_lam: float | None
    splits: Sequence[Split]
    outcomes: Sequence[Outcome]

    @property
    def at(self) -> tuple[float, float | None]:
        return self.lam, self.gate_lam

    @property
    def error(self) -> str:
        errors = (outcome.error for outcome in self.outcomes if outcome.error)
        return next((f"{type(error).__name__}: {error}" for error in errors), "")

    @property
    def points(self) -> list[PathPoint]:
        return [outcome.value for outcome in self.outcomes]

    def _validation(self) -> tuple[float, float]:
        held = [split.held_out for split in self.splits if split.held_out is not None]
        losses = np.array([point.held_out_loss for point in self.points])
        if not held:
            return np.nan, np.nan
        if len(held) == 1:
            return losses[0], np.sqrt(self.points[0].held_out_variance / held[0].effective_rows)
        weights = [1 / counts.rows.factor for counts in held]
        mean = np.average(losses, weights=weights)
        return mean, np.sqrt(np.average((losses - mean) ** 2, weights=weights) / (len(held) - 1))

    def _training(self, problem: Problem, descent: Descent) -> list[float]:
        deviance, size = 2 * problem.n_rows * descent.loss, n_parameters(problem, descent)
        return [
            effective_rank(descent.delta),
            len(np.unique(problem.design.group[descent.params.columns])),
            descent.objective,
            deviance + 2 * size,
            deviance + np.log(problem.n_rows) * size,
        ]

    @cached_property
    def row(self) -> np.ndarray:
        """The trial's row of the table. What each split has of its own is averaged."""
        figures, converged, delta = [np.nan] * 7, False, ""
        if not self.error:
            descents = [point.descent for point in self.points]
            each = list(map(self._training, (split.problem for split in self.splits), descents))
            figures = [*self._validation(), *np.mean(each, axis=0)]
            converged = all(descent.converged for descent in descents)
            weights = [np.pad(-np.sort(-d.delta), (0, self.rank - len(d.delta))) for d in descents]
            delta = " ".join(f"{weight:.4f}" for weight in np.mean(weights, axis=0))
        passes = sum(outcome.passes for outcome in self.outcomes)
        seconds = sum(outcome.seconds for outcome in self.outcomes)
        gate_lam = np.nan if self.gate_lam is None else self.gate_lam
        values = (self.rank, self.lam, gate_lam, *figures, converged, passes, seconds)
        return np.array((*values, False, delta, self.error), COLUMNS)

    @property
    def score(self) -> float:
        """What the sweep minimizes; infinite if a fit failed."""
        judged = self.splits[0].held_out is not None
        score = float(self.row["validation_loss" if judged else "bic"])
        return score if np.isfinite(score) else np.inf

    @property
    def standard_error(self) -> float:
        return float(np.nan_to_num(self.row["validation_se"]))


def choose(trials: Sequence[Trial], rule: str) -> Trial:
    """Return the best trial; of ranks that tie the least, or the simplest within one SE."""
    best = min(trials, key=lambda trial: (trial.score, -trial.lam))
    if rule == "one_se":
        near = [trial for trial in trials if trial.score <= best.score + best.standard_error]
        return min(near, key=lambda trial: (trial.rank, -trial.lam, trial.score))
    n_held_out = sum(split.held_out.n_rows for split in best.splits if split.held_out)
    slack = min(_TIE / n_held_out, 1e-3) if n_held_out else _TIE / 10
    near = [trial for trial in trials if trial.score <= best.score + slack]
    return min(near, key=lambda trial: (trial.rank, trial.score, -trial.lam))


def table(trials: Sequence[Trial], chosen: Trial | None) -> np.ndarray:
    """Return a structured array with a row for each trial, by rank and falling penalty."""
    ordered = sorted(trials, key=lambda t: (t.rank, -t.lam, -(t.gate_lam or 0)))
    rows = np.array([trial.row for trial in ordered], COLUMNS)
    rows["chosen"] = [trial is chosen for trial in ordered]
    return rows


def parse_csv(raw: bytes, name: str) -> np.ndarray:
    """Read the table back from a ``results.csv``."""
    parsers = {
        "f": lambda text: float(text or "nan"),
        "i": int,
        "b": lambda t: t.lower() == "true",
        "O": str,
    }
    try:
        records = csv.DictReader(io.StringIO(raw.decode("utf-8-sig")))
        rows = [tuple(parsers[COLUMNS[c].kind](r[c]) for c in COLUMNS.names or ()) for r in records]
        results = np.array(rows, COLUMNS)
        if results["chosen"].sum() != 1:
            raise ValueError("no one row is chosen")
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise InputError(f"{name} is damaged, or is not the table of a sweep ({error}).") from None
    return results
