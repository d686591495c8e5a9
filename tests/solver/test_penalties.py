"""What any penalty must satisfy, and what it takes to add one."""

import numpy as np
import pytest

from benchmarks.probes import problem_of
from distcptd.settings.declaration import declarations
from distcptd.settings.fit import ModelSettings
from distcptd.solver import em, rowwise
from distcptd.solver.penalties.group_lasso import (
    PENALTIES,
    KroneckerHessian,
    Penalty,
    padded,
    penalty_on,
)
from distcptd.solver.search import starts
from tests.helpers import cohort, quick, small

EVERY_PENALTY = pytest.mark.parametrize("name", PENALTIES)


@pytest.fixture
def case(name):
    """A penalty on numbers and a category, with a gate and a ridge part, and a point."""
    frame = cohort()
    model = quick(rank=2, lam=0.7, penalty=name, l1_ratio=0.8, gating=True)
    with problem_of(model, frame[["age", "city", "visits"]], frame[["pain", "smoker"]]) as (
        _,
        problem,
    ):
        penalty = penalty_on(problem, np.arange(5), 2)
    theta, gradient = np.random.default_rng(0).normal(0, 0.6, (2, 6, 12))
    theta[1] /= 50
    gradient[1] /= 50
    gradient[0] = 0
    return penalty, theta, gradient


def test_the_setting_offers_exactly_the_penalties_that_exist():
    assert declarations(ModelSettings)["penalty"].check.keywords["options"] == tuple(PENALTIES)


@EVERY_PENALTY
def test_the_prox_minimizes_the_penalized_quadratic(case):
    penalty, theta, gradient = case

    def model(at):
        step = at - theta
        return (
            np.vdot(gradient, step)
            + np.vdot(step, step) / (2 * 0.5)
            + penalty.value(penalty.norms(at))
        )

    best = theta.copy()
    penalty.prox(best, gradient, 0.5)
    norms = penalty.norms(best)
    assert 0 < np.count_nonzero(norms) < norms.size
    nearby = best + np.random.default_rng(1).normal(0, 1e-3, (200, *best.shape))
    assert min(map(model, nearby)) > model(best)
    subgradient = penalty.subgradient(best, norms, gradient + (best - theta) / 0.5)
    assert penalty.distance_to_optimality(subgradient).max() < 1e-12
    elsewhere = penalty.subgradient(theta, penalty.norms(theta), gradient)
    assert penalty.distance_to_optimality(elsewhere).min() > 0.1


@EVERY_PENALTY
def test_the_prox_is_the_same_for_a_step_size_and_for_the_hessian_that_it_stands_for(case):
    penalty, theta, gradient = case
    by_step_size, by_hessian = theta.copy(), theta.copy()
    penalty.prox(by_step_size, gradient, 0.5)
    hessian = KroneckerHessian(padded(np.eye(5), float), np.ones(3), np.full(12, 2.0), 4)
    penalty.prox(by_hessian, gradient, hessian)
    np.testing.assert_allclose(by_hessian, by_step_size, atol=1e-12)


def test_a_new_penalty_is_one_class_that_both_solvers_can_use(monkeypatch):
    class ByResponse(Penalty):
        @staticmethod
        def group_sizes(rank, design):
            return np.tile(design.n_levels, rank)

    monkeypatch.setitem(PENALTIES, "by response", ByResponse)
    with problem_of(quick(rank=1, lam=0.05, tol=1e-7), *small()) as (runner, problem):
        problem = problem.having(penalty="by response")
        fast, slow = (runner.run(s.minimize(problem, starts.null(problem))) for s in (em, rowwise))
    assert fast.objective == pytest.approx(slow.objective, rel=1e-9)
    used = np.add.reduceat(abs(fast.params.coef[1:, 0]), [0, 3, 5], axis=1) > 0
    assert (used.any(axis=1) & ~used.all(axis=1)).any(), "a predictor acts on some responses only"
