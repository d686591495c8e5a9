"""Real workers are killed or frozen, and the answer must not change."""

import os
import signal
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest

from benchmarks.probes import shard_actors
from distcptd import ClusterError, CPTDClassifierCV, DaskBackend, Dataset, RayBackend
from distcptd.data.inputs.input_table import Arguments
from distcptd.engine.backends.placement import Placement, open_workers
from distcptd.engine.loading import load_table
from distcptd.engine.scheduling import pages
from distcptd.jobs.analyses.infer import infer
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running import chunks, histories
from distcptd.jobs.running.execution import Execution
from distcptd.settings.inference import InferenceSettings
from tests.engine.test_people import scattered
from tests.helpers import fit_with_callback, frame_of, once_at, searching, small
from tests.people.panels import data_of, of_kind
from tests.servers import wait_until
from tests.wide.claims import as_lists, claims, wide

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::distcptd.GridWarning")]
FRAME = frame_of(*small(32_768))


@pytest.fixture(scope="module")
def ray_session():
    with RayBackend() as opened:
        yield opened


@pytest.fixture(params=["ray", "dask"])
def backend(request):
    """Ray's actors end with each job, so one session serves all tests. Dask's workers do not."""
    if request.param == "ray":
        wait_until(lambda: not shard_actors())
        yield request.getfixturevalue("ray_session")
    else:
        with DaskBackend() as opened:
            yield opened


@pytest.fixture
def data(tmp_path):
    for k in range(8):
        FRAME[4096 * k : 4096 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    return Dataset(tmp_path, "y*")


def processes(backend):
    if isinstance(backend, RayBackend):
        return shard_actors()
    from distributed import default_client

    return list(map(psutil.Process, default_client().run(os.getpid).values()))


@pytest.mark.parametrize("stage", ["Scanning", "Loading", "Measuring", "Fitting"])
def test_a_worker_that_dies_is_replaced(backend, data, stage, caplog):
    watch = once_at(stage, lambda: processes(backend)[0].kill())
    model = fit_with_callback(searching(backend=backend, n_workers=2), data, watch)
    assert "Replacing the worker" in caplog.text
    assert np.array_equal(model.coef_, searching(backend="local").fit(data).coef_)


@pytest.mark.parametrize(
    "stage", ["Measuring", "Bringing people's rows together", "Searching", "Fitting", "Predicting"]
)
def test_a_worker_with_people_is_replaced(backend, tmp_path, stage, caplog, monkeypatch):
    monkeypatch.setattr(histories, "_ROWS_IN_A_PAGE", 2000)
    model, frame, _ = of_kind("predictors", 12_000, n_workers=2)
    data = data_of(scattered(frame, tmp_path), ["x", "z"])
    local = model.set_params(backend="local").fit(data)
    expected = local.transition_coef_, local.log_likelihood(data)
    watch = once_at(stage, lambda: processes(backend)[0].kill())
    if stage == "Predicting":
        table = inputs.for_applying(model._model, data)
        execution = Execution(Placement(backend, 2), watch)
        parts = chunks.map_chunks(model._model, table, lambda c: c.posterior()[1], execution)
        np.testing.assert_allclose(np.concatenate(list(parts)), expected[1], atol=1e-13)
    else:
        fit_with_callback(model.set_params(backend=backend), data, watch)
        np.testing.assert_array_equal(model.transition_coef_, expected[0])
    assert "Replacing the worker" in caplog.text


def test_a_worker_with_sparse_responses_is_replaced(ray_session, tmp_path, caplog):
    as_lists(*claims(40_000)[:2]).to_parquet(tmp_path / "claims.parquet", row_group_size=5000)
    data, settings = Dataset(tmp_path, "dx"), {"gating": True, "shared": "*"}
    wait_until(lambda: not shard_actors())
    watch = once_at("Fitting", lambda: shard_actors()[0].kill())
    model = fit_with_callback(wide(**settings, backend=ray_session, n_workers=2), data, watch)
    assert "Replacing the worker" in caplog.text
    assert np.array_equal(model.coef_, wide(**settings).fit(data).coef_)


def test_a_worker_that_dies_before_the_exchange_of_clusters_changes_no_error(backend, caplog):
    data = Dataset(FRAME.assign(psu=FRAME.index % 500), "y*", exclude="psu", where="x0 > -1")
    model = searching(rank=1, lam=0, backend="local").fit(data)
    table = inputs.for_resampling(model._model, Arguments(data, groups="psu"))
    watch = once_at("Estimating the covariance", lambda: processes(backend)[0].kill())
    found = infer(model._model, table, InferenceSettings(), Execution(Placement(backend, 2), watch))
    assert "Replacing the worker" in caplog.text
    expected = infer(model._model, table, InferenceSettings(), Execution(Placement("local")))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], 1e-9)


