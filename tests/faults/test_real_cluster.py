"""Clusters of several nodes, started with ``ray start``."""

import io
import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import distcptd
from distcptd import load, simulate
from distcptd.engine.backends.machine import machine_memory
from tests.helpers import ROOT, assert_same_model, command_line, isolated, run, run_json
from tests.servers import BIN, SECRET, kill_tree, listens, wait_until

pytestmark = pytest.mark.slow
SWEEP = ("--responses", "y*", "--ranks", "1,2,3", "--lams", "8", "--cv", "2")


def test_a_node_that_dies_is_made_up_for_by_the_other(cluster, tmp_path):
    cluster.head()
    doomed, _ = cluster.worker(), cluster.worker()
    simulate(20_000, n_predictors=20, rank=4, random_state=0, out=tmp_path / "rows")
    fit, log = ("fit", tmp_path / "rows", "--responses", "y*", "--rank", 6), tmp_path / "log"
    flags = ("--address", cluster.address, "--wait", 20, "--json", "--out", tmp_path / "there.cptd")
    with cluster.driving(command_line(*fit, *flags), log) as driver:
        wait_until(lambda: "Searching" in log.read_text() or driver.poll() is not None)
        kill_tree(doomed)
        assert driver.wait(400) == 0, log.read_text()
    assert "2 Ray actors" in log.read_text()
    assert "The new worker shares the cores of" in log.read_text()
    assert json.loads(driver.communicate()[0]) == run_json(*fit, "--out", tmp_path / "here.cptd")
    assert_same_model(load(tmp_path / "there.cptd"), load(tmp_path / "here.cptd"), 0)


LOSING_A_NODE = """
import json, sys, ray
from distcptd import RayBackend
from distcptd.engine.backends.placement import open_workers

def where(shard):
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_assigned_resources().get("CPU"), shard.memory

with open_workers(RayBackend(sys.argv[1], wait=200), 2, lambda _: None) as workers:
    for _ in range(2):
        print(json.dumps(workers.each(lambda _: (where,))), file=sys.stderr, flush=True)
        input()
"""


def test_a_replacement_asks_for_cores_and_goes_to_the_node_that_joins(cluster, tmp_path):
    cluster.head()
    doomed, _ = cluster.worker(), cluster.worker()
    environment, log = os.environ | cluster.variables, tmp_path / "log"

    def demands():
        command = [BIN / "ray", "status", "--address", cluster.address]
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

    with cluster.driving([sys.executable, "-c", LOSING_A_NODE, cluster.address], log) as driver:
        wait_until(lambda: "[[" in log.read_text())
        kill_tree(doomed)
        wait_until(lambda: "/1.0 CPU" in demands())
        driver.stdin.write("\n\n")
        driver.stdin.close()
        wait_until(lambda: "{'CPU': 1.0}: 1+ pending" in demands())
        cluster.worker()
        assert driver.wait(200) == 0, log.read_text()
    before, after = (json.loads(line) for line in log.read_text().splitlines() if line[:2] == "[[")
    assert len({node for node, _, _ in before + after}) == 3
    assert [cores for _, cores, _ in after] == [1, 1]
    assert sum(memory for _, _, memory in after) <= machine_memory()


def test_a_submitted_sweep_reads_from_s3_and_writes_back(cluster, s3, tmp_path):
    """This is deploy/submit.sh. The nodes have the credentials; no file or argument does."""
    cluster.variables |= {
        "AWS_ACCESS_KEY_ID": "tester",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": s3.options["endpoint_url"],
    }
    cluster.head(dashboard=True), cluster.worker(), cluster.worker()
    wait_until(lambda: listens(cluster.dashboard_port))
    bucket = s3.bucket()
    simulate(
        4000,
        n_predictors=20,
        random_state=0,
        out=f"{bucket}/rows",
        rows_per_file=1000,
        storage_options=s3.options,
    )
    address = {"RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{cluster.dashboard_port}"}
    command = [ROOT / "deploy" / "submit.sh", f"{bucket}/rows", f"{bucket}/out", *SWEEP]
    job = subprocess.run(
        command,
        env=os.environ | cluster.variables | address,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert job.returncode == 0, job.stdout + job.stderr
    assert "2 Ray actors" in job.stdout
    assert SECRET not in job.stdout + job.stderr
    here = run_json(
        "sweep",
        f"{bucket}/rows",
        *SWEEP,
        "--out",
        tmp_path,
        "--storage-options",
        json.dumps(s3.options),
    )
    there = pd.read_csv(io.BytesIO(s3.files.cat(f"{bucket}/out/results.csv")), engine="pyarrow")
    assert there["validation_loss"].tolist() == [row["validation_loss"] for row in here["results"]]
    assert load(f"{bucket}/out/best.cptd", s3.options).objective_ == here["objective"]
    stranger = os.environ | cluster.variables | address | {"RAY_AUTH_TOKEN": "wrong"}
    assert (
        subprocess.run([BIN / "ray", "job", "list"], env=stranger, capture_output=True).returncode
        != 0
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('__version__ = "0.0.1"', "There is distcptd 0.0.1 on node"),
        ("import absent_library", "cannot be imported on node"),
    ],
)
def test_a_node_with_another_distcptd_is_named(cluster, tmp_path, change, message):
    copy = shutil.copytree(os.path.dirname(distcptd.__file__), tmp_path / "site" / "distcptd")
    with open(copy / "__init__.py", "a") as init:
        init.write(change)
    cluster.head(), cluster.worker(variables={"PYTHONPATH": str(copy.parent)}, cwd=tmp_path)
    simulate(100, random_state=0, out=tmp_path / "rows")
    result = run(
        "fit",
        "rows",
        "--responses",
        "y*",
        "--address",
        cluster.address,
        env=os.environ | cluster.variables,
        cwd=tmp_path,
    )
    assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_a_node_without_the_credentials_is_named(cluster, s3):
    bucket = s3.bucket()
    simulate(100, random_state=0, out=f"{bucket}/rows", storage_options=s3.options)
    cluster.variables["AWS_ENDPOINT_URL"] = s3.options["endpoint_url"]
    cluster.head(), cluster.worker()
    keys = {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": SECRET}
    result = run(
        "fit",
        f"{bucket}/rows",
        "--responses",
        "y*",
        "--address",
        cluster.address,
        env=os.environ | cluster.variables | keys,
    )
    assert result.returncode == 2
    assert "Unable to locate credentials. (On node" in result.stderr


def test_a_node_that_is_cut_off_from_the_network_is_made_up_for():
    if not shutil.which("ip"):
        assert not os.environ.get("CI"), "CI must have iproute2"
        pytest.skip("needs iproute2")
    result = isolated(sys.executable, "-m", "tests.faults.partition", cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
