"""One set of tests for every backend, each with real workers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    InputError,
    LocalBackend,
    RayBackend,
    bootstrap,
    simulate,
)
from distcptd.engine import crew, intake
from distcptd.workflow import applying
from tests.helpers import assert_same_model, cohort, frame_of, quick, small

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Enough rows for single precision and for a search on a sample, cut into files in two ways."""
    X, Y = small(45_000, n_predictors=90)
    frame, folder = frame_of(X, Y), tmp_path_factory.mktemp("large")
    frame.to_parquet(folder / "whole.parquet")
    (folder / "cut").mkdir()
    for k, (start, stop) in enumerate([(0, 1), (1, 10_007), (10_007, 45_000)]):
        frame[start:stop].to_parquet(folder / "cut" / f"{k}.parquet", row_group_size=3001)
    return X, Y, folder, quick(backend="local", n_workers=1).fit(X, Y)


@pytest.mark.parametrize(("n_workers", "source"), [(1, "cut"), (2, "whole.parquet"), (3, "cut")])
def test_one_seed_gives_one_model_to_the_last_bit(backend, large, n_workers, source):
    _, _, folder, expected = large
    model = quick(backend=backend, n_workers=n_workers).fit(Dataset(folder / source, "y*"))
    assert model.objective_ == expected.objective_
    assert np.array_equal(model.coef_, expected.coef_)


def test_arrays_are_sent_in_waves_and_sums_can_go_through_a_tree(backend, large, monkeypatch):
    X, Y, _, expected = large
    monkeypatch.setattr(intake, "_WAVE_BYTES", 2**22)
    monkeypatch.setattr(crew, "_MOST_ADDED_AT_ONCE", 2)
    assert np.array_equal(quick(backend=backend, n_workers=3).fit(X, Y).coef_, expected.coef_)


def test_rows_beyond_the_memory_budget_stream_from_disk_with_the_same_result(
    backend, large, caplog
):
    _, _, folder, expected = large
    caplog.set_level("INFO", "distcptd")
    model = quick(backend=replace(backend, memory="8MB"), n_workers=2).fit(
        Dataset(folder / "cut", "y*")
    )
    assert "stream from disk" in caplog.text
    assert np.array_equal(model.coef_, expected.coef_)


def test_predictions_come_back_in_order(backend, large):
    X, Y, folder, _ = large
    model = quick().fit(
        frame_of(X, Y)[:500].filter(like="x"), frame_of(X, Y)[:500].filter(like="y")
    )
    here = model.log_likelihood(X, Y)
    there = model.set_params(backend=backend, n_workers=2).log_likelihood(Dataset(folder / "cut"))
    np.testing.assert_allclose(there, here, rtol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [{"solver": "rowwise", "n_init": 1, "tol": 5e-3}, {"gating": True}],
    ids=["rowwise", "gated"],
)
def test_the_other_fits_agree_on_sparse_weighted_rows(backend, settings):
    X, Y = small(200)
    data = scipy.sparse.csr_array(X * (X > -0.5)), Y, np.arange(200) % 3
    assert_same_model(
        quick(backend=backend, n_workers=2, **settings).fit(*data), quick(**settings).fit(*data)
    )


def test_more_workers_than_blocks_and_a_level_that_one_shard_lacks(backend, tmp_path):
    frame = cohort(40).sort_values("pain")
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = quick(backend=backend, n_workers=3).fit(Dataset(tmp_path, ["pain", "smoker"]))
    assert_same_model(model, quick().fit(Dataset(frame, ["pain", "smoker"])))


@pytest.mark.parametrize("memory", [None, "10kB"], ids=["pool", "shards"])
def test_a_sweep_gives_the_same_table_on_a_pool_and_on_shards(backend, memory):
    def results(**where):
        search = CPTDClassifierCV([1, 2], 5, cv=2, n_init=2, random_state=0, **where).fit(*small())
        return pd.DataFrame(search.results_).drop(columns="seconds"), search.coef_

    table, coef = results(backend=replace(backend, memory=memory), n_workers=2)
    expected = results(backend="local")
    pd.testing.assert_frame_equal(table, expected[0], check_exact=True)
    assert np.array_equal(coef, expected[1])


def test_a_bootstrap_gives_the_same_replicates(backend):
    model = quick().fit(*small())
    there, here = (
        bootstrap(model, *small(), n_replicates=6, random_state=0, backend=b, n_workers=2)
        for b in (backend, "local")
    )
    assert np.array_equal(there.delta_, here.delta_)


def test_simulating_on_the_workers_gives_the_same_rows(backend, tmp_path):
    simulate(90, random_state=0, out=tmp_path, rows_per_file=30, backend=backend, n_workers=2)
    assert np.array_equal(
        pd.read_parquet(tmp_path / "part-00002.parquet").filter(like="y"),
        simulate(90, random_state=0).Y[60:],
    )


def test_bad_data_on_a_worker_is_the_same_plain_error(backend):
    X, Y = small()
    X[399, 2] = np.inf
    with pytest.raises(InputError, match=r"^Predictor 'x2' is infinite in row 400 "):
        quick(backend=backend, n_workers=2).fit(X, Y)


def test_a_backends_own_kind_of_table_is_read_where_it_is(backend):
    frame = cohort()
    if isinstance(backend, LocalBackend):
        table = frame
    elif isinstance(backend, RayBackend):
        import ray.data

        table = ray.data.from_pandas([frame[:100], frame[100:]])
    else:
        import dask.dataframe

        table = dask.dataframe.from_pandas(frame, npartitions=3)
    model = quick(n_workers=2).fit(Dataset(table, ["pain", "smoker"]))
    assert_same_model(model, quick().fit(Dataset(frame, ["pain", "smoker"])))
    assert (model.predict(Dataset(table)) == model.predict(frame)).all()


def test_rows_that_do_not_count_have_no_say_in_the_folds(backend):
    X, Y = small(900)
    weight = np.arange(900) % 3 == 0
    search = CPTDClassifierCV([1], [0.02], cv=3, random_state=0, tol=1e-8)
    expected = search.fit(X[weight], Y[weight]).results_.validation_loss
    search.set_params(backend=backend, n_workers=2).fit(X, Y, weight)
    np.testing.assert_allclose(search.results_.validation_loss, expected, rtol=1e-7)


def test_a_large_lone_text_file_is_predicted_in_a_stream(backend, tmp_path, monkeypatch):
    frame = frame_of(*small())
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = quick().fit(Dataset(frame, "y*"))
    expected = model.log_likelihood(Dataset(frame))
    monkeypatch.setattr(applying, "_MOST_UNCUT_BYTES", 1000)
    monkeypatch.setattr(applying, "_answers_of_span", None)
    streamed = model.set_params(backend=backend).log_likelihood(Dataset(tmp_path / "rows.csv"))
    np.testing.assert_allclose(streamed, expected, rtol=1e-12)
