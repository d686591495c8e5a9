"""Many rare outcomes are fitted by other steps, to the same optima."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.probes import problem_of
from distcptd import CPTDClassifierCV, Dataset, bootstrap, compare_ranks
from distcptd.solver.problem import Problem
from distcptd.solver.result import StoppingRule
from distcptd.solver.search import starts
from distcptd.solver.search.candidates import Effort, from_split
from tests.helpers import assert_same_model
from tests.wide.claims import SHARES, as_lists, claims, fitted, wide, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore::distcptd.DataWarning", "ignore::distcptd.GridWarning"
)
X, Y, CLASSES = claims()


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 1},
        {"rank": 1, "penalty": "entrywise", "lam": 2e-3},
        {"rank": 1, "lam": 0.03, "l1_ratio": 0.5},
        {"penalty": "local", "lam": 0.02},
        {"gating": True, "shared": "*"},
        {"gating": True, "gate_only": [1], "deviation_factor": 1.5, "lam": 0.01},
        {"shared": [0], "lam": 0.03, "penalty_factor": [0, 1]},
    ],
    ids=str,
)
def test_newtons_steps_end_where_the_usual_ones_stay(monkeypatch, settings):
    gaps, weight = with_gaps(Y), 1 + np.arange(len(Y)) % 2
    model = wide(tol=1e-7, warm_start=True, **settings).fit(X, gaps, weight)
    objective, is_zero = model.objective_, model.coef_ == 0
    assert model.converged_
    assert model.n_iter_ < 100
    monkeypatch.setattr(Problem, "hessian_layout", lambda *_: None)
    monkeypatch.setattr("distcptd.solver.routes.runs_are_faster", lambda *_: False)
    model.set_params(tol=1e-8).fit(X, gaps, weight)
    assert model.objective_ == pytest.approx(objective, abs=1e-9)
    np.testing.assert_array_equal(model.coef_ == 0, is_zero)


def test_outcomes_of_newborns_alone_take_tens_of_iterations():
    rng = np.random.default_rng(0)
    age = np.where(rng.random(20_000) < 0.1, 0, rng.integers(90, size=20_000))[:, None]
    slopes = np.where(np.arange(100) < 10, -1.5, rng.normal(0, 0.02, 100))
    intercepts = np.where(np.arange(100) < 10, -1, -5.5)
    labels = rng.random((20_000, 100)) < expit(intercepts + age * slopes)
    model = wide(rank=1, lam=0).fit(age, labels)
    assert model.converged_
    assert model.n_iter_ < 50
    np.testing.assert_allclose(2 * model.coef_[0, 0, 1:20:2], -1.5, rtol=0.3)


def test_shared_slopes_converge_on_blocks_from_some_of_the_runs(monkeypatch):
    noisy = X + np.random.default_rng(0).normal(0, 0.1, X.shape)
    monkeypatch.setattr("distcptd.solver.routes.runs_are_faster", lambda *_: True)
    exact = wide(shared="*", tol=1e-7).fit(noisy, Y)
    monkeypatch.setattr("distcptd.solver.routes._MOST_EXACT_PRODUCTS", 0)
    monkeypatch.setattr("distcptd.solver.routes._RUNS_FOR_A_SHAPE", 700)
    rough = wide(shared="*", tol=1e-7).fit(noisy, Y)
    assert rough.objective_ == pytest.approx(exact.objective_, abs=1e-9)
    assert rough.n_iter_ < 100


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_planted_classes(seed):
    model = wide(n_init=4, random_state=seed).fit(X[:, :0], Y)
    np.testing.assert_allclose(model.delta_, SHARES, atol=0.03)
    assert (model.responsibilities(X[:, :0], Y).argmax(axis=1) == CLASSES).mean() > 0.95


def test_a_start_without_slopes_forms_its_classes_before_predictors_enter():
    with problem_of(wide(gating=True, shared="*"), X, Y) as (runner, problem):
        rng = np.random.default_rng(0)
        found = runner.run(
            from_split(problem, Effort(StoppingRule(1e-3)), starts.null(problem), rng)
        )
    n_selected = found.history["n_selected"]
    assert not n_selected[:5].any()
    assert n_selected[-1]
    assert found.objective < found.history["objective"][n_selected == 0].min() - 0.1


def test_threads_change_nothing():
    one, two = (wide(n_init=2, gating=True, shared="*", n_workers=k).fit(X, Y) for k in (1, 2))
    assert_same_model(one, two, 0)


def test_a_sweep_with_groups_finds_the_rank():
    data = Dataset(as_lists(X, Y).assign(site=np.arange(len(Y)) // 5), "dx")
    search = CPTDClassifierCV(
        ranks=[1, 2, 3], lams=[0.1, 0.01], cv=2, shared="*", n_init=2, backend="local"
    )
    assert search.fit(data, groups="site").rank_ == 3


def test_ranks_are_compared_and_tested():
    table = compare_ranks(
        X[:800, :0], Y[:800], ranks=[1, 2], n_init=2, n_replicates=3, backend="local"
    )
    assert table["lr_p_value"][1] == 0.25
    assert table["entropy"][1] > 0.8


def test_the_bootstrap_has_the_spread_of_a_share():
    found = bootstrap(fitted(shared="*"), X, Y, n_replicates=30)
    np.testing.assert_allclose(
        found.delta_.std(axis=0), np.sqrt(SHARES * (1 - SHARES) / len(Y)), 0.5
    )
    assert "the most enriched" in found.summary()
