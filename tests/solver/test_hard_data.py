from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from benchmarks.probes import problem_of
from distcptd import DataWarning, simulate
from distcptd.solver import em
from distcptd.solver.e_step import full_e_step
from distcptd.solver.search.stages import find_start
from tests.helpers import assert_same_model, plain_loss, quick, small, weak


@pytest.mark.parametrize("n_rows", [400, 45_000], ids=["float64", "float32"])
def test_scale_and_a_huge_mean_change_nothing(n_rows):
    X, Y = small(n_rows, n_predictors=6 if n_rows == 400 else 90)
    scale = np.geomspace(1e-4, 1e4, X.shape[1])
    clean = quick().fit(X, Y)
    for changed in (X * scale, X + 1e9):
        model = quick().fit(changed, Y)
        assert model.objective_ == pytest.approx(clean.objective_, rel=1e-6)
        np.testing.assert_allclose(
            model.log_likelihood(changed, Y), clean.log_likelihood(X, Y), atol=5e-3
        )


def test_an_objective_that_has_drifted_below_the_computed_one_does_not_stall_the_descent():
    """Along a flat valley, steps too small to compute are estimated, and their errors add up."""
    with problem_of(quick(), *weak(20_000)) as (runner, problem):
        problem = problem.in_single_precision()
        assert problem.dtype == np.float32
        start = runner.run(find_start(problem)).params
        near, nearer = (
            runner.run(full_e_step(problem, runner.run(descent).params))
            for descent in (em.minimize(problem.having(tol=tol), start) for tol in (1e-4, 1e-6))
        )
    drifted = replace(near, objective=near.objective - 1e-5)
    assert drifted.objective < nearer.objective
    assert em.if_lower(problem, drifted, nearer).objective <= drifted.objective
    assert em.if_lower(problem, replace(nearer, objective=nearer.objective + 1e-5), near) is None


def test_a_thousand_responses_do_not_underflow():
    X, Y, _ = simulate(
        150, n_predictors=3, n_relevant=2, n_responses=1000, n_levels=3, sigma=0.4, random_state=0
    )
    model = quick(lam=0.5).fit(X, Y)
    each = model.log_likelihood(X, Y)
    assert (np.exp(each) == 0).sum() > 140
    assert -each.mean() == pytest.approx(plain_loss(model, X, Y))
    assert model.responsibilities(X, Y).sum(axis=1) == pytest.approx(1)
    assert model.predict(X).shape == Y.shape


def test_whole_weights_are_repeated_rows_and_their_scale_is_irrelevant():
    X, Y = small()
    weight = np.random.default_rng(0).integers(4, size=len(X))
    weighted = quick(tol=1e-8).fit(X, Y, weight)
    assert_same_model(weighted, quick(tol=1e-8).fit(X.repeat(weight, 0), Y.repeat(weight, 0)), 1e-5)
    assert_same_model(weighted, quick(tol=1e-8).fit(X, Y, weight * 1e7), 1e-5)


def test_a_missing_response_is_the_same_as_no_row_for_that_response():
    X, Y = small()
    holed = np.where(np.arange(len(X)) % 3 == 0, np.nan, Y[:, 0])
    settings = {"rank": 1, "lam": 0, "smoothing": 0, "tol": 1e-8}
    joint = quick(**settings).fit(X, np.column_stack([holed, Y[:, 1]]))
    alone = quick(**settings).fit(X[holed == holed], holed[holed == holed])
    assert joint.classes_[0].tolist() == [1, 2, 3]
    np.testing.assert_allclose(joint.predict_proba(X)[0], alone.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("value", [0, 0.1, 1e9])
def test_a_constant_predictor_has_zero_coefficients_and_changes_no_others(value):
    X, Y = small()
    model = quick(lam=0, rank=1).fit(np.column_stack([X, np.full(len(X), value)]), Y)
    assert not model.coef_[-1].any()
    np.testing.assert_allclose(model.coef_[:-1], quick(lam=0, rank=1).fit(X, Y).coef_, atol=1e-3)


def test_a_response_with_one_level_is_named_and_predicted():
    X, Y = small()
    Y[:, 1] = 7
    with pytest.warns(DataWarning, match="'y1' has one class"):
        assert (quick().fit(X, Y).predict(X)[:, 1] == 7).all()


def test_no_predictors_give_a_latent_class_model():
    rng = np.random.default_rng(0)
    ill = rng.random(5000) < 0.3
    Y = rng.random((5000, 6)) < np.where(ill, 0.85, 0.1)[:, None]
    model = quick().fit(np.empty((5000, 0)), Y)
    assert model.coef_.shape == (0, 2, 12)
    assert model.delta_ == pytest.approx([0.7, 0.3], abs=0.02)
    assert (model.responsibilities(np.empty((5000, 0)), Y).argmax(axis=1) == ill).mean() > 0.98


def test_more_predictors_than_rows_still_find_the_relevant_ones():
    X, Y, truth = simulate(200, rank=1, n_predictors=3000, n_relevant=3, sigma=2, random_state=1)
    model = quick(rank=1, lam=0.25).fit(X, Y)
    assert set(model.selected_features_) == set(np.flatnonzero(truth.coef_.any(axis=(1, 2))))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sparse_predictors_give_the_dense_model(fit_intercept):
    X, Y = small()
    X = np.where(X > 0.3, X, 0)
    X[:, 0] = 1e9 * fit_intercept + np.arange(len(X)) % 7 + 1
    dense = quick(tol=1e-11, fit_intercept=fit_intercept).fit(X, Y)
    sparse = quick(tol=1e-11, fit_intercept=fit_intercept).fit(scipy.sparse.csc_matrix(X), Y)
    assert_same_model(dense, sparse, 1e-5)
    assert (sparse.predict(scipy.sparse.coo_array(X)) == dense.predict(X)).all()


def test_an_unpenalized_predictor_stays_in_at_any_lam():
    assert quick(lam=10, penalty_factor={"x4": 0}).fit(*small()).selected_features_.tolist() == [4]


def test_smoothing_keeps_the_intercept_of_a_level_that_a_component_lacks_finite():
    Y = np.repeat([[0] * 5, [1] * 5], 100, axis=0)
    model = quick().fit(np.empty((200, 0)), Y)
    assert 2 < abs(model.intercept_).max() < 4


def test_a_gate_finds_mixing_weights_that_depend_on_x():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 4))
    delta = 1 / (1 + np.exp(-(1 + 2 * X[:, 0])))
    Y = rng.random((6000, 6)) < np.where(rng.random(6000) < delta, 0.8, 0.15)[:, None]
    for settings in ({"gate_only": "*", "lam": 0}, {"lam": 10}):
        model = quick(gating=True, gate_lam=0, **settings).fit(X, Y)
        assert not model.coef_.any()
        assert model.gate_coef_ @ [1, -1] == pytest.approx([2, 0, 0, 0], abs=0.15)
        assert abs(model.mixing_weights(X)[:, 0] - delta).mean() < 0.02
        assert np.array_equal(model.class_weights(X), model.mixing_weights(X))
