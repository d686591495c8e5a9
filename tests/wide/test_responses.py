"""Responses as entries are the same responses, in whatever form they come."""

import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from benchmarks.probes import loaded
from distcptd import Dataset, InputError, LocalBackend, responses
from distcptd.responses import SparseCodes
from tests.helpers import assert_same_model, codes_of, plain_log_likelihood, quick
from tests.wide.claims import CODES, N_CODES, as_lists, claims, wide, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
X, Y, _ = claims()


@pytest.mark.parametrize("seed", range(5))
def test_entries_say_what_the_codes_do(seed):
    rng = np.random.default_rng(seed)
    n_levels = rng.integers(1, 5, 9)
    codes = rng.integers(n_levels, size=(60, 9)) * (rng.random((60, 9)) < 0.3)
    codes[rng.random(codes.shape) < 0.3] = codes[:2] = -1
    codes[5:8] = codes[5]
    sparse, starts = SparseCodes.of(codes.astype(np.int16)), n_levels.cumsum() - n_levels
    has = np.hstack(
        [column[:, None] == np.arange(c) for column, c in zip(codes.T, n_levels, strict=True)]
    )
    weights, of_levels, factors = (
        rng.random((60, 2)),
        rng.random(has.shape[1]),
        rng.integers(99, size=9),
    )
    assert sparse.matrix[:2].nnz == 2
    np.testing.assert_array_equal(sparse.dense(), codes)
    np.testing.assert_array_equal(responses.joined([sparse[:9], codes[9:]]).dense(), codes)
    np.testing.assert_allclose(sparse.level_totals(weights, n_levels), has.T @ weights, 1e-12)
    np.testing.assert_allclose(sparse.row_sums(of_levels, starts), has @ of_levels, atol=1e-12)
    np.testing.assert_array_equal(responses.products(sparse, factors), codes @ factors)
    for function in (responses.has_any, responses.differ_from_next):
        np.testing.assert_array_equal(function(sparse), function(codes))


def forms(Y, folder):
    flags = pd.DataFrame(Y, columns=CODES)
    table = pd.concat([pd.DataFrame(X, columns=["age", "sex"]), flags.astype("Int8")], axis=1)
    table.to_csv(folder / "flags.csv", index=False)
    table.to_parquet(folder / "flags.parquet")
    lists = as_lists(X, Y)
    lists.to_parquet(folder / "lists.parquet")
    texts = lists.assign(dx=lists["dx"].map("|".join, na_action="ignore"))
    texts.to_csv(folder / "texts.csv", index=False, na_rep="NA")
    yield X, scipy.sparse.csr_array(Y)
    yield X, scipy.sparse.coo_matrix(Y)
    yield X, flags.astype("boolean")
    yield X, flags.replace({0: "No", 1: "Yes"})
    yield X, flags.astype(pd.SparseDtype(float, 0))
    yield from ((Dataset(folder / name, "[A-F]??"),) for name in ("flags.csv", "flags.parquet"))
    yield (Dataset(folder / "lists.parquet", "dx"),)
    yield (Dataset(folder / "texts.csv", "dx", multi_valued={"dx": "|"}),)


def test_every_form_gives_the_model_of_a_dense_array(tmp_path):
    unknown = np.where(np.arange(len(Y))[:, None] % 20, Y, np.nan)
    expected = wide(max_iter=8, tol=1).fit(X, unknown)
    for data in forms(unknown, tmp_path):
        found = wide(max_iter=8, tol=1).fit(*data)
        assert_same_model(found, expected, 0)
        np.testing.assert_array_equal(
            found.log_likelihood(*data), expected.log_likelihood(X, unknown)
        )


def test_a_row_is_held_as_its_labels_and_a_missing_list_as_one_entry():
    unknown = np.where(np.arange(len(Y))[:, None] % 2, Y, np.nan)
    data = Dataset(as_lists(X + np.arange(len(X))[:, None], unknown).assign(seen=1), ["dx", "seen"])
    with loaded(wide(), data) as (runner, _):
        blocks = runner._workers.here.own["training"]
        assert sum(block.y.matrix.nnz for block in blocks) == np.nansum(unknown) + len(Y) // 2


def test_a_sparse_y_may_have_any_levels():
    values = Y * np.resize([1, 2, -1, 7], N_CODES)
    values[::9, :5] = 3
    sparse, dense = (
        wide(max_iter=5, tol=1).fit(X, y)
        for y in (scipy.sparse.csr_array(values), values.astype(object))
    )
    assert sparse.classes_[2].tolist() == [-1, 0, 3]
    assert_same_model(sparse, dense, 0)


