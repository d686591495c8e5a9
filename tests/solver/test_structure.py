"""Ordinal responses and shared effects, held against the objective written out plainly."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks.probes import problem_of
from distcptd import CPTDClassifier, CPTDClassifierCV, InputError
from distcptd.model.params import Params
from distcptd.solver import quadratic
from distcptd.solver.e_step import full_e_step
from tests.helpers import codes_of, cohort, plain, plain_log_likelihood, plain_loss, quick, small

N_LEVELS = [3, 2, 3]
# The first response's levels 1, 2 and 3 come in the order 2, 3, 1.
ORDINAL = {"y0": [2, 3, 1]}
SCORES = np.array([1, -1, 0]) / np.sqrt(2)
PAIN = {"pain": ["none", "mild", "severe"]}


def standardized(n_rows=400):
    X, Y = small(n_rows, n_predictors=3, sigma=1)
    return (X - X.mean(axis=0)) / X.std(axis=0), Y


def test_an_ordinal_response_matches_vgam():
    """VGAM 1.1.14: vglm(pain ~ age + visits, acat(parallel = TRUE))."""
    table = cohort(600)
    X, y = table[["age", "visits"]], table[["pain"]]
    model = plain(ordinal=PAIN, tol=1e-9).fit(X, y)
    assert model.classes_[0].tolist() == ["mild", "none", "severe"]
    mild, none, severe = model.coef_[:, 0].T
    for slopes in (mild - none, severe - mild):
        np.testing.assert_allclose(slopes, [-9.95064303586e-03, -1.42726366722e-01], rtol=1e-7)
    steps = np.diff(model.intercept_[0, [1, 0, 2]])
    np.testing.assert_allclose(steps, [0.902452399674, 1.08526405931], rtol=1e-7)
    assert model.log_likelihood(X, y).sum() == pytest.approx(-625.831982545, abs=1e-7)


class PlainObjective:
    """The objective of rank 2 with a gate, as a function of free parameters."""

    def __init__(self, model, X, Y):
        self.settings = model.get_params()
        self.X, self.codes = X, codes_of(model, Y)
        self.is_shared = np.isin(range(3), model.shared or ())

    def slopes(self, free):
        """The first response has one slope, and the others one for each level."""
        return np.concatenate([free[..., :1] * SCORES, free[..., 1:]], axis=-1)

    def norms(self, free):
        """Add up the group norms of (predictors, components, 6) slopes, made barely smooth."""
        axes = {"global": (1, 2), "local": 2, "entrywise": ()}[self.settings["penalty"]]
        squares = np.square(free).sum(axis=axes)
        ratio = self.settings["l1_ratio"]
        return (ratio * np.sqrt(squares + 1e-14) + (1 - ratio) * squares / 2).sum()

    def unpacked(self, vector):
        parts = np.split(vector, np.cumsum([16, 8, 36]))
        shapes = [(2, 8), (4, 2), (3, 2, 6), (3, 1, 6)]
        intercept, gate, own, common = map(np.reshape, parts, shapes)
        may_share = self.is_shared | bool(self.settings["deviation_factor"])
        return (
            intercept,
            gate,
            own * ~self.is_shared[:, None, None],
            common * may_share[:, None, None],
        )

    def __call__(self, vector):
        intercept, gate, own, common = self.unpacked(vector)
        log_delta = gate[0] + self.X @ gate[1:]
        coef = self.slopes(own + common)
        each = plain_log_likelihood(log_delta, intercept, coef, self.X, self.codes, N_LEVELS)
        ratio = self.settings["l1_ratio"]
        of_gate = np.square(gate[1:]).sum(axis=1)
        penalty = (ratio * np.sqrt(of_gate + 1e-14) + (1 - ratio) * of_gate / 2).sum()
        penalty += (self.settings["deviation_factor"] or 1) * self.norms(own) + self.norms(common)
        return -each.mean() + self.settings["lam"] * penalty

    def start(self, model):
        """The model's own parameters, split into the parts of the least penalty."""
        coef = model.coef_
        free = np.concatenate([coef[..., :3] @ SCORES[:, None], coef[..., 3:]], axis=-1)
        np.testing.assert_allclose(self.slopes(free), coef, atol=1e-13)

        def penalty(common):
            common = common.reshape(3, 1, 6)
            factor = self.settings["deviation_factor"] or 1
            return factor * self.norms(free - common) + self.norms(common)

        mean = free.mean(axis=1)
        common = minimize(penalty, mean.ravel(), method="Powell").x.reshape(3, 6)
        common[self.is_shared] = mean[self.is_shared]
        common = self.unpacked(np.r_[np.zeros(60), common.ravel()])[3]
        gate = np.vstack([model.gate_intercept_, model.gate_coef_])
        return np.concatenate([a.ravel() for a in (model.intercept_, gate, free - common, common)])


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": "global"},
        {"penalty": "global", "shared": [0, 2]},
        {"penalty": "global", "deviation_factor": 2},
        {"penalty": "local", "deviation_factor": 1.2, "shared": [1]},
        {"penalty": "entrywise", "deviation_factor": 1.2, "shared": [1], "l1_ratio": 0.5},
        {"penalty": "local", "deviation_factor": 3, "l1_ratio": 0},
    ],
    ids=str,
)
def test_another_optimizer_finds_the_same_minimum(settings):
    X, Y = standardized(200)
    model = quick(lam=0.01, gating=True, ordinal=ORDINAL, smoothing=0, tol=1e-8, **settings)
    objective = PlainObjective(model.fit(X, Y), X, Y)
    # coef_ sums to zero, from where the lasso has some way to go to a median of zero.
    options = {"maxiter": 150 if settings["penalty"] == "entrywise" else 40}
    found = minimize(objective, objective.start(model), method="BFGS", options=options)
    assert model.effective_rank_ == 2
    assert model.objective_ - 1e-8 < found.fun < model.objective_ + 2e-5


