"""Fits with ``profile_lam`` meet its optimality conditions, as stated here without the solver."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from benchmarks.probes import problem_of
from distcptd import CPTDClassifier, InputError, bootstrap, diagnose, distal, infer, load
from distcptd.model.spectrum import Spectrum
from distcptd.solver import subsampled_descent
from tests.helpers import (
    assert_same_model,
    codes_of,
    frame_of,
    plain_loss,
    quick,
    searching,
    weak,
)

RANK, WEIGHT = 7, 0.01
CASES = {
    "no predictors": {},
    "own slopes": {"lam": 0.01},
    "gate": {"lam": 0.01, "gating": True},
    "gate and shared": {"lam": 0.01, "gating": True, "shared": "*"},
    "ordinal and shrunk": {"lam": 0.01, "ordinal": [0], "deviation_factor": 2},
    "rare outcomes": {"lam": 0.01, "gating": True, "shared": "*"},
}


@cache
def table(n_rows=1500, n_responses=9, base=0.0):
    """Responses along two traits, with weights and gaps. The first has three levels."""
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(n_rows, 2)) + np.array([5.0, -1])
    traits = rng.standard_normal((n_rows, 2)) + 0.6 * (X - X.mean(axis=0))
    scores = base + traits @ rng.normal(0, 1.3, (2, n_responses))
    scores += 0.3 * X[:, [1]] + rng.logistic(size=scores.shape)
    Y = (scores > 0).astype(float)
    Y[:, 0] += scores[:, 0] > 1.5
    Y[:, 1:][rng.random((n_rows, n_responses - 1)) < 0.05] = np.nan
    return X, Y, rng.exponential(size=n_rows)


@cache
def fitted(case):
    X, Y, weight = table(n_responses=40, base=-5.5) if case == "rare outcomes" else table()
    X = X[:, :0] if case == "no predictors" else X
    model = quick(
        rank=RANK, profile_lam=WEIGHT, smoothing=0, tol=1e-8, max_iter=5000, **CASES[case]
    )
    return model.fit(X, Y, weight), X, Y, weight


def profiles_of(model, X, weight):
    return model.intercept_ + np.tensordot(np.average(X, axis=0, weights=weight), model.coef_, 1)


def loss_and_gradient(model, X, Y, weight, profiles):
    """As a function of the intercepts at the mean of X, with all else as it was fitted."""
    intercept = model.intercept_ + profiles - profiles_of(model, X, weight)
    logits = intercept + np.einsum("nj,jrc->nrc", X, model.coef_)
    joint = np.zeros(logits.shape[:2]) + np.log(model.delta_)
    if model.gating:
        joint = model.gate_intercept_ + X @ model.gate_coef_
    errors, edges = [], np.cumsum([len(levels) for levels in model.classes_])[:-1]
    for part, y in zip(np.split(logits, edges, axis=2), codes_of(model, Y).T, strict=True):
        seen = (y[:, None] == np.arange(part.shape[2]))[:, None]
        joint = joint + (log_softmax(part, axis=2) * seen).sum(axis=2)
        errors.append((softmax(part, axis=2) - seen) * (y >= 0)[:, None, None])
    shares = softmax(joint, axis=1) * (weight / weight.sum())[:, None]
    gradient = np.einsum("nr,nrc->rc", shares, np.concatenate(errors, axis=2))
    return plain_loss(model, X, Y, weight, intercept_=intercept), gradient


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_a_subgradient_of_the_norm(case):
    model, X, Y, weight = fitted(case)
    assert model.converged_
    assert (np.diff(model.history_.objective) <= 0).all()
    profiles = profiles_of(model, X, weight)
    _, gradient = loss_and_gradient(model, X, Y, weight, profiles)
    left, values, right = np.linalg.svd(profiles - profiles.mean(axis=0), full_matrices=False)
    k = model.profile_directions_
    assert 0 < k < RANK - 1
    assert values[k] < 1e-7 < 1e-3 < values[k - 1]
    rest = -gradient / WEIGHT - left[:, :k] @ right[:k]
    for product in (left[:, :k].T @ rest, rest @ right[:k].T, rest.sum(axis=0)):
        np.testing.assert_allclose(product, 0, atol=1e-4)
    assert np.linalg.norm(rest, 2) <= 1 + 1e-4


@pytest.mark.parametrize("case", CASES)
def test_another_solver_comes_to_the_same_profiles(case):
    """It is L-BFGS on a + UV', with the ridge on U and V whose minimum is the nuclear norm."""
    model, X, Y, weight = fitted(case)
    profiles = profiles_of(model, X, weight)
    mean, n_levels = profiles.mean(axis=0), profiles.shape[1]
    left, values, right = np.linalg.svd(profiles - mean, full_matrices=False)

    def parts(flat):
        a, U, V = np.split(flat, [n_levels, n_levels + RANK**2])
        return a, U.reshape(RANK, RANK), V.reshape(RANK, n_levels)

    def objective(flat):
        a, U, V = parts(flat)
        loss, G = loss_and_gradient(model, X, Y, weight, a + U @ V)
        slopes = G.sum(axis=0), G @ V.T + WEIGHT * U, U.T @ G + WEIGHT * V
        ridge = WEIGHT * (np.sum(U**2) + np.sum(V**2)) / 2
        return loss + ridge, np.concatenate([slope.ravel() for slope in slopes])

    root = np.sqrt(values)
    own = np.concatenate([mean, (left * root).ravel(), (root[:, None] * right).ravel()])
    start = own + np.random.default_rng(0).normal(0, 0.05, len(own))
    found = minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-11)
    assert found.fun == pytest.approx(objective(own)[0], abs=1e-6)
    assert objective(start)[0] > found.fun + 1e-4


