"""The search for the best local optimum: raced starts, then split-and-merge moves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.kernels.sums import EStep
from distcptd.kernels.totals import LOSS_ONLY
from distcptd.solver import em
from distcptd.solver.e_step import kernel_params
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.result import SolverResult
from distcptd.solver.search import starts
from distcptd.solver.tasks import Progress, Task, ask, quietly, together

# Candidates are compared at this KKT residual; only the winner goes on to ``tol``.
_ROUGH_TOL = 5e-4
_ROUGH_ITERATIONS = 80
_HEAT_ITERATIONS = 8
# Two rough objectives this close belong to the same optimum.
SAME_OPTIMUM = 2e-4
_MOST_ROUNDS = 8
_MOST_MERGES_TRIED = 24


@dataclass(frozen=True)
class SearchResult:
    """The distinct optima of a search, best first, and how many finalists reached the best."""

    optima: list[SolverResult]
    n_best_starts: int


def n_finalists(n_init: int) -> int:
    """Return how many of ``n_init`` starts are run to the end: a third, rounded up."""
    return -(-n_init // 3)


def rough_fit(
    problem: Problem, start: Params, iterations: int = _ROUGH_ITERATIONS
) -> Task[SolverResult]:
    """Run EM just far enough to compare ``start`` with others."""
    settings = problem.settings
    rough = problem.having(
        tol=max(settings.tol, _ROUGH_TOL), max_iter=min(settings.max_iter, iterations + 1)
    )
    return quietly(em.minimize(rough, start))


def race(
    problem: Problem, candidates: Sequence[Params], n_winners: int
) -> Task[list[SolverResult]]:
    """Run short heats that each drop the worse half, and return the winners' optima, best first."""
    while len(candidates) > n_winners:
        heat = yield from together(
            [rough_fit(problem, start, _HEAT_ITERATIONS) for start in candidates]
        )
        heat.sort(key=lambda result: result.objective)
        candidates = [result.params for result in heat[: max(n_winners, len(heat) // 2)]]
    finalists = yield from together([rough_fit(problem, start) for start in candidates])
    return sorted(finalists, key=lambda result: result.objective)


def _cheapest_merges(problem: Problem, params: Params) -> Task[list[Params]]:
    """Return mixtures with one component fewer, ordered by how little likelihood they lose."""
    flat = params.coef.transpose(1, 0, 2).reshape(params.rank, -1)
    first, second = np.triu_indices(params.rank, 1)
    products = flat @ flat.T
    delta = params.delta
    distance = products[first, first] + products[second, second] - 2 * products[first, second]
    ward = distance * delta[first] * delta[second] / (delta[first] + delta[second])
    near = np.argsort(ward, kind="stable")[:_MOST_MERGES_TRIED]
    merges = [starts.merged(params, first[k], second[k]) for k in near]
    answers = yield [
        EStep(problem.subset, kernel_params(problem, merge), LOSS_ONLY) for merge in merges
    ]
    losses = [totals[0] + totals[1] for totals in answers]
    return [merges[k] for k in np.argsort(losses, kind="stable")]


def _moves(
    problem: Problem, params: Params, count: int, rng: np.random.Generator
) -> Task[list[Params]]:
    """Return starts that merge two components and split one, or only split if some are gone."""
    smaller = [params]
    if params.rank == problem.settings.rank:
        smaller = (yield from _cheapest_merges(problem, params))[: max(1, count // 2)]
    return [starts.split_up_to_rank(problem, smaller[k % len(smaller)], rng) for k in range(count)]


def split_and_merge(
    problem: Problem, best: SolverResult, n_moves: int, most_failures: int, rng: np.random.Generator
) -> Task[SolverResult]:
    """Race rounds of ``n_moves`` moves, until ``most_failures`` rounds in a row bring nothing."""
    failures = 0
    for round_ in range(_MOST_ROUNDS):
        detail = f"split and merge, round {round_ + 1}, objective {best.objective:.4f}"
        yield from ask(Progress("Searching", detail))
        candidates = yield from _moves(problem, best.params, n_moves, rng)
        (winner,) = yield from race(problem, candidates, 1)
        failures = 0 if winner.objective < best.objective - SAME_OPTIMUM else failures + 1
        best = winner if failures == 0 else best
        if failures >= most_failures:
            break
    return best


def search(problem: Problem, with_moves: bool) -> Task[SearchResult]:
    """Race ``n_init`` random starts to rough optima. ``with_moves`` adds split-and-merge moves."""
    settings = problem.settings
    rng = np.random.default_rng(problem.settings.random_state)
    null = starts.null(problem)
    if settings.rank == 1:
        return SearchResult([(yield from rough_fit(problem, null))], settings.n_init)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    bases = [null]
    if settings.n_init > 1 and problem.n_columns:
        bases.append((yield from rough_fit(problem, null, _HEAT_ITERATIONS)).params)
    candidates = [
        starts.scattered(problem, bases[k % len(bases)], rng) for k in range(settings.n_init)
    ]
    finalists = yield from race(problem, candidates, n_finalists(settings.n_init))
    best = finalists[0]
    if settings.n_init > 1 and with_moves:
        # Where most finalists agree, the landscape is plain and one round is check enough.
        agreeing = sum(other.objective <= best.objective + SAME_OPTIMUM for other in finalists)
        most_failures = 1 if 2 * agreeing > len(finalists) > 1 else 2
        best = yield from split_and_merge(problem, best, settings.n_init, most_failures, rng)
    optima = [best]
    for other in finalists:
        if other.objective > optima[-1].objective + SAME_OPTIMUM:
            optima.append(other)
    return SearchResult(
        optima, sum(other.objective <= best.objective + SAME_OPTIMUM for other in finalists)
    )