def test_only_the_lost_rows_are_read_again(backend, data, tmp_path, monkeypatch):
    expected, groups = searching(backend="local").fit(data), []
    monkeypatch.setattr(
        "distcptd.jobs.fit.load_table", lambda *args: groups.append(args[0]) or load_table(*args)
    )

    def lose_the_first_and_the_files_of_the_second():
        first, _ = groups[0].each(lambda _: (lambda shard: os.getpid(),))
        for k in range(4, 8):
            (tmp_path / f"{k}.parquet").unlink()
        os.kill(first, signal.SIGKILL)

    watch = once_at("Fitting", lose_the_first_and_the_files_of_the_second)
    assert np.array_equal(
        fit_with_callback(searching(backend=backend, n_workers=2), data, watch).coef_,
        expected.coef_,
    )


def test_a_hung_worker_is_timed_out_and_replaced(backend, data, caplog):
    expected, frozen = searching(backend="local").fit(data), []
    watch = once_at("Fitting", lambda: frozen.append(processes(backend)[0]) or frozen[0].suspend())
    try:
        model = fit_with_callback(
            searching(backend=replace(backend, timeout=15), n_workers=2), data, watch
        )
    finally:
        with suppress(psutil.NoSuchProcess):
            frozen[0].kill()
    assert "did nothing for 15 s" in caplog.text
    assert np.array_equal(model.coef_, expected.coef_)


def test_a_worker_that_dies_while_predicting_loses_no_row(backend, data, caplog):
    model = searching(backend="local").fit(data)
    watch = once_at("Predicting", lambda: processes(backend)[0].kill())
    execution = Execution(Placement(backend, 2), watch)
    table = inputs.for_applying(model._model, data)
    parts = chunks.map_chunks(
        model._model, table, lambda c: c.distribution.log_likelihood(c.y), execution
    )
    assert np.array_equal(np.concatenate(list(parts)), model.log_likelihood(data))
    assert "Replacing the worker" in caplog.text


def test_a_worker_that_dies_between_pages_of_a_text_file_loses_no_row(
    backend, tmp_path, monkeypatch, caplog
):
    FRAME[:5000].to_csv(tmp_path / "rows.csv", index=False)
    data = Dataset(tmp_path / "rows.csv", "y*")
    model = searching(backend="local").fit(data)
    monkeypatch.setattr(chunks, "_CELLS_IN_A_CHUNK", 1600)
    monkeypatch.setattr(pages, "PAGE_BYTES", 3000)
    watch = once_at(
        "Predicting", lambda: [process.kill() for process in processes(backend)], after=7
    )
    execution = Execution(Placement(backend, 2), watch)
    table = inputs.for_applying(model._model, data)
    parts = chunks.map_chunks(
        model._model, table, lambda c: c.distribution.log_likelihood(c.y), execution
    )
    assert np.array_equal(np.concatenate(list(parts)), model.log_likelihood(data))
    assert "Replacing the worker" in caplog.text


def test_a_pool_workers_job_is_run_again(backend, data, caplog):
    search = CPTDClassifierCV(
        [1, 2], 6, cv=2, n_init=2, random_state=0, backend=backend, n_workers=2
    )
    watch = once_at("Sweeping", lambda: processes(backend)[0].kill(), after=2)
    disturbed = fit_with_callback(search, data, watch).results_
    assert "Replacing the worker" in caplog.text
    expected = search.set_params(backend="local").fit(data).results_
    assert np.array_equal(disturbed["validation_loss"], expected["validation_loss"])


def test_retries_are_bounded_and_the_error_names_the_cause(backend):
    def work():
        with open_workers(replace(backend, retries=1), 1, lambda _: None) as workers:
            workers.each(lambda _: (lambda shard: os._exit(1),))

    with pytest.raises(ClusterError, match=r"lost 2 times in a row.*The cause: \w+"):
        work()
