"""A submitted sweep whose nodes have networks of their own, one of which is cut off midway.

    .ci/isolated .venv/bin/python -m tests.faults.partition

The head and the S3 server sit on a bridge, and each worker node behind a cable to it.
"""

import io
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from distcptd import CPTDClassifierCV, simulate
from tests.helpers import ROOT
from tests.servers import SECRET, RayNodes, S3Server, is_isolated, kill_tree, listens, wait_until

HEAD = "10.77.0.1"


def ip(words, prefix=()):
    subprocess.run([*prefix, "ip", *words.split()], check=True)


def plug_in(stack, number):
    """Make a network namespace with a cable to the bridge; return the prefix that enters it."""
    holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
    stack.callback(kill_tree, holder)
    wait_until(
        lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net")
    )
    inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
    ip(f"link add cable{number} type veth peer name eth0 netns {holder.pid}")
    ip(f"link set cable{number} master hub up")
    for words in (
        "link set lo up",
        f"address add 10.77.0.{number}/24 dev eth0",
        "link set eth0 up",
    ):
        ip(words, inside)
    return inside


def main():
    if not is_isolated():
        raise SystemExit("Run this under .ci/isolated: it changes the network that it runs in.")
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
    for words in (
        "link add name hub type bridge",
        f"address add {HEAD}/24 dev hub",
        "link set hub up",
    ):
        ip(words)
    with ExitStack() as stack:
        entrances = {number: plug_in(stack, number) for number in (2, 3)}
        s3, cluster = stack.enter_context(S3Server(HEAD)), stack.enter_context(RayNodes(HEAD))
        cluster.variables |= {
            "AWS_ACCESS_KEY_ID": "tester",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": s3.options["endpoint_url"],
            "RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{cluster.dashboard_port}",
        }
        cluster.head(dashboard=True)
        for number, inside in entrances.items():
            cluster.worker(f"10.77.0.{number}", prefix=inside)
        wait_until(lambda: listens(cluster.dashboard_port))
        bucket = s3.bucket()
        options = {"rows_per_file": 1500, "storage_options": s3.options, "backend": "local"}
        data = simulate(6000, rank=3, random_state=0, out=f"{bucket}/rows", **options).X
        log = Path(stack.enter_context(tempfile.TemporaryDirectory()), "job.log")
        flags = ["--responses", "y*", "--ranks", "1,2,3,4", "--cv", "3", "--wait", "25"]
        job = subprocess.Popen(
            [ROOT / "deploy" / "submit.sh", f"{bucket}/rows", f"{bucket}/out", *flags],
            env=os.environ | cluster.variables | {"PYTHONUNBUFFERED": "1"},
            stdout=stack.enter_context(log.open("w")),
            stderr=subprocess.STDOUT,
        )
        stack.callback(kill_tree, job)
        stack.callback(lambda: print(log.read_text()))
        wait_until(
            lambda: s3.files.exists(f"{bucket}/out/sweep.checkpoint") or job.poll() is not None, 300
        )
        ip("link set cable3 down")
        assert job.wait(600) == 0
        assert f"Replacing the worker on node {socket.gethostname()} (10.77.0.3)" in log.read_text()
        there = pd.read_csv(io.BytesIO(s3.files.cat(f"{bucket}/out/results.csv")), engine="pyarrow")
        here = CPTDClassifierCV([1, 2, 3, 4], cv=3, random_state=0, backend="local").fit(data)
        assert there["validation_loss"].tolist() == here.results_["validation_loss"].tolist()
    print("A node was cut off, and the results are those of an undisturbed run.")


if __name__ == "__main__":
    main()
