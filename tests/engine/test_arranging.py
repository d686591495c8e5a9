"""Categorical predictors are held as codes, and rows that repeat as one row with a count."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.probes import problem_of
from distcptd import Dataset, bootstrap
from tests.helpers import assert_same_model, codes_of, plain_log_likelihood, quick


def table(n_rows, n_sites=12, numbers=True):
    rng = np.random.default_rng(0)
    site, ward = rng.integers(n_sites, size=n_rows), rng.integers(6, size=n_rows)
    age = rng.standard_normal(n_rows) if numbers else rng.integers(3, size=n_rows)
    logit = np.sin(site) + ward / 4 - age / 2 + 3 * (rng.random(n_rows) < 0.4) - 2
    frame = pd.DataFrame({"site": [f"s{k:03}" for k in site], "age": age})
    frame["ward"] = np.array(list("ABCDEF"))[ward]
    for m in range(5):
        frame[f"y{m}"] = (logit + rng.logistic(size=n_rows) > 0).astype(int)
    return frame


@pytest.mark.parametrize("gating", [False, True])
@pytest.mark.parametrize(("n_sites", "numbers"), [(12, True), (300, True), (5, False)])
def test_codes_and_counts_give_the_likelihood_of_dense_indicators(n_sites, numbers, gating):
    frame = table(12_000, n_sites, numbers)
    model = quick(lam=5e-4, gating=gating).fit(Dataset(frame, "y*"))
    X = np.column_stack(
        [pd.get_dummies(frame["site"]), frame["age"], pd.get_dummies(frame["ward"])]
    )
    log_delta = model.gate_intercept_ + X @ model.gate_coef_ if gating else np.log(model.delta_)
    codes = codes_of(model, frame.filter(like="y").to_numpy())
    each = plain_log_likelihood(log_delta, model.intercept_, model.coef_, X, codes, [2] * 5)
    assert model.coef_[:n_sites].any()
    assert model.converged_
    assert model._model.statistics.log_likelihood == pytest.approx(each.sum(), rel=1e-7)


def test_codes_give_the_optimum_of_dense_indicators():
    frame = table(3000)
    dense = pd.get_dummies(frame, dtype=float, drop_first=True)
    settings = {"rank": 1, "lam": 0, "smoothing": 0, "tol": 1e-8}
    coded, plain = (quick(**settings).fit(Dataset(rows, "y*")) for rows in (frame, dense))
    assert coded.objective_ == pytest.approx(plain.objective_, rel=1e-10)


def test_rows_that_repeat_are_held_once():
    frame = table(40_000, 5, numbers=False)
    with problem_of(quick(), Dataset(frame, "y*")) as (_, problem):
        assert (problem.n_rows, problem.n_distinct) == (40_000, len(frame.drop_duplicates()))


def test_merged_rows_give_one_model_in_any_files_and_on_disk(tmp_path):
    frame = table(40_000, 5, numbers=False)
    for k, rows in enumerate(np.split(np.arange(40_000), [900, 25_000])):
        frame.iloc[rows].to_parquet(tmp_path / f"part{k}.parquet")
    whole = quick(lam=1e-3).fit(Dataset(frame, "y*"))
    assert_same_model(quick(lam=1e-3, n_workers=1).fit(Dataset(tmp_path, "y*")), whole, 0)


def test_the_bootstrap_resamples_people_and_not_their_patterns():
    Y = (np.random.default_rng(0).random((10_000, 2)) < 0.3).astype(int)
    X = np.empty((10_000, 0))
    resampled = bootstrap(quick(rank=1, lam=0).fit(X, Y), X, Y, n_replicates=200, random_state=0)
    low, high = resampled.predict_proba_interval(X[:1])[0][0, 1]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.21 / 10_000), rel=0.2)