def test_the_objective_is_the_loss_and_the_norm():
    model, X, Y, weight = fitted("no predictors")
    norm = np.linalg.norm(model.intercept_ - model.intercept_.mean(axis=0), "nuc")
    assert model.objective_ == pytest.approx(plain_loss(model, X, Y, weight) + WEIGHT * norm, 1e-10)


def test_counts_are_repeated_rows():
    X, Y, _ = table(400)
    counts = np.arange(400) % 3 + 1
    model = quick(rank=4, profile_lam=WEIGHT, tol=1e-8).fit(X, Y, counts=counts)
    objective = model.objective_
    model.set_params(warm_start=True).fit(X.repeat(counts, 0), Y.repeat(counts, 0))
    assert model.objective_ == pytest.approx(objective, abs=1e-9)


def test_at_zero_nothing_changes_and_a_large_one_leaves_no_direction():
    X, Y, _ = table()
    assert_same_model(searching(profile_lam=0).fit(X, Y), searching().fit(X, Y), 0)
    counts = [
        searching(rank=6, profile_lam=weight).fit(X[:, :0], Y).profile_directions_
        for weight in (0, WEIGHT, 10)
    ]
    assert counts[0] == 5 > counts[1] > counts[2] == 0


def test_a_high_rank_predicts_better_with_it():
    X, Y, _ = table(6000, 30)
    rows, held_out = (X[:1000, :0], Y[:1000]), (X[1000:, :0], Y[1000:])
    free, shrunk, low = (
        quick(rank=rank, profile_lam=weight, tol=1e-4).fit(*rows).evaluate(*held_out).loss
        for rank, weight in ((100, 0), (100, WEIGHT), (6, 0))
    )
    assert shrunk < low < free


def test_steps_on_a_part_of_the_rows_lead_to_the_optimum_of_all():
    X, Y, _ = table(40_000)
    X = X + np.random.default_rng(0).normal(0, 0.3, X.shape)  # or the rows would merge into few
    model = quick(rank=4, lam=1e-3, profile_lam=WEIGHT).fit(X, Y)
    with problem_of(model, X, Y) as (runner, problem):
        start = problem.params(model._model.mixture)
        found = runner.run(subsampled_descent.approach(problem, start, 4, keep_screening=False))
    assert found.converged
    assert found.history["objective"][0] > model.objective_ + 1e-4
    assert found.objective == pytest.approx(model.objective_, abs=1e-6)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_the_spectrum_is_the_singular_value_decomposition(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], 3)) * [100, 1, 1e-2] @ rng.normal(size=(3, shape[1]))
    found = Spectrum.of(matrix)
    np.testing.assert_allclose(found.values, np.linalg.svd(matrix, compute_uv=False)[:3], 1e-7)
    np.testing.assert_allclose(found.having(found.values), matrix, atol=1e-8)


def test_it_is_saved_and_only_the_directions_left_count_as_parameters(tmp_path):
    model, X, Y, weight = fitted("no predictors")
    model.save(tmp_path / "model.cptd")
    opened = load(tmp_path / "model.cptd")
    assert (opened.profile_lam, opened.profile_directions_) == (WEIGHT, model.profile_directions_)
    rank, k, n_later = model.effective_rank_, model.profile_directions_, 10
    found = diagnose(model, X, Y, sample_weight=weight)
    assert found.statistics["n_parameters"] == n_later + k * (rank - 1 + n_later - k) + rank - 1
    assert any("profile_lam" in note for note in found.notes)


def test_what_takes_components_for_classes_says_that_it_does_not_apply():
    X, Y, _ = table()
    frame = frame_of(X, Y)
    X, Y = frame.filter(like="x"), frame.filter(like="y")
    model = quick(rank=4, profile_lam=WEIGHT).fit(X, Y)
    for analysis in (
        lambda: infer(model, X, Y),
        lambda: infer(model, X, Y, split=0.5),
        lambda: distal(model, X, Y, outcomes=X[["x0"]].add_prefix("later ")),
        lambda: bootstrap(model, X, Y, refit=True),
    ):
        with pytest.raises(InputError, match="does not apply to a model with profile_lam"):
            analysis()


def test_a_bootstrap_is_not_narrowed_by_a_loose_tol():
    X, Y, _ = table()
    model = quick(rank=4, profile_lam=WEIGHT, tol=0.1).fit(X[:, :0], Y)
    found = bootstrap(model, X[:, :0], Y, n_replicates=40, random_state=0)
    low, high = found.predict_proba_interval(X[:1, :0])[1][0, 1]
    p = np.nanmean(Y[:, 1])
    assert high - low == pytest.approx(4 * np.sqrt(p * (1 - p) / len(Y)), rel=0.4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "rowwise"}, "has no profile_lam"),
        ({"fit_intercept": False}, "needs fit_intercept"),
        ({"profile_lam": -1}, "profile_lam must be a finite number"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        CPTDClassifier(**{"profile_lam": 0.1} | settings).fit(*weak(50))
