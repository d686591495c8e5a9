import numpy as np
import pytest

from benchmarks.probes import problem_of
from distcptd.rows.tasks import quietly
from distcptd.solver import em, mini_batches
from distcptd.solver.e_step import full_e_step
from distcptd.solver.search import arena, moves, starts
from distcptd.solver.search.opening import new_race
from tests.helpers import searching, small, weak
from tests.solver.features import FEATURES, with_feature


@pytest.mark.parametrize("feature", FEATURES)
def test_they_come_near_the_optimum_and_keep_to_the_constraints(feature):
    settings, data = with_feature(feature, 20_000)
    with problem_of(searching(**settings), data) as (runner, problem):
        one = runner.run(quietly(em.minimize(problem.having(rank=1), starts.null(problem))))
        start = moves.split(problem, one.params, 2, np.random.default_rng(0))
        held = runner.run(arena.arena_of(problem, None, for_batches=True))
        found = runner.run(held.one(mini_batches.descend, start, 500_000))
        objective = runner.run(full_e_step(problem, found)).objective
        best = runner.run(quietly(em.minimize(problem, found)))
    assert 0 <= objective - best.objective < 0.01 * (one.objective - best.objective)
    projected = found.like(found.theta.copy())
    problem.parameterization.project(projected)
    np.testing.assert_allclose(projected.theta, found.theta, atol=1e-6)
    assert found.intercepts.any() == problem.has_intercept
    assert found.gate[1:].any() == problem.settings.gating
    predictors = problem.design.predictor_of_column
    assert not found.slopes[(problem.design.gate_only | problem.design.shared)[predictors]].any()


@pytest.mark.parametrize(
    ("data", "are_used"),
    [(weak(40_000), True), (small(40_000), False), (weak(2000), False)],
    ids=["weak", "strong", "few rows"],
)
def test_they_are_used_where_optima_take_many_rows_to_tell_apart(data, are_used):
    with problem_of(searching(lam=1e-4), *data) as (runner, problem):
        assert bool(runner.run(new_race(problem)).batch_rows) == are_used
