"""Where the candidates of a search are fitted: on all rows, or on a sample of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from distcptd.rows.sampling import Sample
from distcptd.rows.tasks import OnSample, Task, ask, together
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.search.lam_range import noise_level

LEAST_ROWS = 3000
_ROWS_FOR_A_COMPONENT = 400
# A run of equal x costs about as much as so many rows, which a sample may therefore as well have.
_ROWS_LIKE_A_RUN, _MOST_ROWS_FOR_RUNS = 40, 12_000
_MOST_ROWS, _MOST_CELLS = 2**17, 2**25
# Mini-batches cost the same however many rows they are drawn from.
_MOST_ROWS_FOR_BATCHES, _MOST_CELLS_FOR_BATCHES = 2**19, 2**24
_MOST_ROWS_HELD_WHOLE = 2**16
# Candidates that run side by side hold no more parameters than this between them.
_MOST_PARAMETERS_AT_ONCE = 2**19
# A sample is not drawn unless it is at most this fraction of the rows.
_MOST_FRACTION = 0.4
# Among more columns than this, those that a sample cannot tell from noise would slow the search.
_MANY_COLUMNS = 64

# A task whose first parameter is a problem, followed by its other arguments.
Call = tuple[Any, ...]


@dataclass(frozen=True)
class Arena:
    """The rows that candidates are compared on, and the ``problem`` of fitting those.

    With a ``sample``, each candidate runs on one worker. Without one, all share their passes.
    """

    problem: Problem
    sample: Sample | None

    @property
    def has_all_rows(self) -> bool:
        return self.sample is None or self.sample.size is None

    def run(self, calls: Sequence[Call]) -> Task[list[Any]]:
        """Run tasks side by side, and return their results."""
        if self.sample is not None and calls:
            return (
                yield [OnSample(self.sample, task, (self.problem, *rest)) for task, *rest in calls]
            )
        size = max(1, _MOST_PARAMETERS_AT_ONCE // self.problem.size_on(self.problem.n_columns))
        results: list[Any] = []
        for start in range(0, len(calls), size):
            some = calls[start : start + size]
            results += yield from together([task(self.problem, *rest) for task, *rest in some])
        return results

    def one(self, task: Callable[..., Task[Any]], *arguments: Any) -> Task[Any]:
        (result,) = yield from self.run([(task, *arguments)])
        return result


def _most_rows(problem: Problem, for_batches: bool = False) -> int:
    if for_batches:
        width = problem.n_columns + len(problem.design.n_levels)
        return min(_MOST_ROWS_FOR_BATCHES, _MOST_CELLS_FOR_BATCHES // width)
    return min(_MOST_ROWS, max(2000, _MOST_CELLS // max(problem.n_columns, 1)))


def _sample(problem: Problem, size: int | None) -> Sample:
    design = problem.design
    n_levels, acting = tuple(design.n_levels.tolist()), tuple(design.acting_columns.tolist())
    return Sample(size, problem.settings.random_state, design.n_rows, n_levels, acting)


def all_rows(problem: Problem) -> Arena:
    """Return the arena of all rows. Each worker gets them all, if they are few."""
    few = problem.n_distinct <= min(_MOST_ROWS_HELD_WHOLE, _MOST_CELLS / max(problem.n_columns, 1))
    held_whole = few and problem.design.n_rows <= 100 * problem.n_rows
    return Arena(problem.in_single_precision(), _sample(problem, None) if held_whole else None)


def sample_size(problem: Problem, n_rows: float = 0, for_batches: bool = False) -> int | None:
    """Return the size of a sample of about ``n_rows``, or None if all rows are hardly more.

    Sizes are few, so that the fits of a sweep share their samples.
    """
    least = max(LEAST_ROWS, _ROWS_FOR_A_COMPONENT * problem.settings.rank)
    most = _most_rows(problem, for_batches)
    if problem.n_people:  # it takes as many people to tell optima apart as it would take rows
        least = min(least * problem.n_rows // problem.n_people, max(most, least))
    if problem.has_long_runs:
        least = max(least, min(_ROWS_LIKE_A_RUN * problem.n_runs, _MOST_ROWS_FOR_RUNS))
    size = LEAST_ROWS
    while size * 2**0.5 < max(n_rows, least):
        size *= 2
    size = min(size, max(most, least))
    are_too_many = for_batches and problem.n_distinct > most
    return size if are_too_many or size <= _MOST_FRACTION * problem.n_distinct else None


def _measure_sample(whole: Problem) -> Task[Problem]:
    problem = yield from build_problem(whole.design, whole.settings, whole.subset)
    settings = problem.settings
    if settings.lam > 0 and settings.l1_ratio == 1 and problem.n_columns > _MANY_COLUMNS:
        tied = settings.has_gate_lam and settings.gate_lam is None
        gate_lam = settings.lam if tied else settings.gate_lam
        problem = problem.having(lam=max(settings.lam, noise_level(problem)), gate_lam=gate_lam)
    # Without a pseudo-row, a level that only the sample lacks would be ruled out for good.
    smoothing = max(
        whole.smoothing * max(1, whole.effective_rows / problem.effective_rows),
        problem.has_intercept / problem.effective_rows,
    )
    subset = replace(problem.subset, single=problem.n_columns > 0 and not problem.has_long_runs)
    problem = replace(problem, frequencies=whole.frequencies, deadline=whole.deadline)
    return replace(problem, subset=subset, smoothing=smoothing)


def arena_of(problem: Problem, size: int | None, for_batches: bool = False) -> Task[Arena]:
    """Return the arena of a sample of this :func:`sample_size`."""
    if size is None and for_batches:
        return Arena(problem.in_single_precision(), _sample(problem, None))
    if size is None:
        return all_rows(problem)
    sample = _sample(problem, size)
    measured = yield from ask(
        OnSample(sample, _measure_sample, (replace(problem, whole_gram=None),))
    )
    return Arena(measured, sample)
