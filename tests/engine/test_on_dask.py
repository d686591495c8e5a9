"""Dask as people have it: their own frames, clusters and scripts."""

import gc
import os
import subprocess
import sys
import threading

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest

from benchmarks.probes import dask_workers
from distcptd import ClusterError, DaskBackend, Dataset, InputError
from distcptd.engine.backends.machine import machine_memory
from distcptd.engine.backends.placement import open_workers, uses_pool
from tests.helpers import (
    YEAST,
    assert_same_model,
    fit_with_callback,
    frame_of,
    once_at,
    plain,
    small,
)
from tests.servers import free_port, wait_until

FRAME = frame_of(*small(2000)).assign(id=range(2000))
SIDES = FRAME.filter(regex="x|id"), FRAME.filter(regex="y|id").sample(frac=1, random_state=0)
FRAMES = {
    "persisted": lambda: dd.from_pandas(FRAME, 5).persist(),
    "merged": lambda: dd.from_pandas(SIDES[0], 4).merge(dd.from_pandas(SIDES[1], 3), on="id"),
    "shuffled": lambda: dd.from_pandas(FRAME, 3).shuffle("y0", npartitions=6),
    "indexed": lambda: (
        dd.from_pandas(FRAME, 4).set_index("x0", drop=False).repartition(npartitions=3)
    ),
}


def cluster_of(n_workers, **options):
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    return distributed.LocalCluster(n_workers=n_workers, threads_per_worker=1, **quiet, **options)


def fit(source, **settings):
    return plain(tol=1e-9, **settings).fit(Dataset(source, "y*", exclude="id"))


@pytest.fixture(scope="module")
def expected():
    return fit(FRAME)


@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_is_read_without_a_client(expected, kind):
    assert_same_model(fit(FRAMES[kind]()), expected, 1e-6)


@pytest.mark.slow
def test_any_frame_is_read_on_a_cluster_and_released_afterwards(expected):
    with cluster_of(2) as cluster, distributed.Client(cluster) as client:
        for make in FRAMES.values():
            frame = make().persist()
            for backend in ("auto", "local"):
                assert_same_model(model := fit(make(), backend=backend), expected, 1e-6)
            found = model.set_params(backend="dask").log_likelihood(Dataset(frame))
            np.testing.assert_allclose(found, model.log_likelihood(Dataset(frame.compute())))
        lists = pd.array(
            [["a", "b"][: k % 3] for k in range(2000)], pd.ArrowDtype(pa.list_(pa.string()))
        )
        frame = dd.from_pandas(FRAME.assign(dx=lists), 3)
        assert list(fit(frame).column_names_[-2:]) == ["dx.a", "dx.b"]
        del frame
        wait_until(lambda: gc.collect() >= 0 and not client.who_has(), 20)


@pytest.mark.slow
def test_a_lost_partition_is_computed_again_and_refused_if_it_differs(expected):
    def lose_a_worker(frame):
        def kill():
            psutil.Process(next(iter(client.run(os.getpid).values()))).kill()

        client.wait_for_workers(2)
        data = Dataset(frame, "y*", exclude="id")
        return fit_with_callback(plain(tol=1e-9, n_workers=2), data, once_at("Measuring", kill))

    with cluster_of(2) as cluster, distributed.Client(cluster) as client:
        assert_same_model(lose_a_worker(dd.from_pandas(FRAME, 16)), expected, 1e-6)
        unsteady = dd.from_pandas(FRAME, 16).map_partitions(lambda part: part.sample(frac=1))
        with pytest.raises((ClusterError, InputError), match="computed it again with other rows"):
            lose_a_worker(unsteady)


@pytest.mark.slow
def test_shards_share_their_workers_memory_and_wait_for_the_workers_asked(caplog):
    def shards(n_workers, wait):
        with open_workers(DaskBackend(wait=wait), n_workers, lambda _: None) as workers:
            return workers.each(lambda _: (lambda shard: (os.getpid(), shard.memory),))

    with cluster_of(1, memory_limit="2GB") as cluster, distributed.Client(cluster):
        _, budgets = zip(*shards(3, wait=20), strict=True)
        assert 1e9 < sum(budgets) < 2e9
        assert "Only 1 came" in caplog.text
        assert not uses_pool(DaskBackend(), 1.1e8), "each worker would hold 0.9 GB of rows"
        threading.Timer(1, cluster.scale, [2]).start()
        assert len(dict(shards(2, wait=120))) == 2
    with cluster_of(3, memory_limit=machine_memory()) as cluster, distributed.Client(cluster):
        assert sum(dict(shards(3, wait=60)).values()) <= machine_memory()


@pytest.mark.slow
def test_a_worker_that_dies_while_the_private_cluster_starts_is_made_up_for(expected):
    before = set(dask_workers(os.getpid()))
    killer = threading.Thread(
        target=lambda: wait_until(lambda: set(dask_workers(os.getpid())) - before).pop().kill()
    )
    killer.start()
    assert_same_model(fit(FRAME, backend="dask", n_workers=2), expected, 0)
    killer.join()
    wait_until(lambda: set(dask_workers(os.getpid())) <= before, 30)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_even_if_a_worker_is_restarted(tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import distributed
from distcptd import *
print("began")
with DaskBackend() as backend:
    distributed.default_client().restart()
    model = CPTDClassifier(1, 0.04, smoothing=0, backend=backend)
    print(model.fit(Dataset({str(YEAST)!r}, "Class*")).objective_, __spec__)
""")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    began, objective, spec = result.stdout.split()
    assert (began, objective[:8], spec) == ("began", "6.388086", "None"), result.stderr


@pytest.mark.slow
def test_a_worker_that_restarts_on_its_fixed_port_is_used_again(expected):
    def kill():
        psutil.Process(*client.run(os.getpid).values()).kill()

    with cluster_of(1, worker_port=free_port()) as cluster, distributed.Client(cluster) as client:
        before = list(client.nthreads())
        model = plain(tol=1e-9, backend="dask", n_workers=1)
        fit_with_callback(model, Dataset(FRAME, "y*", exclude="id"), once_at("Measuring", kill))
        assert list(client.nthreads()) == before
    assert_same_model(model, expected, 1e-6)
