"""Drivers that join by ``ray://``, and lose the server that the head starts for each of them."""

import json
import os
import sys
from contextlib import suppress

import psutil
import pytest

from distcptd import simulate
from tests.helpers import in_process, run
from tests.servers import free_port, kill_tree, listens, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def head(cluster):
    node = cluster.head(n_cpus=2)
    wait_until(lambda: listens(cluster.client_port))
    cluster.variables |= {
        "RAY_ADDRESS": f"ray://127.0.0.1:{cluster.client_port}",
        "RAY_CLIENT_RECONNECT_GRACE_PERIOD": "0",  # else each loss takes 30 s more
    }
    return node


@pytest.fixture
def rows(tmp_path):
    simulate(4000, n_predictors=20, random_state=0, out=tmp_path / "rows")
    return tmp_path / "rows"


def kill_the_server(head):
    def servers():
        found = []
        for process in psutil.Process(head.pid).children(recursive=True):
            with suppress(psutil.Error):
                if "--mode=specific-server" in process.cmdline():
                    found.append(process)
        return found

    for server in wait_until(servers):
        server.kill()


def wait_for(text, driver, log):
    wait_until(lambda: text in log.read_text() or driver.poll() is not None, seconds=300)
    assert driver.poll() is None, log.read_text()


PAUSING = """
import pkgutil, sys
from distcptd.cli import main

def pause_once(method):
    owner_name, _, name = method.rpartition(".")
    owner = pkgutil.resolve_name(owner_name)
    step = getattr(owner, name)

    def paused(self):
        setattr(owner, name, step)
        print("Paused at", name, file=sys.stderr, flush=True)
        input()
        return step(self)

    setattr(owner, name, paused)

for method in sys.argv.pop(1).split():
    pause_once(method)
main()
"""


def pausing_at(methods, *arguments):
    """Return a command that waits for a line of input before its first call of each method."""
    return [sys.executable, "-c", PAUSING, " ".join(methods), *map(str, arguments)]


def test_a_fit_joins_again_at_whichever_step_its_server_dies(cluster, head, rows, tmp_path):
    job = ("fit", rows, "--responses", "y*", "--out", tmp_path / "model.cptd")
    flags = ("--backend", "ray", "--n-workers", "2", "--json")
    log = tmp_path / "log"
    steps = (
        "ray.util.client.worker:Worker.connection_info",
        "ray.util.client.api:_ClientAPI._get_dashboard_url",
    )
    with cluster.driving(pausing_at(steps, *job, *flags), log) as driver:
        kill_the_server(head)  # as it starts, or at the latest while the driver is paused
        wait_for("Paused at connection_info", driver, log)
        if "Joining again" in log.read_text():
            kill_the_server(head)
        print(file=driver.stdin, flush=True)
        wait_for("Paused at _get_dashboard_url", driver, log)
        kill_the_server(head)
        printed, _ = driver.communicate("\n", timeout=400)
    assert driver.returncode == 0, log.read_text()
    assert log.read_text().count("Joining again") >= 2
    assert json.loads(printed)["objective"] == in_process(*job)["objective"]


def test_a_sweep_that_loses_its_server_says_so_and_resumes(cluster, head, rows, tmp_path):
    grid = ("--ranks", "1,2,3", "--lams", 8, "--cv", 2)
    job = ("sweep", rows, "--responses", "y*", *grid, "--out", tmp_path / "sweep")
    checkpoint, log = tmp_path / "checkpoint", tmp_path / "log"
    address = cluster.variables.pop("RAY_ADDRESS")
    flags = ("--address", address, "--n-workers", 2, "--checkpoint", checkpoint, "--json")
    first_save = ["distcptd.engine.scheduling.checkpoint:Checkpoint._save"]
    with cluster.driving(pausing_at(first_save, *job, *flags), log) as driver:
        wait_for("Paused at _save", driver, log)
        kill_the_server(head)
        driver.communicate("\n", timeout=300)
    assert driver.returncode == 1, log.read_text()
    assert "Error: Ray Client lost its link" in log.read_text()
    assert 'distcptd/cli/__init__.py", line' not in log.read_text()
    again = run(*job, *flags, env=os.environ | cluster.variables)
    assert again.returncode == 0, again.stderr
    assert "Resuming from the checkpoint" in again.stderr
    assert json.loads(again.stdout)["objective"] == in_process(*job)["objective"]


LOSING_THE_HEAD = """
import sys, time, psutil, ray
from distcptd import ClusterError, RayBackend
from distcptd.engine.backends.placement import open_workers

with RayBackend(sys.argv[1]) as backend:
    try:
        with open_workers(backend, 1, lambda _: None):
            raise ConnectionError("Another link broke.")
    except ConnectionError as error:
        print(error)
    try:
        with open_workers(backend, 1, lambda _: None) as workers:
            print("Working", file=sys.stderr, flush=True)
            input()
            while ray.is_initialized():
                time.sleep(0.1)
            try:
                workers.cluster.put(1)
            finally:
                print(len(psutil.Process().children()), "processes started.")
    except ClusterError as error:
        print(error)
"""


def test_a_driver_that_loses_the_head_starts_no_ray_of_its_own(cluster, head, tmp_path):
    cluster.variables["RAY_CLIENT_RECONNECT_GRACE_PERIOD"] = "1"  # after which Ray ends the session
    command = [sys.executable, "-c", LOSING_THE_HEAD, cluster.variables.pop("RAY_ADDRESS")]
    log = tmp_path / "log"
    with cluster.driving(command, log) as driver:
        wait_for("Working", driver, log)
        kill_tree(head)
        printed, _ = driver.communicate("\n", timeout=300)
    assert driver.returncode == 0, log.read_text()
    assert printed.startswith("Another link broke.\n0 processes started.\nRay Client lost its link")


def refusal(address, rows, variables):
    job = ("fit", rows, "--responses", "y*", "--out", rows.with_name("model.cptd"))
    result = run(*job, "--address", address, env=os.environ | variables)
    assert result.returncode == 1
    assert "Joining again" not in result.stderr
    return result.stderr.partition(f"Error: Cannot join Ray at {address}: ")[2]


def test_an_address_where_nothing_listens_is_not_tried_again(cluster, rows):
    address = f"ray://127.0.0.1:{free_port()}"
    assert refusal(address, rows, cluster.variables) == "ray client connection timeout.\n"


def test_a_wrong_token_is_named_and_not_tried_again(cluster, head, rows):
    variables = cluster.variables | {"RAY_AUTH_TOKEN": "0" * 32}
    cause = refusal(variables["RAY_ADDRESS"], rows, variables)
    assert cause.startswith("Invalid or missing authentication token")
