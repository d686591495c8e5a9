"""Real workers are killed or frozen, and the answer must not change."""

import os
import signal
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
import ray

from distcptd import ClusterError, CPTDClassifierCV, DaskBackend, Dataset, RayBackend
from distcptd.engine.backends import Where, open_crew
from distcptd.engine.embedded import embedded_ray
from distcptd.sweep.grid import Grid
from distcptd.workflow import applying, fitting, inputs, sweeping
from tests.helpers import fit_watched, frame_of, once_at, quick, shard_actors, small
from tests.servers import wait_until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::distcptd.GridWarning")]
FRAME = frame_of(*small(32_768))


@pytest.fixture(params=[RayBackend, DaskBackend], ids=["ray", "dask"])
def backend(request):
    with request.param() as opened:
        yield opened


@pytest.fixture
def data(tmp_path):
    for k in range(8):
        FRAME[4096 * k : 4096 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    return Dataset(tmp_path, "y*")


def workers(backend):
    if isinstance(backend, RayBackend):
        return shard_actors()
    from distributed import default_client

    return list(map(psutil.Process, default_client().run(os.getpid).values()))


@pytest.mark.parametrize("stage", ["Surveying", "Loading", "Measuring", "Fitting"])
def test_a_worker_that_dies_is_replaced(backend, data, stage, caplog):
    watch = once_at(stage, lambda: workers(backend)[0].kill())
    model = fit_watched(quick(backend=backend, n_workers=2), data, watch)
    assert "Replacing the worker" in caplog.text
    assert np.array_equal(model.coef_, quick(backend="local").fit(data).coef_)


def test_only_the_lost_rows_are_read_again(backend, data, tmp_path, monkeypatch):
    expected, crews = quick(backend="local").fit(data), []
    load = fitting.load
    monkeypatch.setattr(
        fitting, "load", lambda crew, *rest: crews.append(crew) or load(crew, *rest)
    )

    def lose_the_first_and_the_files_of_the_second():
        first, _ = crews[0].each(lambda _: (lambda shard: os.getpid(),))
        for k in range(4, 8):
            (tmp_path / f"{k}.parquet").unlink()
        os.kill(first, signal.SIGKILL)

    watch = once_at("Fitting", lose_the_first_and_the_files_of_the_second)
    assert np.array_equal(
        fit_watched(quick(backend=backend, n_workers=2), data, watch).coef_, expected.coef_
    )


def test_a_hung_worker_is_timed_out_and_replaced(backend, data, caplog):
    expected, frozen = quick(backend="local").fit(data), []
    watch = once_at("Fitting", lambda: frozen.append(workers(backend)[0]) or frozen[0].suspend())
    try:
        model = fit_watched(quick(backend=replace(backend, timeout=15), n_workers=2), data, watch)
    finally:
        with suppress(psutil.NoSuchProcess):
            frozen[0].kill()
    assert "did nothing for 15 s" in caplog.text
    assert np.array_equal(model.coef_, expected.coef_)


def test_a_worker_that_dies_while_predicting_loses_no_row(backend, data, caplog):
    model = quick(backend="local").fit(data)
    watch = once_at("Predicting", lambda: workers(backend)[0].kill())
    table = model._input(data, with_y=True)
    parts = applying.scan(
        model._model,
        table,
        lambda c: c.distribution.log_likelihood(c.y),
        Where(backend, 2),
        watch=watch,
    )
    assert np.array_equal(np.concatenate(list(parts)), model.log_likelihood(data))
    assert "Replacing the worker" in caplog.text


def test_a_pool_workers_job_is_run_again(backend, data, caplog):
    search = CPTDClassifierCV(
        [1, 2], 6, cv=2, n_init=2, random_state=0, backend=backend, n_workers=2
    )
    watch = once_at("Sweeping", lambda: workers(backend)[0].kill(), after=2)
    with search._spec(rank=1, lam=0.0) as spec:
        swept = sweeping.sweep(
            inputs.for_fitting(data),
            replace(spec, watch=watch),
            Grid.checked([1, 2], 6, None, 2, "min"),
        )
    assert "Replacing the worker" in caplog.text
    expected = search.set_params(backend="local").fit(data).results_
    assert np.array_equal(swept.table["validation_loss"], expected["validation_loss"])


def test_retries_are_bounded_and_the_error_names_the_cause(backend):
    def work():
        with open_crew(replace(backend, retries=1), 1, False, lambda _: None) as crew:
            crew.each(lambda _: (lambda shard: os._exit(1),))

    with pytest.raises(ClusterError, match=r"lost 2 times in a row.*The cause: \w+"):
        work()


def test_no_actor_is_left_on_the_users_session_after_an_error(data):
    with embedded_ray(2):  # as if the user had opened it
        with pytest.raises(ClusterError, match=r"could not place 3 Ray actors .* has 2 CPUs"):
            quick(backend=RayBackend(wait=5), n_workers=3).fit(data)
        with pytest.raises(ZeroDivisionError):
            fit_watched(quick(backend="ray"), data, once_at("Fitting", lambda: 1 / 0))
        wait_until(lambda: not shard_actors(), 20)
        assert ray.is_initialized()
