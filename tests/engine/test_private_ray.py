"""The Ray that distcptd starts for a user. Most tests are a process of their own."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
import ray

from benchmarks.probes import shard_actors
from distcptd import ClusterError, Dataset, RayBackend
from distcptd.engine.backends.private_ray import private_ray
from tests.helpers import (
    YEAST,
    command_line,
    fit_with_callback,
    frame_of,
    isolated,
    once_at,
    searching,
    small,
)
from tests.servers import BIN, is_gone, kill_tree, wait_until

pytestmark = pytest.mark.slow
DATA = f"Dataset({str(YEAST)!r}, 'Class*')"
FIT = f"CPTDClassifier(1, 0.04, smoothing=0, backend='ray', n_workers=2).fit({DATA})"
OBSERVER = f"""
import json, os, subprocess, sys, psutil, ray
from distcptd import *
from distcptd.engine.backends.placement import open_workers

before = dict(os.environ)
with RayBackend() as backend:
    with open_workers(backend, 2, lambda _: None) as workers:
        homes = workers.each(lambda _: (lambda shard: os.path.expanduser("~"),))
        listening = {{c.laddr.ip for c in psutil.net_connections() if c.status == "LISTEN"}}
    ask = "import ray._raylet as r, sys; r.GcsClient(sys.argv[1]).internal_kv_keys(b'', None, 5)"
    environment = os.environ | {{"RAY_py_gcs_connect_timeout_s": "2"}}
    command = [sys.executable, "-c", ask, ray.get_runtime_context().gcs_address]
    codes = [
        subprocess.run(command, env=environment | change, capture_output=True).returncode
        for change in ({{}}, {{"RAY_AUTH_TOKEN": "wrong"}})
    ]
    objective = {FIT}.objective_
    still_open = ray.is_initialized()
ip = [line.split() for line in open("/proc/net/snmp") if line.startswith("Ip:")]
ip6 = dict(map(str.split, open("/proc/net/snmp6") if os.path.exists("/proc/net/snmp6") else []))
print(json.dumps({{
    "homes": homes, "listening": list(listening), "codes": codes, "objective": objective,
    "open": [still_open, ray.is_initialized()],
    "left": len(psutil.Process().children(recursive=True)),
    "unroutable": int(dict(zip(*ip))["OutNoRoutes"]) + int(ip6.get("Ip6OutNoRoutes", 0)),
    "changed": [n for n in ("HOME", "RAY_AUTH_TOKEN") if os.environ.get(n) != before.get(n)],
}}))
"""


def hear_ctrl_c():
    """A test run in the background of a shell has inherited deafness to it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_it_is_private_and_quiet_and_leaves_nothing_behind(tmp_path, tmp_path_factory):
    """In a network of loopback alone, the kernel counts every attempt to reach anything else."""
    (long := tmp_path_factory.mktemp("temporary") / ("folder" * 15)).mkdir()
    folders = {"HOME": str(tmp_path), "TMPDIR": str(long)}
    result = isolated(sys.executable, "-c", OBSERVER, env=os.environ | folders)
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)
    assert seen["objective"] == pytest.approx(6.38808633, rel=1e-6)
    assert seen["unroutable"] == 0
    assert set(seen["listening"]) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert seen["codes"] == [0, 1], "the right token is let in, and a wrong one is not"
    assert seen["homes"] == [str(tmp_path)] * 2
    assert list(tmp_path.iterdir()) == list(long.iterdir()) == []
    assert (seen["open"], seen["left"], seen["changed"]) == ([True, False], 0, [])


@pytest.mark.parametrize("moment", ["Starting workers", "Searching"])
def test_ctrl_c_leaves_no_process_behind_and_the_old_output_whole(tmp_path, moment):
    (out := tmp_path / "model.cptd").write_text("old")
    log, arguments = tmp_path / "log", ("--responses", "Class*", "--rank", 30, "--backend", "ray")
    with log.open("w") as stream:
        fit = subprocess.Popen(
            command_line("fit", YEAST, *arguments, "--out", out),
            stderr=stream,
            start_new_session=True,
            preexec_fn=hear_ctrl_c,
        )
    try:
        wait_until(lambda: moment in log.read_text())
        started = wait_until(lambda: psutil.Process(fit.pid).children(recursive=True))
        os.killpg(fit.pid, signal.SIGINT)  # as a terminal sends it
        assert fit.wait(120) == 130
        wait_until(lambda: all(map(is_gone, started)), 10)
    finally:
        kill_tree(fit)
    assert "Traceback" not in log.read_text()
    assert out.read_text() == "old"


def test_it_works_under_uv_run(tmp_path):
    code = f"import ray; from distcptd import *; print({FIT}.objective_)"
    command = [
        BIN / "uv",
        "run",
        "--offline",
        "--no-project",
        "--no-cache",
        "--python",
        sys.executable,
        "python",
        "-c",
        code,
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert result.stdout.startswith("6.388086"), result.stderr


def test_it_works_twice_in_a_notebook(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("HOME", str(tmp_path))
    cells = ["from distcptd import *", FIT, FIT.replace("smoothing=0", "verbose=True")]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, timeout=600).execute()
    for cell in notebook.cells[1:]:
        assert "2,417 rows, 14 responses" in cell.outputs[-1]["data"]["text/html"]


@pytest.mark.parametrize("name", ["ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"])
def test_a_ray_that_lacks_a_private_name_is_refused_before_it_starts(monkeypatch, name):
    monkeypatch.delattr(f"ray._private.ray_constants.{name}")
    with pytest.raises(ClusterError, match=f"lacks ray._private.ray_constants.{name}"):
        searching(backend="ray").fit(*small())
    assert not ray.is_initialized()


def test_no_actor_is_left_on_the_users_session_after_an_error():
    data = Dataset(frame_of(*small(2000)), "y*")
    with private_ray(2):  # as if the user had opened it
        with pytest.raises(ClusterError, match=r"could not place 3 Ray actors .* has 2 CPUs"):
            searching(backend=RayBackend(wait=5), n_workers=3).fit(data)
        with pytest.raises(ZeroDivisionError):
            fit_with_callback(searching(backend="ray"), data, once_at("Fitting", lambda: 1 / 0))
        wait_until(lambda: not shard_actors(), 20)
        assert ray.is_initialized()