def test_empty_columns_change_nothing_and_are_named_in_one_warning():
    padded = scipy.sparse.csr_array(np.hstack([np.zeros((len(Y), 50), int), Y]))
    with pytest.warns(UserWarning, match="50 responses have one class only") as caught:
        model = wide(rank=1).fit(X, padded)
    assert len(caught) == 1
    assert model.objective_ == pytest.approx(wide(rank=1).fit(X, Y).objective_, abs=1e-9)


def test_a_value_that_the_fit_did_not_see_is_missing():
    model, other = wide(max_iter=3, tol=1).fit(X, Y), Y.astype(float)
    other[:4, 7] = 2
    with pytest.warns(UserWarning, match="y7 .4 rows: 2"):
        found = model.log_likelihood(X, scipy.sparse.csr_array(other))
    np.testing.assert_array_equal(
        found, model.log_likelihood(X, np.where(other == 2, np.nan, other))
    )


def test_missing_responses_weights_and_counts_are_exact():
    rng, gaps = np.random.default_rng(0), with_gaps(Y)
    weight, counts = rng.random(len(Y)) + 0.5, rng.integers(1, 4, len(Y))
    model = wide(gating=True).fit(X, scipy.sparse.csr_array(gaps), weight, counts=counts)
    log_delta = model.gate_intercept_ + X @ model.gate_coef_
    each = plain_log_likelihood(
        log_delta, model.intercept_, model.coef_, X, codes_of(model, gaps), [2] * N_CODES
    )
    assert model.converged_
    assert model._model.statistics.log_likelihood == pytest.approx(each @ (weight * counts), 1e-10)
    np.testing.assert_allclose(model.log_likelihood(X, gaps), each, atol=1e-10)


def test_hundreds_of_predictors_are_read_in_groups_also_into_spilled_rows(tmp_path, caplog):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1500, 300))).add_prefix("x")
    frame["y"] = frame["x3"] + frame["x290"] > rng.logistic(size=len(frame))
    frame["ward"] = rng.choice(list("abcdef"), len(frame))
    frame.mask(rng.random(frame.shape) < 0.01).to_parquet(tmp_path / "rows.parquet")
    data = Dataset(tmp_path / "rows.parquet", "y")
    with caplog.at_level(logging.INFO, "distcptd"):
        spilled = wide(rank=1, lam=0.02, backend=LocalBackend(memory="2MB")).fit(data)
    assert "stream from disk" in caplog.text
    assert {"x3", "x290"} <= set(spilled.selected_features_)
    assert_same_model(spilled, wide(rank=1, lam=0.02).fit(data), 0)


def test_entries_beyond_a_workers_memory_are_spilled(caplog):
    counts = np.arange(len(Y)) % 3 + 1
    with caplog.at_level(logging.INFO, "distcptd"):
        spilled = wide(backend=LocalBackend(memory=200_000)).fit(X[:, :0], Y, counts=counts)
    assert "stream from disk" in caplog.text
    assert_same_model(spilled, wide().fit(X[:, :0], Y, counts=counts), 0)


@pytest.mark.parametrize("X", [X, np.random.default_rng(0).random(X.shape)], ids=["runs", "none"])
def test_blocks_that_are_joined_give_one_model_on_disk_too(monkeypatch, X):
    monkeypatch.setattr("distcptd.engine.arranging._MOST_GATHERED_BYTES", 0)
    monkeypatch.setattr("distcptd.engine.shards.layout._LEAST_BLOCKS", 2)
    with loaded(wide(), X, Y) as (runner, _):
        assert len(runner._workers.here.own["training"]) == 3
    held = wide(rank=1).fit(X, Y)
    assert_same_model(wide(rank=1, backend=LocalBackend(memory=200_000)).fit(X, Y), held, 0)
    monkeypatch.undo()
    assert_same_model(wide(rank=1).fit(X, Y), held, 1e-8)


def test_a_checkpoint_knows_the_entries(tmp_path):
    model = wide(checkpoint=tmp_path / "fit.checkpoint")
    first = model.fit(X, Y).objective_
    assert model.fit(X, scipy.sparse.csr_array(Y)).objective_ == first
    with pytest.raises(InputError, match="other data"):
        model.fit(X, np.vstack([Y[1::-1], Y[2:]]))


def test_a_response_and_a_predictor_may_have_ten_thousand_levels():
    rng = np.random.default_rng(0)
    levels = np.char.add("c", rng.permutation(np.arange(30_000) % 10_000).astype(str))
    table = pd.DataFrame({"code": levels, "flag": rng.integers(2, size=30_000)})
    as_response = quick(rank=1, lam=0, smoothing=0).fit(Dataset(table, "code", predictors=[]))
    assert as_response.objective_ == pytest.approx(np.log(10_000))
    as_predictor = quick(rank=1, lam=1e-5).fit(Dataset(table, "flag"))
    assert as_predictor.converged_
    assert as_predictor.evaluate(Dataset(table[:300])).loss < np.log(2)