@pytest.mark.parametrize("gating", [False, True])
def test_the_gradient_is_that_of_the_loss_along_any_feasible_direction(gating):
    X, Y = standardized()
    model = quick(gating=gating, ordinal=ORDINAL, deviation_factor=2, smoothing=0, tol=1e-7)
    rng = np.random.default_rng(0)
    codes = codes_of(model.fit(X, Y), Y)

    def loss(theta):
        coef = theta[:, :16].reshape(4, 2, 8) + theta[:, None, 16:24]
        log_delta = theta[0, 24:] + gating * X @ theta[1:, 24:]
        return -plain_log_likelihood(log_delta, coef[0], coef[1:], X, codes, N_LEVELS).mean()

    with problem_of(model, X, Y) as (runner, problem):
        points = [
            Params.of(
                np.arange(3), rng.normal(size=(4, 2, 8)), rng.normal(size=(1 + 3 * gating, 2))
            )
            for _ in range(2)
        ]
        at, other = (runner.run(full_e_step(problem, point)) for point in points)
    theta, direction = at.params.theta, other.params.theta
    assert at.smooth.loss == pytest.approx(loss(theta), rel=1e-10)
    numerical = (loss(theta + 1e-6 * direction) - loss(theta - 1e-6 * direction)) / 2e-6
    assert np.vdot(at.smooth.gradient, direction) == pytest.approx(numerical, rel=1e-6)


@pytest.mark.parametrize("penalty", ["global", "local", "entrywise"])
def test_shared_coefficients_are_equal_to_the_last_bit(penalty):
    model = quick(rank=3, lam=0.003, shared=[0, 1], penalty=penalty).fit(*standardized())
    assert model.coef_[:2].any(axis=(1, 2)).all()
    assert (model.coef_[:2, : model.effective_rank_] == model.coef_[:2, :1]).all()
    assert model.varying_features_.tolist() == [2]


def test_at_rank_one_sharing_changes_nothing():
    X, Y = standardized()
    free = quick(rank=1).fit(X, Y)
    for settings in ({"shared": "*"}, {"deviation_factor": 3}):
        np.testing.assert_array_equal(quick(rank=1, **settings).fit(X, Y).coef_, free.coef_)


