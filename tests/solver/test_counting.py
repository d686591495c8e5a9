"""AIC and BIC count the parameters that a textbook does."""

import numpy as np
import pandas as pd
import pytest

from distcptd import CPTDClassifierCV, compare_ranks, diagnose, infer
from distcptd.solver import problem
from tests.helpers import quick, small

N = 1500
NUMBERS, Y = small(N, n_predictors=3, sigma=1)
RNG = np.random.default_rng(0)
X = pd.DataFrame(NUMBERS[:, :2], columns=["age", "bmi"]).assign(
    sex=RNG.choice(["f", "m"], N),
    city=RNG.choice(list("abc"), N),
    job=RNG.choice(list("abcdef"), N),
)
# The responses have 3, 2 and 3 levels, and the predictors 1 + 1 + 1 + 2 + 5 degrees of freedom.
LOGITS = 5
SLOPES = 10


def counted(X, Y=Y, rank=1, lam=0, **settings):
    search = CPTDClassifierCV([rank], [lam], cv="bic", n_init=1, random_state=0, **settings)
    (row,) = search.fit(X, Y).results_
    size = (row["bic"] - row["aic"]) / (np.log(N) - 2)
    assert row["aic"] == pytest.approx(search.evaluate(X, Y).deviance + 2 * size)
    return round(size, 6), search


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("has_gram", [True, False])
@pytest.mark.parametrize("penalty", ["global", "local", "entrywise"])
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, LOGITS * (1 + SLOPES)),
        ({"fit_intercept": False}, LOGITS * (1 + SLOPES)),
        ({"rank": 2}, 2 * LOGITS * (1 + SLOPES) + 1),
        ({"rank": 2, "gating": True}, (2 * LOGITS + 1) * (1 + SLOPES)),
        ({"rank": 3, "gating": True, "gate_only": "*"}, 3 * LOGITS + 2 * (1 + SLOPES)),
    ],
    ids=range(5),
)
def test_without_a_penalty(monkeypatch, settings, expected, penalty, has_gram):
    monkeypatch.setattr(problem, "_CHEAP_GRAM_COLUMNS", 512 * has_gram)
    assert counted(X, penalty=penalty, tol=1e-3, **settings)[0] == expected


def test_a_latent_class_model():
    assert counted(X[[]], rank=2)[0] == 2 * LOGITS + 1


def test_aliased_and_constant_columns_add_nothing():
    more = X.assign(months=12 * X["age"], one=1.0, in_a=1.0 * (X["city"] == "a"))
    assert counted(more)[0] == LOGITS * (1 + SLOPES)


def test_under_the_lasso_it_is_the_coefficients_that_are_in_use():
    size, search = counted(X[["age", "bmi"]], lam=0.06, penalty="entrywise")
    parts = np.split(np.abs(search.coef_[:, 0]), [3, 5], axis=1)
    in_use = sum(len(set(row.round(12))) > 1 for part in parts for row in part)
    assert 0 < in_use <= size - LOGITS < 2 * LOGITS
    assert size - LOGITS <= 2 * in_use


@pytest.mark.parametrize(
    "settings", [{}, {"standardize": False}, {"gating": True}, {"solver": "rowwise"}], ids=str
)
def test_a_constant_column_is_the_intercept(settings):
    with_constant = np.column_stack([NUMBERS, np.full(N, 2.0), np.ones(N)])
    model = quick(fit_intercept=False, tol=1e-4, **settings).fit(with_constant, Y)
    usual = quick(tol=1e-4, **settings).fit(with_constant, Y)
    assert not model.intercept_.any()
    np.testing.assert_allclose(2 * model.coef_[3], usual.intercept_, atol=1e-9)
    np.testing.assert_allclose(
        model.log_likelihood(with_constant, Y), usual.log_likelihood(with_constant, Y)
    )
    assert model.set_params(warm_start=True).fit(with_constant, Y).objective_ == pytest.approx(
        usual.objective_
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings", [{}, {"gating": True}, {"shared": [0], "ordinal": [0]}, {"splines": [1]}], ids=str
)
def test_every_table_has_the_same_count(settings):
    X, Y = small(1500, n_predictors=3)
    X = np.column_stack([X, X[:, 2] - X[:, 0], np.ones(len(X))])  # one aliased, and one constant
    settings = {"n_init": 1, "random_state": 0, **settings}
    sweep = CPTDClassifierCV([2], [0.0], cv="bic", deviation_factor=0, **settings).fit(X, Y)
    (point,) = sweep.results_
    of_sweep = (point.bic - point.aic) / (np.log(len(X)) - 2)
    (of_ranks,) = compare_ranks(X, Y, ranks=[2], lam=0, **settings)["n_parameters"]
    others = [job(sweep, X, Y).statistics["n_parameters"] for job in (diagnose, infer)]
    assert [of_sweep, *others] == pytest.approx([of_ranks] * 3)
