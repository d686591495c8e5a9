"""The search for the best local optimum: raced starts, then split-and-merge moves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcptd.model.sums import Pass
from distcptd.solver import gram, starts
from distcptd.solver.descent import Descent
from distcptd.solver.objective import kernel_logits
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.protocol import Progress, Task, ask, quietly, together

# Candidates are compared at this KKT residual; only the winner goes on to ``tol``.
_ROUGH_TOL = 5e-4
_ROUGH_ITERATIONS = 80
_HEAT_ITERATIONS = 8
# Two rough objectives this close belong to the same optimum.
SAME = 2e-4
_MOST_ROUNDS = 8
_MOST_MERGES_TRIED = 24


@dataclass(frozen=True)
class Found:
    """The optima that a search met, best first, and how many of its starts reached the best."""

    optima: list[Descent]
    n_best_starts: int


def roughly(problem: Problem, start: Params, iterations: int = _ROUGH_ITERATIONS) -> Task[Descent]:
    """Descend far enough to compare ``start`` with others."""
    settings = problem.settings
    rough = problem.having(
        tol=max(settings.tol, _ROUGH_TOL), max_iter=min(settings.max_iter, iterations + 1)
    )
    return quietly(gram.descend(rough, start))


def race(problem: Problem, field: Sequence[Params], n_finalists: int) -> Task[list[Descent]]:
    """Run heats that each drop the worse half; return the finalists' optima, best first."""
    while len(field) > n_finalists:
        heat = yield from together([roughly(problem, start, _HEAT_ITERATIONS) for start in field])
        heat.sort(key=lambda descent: descent.objective)
        field = [descent.params for descent in heat[: max(n_finalists, len(heat) // 2)]]
    finalists = yield from together([roughly(problem, start) for start in field])
    return sorted(finalists, key=lambda descent: descent.objective)


def _cheapest_merges(problem: Problem, params: Params) -> Task[list[Params]]:
    """Return mixtures of one component fewer, those that lose least likelihood first."""
    flat = params.logits.transpose(1, 0, 2).reshape(params.rank, -1)
    first, second = np.triu_indices(params.rank, 1)
    products, delta = flat @ flat.T, params.delta
    distance = products[first, first] + products[second, second] - 2 * products[first, second]
    ward = distance * delta[first] * delta[second] / (delta[first] + delta[second])
    near = np.argsort(ward, kind="stable")[:_MOST_MERGES_TRIED]
    merges = [starts.merged(params, first[k], second[k]) for k in near]
    answers = yield [Pass(problem.rows, kernel_logits(problem, merge), -1) for merge in merges]
    losses = [totals[0] + totals[1] for totals in answers]
    return [merges[k] for k in np.argsort(losses, kind="stable")]


def _moves(
    problem: Problem, params: Params, count: int, rng: np.random.Generator
) -> Task[list[Params]]:
    """Return starts that merge two components and split one, or only split if some are gone."""
    smaller = [params]
    if params.rank == problem.settings.rank:
        smaller = (yield from _cheapest_merges(problem, params))[: max(1, count // 2)]
    return [starts.grown(problem, smaller[k % len(smaller)], rng) for k in range(count)]


def improve(
    problem: Problem, best: Descent, n_moves: int, patience: int, rng: np.random.Generator
) -> Task[Descent]:
    """Race rounds of ``n_moves`` moves until ``patience`` rounds in a row bring nothing."""
    failures = 0
    for round_ in range(_MOST_ROUNDS):
        detail = f"split and merge, round {round_ + 1}, objective {best.objective:.4f}"
        yield from ask(Progress("Searching", detail))
        field = yield from _moves(problem, best.params, n_moves, rng)
        (winner,) = yield from race(problem, field, 1)
        failures = 0 if winner.objective < best.objective - SAME else failures + 1
        best = winner if failures == 0 else best
        if failures >= patience:
            break
    return best


def search(problem: Problem, with_moves: bool) -> Task[Found]:
    """Find rough optima of ``problem`` from ``n_init`` starts."""
    settings, rng = problem.settings, np.random.default_rng(problem.settings.seed)
    null = starts.null(problem)
    if settings.rank == 1:
        return Found([(yield from roughly(problem, null))], settings.n_init)
    yield from ask(Progress("Searching", f"racing {settings.n_init} starts"))
    bases = [null]
    if settings.n_init > 1 and problem.n_columns:
        bases.append((yield from roughly(problem, null, _HEAT_ITERATIONS)).params)
    field = [starts.scattered(problem, bases[k % len(bases)], rng) for k in range(settings.n_init)]
    finalists = yield from race(problem, field, -(-settings.n_init // 3))
    best = finalists[0]
    if settings.n_init > 1 and with_moves:
        # Where most finalists agree, the landscape is plain and one round is check enough.
        agreeing = sum(other.objective <= best.objective + SAME for other in finalists)
        patience = 1 if 2 * agreeing > len(finalists) > 1 else 2
        best = yield from improve(problem, best, settings.n_init, patience, rng)
    optima = [best]
    for other in finalists:
        if other.objective > optima[-1].objective + SAME:
            optima.append(other)
    return Found(optima, sum(other.objective <= best.objective + SAME for other in finalists))