def test_a_large_deviation_factor_shares_all_but_what_is_not_penalized():
    X, Y = standardized()
    settings = {"smoothing": 0, "tol": 1e-7, "penalty_factor": {2: 0}}
    shrunk = quick(deviation_factor=1e4, **settings).fit(X, Y)
    shared = quick(shared=[0, 1], **settings).fit(X, Y)
    assert shrunk.varying_features_.tolist() == [2]
    assert shrunk.objective_ == pytest.approx(shared.objective_, abs=1e-9)


def one_effect_differs(n_rows=6000):
    """Two clear classes. Both numbers act on every response, and only ``b`` by class."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n_rows, 3)), columns=["a", "b", "noise"])
    sign = rng.choice([-1, 1], n_rows)
    logits = 1.5 * sign + 0.8 * X["a"] + (0.4 + 0.8 * sign) * X["b"]
    return X, (rng.logistic(size=(n_rows, 6)) < logits.to_numpy()[:, None]).astype(int)


def test_the_data_decide_which_effects_differ():
    model = quick(lam=0.05, deviation_factor=1.1).fit(*one_effect_differs())
    assert model.selected_features_.tolist() == ["a", "b"]
    assert model.varying_features_.tolist() == ["b"]
    rows = [line.split() for line in model.summary().splitlines()]
    for row in (["a", "linear", "shared"], ["b", "linear", "differs"], ["noise", "absent"]):
        assert row in rows


def test_the_history_has_no_jump_where_single_precision_ends():
    X, Y = one_effect_differs()
    history = quick(rank=3, lam=0.002, deviation_factor=2, penalty="local").fit(X, Y).history_
    assert (np.diff(history.objective) <= 0).all()
    assert history.kkt[np.argmax(history.kkt <= 1e-5) :].max() < 1e-4


def test_without_a_gram_matrix_the_optimum_is_the_same(monkeypatch):
    X, Y = standardized()
    model = quick(deviation_factor=2, ordinal=ORDINAL, gating=True, tol=1e-7, n_init=1)
    expected = model.fit(X, Y).objective_
    monkeypatch.setattr(quadratic, "MOST_GRAM_COLUMNS", 0)
    assert model.set_params(warm_start=True, lam=0.03).fit(X, Y).objective_ > expected
    assert model.set_params(lam=0.02).fit(X, Y).objective_ == pytest.approx(expected, abs=1e-9)


def test_each_shrunk_component_has_all_the_pseudo_rows():
    X, Y = standardized()
    model = quick(lam=0, deviation_factor=2, smoothing=5).fit(X, Y)
    divergence = 0
    for logits, y in zip(np.split(model.intercept_, [3, 5], axis=1), Y.T, strict=True):
        pooled = np.unique(y, return_counts=True)[1] / len(y)
        divergence += (pooled * (np.log(pooled) - log_softmax(logits, axis=1))).sum()
    expected = plain_loss(model, X, Y) + 5 / len(X) * divergence
    assert model.objective_ == pytest.approx(expected, rel=1e-10)


@pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 1 + 2 * 5 + 2 * 3 * 5),
        ({"shared": "*"}, 1 + 2 * 5 + 3 * 5),
        ({"shared": [0], "ordinal": ORDINAL}, 1 + 2 * 5 + 4 + 2 * 2 * 4),
        ({"shared": "*", "splines": [0], "interactions": [(1, 2)]}, 1 + 2 * 5 + (3 + 3 + 1) * 5),
    ],
)
def test_aic_counts_what_is_tied_together_once(settings, expected):
    X, Y = standardized(2000)
    search = CPTDClassifierCV([2], [0.0], cv="bic", n_init=1, random_state=0, **settings)
    (row,) = search.fit(X, Y).results_
    assert (row["bic"] - row["aic"]) / (np.log(2000) - 2) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["shared", "ordinal", "deviation_factor"])
def test_the_papers_solver_refuses_by_name(name):
    model = CPTDClassifier(solver="rowwise", **{name: 2 if name == "deviation_factor" else "*"})
    with pytest.raises(InputError, match=f"rowwise.*no {name}"):
        model.fit(*standardized())
