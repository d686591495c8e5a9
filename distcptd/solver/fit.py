"""A whole fit: the search for a start, on a sample if the rows are many, then the descent."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.solver import gram, rowwise, search, starts
from distcptd.solver.descent import Descent
from distcptd.solver.objective import evaluate_everywhere
from distcptd.solver.params import Params
from distcptd.solver.penalty import BARRED
from distcptd.solver.problem import Design, Problem, describe
from distcptd.solver.protocol import OnSample, Task, ask, quietly
from distcptd.solver.settings import Settings

_SAMPLE_ROWS = 12_000
_SAMPLE_ROWS_PER_COMPONENT = 500
_SAMPLE_CELLS = 2**25
_MOST_CONTENDERS = 3


@dataclass(frozen=True)
class Start:
    """Where the descent begins, and how many of the search's starts led to its optimum."""

    params: Params
    n_best_starts: int


def sample_size(problem: Problem) -> int | None:
    """Return the rows that a search needs, or None if that is not much fewer than all."""
    size = min(_SAMPLE_ROWS, max(2000, _SAMPLE_CELLS // max(problem.n_columns, 1)))
    size = max(size, _SAMPLE_ROWS_PER_COMPONENT * problem.settings.rank)
    return size if problem.n_rows > 2.5 * size else None


def _lasso_share(settings: Settings) -> float:
    """A pure ridge penalty zeroes nothing, so its scale is taken from one that nearly is."""
    return max(settings.l1_ratio, 0.01)


def noise_level(problem: Problem) -> float:
    """Return the ``lam`` at which chance alone would bring in about half of the predictors."""
    settings, penalized = problem.settings, problem.lasso[problem.lasso > 0]
    if not len(penalized):
        return 0.0
    variances = problem.frequencies * (1 - problem.frequencies)
    n_cells = {"global": 1, "local": settings.rank, "entrywise": settings.rank * len(variances)}
    spread = np.sqrt(variances.sum() / n_cells[settings.penalty] / problem.effective_rows)
    return float(spread / np.median(penalized) / _lasso_share(settings))


def smallest_lam(problem: Problem) -> float:
    """Return a ``lam`` that holds little back.

    For the lasso part that is a tenth of the noise level. For the ridge part it is a prior of
    variance 10 on a standardized coefficient.
    """
    share, lasso = problem.settings.l1_ratio, noise_level(problem.having(l1_ratio=1.0))
    return (share * lasso + (1 - share) / problem.effective_rows) / 10


def largest_lam(problem: Problem) -> Task[float]:
    """Return the least ``lam`` at which one component has no penalized predictor."""
    alone = problem.having(rank=1, lam=BARRED, l1_ratio=1.0, gating=False, gate_lam=None)
    params, weights = starts.null(alone), problem.lasso
    if (weights == 0).any():
        params = (yield from quietly(gram.descend(alone, params))).params
    point = yield from evaluate_everywhere(alone, params)
    pulls = point.penalty.norms(point.smooth.gradient).max(axis=1)
    largest = np.max(pulls[weights > 0] / weights[weights > 0], initial=0)
    return float(largest / _lasso_share(problem.settings))


def _on_sample(design: Design, settings: Settings, whole: Problem) -> Task[Problem]:
    """Describe the sample. Predictors that it cannot tell from noise only slow a search."""
    problem = yield from describe(design, settings, whole.rows)
    if settings.lam > 0 and settings.l1_ratio == 1:
        gate_lam = (
            settings.lam if settings.gating and settings.gate_lam is None else settings.gate_lam
        )
        problem = problem.having(lam=max(settings.lam, noise_level(problem)), gate_lam=gate_lam)
    return replace(problem, smoothing=whole.smoothing)


def _search_sample(whole: Problem, size: int, with_moves: bool) -> Task[tuple[list[Params], int]]:
    """Return the optima that the sample cannot rank, for the stored predictors."""
    problem = yield from _on_sample(replace(whole.design, n_rows=size), whole.settings, whole)
    found = yield from search.search(problem, with_moves)
    bar = found.optima[0].objective + 1 / np.sqrt(problem.effective_rows)
    close = [optimum for optimum in found.optima[:_MOST_CONTENDERS] if optimum.objective <= bar]
    return [problem.to_stored(optimum.params) for optimum in close], found.n_best_starts


def find_start(problem: Problem, with_moves: bool = True) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` starts lead to."""
    settings, size = problem.settings, sample_size(problem)
    unsampled = size is None or settings.solver == "rowwise"
    if settings.rank == 1 and unsampled:
        return Start(starts.null(problem), settings.n_init)
    if settings.n_init == 1 and unsampled:
        rng = np.random.default_rng(settings.seed)
        return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    if size is None:
        found = yield from search.search(problem, with_moves)
        return Start(found.optima[0].params, found.n_best_starts)
    light = replace(problem, whole_gram=None)
    stored, n_best = yield from ask(
        OnSample(size, settings.seed, _search_sample, (light, size, with_moves))
    )
    field = [problem.from_stored(params) for params in stored]
    if len(field) > 1:
        field = [(yield from search.race(problem, field, 1))[0].params]
    return Start(field[0], n_best)


def descend(problem: Problem, start: Params, screened: bool = False) -> Task[Descent]:
    """Run the chosen solver from ``start``."""
    if problem.settings.solver == "rowwise":
        return rowwise.descend(problem, start)
    return gram.descend(problem, start, screened)
