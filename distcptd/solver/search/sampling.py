"""Finding the start for a fit. If the rows are many, the search runs on a sample of them."""

from dataclasses import dataclass, replace

import numpy as np

from distcptd.settings.fit import FitSettings
from distcptd.solver.params import Params
from distcptd.solver.problem import Design, Problem, build_problem
from distcptd.solver.search import racing, starts
from distcptd.solver.search.lam_range import noise_level
from distcptd.solver.tasks import OnSample, Task, ask

_SAMPLE_ROWS = 12_000
_SAMPLE_ROWS_PER_COMPONENT = 500
_SAMPLE_CELLS = 2**25
_MOST_OPTIMA_FROM_A_SAMPLE = 3


@dataclass(frozen=True)
class Start:
    """Where EM begins, and how many of the search's finalists reached its best value."""

    params: Params
    n_best_starts: int


def sample_size(problem: Problem) -> int | None:
    """Return the number of rows that a search needs, or None if that is not far below all."""
    size = min(_SAMPLE_ROWS, max(2000, _SAMPLE_CELLS // max(problem.n_columns, 1)))
    size = max(size, _SAMPLE_ROWS_PER_COMPONENT * problem.settings.rank)
    return size if problem.n_rows > 2.5 * size else None


def _sample_problem(design: Design, settings: FitSettings, whole: Problem) -> Task[Problem]:
    """Measure the sample, and raise ``lam`` to its noise level.

    Predictors that a sample cannot tell from noise would only slow the search.
    """
    problem = yield from build_problem(design, settings, whole.subset)
    if settings.lam > 0 and settings.l1_ratio == 1:
        gate_lam = (
            settings.lam if settings.gating and settings.gate_lam is None else settings.gate_lam
        )
        problem = problem.having(lam=max(settings.lam, noise_level(problem)), gate_lam=gate_lam)
    return replace(problem, smoothing=whole.smoothing)


def _search_sample(whole: Problem, size: int, with_moves: bool) -> Task[tuple[list[Params], int]]:
    """Return the optima that the sample cannot tell from its best, on the stored scale."""
    problem = yield from _sample_problem(replace(whole.design, n_rows=size), whole.settings, whole)
    found = yield from racing.search(problem, with_moves)
    threshold = found.optima[0].objective + 1 / np.sqrt(problem.effective_rows)
    close = [
        optimum
        for optimum in found.optima[:_MOST_OPTIMA_FROM_A_SAMPLE]
        if optimum.objective <= threshold
    ]
    return [problem.to_stored(optimum.params) for optimum in close], found.n_best_starts


def find_start(problem: Problem, with_moves: bool = True) -> Task[Start]:
    """Return a start near the best optimum that ``n_init`` starts lead to."""
    settings = problem.settings
    size = sample_size(problem)
    unsampled = size is None or settings.solver == "rowwise"
    if settings.rank == 1 and unsampled:
        return Start(starts.null(problem), settings.n_init)
    if settings.n_init == 1 and unsampled:
        rng = np.random.default_rng(settings.random_state)
        return Start(starts.scattered(problem, starts.null(problem), rng), 1)
    if size is None:
        found = yield from racing.search(problem, with_moves)
        return Start(found.optima[0].params, found.n_best_starts)
    without_gram = replace(problem, whole_gram=None)
    stored, n_best = yield from ask(
        OnSample(size, settings.random_state, _search_sample, (without_gram, size, with_moves))
    )
    candidates = [problem.from_stored(params) for params in stored]
    if len(candidates) > 1:
        candidates = [(yield from racing.race(problem, candidates, 1))[0].params]
    return Start(candidates[0], n_best)
