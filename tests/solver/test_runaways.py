import warnings

import numpy as np
import pandas as pd
import pytest

from distcptd import ConvergenceWarning, CPTDClassifier
from tests.helpers import quick, small


def test_a_predictor_that_separates_a_response_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.standard_normal(500), "dose": rng.standard_normal(500)})
    Y = pd.DataFrame({"cured": X["dose"] > 0, "pain": rng.random(500) < 0.5})
    with pytest.warns(ConvergenceWarning, match="coefficients run off.*dose on cured") as caught:
        CPTDClassifier(1, 0, max_iter=20, tol=1e-9).fit(X, Y)
    assert "on pain" not in str(caught[0].message)


def test_a_level_that_a_component_lacks_is_named():
    rng = np.random.default_rng(0)
    ill = rng.random((2000, 1)) < 0.4
    Y = pd.DataFrame(rng.random((2000, 8)) < np.where(ill, 0.95, 0.05), columns=list("abcdefgh"))
    Y["a"] &= ill[:, 0]
    with pytest.warns(ConvergenceWarning, match="intercepts run off.*a=True in component 1"):
        quick(lam=0, smoothing=0, tol=1e-14, max_iter=20).fit(np.empty((2000, 0)), Y)


def test_a_fit_that_is_merely_cut_short_blames_no_parameter():
    with pytest.warns(ConvergenceWarning, match="max_iter=3 stopped it") as caught:
        quick(max_iter=3).fit(*small())
    assert "run off" not in str(caught[0].message)


def separated(kind, n_rows=2000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n_rows, 2)), columns=["age", "dose"])
    noise = rng.logistic(size=n_rows) < X["age"]
    rare = np.arange(n_rows) < 12
    return {
        "complete": (X, X["dose"] > 0),
        "off centre": (X, X["dose"] > 1.5),
        "with ties": (X.round(), (X["dose"].round() > 0) | ((X["dose"].round() == 0) & noise)),
        "rare indicator": (X.assign(dose=1.0 * rare), noise | rare),
        "rare level": (
            X.assign(dose=np.where(rare, "x", rng.choice(list("abcde"), n_rows))),
            noise | rare,
        ),
        "one level of three": (X, np.where(X["dose"] > 1, 2, noise)),
    }[kind]


@pytest.mark.parametrize(
    "settings",
    [{}, {"smoothing": 0}, {"tol": 1e-9}, {"lam": 0.01, "penalty_factor": {"dose": 0}}],
    ids=str,
)
@pytest.mark.parametrize(
    "kind",
    ["complete", "off centre", "with ties", "rare indicator", "rare level", "one level of three"],
)
def test_separation_is_named_although_the_fit_converges(kind, settings):
    X, y = separated(kind)
    Y = pd.DataFrame({"pain": np.arange(len(X)) % 2, "cured": y})
    with pytest.warns(ConvergenceWarning, match="dose on cured") as caught:
        model = CPTDClassifier(**{"rank": 1, "lam": 0} | settings).fit(X, Y)
    assert "on pain" not in str(caught[0].message)
    assert "SEPARATION: no finite estimate for dose on cured" in model.summary()


def test_two_predictors_may_separate_together():
    X, _ = separated("complete")
    with pytest.warns(ConvergenceWarning, match="Separation.*age on y") as caught:
        CPTDClassifier(1, 0).fit(X, X["age"] > X["dose"])
    assert "dose on y" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(5))
def test_a_steep_but_finite_effect_is_no_separation(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal(3000), rng.random(3000) < 0.5])
    Y = rng.logistic(size=(3000, 2)) < [20, 8] * X - [0, 4]
    assert "SEPARATION" not in CPTDClassifier(1, 0).fit(X, Y).summary()


def test_a_penalty_keeps_a_separating_coefficient_finite():
    assert "SEPARATION" not in CPTDClassifier(1, 0.001).fit(*separated("complete")).summary()


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("lacking", ["female", "male"])
@pytest.mark.parametrize("n_exceptions", [0, 3])
def test_an_empty_cell_is_named_at_any_rank_and_a_sparse_one_is_not(rank, lacking, n_exceptions):
    rng = np.random.default_rng(0)
    n_rows = 20_000
    sex = rng.choice(["female", "male"], n_rows)
    hidden = rng.integers(rank, size=n_rows)
    risk = rng.permuted(np.tile(np.linspace(0.1, 0.9, rank), (8, 1)), axis=1).T[hidden]
    Y = pd.DataFrame(1 * (rng.random((n_rows, 8)) < risk), columns=list("abcdefgh"))
    Y.loc[(sex != lacking) & (rng.random(n_rows) < 0.3), "a"] = 2
    for r in range(rank):  # the plainest members of each component
        plain = ((Y.iloc[:, 1:] - risk[:, 1:]) ** 2).sum(axis=1)[(sex == lacking) & (hidden == r)]
        Y.loc[plain.nsmallest(n_exceptions).index, "a"] = 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        summary = (
            CPTDClassifier(rank, 0, random_state=0).fit(pd.DataFrame({"sex": sex}), Y).summary()
        )
    assert ("SEPARATION: no finite estimate for sex on a" in summary) == (not n_exceptions)
