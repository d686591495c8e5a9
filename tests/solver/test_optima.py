"""Optima from other programs, and the conditions that any optimum must meet."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from distcptd import ConvergenceWarning, CPTDClassifier, fit_separately
from tests.helpers import plain_loss, quick, sim300, small

SOLVERS = pytest.mark.parametrize("solver", ["gram", "rowwise"])
SOLVERS_ON_YEAST = pytest.mark.parametrize(
    "solver", ["gram", pytest.param("rowwise", marks=pytest.mark.slow)]
)
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


@SOLVERS
@pytest.mark.parametrize(
    ("rank", "lam", "objective", "delta"),
    [
        (1, 0.1, 5.08731657, [1]),
        (1, 0.06, 4.72749139, [1]),
        (2, 0.06, 4.62101202, [0.5491, 0.4509]),
        (3, 0.06, 4.62101202, [0.5491, 0.4509, 0]),
    ],
)
def test_it_reaches_the_optima_of_the_authors_r_code(solver, rank, lam, objective, delta):
    model = CPTDClassifier(
        rank,
        lam,
        solver=solver,
        fit_intercept=False,
        standardize=False,
        smoothing=0,
        random_state=0,
    )
    model.fit(*sim300())
    assert model.objective_ == pytest.approx(objective, rel=1e-6)
    assert model.delta_ == pytest.approx(delta, abs=1e-4)
    assert model.effective_rank_ == min(rank, 2)
    assert np.isfinite(model.coef_).all()


@SOLVERS_ON_YEAST
def test_it_reaches_the_authors_optimum_on_yeast(solver, yeast):
    model = CPTDClassifier(1, 0.04, solver=solver, smoothing=0).fit(*yeast)
    assert model.objective_ == pytest.approx(6.38808633, rel=1e-6)


@SOLVERS_ON_YEAST
@pytest.mark.parametrize(
    ("lam", "objective", "n_selected"), [(0.05, 1.16512240, 24), (0.01, 1.02472185, 74)]
)
def test_one_response_gives_glmnets_grouped_multinomial(solver, yeast, lam, objective, n_selected):
    X, Y = yeast
    model = CPTDClassifier(1, lam, solver=solver, smoothing=0).fit(X, 2 * Y[:, [0]] + Y[:, [2]])
    assert model.objective_ == pytest.approx(objective, rel=1e-6)
    assert len(model.selected_features_) == n_selected


def numeric_gradient(function, at):
    gradient = np.empty(at.shape)
    for index in np.ndindex(at.shape):
        step = np.zeros(at.shape)
        step[index] = 1e-6
        gradient[index] = (function(at + step) - function(at - step)) / 2e-6
    return gradient


def assert_kkt(b, gradient, lams, l1_ratio):
    """Check the conditions for the groups on the last axis of ``b``, and return their penalty."""
    norms, lams = np.linalg.norm(b, axis=2, keepdims=True), lams[:, None, None]
    residual = gradient + lams * (l1_ratio * b / np.maximum(norms, 1e-300) + (1 - l1_ratio) * b)
    allowed = np.where(norms > 0, 0, lams * l1_ratio)
    assert (np.linalg.norm(residual, axis=2, keepdims=True) <= allowed + 2e-5).all()
    return (lams * (l1_ratio * norms + (1 - l1_ratio) / 2 * norms**2)).sum()


def as_penalized(coef, l1_ratio):
    """Undo the centring of ``coef_``, which the entrywise penalty alone does not prefer.

    Shifting a response's coefficients changes no probability, so the solver's shift is the one of
    least penalty. With a ridge part it is unique; without, any median is as good.
    """
    parts = []
    for part in np.split(coef, [3, 5], axis=2):
        means = (
            part[..., None] - l1_ratio / max(1 - l1_ratio, 1e-9) * np.arange(-3, 4) / part.shape[2]
        )
        candidates = np.concatenate([part, means.mean(axis=2)], axis=2)
        shifted = part[:, :, None, :] - candidates[..., None]
        cost = (l1_ratio * abs(shifted) + (1 - l1_ratio) / 2 * shifted**2).sum(axis=3)
        best = np.take_along_axis(shifted, cost.argmin(axis=2)[:, :, None, None], axis=2)[:, :, 0]
        parts.append(np.where(abs(best) < 1e-12, 0, best))
    return np.concatenate(parts, axis=2)


@pytest.mark.parametrize("gating", [False, True], ids=["plain", "gated"])
@pytest.mark.parametrize(
    ("standardize", "l1_ratio"),
    [
        (True, 1.0),
        (False, 0.6),
        pytest.param(False, 1.0, marks=pytest.mark.slow),
        pytest.param(True, 0.6, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    ("penalty", "lam", "n_groups"),
    [("global", 0.06, 1), ("local", 0.06, 2), ("entrywise", 0.02, 16)],
)
def test_the_kkt_conditions_hold_and_the_objective_is_the_stated_one(
    penalty, lam, n_groups, standardize, l1_ratio, gating
):
    seed = n_groups + 20 * standardize + int(100 * l1_ratio)
    X, Y = small(150, seed)
    rng, gate_lam = np.random.default_rng(seed), 0.02
    X, weight = X * rng.uniform(0.5, 2, 6) + 1, rng.uniform(0.5, 2, len(X))
    Y, factor = np.where(rng.random(Y.shape) < 0.1, np.nan, Y), np.array([1, 1, 2, 1, 0.5, 1])
    model = quick(lam=lam, penalty=penalty, standardize=standardize, l1_ratio=l1_ratio, smoothing=0)
    model.set_params(penalty_factor=factor, gating=gating, gate_lam=gate_lam if gating else None)
    model.set_params(tol=1e-6).fit(X, Y, weight)
    spread = np.sqrt(np.diag(np.cov(X.T, aweights=weight, ddof=0))) if standardize else np.ones(6)

    def gradient(name):
        return numeric_gradient(
            lambda at: plain_loss(model, X, Y, weight, **{name: at}), getattr(model, name)
        )

    b, g = (model.coef_.T * spread).T, (gradient("coef_").T / spread).T
    assert b.any()
    if penalty == "entrywise":
        b = as_penalized(b, l1_ratio)
    shape = (6, n_groups, -1)
    penalty_value = assert_kkt(b.reshape(shape), g.reshape(shape), lam * factor, l1_ratio)
    assert abs(gradient("intercept_")).max() < 2e-6
    if gating:
        b, g = (model.gate_coef_.T * spread).T, (gradient("gate_coef_").T / spread).T
        assert b.any()
        penalty_value += assert_kkt(b[:, None], g[:, None], gate_lam * factor, l1_ratio)
        assert abs(gradient("gate_intercept_")).max() < 2e-6
    loss = plain_loss(model, X, Y, weight)
    assert model.objective_ == pytest.approx(loss + penalty_value, rel=1e-9)
    mean_resp = model.responsibilities(X, Y).T @ weight / weight.sum()
    assert mean_resp == pytest.approx(model.delta_, abs=2e-6)


@seeded
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from(["gram", "rowwise"]))
@pytest.mark.filterwarnings("ignore::distcptd.ConvergenceWarning")
def test_the_objective_never_worsens(seed, rank, solver):
    model = quick(rank=rank, solver=solver, n_init=1, random_state=seed, max_iter=60).fit(
        *small(120, seed)
    )
    assert model.n_iter_ > 2
    assert (np.diff(model.history_["objective"]) <= 1e-13).all()


@seeded
@given(st.integers(0, 999))
def test_all_coefficients_are_zero_from_the_largest_useful_lam_on(seed):
    X, Y = small(100, seed)
    indicators = np.hstack([y[:, None] == np.unique(y) for y in Y.T])
    gradient = (X / X.std(axis=0)).T @ (indicators - indicators.mean(axis=0)) / len(X)
    largest = np.linalg.norm(gradient, axis=1).max()
    assert not quick(rank=1, lam=largest * 1.0001).fit(X, Y).coef_.any()
    assert quick(rank=1, lam=largest * 0.999).fit(X, Y).coef_.any()


@pytest.mark.parametrize("penalty", ["global", "local", "entrywise"])
@pytest.mark.parametrize("rank", [1, 2])
def test_both_solvers_agree_on_the_optimum_that_the_search_finds(penalty, rank):
    gram, rowwise = (
        CPTDClassifier(rank, 0.02, solver=s, penalty=penalty, random_state=0).fit(*small())
        for s in ("gram", "rowwise")
    )
    assert gram.objective_ == pytest.approx(rowwise.objective_, rel=1e-6)


def test_no_penalty_gives_scikit_learns_multinomial_regression():
    X, Y = small(sigma=0.7)
    theirs = LogisticRegression(C=np.inf, tol=1e-10).fit(X, Y[:, 0])
    ours = quick(rank=1, lam=0, smoothing=0, tol=1e-8).fit(X, Y[:, 0])
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_sep_l1_is_scikit_learns_lasso():
    X, Y = small(sigma=0.7)
    options = {"lams": [0.02], "cv": "bic", "smoothing": 0, "standardize": False, "tol": 1e-8}
    ours = fit_separately(X, Y, penalty="l1", **options).predict_proba(X)
    for probabilities, y in zip(ours, Y.T, strict=True):
        lasso = LogisticRegression(
            l1_ratio=1, C=1 / (0.02 * len(X)), solver="saga", tol=1e-9, max_iter=10**5
        )
        if (
            getattr(lasso, "penalty", None) == "l2"
        ):  # before scikit-learn 1.8, this overrules l1_ratio
            lasso.set_params(penalty="elasticnet")
        np.testing.assert_allclose(probabilities, lasso.fit(X, y).predict_proba(X), atol=1e-5)


def test_not_converging_is_a_warning_that_says_what_to_change():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not quick(max_iter=3).fit(*small()).converged_
