"""One set of tests for every backend, each with real workers.

A job on Ray starts new actors, which takes seconds. So ``make test`` runs the central tests on the
clusters, and those marked with ``slow_on_clusters`` only in this process.
"""

import os
import time
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import scipy.sparse
from deltalake import write_deltalake
from sklearn.base import clone

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    InputError,
    LocalBackend,
    RayBackend,
    bootstrap,
    compare_ranks,
    describe,
    diagnose,
    distal,
    infer,
    marginal_effects,
    metrics,
    simulate,
    stability,
)
from distcptd.data.formats.text import delimited
from distcptd.engine import loading
from distcptd.engine.backends.placement import Placement
from distcptd.engine.scheduling import group_sums, pages, worker_group
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running import chunks
from distcptd.jobs.running.execution import Execution
from distcptd.solver import subsampled_descent
from tests import lakes
from tests.helpers import (
    assert_same_model,
    cohort,
    fit_with_callback,
    frame_of,
    once_at,
    searching,
    small,
    weak,
)
from tests.servers import WebServer

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
slow_on_clusters = pytest.mark.slow_on_clusters
# What every backend is held to. With more threads, the local backend would be compared to itself.
ONE_THREAD = {"backend": "local", "n_workers": 1}


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Enough rows for single precision and for a search on a sample, cut into files in two ways."""
    X, Y = small(45_000, n_predictors=90)
    frame, folder = frame_of(X, Y), tmp_path_factory.mktemp("large")
    frame.to_parquet(folder / "whole.parquet")
    (folder / "cut").mkdir()
    for k, (start, stop) in enumerate([(0, 1), (1, 10_007), (10_007, 45_000)]):
        frame[start:stop].to_parquet(folder / "cut" / f"{k}.parquet", row_group_size=3001)
    return X, Y, folder, searching(**ONE_THREAD).fit(X, Y)


@pytest.mark.parametrize(
    ("n_workers", "source"),
    [
        pytest.param(1, "cut", marks=slow_on_clusters),
        pytest.param(2, "whole.parquet", marks=slow_on_clusters),
        (3, "cut"),
    ],
)
def test_one_seed_gives_one_model_to_the_last_bit(backend, large, n_workers, source):
    _, _, folder, expected = large
    model = searching(backend=backend, n_workers=n_workers).fit(Dataset(folder / source, "y*"))
    assert model.objective_ == expected.objective_
    assert_same_model(model, expected, 0)


@slow_on_clusters
def test_so_it_does_by_mini_batches_and_on_a_part_of_the_rows(backend, monkeypatch):
    monkeypatch.setattr(subsampled_descent, "_LEAST_ROWS", 2**15)
    data = weak(200_000)
    details = []
    model = searching(lam=1e-4, backend=backend, n_workers=3)
    fit_with_callback(model, data[0], lambda progress: details.append(progress.detail), data[1])
    assert "on one in 6 rows" in details
    assert_same_model(model, searching(lam=1e-4, **ONE_THREAD).fit(*data), 0)


@slow_on_clusters
def test_arrays_are_sent_in_waves_and_sums_can_go_through_a_tree(backend, large, monkeypatch):
    X, Y, _, expected = large
    monkeypatch.setattr(loading, "_WAVE_BYTES", 2**22)
    monkeypatch.setattr(worker_group, "_MOST_ADDED_AT_ONCE", 2)
    waves = once_at("Loading", lambda: None)
    model = fit_with_callback(searching(backend=backend, n_workers=3), X, waves, Y)
    assert (waves.count == 1) == isinstance(backend, LocalBackend)
    assert_same_model(model, expected, 0)


@slow_on_clusters
def test_rows_beyond_the_memory_budget_stream_from_disk_with_the_same_result(
    backend, large, caplog
):
    _, _, folder, expected = large
    caplog.set_level("INFO", "distcptd")
    model = searching(backend=replace(backend, memory="8MB"), n_workers=2).fit(
        Dataset(folder / "cut", "y*")
    )
    assert "stream from disk" in caplog.text
    assert_same_model(model, expected, 0)


@slow_on_clusters
def test_predictions_come_back_in_order(backend, large):
    X, Y, folder, _ = large
    first_rows = frame_of(X[:500], Y[:500])
    model = searching().fit(first_rows.filter(like="x"), first_rows.filter(like="y"))
    here = model.log_likelihood(X, Y)
    there = model.set_params(backend=backend, n_workers=2).log_likelihood(Dataset(folder / "cut"))
    np.testing.assert_allclose(there, here, rtol=1e-12)


@slow_on_clusters
def test_text_files_are_predicted_in_pages_that_come_back_in_order(backend, tmp_path, monkeypatch):
    frame = frame_of(*small(3000))
    for k, (start, stop) in enumerate([(0, 1500), (1500, 1510), (1510, 2300), (2300, 3000)]):
        frame[start:stop].to_csv(tmp_path / f"{k}.csv", index=False)
    model = searching().fit(Dataset(frame, "y*"))
    expected = model.log_likelihood(Dataset(frame))
    received = []
    map_calls = worker_group.WorkerGroup.map
    monkeypatch.setattr("distcptd.jobs.running.chunks._CELLS_IN_A_CHUNK", 1600)
    monkeypatch.setattr(pages, "PAGE_BYTES", 3000)
    monkeypatch.setattr(
        worker_group.WorkerGroup,
        "map",
        lambda *args: (received.append(p) or p for p in map_calls(*args)),
    )
    paged = model.set_params(backend=backend, n_workers=2).log_likelihood(Dataset(tmp_path))
    np.testing.assert_allclose(paged, expected, rtol=1e-12)
    if not isinstance(backend, LocalBackend):
        assert max(sum(len(answer) for _, (answer, _) in page.items) for page in received) <= 400


@slow_on_clusters
@pytest.mark.parametrize(
    "settings",
    [{"solver": "rowwise", "n_init": 1, "tol": 5e-3}, {"gating": True}],
    ids=["rowwise", "gated"],
)
def test_the_other_fits_agree_on_sparse_weighted_rows(backend, settings):
    X, Y = small(200)
    data = scipy.sparse.csr_array(X * (X > -0.5)), Y, np.arange(200) % 3
    there = searching(backend=backend, n_workers=2, **settings).fit(*data)
    assert_same_model(there, searching(**ONE_THREAD, **settings).fit(*data))


@slow_on_clusters
def test_more_workers_than_blocks_and_a_level_that_one_shard_lacks(backend, tmp_path):
    frame = cohort(40).sort_values("pain")
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = searching(backend=backend, n_workers=3).fit(Dataset(tmp_path, ["pain", "smoker"]))
    assert_same_model(model, searching().fit(Dataset(frame, ["pain", "smoker"])))


@slow_on_clusters
def test_knots_and_structured_effects_do_not_depend_on_the_shards(backend, tmp_path):
    """There are more distinct values than a histogram has bins."""
    frame = frame_of(*small(20_000)).assign(w=np.random.default_rng(0).lognormal(size=20_000))
    for k, (start, stop) in enumerate([(0, 17_000), (17_000, 17_010), (17_010, 20_000)]):
        frame[start:stop].to_parquet(tmp_path / f"{k}.parquet", index=False)
    settings = {"splines": "x[01]", "interactions": "x0:x2", "shared": "x1", "ordinal": "y0"}
    settings |= {"gating": True, "deviation_factor": 2, "lam": 0.002, "n_init": 1}
    here = searching(**settings, **ONE_THREAD).fit(Dataset(frame, "y*", weight="w"))
    data = Dataset(tmp_path, "y*", weight="w")
    there = searching(**settings, backend=backend, n_workers=3).fit(data)
    assert_same_model(there, here, 0)
    curves = [model.effect_curve("x0", data, values=[0, 1]) for model in (here, there)]
    np.testing.assert_allclose(*(curve["probability"] for curve in curves), rtol=1e-12)


@cache
def swept(backend, n_workers):
    search = CPTDClassifierCV([1, 2], 5, cv=2, n_init=2, random_state=0)
    return search.set_params(backend=backend, n_workers=n_workers).fit(*small())


@pytest.mark.parametrize(
    "memory", [None, pytest.param("10kB", marks=slow_on_clusters)], ids=["pool", "shards"]
)
def test_a_sweep_gives_the_same_table_on_a_pool_and_on_shards(backend, memory):
    searches = swept(replace(backend, memory=memory), 2), swept(**ONE_THREAD)
    tables = [pd.DataFrame(search.results_).drop(columns="seconds") for search in searches]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert_same_model(*searches, 0)


def test_the_preset_gives_the_same_table_and_model(backend):
    searches = [
        CPTDClassifierCV(preset="prediction", max_rank=8, random_state=0, **where).fit(*weak(1500))
        for where in ({"backend": backend, "n_workers": 2}, ONE_THREAD)
    ]
    tables = [pd.DataFrame(search.results_).drop(columns="seconds") for search in searches]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert_same_model(*searches, 0)


@slow_on_clusters
def test_the_nuclear_norm_gives_the_same_model(backend):
    X, Y = small(3000, n_responses=8)
    there, here = (
        searching(rank=40, profile_lam=3e-3, tol=1e-4, **where).fit(X[:, :0], Y)
        for where in ({"backend": backend, "n_workers": 2}, ONE_THREAD)
    )
    assert_same_model(there, here, 0)


@slow_on_clusters
@pytest.mark.parametrize("memory", [None, "300kB"], ids=["pool", "shards"])
def test_a_sweep_whose_time_is_up_returns_its_first_point(backend, memory):
    search = CPTDClassifierCV(
        max_seconds=1e-3, backend=replace(backend, memory=memory), n_workers=2
    )
    with pytest.warns(UserWarning, match="max_seconds"):
        search.fit(*small(3000))
    assert search.rank_ == len(search.results_) == 1


@slow_on_clusters
def test_a_bootstrap_gives_the_same_replicates(backend):
    model = searching().fit(*small())
    there, here = (
        bootstrap(model, *small(), n_replicates=6, random_state=0, **placement)
        for placement in ({"backend": backend, "n_workers": 2}, ONE_THREAD)
    )
    assert np.array_equal(there.delta_, here.delta_)
    assert len(np.unique(there.delta_[:, 0])) == 6


@slow_on_clusters
def test_analyses_are_the_same_though_clusters_span_the_shards(backend, monkeypatch):
    table = frame_of(*small(9000)).assign(psu=np.arange(9000) % 300, cost=np.arange(9000) % 7)
    table = table.assign(**{f"rw{k}": 0.5 + table.psu // 2**k % 2 for k in range(4)})
    data = Dataset(table.assign(h=table.psu % 9), "y*", predictors=["x0", "x1"], where="x5 > -1")
    model = searching(lam=0).fit(data)

    def figures(**placement):
        options = {"clusters": "psu", "strata": "h", **placement}
        ranks = compare_ranks(
            data, ranks=[1, 2], n_init=1, n_replicates=2, random_state=0, **placement
        )
        many = "n_present(y0 == 1, y1 == 1, y2 == 2) >= 2"
        replicated = {"replicate_weights": "rw*", "replicate_method": "bootstrap", **placement}
        return np.concatenate(
            [
                infer(model, data, **options)["std_error"],
                diagnose(model, data, **options)["statistic"],
                distal(model, data, outcomes="cost", **options)["std_error"],
                distal(model, data, outcomes="cost", adjust="x2", **replicated)["std_error"],
                describe(model, data, **options).tables["profiles"]["observed_expected_low"],
                marginal_effects(model, data, of=many, **options)["std_error"],
                stability(model, data, n_replicates=2, random_state=0, **options)["overlap"],
                metrics.calibration(deepcopy(model).set_params(**placement), data, events=many)[
                    "auc"
                ],
                ranks["bic"],
                ranks["lr_p_value"],
            ]
        )

    expected = figures(**ONE_THREAD)
    monkeypatch.setattr(group_sums, "_MOST_NUMBERS", 2000)
    monkeypatch.setattr(worker_group, "_MOST_MERGED_AT_ONCE", 2)
    np.testing.assert_allclose(figures(backend=backend, n_workers=3), expected, 1e-7)


@slow_on_clusters
def test_simulating_on_the_workers_gives_the_same_rows(backend, tmp_path):
    simulate(90, random_state=0, out=tmp_path, rows_per_file=30, backend=backend, n_workers=2)
    assert np.array_equal(
        pd.read_parquet(tmp_path / "part-00002.parquet").filter(like="y"),
        simulate(90, random_state=0).Y[60:],
    )


@slow_on_clusters
def test_bad_data_on_a_worker_is_the_same_plain_error(backend):
    X, Y = small()
    X[399, 2] = np.inf
    with pytest.raises(InputError, match=r"^Predictor 'x2' is infinite in row 400 "):
        searching(backend=backend, n_workers=2).fit(X, Y)


@slow_on_clusters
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
    model = searching(n_workers=2).fit(Dataset(table, ["pain", "smoker"]))
    assert_same_model(model, searching(**ONE_THREAD).fit(Dataset(frame, ["pain", "smoker"])))
    assert (model.predict(Dataset(table)) == model.predict(frame)).all()


@slow_on_clusters
def test_the_blocks_of_a_ray_dataset_keep_their_order_though_the_first_is_slow(backend):
    if not isinstance(backend, RayBackend):
        pytest.skip("it is Ray's")
    import ray.data

    def late_if_first(rows):
        time.sleep(3 * (rows["k"].min() == 0))
        return rows

    frame = cohort().assign(k=range(240))
    model = searching().fit(Dataset(frame, ["pain", "smoker"]))
    table = ray.data.from_pandas([frame[k : k + 40] for k in range(0, 240, 40)])
    table = table.map_batches(late_if_first, batch_format="pandas", batch_size=None)
    found = model.set_params(backend="auto").log_likelihood(Dataset(table))
    np.testing.assert_allclose(found, model.log_likelihood(Dataset(frame)))


@slow_on_clusters
@pytest.mark.parametrize("name", ["rows.csv", "rows.csv.gz"])
def test_every_worker_scans_and_predicts_a_part_of_one_text_file(
    backend, tmp_path, monkeypatch, name
):
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 2**15)
    frame = frame_of(*small(6000))
    frame.to_csv(tmp_path / name, index=False)
    data = Dataset(tmp_path / name, "y*")
    model = searching(backend=backend, n_workers=2).fit(data)
    assert_same_model(model, searching(**ONE_THREAD).fit(Dataset(frame, "y*")), 0)
    table, execution = inputs.for_applying(model._model, data), Execution(Placement(backend, 2))
    parts = chunks.map_chunks(
        model._model, table, lambda chunk: (os.getpid(), chunk.x[:, 0]), execution
    )
    processes, x = zip(*parts, strict=True)
    assert np.array_equal(np.concatenate(x), frame.x0)
    assert len(set(processes)) == (1 if isinstance(backend, LocalBackend) else 2)


@slow_on_clusters
def test_the_workers_read_a_lake_table_an_spss_file_and_a_web_address(backend, s3, tmp_path):
    frame, bucket = frame_of(*small(3000)), s3.bucket()
    frame = frame.assign(dx=[["a", "b"][: k % 3] for k in range(3000)])
    write_deltalake(tmp_path / "t", frame, configuration={"delta.enableDeletionVectors": "true"})
    lakes.delete_from_delta(tmp_path / "t", range(0, 3000, 7))
    s3.files.put(str(tmp_path / "t"), f"{bucket}/t", recursive=True)
    live = frame.drop(range(0, 3000, 7))
    flat = live.assign(dx=live.dx.str.join("|"))
    pyreadstat.write_sav(flat, tmp_path / "rows.sav")
    s3.files.put_file(str(tmp_path / "rows.sav"), f"{bucket}/rows.sav")
    expected = searching(**ONE_THREAD).fit(Dataset(live, "y*"))
    for name in ("t", "rows.sav"):
        data = Dataset(
            f"{bucket}/{name}", "y*", multi_valued={"dx": "|"}, storage_options=s3.options
        )
        assert_same_model(searching(backend=backend, n_workers=2).fit(data), expected, 0)
    with WebServer() as web:
        web.manner = "chunked"
        data = Dataset(web.put("/get?id=1", live.to_parquet()), "y*")
        assert_same_model(searching(backend=backend, n_workers=2).fit(data), expected, 0)


@slow_on_clusters
@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_sparse_rows_beyond_the_memory_budget_stream_from_disk_too(backend, caplog, tmp_path):
    X, Y = small(20_000, n_predictors=30)
    X[np.abs(X) < 1] = 0
    X[::97, 3] = np.nan
    X, counts = scipy.sparse.csr_array(X), np.arange(20_000) % 3
    caplog.set_level("INFO", "distcptd")
    search = CPTDClassifierCV([2], [0.02], cv=2, n_init=1, random_state=0, **ONE_THREAD)
    expected = clone(search).fit(X, Y, counts=counts)
    assert "stream from disk" not in caplog.text
    search.set_params(
        backend=replace(backend, memory="1MB"), n_workers=2, checkpoint=tmp_path / "c"
    )
    assert_same_model(search.fit(X, Y, counts=counts), expected, 0)
    assert "stream from disk" in caplog.text
    assert search.results_.validation_loss == expected.results_.validation_loss


@slow_on_clusters
def test_a_pool_works_though_its_rows_turn_out_to_spill(backend, caplog):
    """The labels in a list are not known when the pool is chosen."""
    rng = np.random.default_rng(0)
    table = pa.table({"dx": rng.integers(99, size=(3000, 30)).tolist(), "y": small(3000)[1][:, 0]})
    caplog.set_level("INFO", "distcptd")
    searches = [
        CPTDClassifierCV([1], [0.03, 0.02], cv=2, random_state=0, **where).fit(Dataset(table, "y"))
        for where in ({"backend": replace(backend, memory="500kB"), "n_workers": 2}, ONE_THREAD)
    ]
    assert "stream from disk" in caplog.text
    assert_same_model(*searches, 0)


@slow_on_clusters
def test_rows_that_do_not_count_have_no_say_in_the_folds(backend):
    X, Y = small(900)
    weight = np.arange(900) % 3 == 0
    search = CPTDClassifierCV([1], [0.02], cv=3, random_state=0, tol=1e-8)
    expected = search.fit(X[weight], Y[weight]).results_.validation_loss
    search.set_params(backend=backend, n_workers=2).fit(X, Y, weight)
    np.testing.assert_allclose(search.results_.validation_loss, expected, rtol=1e-7)


@slow_on_clusters
@pytest.mark.filterwarnings("ignore:As in the fit")
def test_counts_and_groups_do_not_depend_on_the_workers(backend, tmp_path):
    rng = np.random.default_rng(0)
    frame = frame_of(*small(3000))
    frame = frame.assign(n=rng.integers(4, size=3000), site=rng.integers(40, size=3000))
    for k in range(3):
        frame[1000 * k : 1000 * (k + 1)].to_csv(tmp_path / f"{k}.csv", index=False)
    data = Dataset(tmp_path, "y*", count="n")
    found = []
    for where in ({"backend": backend, "n_workers": 2}, ONE_THREAD):
        search = CPTDClassifierCV([2], 3, cv=3, n_init=1, random_state=0, **where)
        search.fit(data, groups="site")
        replicates = bootstrap(search, data, n_replicates=3, random_state=0)
        found.append([search.results_.validation_loss, replicates.delta_])
    for on_backend, expected in zip(*found, strict=True):
        np.testing.assert_allclose(on_backend, expected, rtol=1e-9)
