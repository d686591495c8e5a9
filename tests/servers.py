"""Real servers for tests, on loopback: S3, and a Ray cluster of several nodes."""

import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import fsspec
import psutil

SECRET = "s3cr3t-that-must-not-show"
BIN = Path(sys.executable).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return result


def listens(port, host="127.0.0.1"):
    with suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False


def is_isolated():
    """Whether this network has no interface but loopback, and those that tests plug in."""
    return all(
        re.fullmatch(r"lo|hub|cable\d", name)
        for name, stats in psutil.net_if_stats().items()
        if stats.isup
    )


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def kill_tree(popen):
    """End a process that a test started, and all that it started."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(popen.pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    popen.wait()


class S3Server:
    def __init__(self, host="127.0.0.1"):
        self.host, self.port = host, free_port()
        self.options = {
            "key": "tester",
            "secret": SECRET,
            "endpoint_url": f"http://{host}:{self.port}",
        }

    def __enter__(self):
        command = [sys.executable, "-m", "moto.server", "-H", self.host, "-p", str(self.port)]
        self._process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(lambda: listens(self.port, self.host))
        self.files = fsspec.filesystem("s3", use_listings_cache=False, **self.options)
        return self

    def __exit__(self, *_):
        kill_tree(self._process)

    def bucket(self):
        self.files.mkdir(name := f"b{secrets.token_hex(6)}")
        return f"s3://{name}"


class RayNodes:
    """Nodes started with ``ray start``, which ask for a token.

    Such nodes listen on every interface, so they need a network of their own.
    """

    def __init__(self, host="127.0.0.1"):
        assert is_isolated(), "run this under .ci/isolated"
        self._home = tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp")
        Path(self._home.name, "ray_bootstrap_config.yaml").write_text("{}")
        self.host, self.port, self.dashboard_port, self.nodes = host, free_port(), free_port(), []
        self.address = f"{host}:{self.port}"
        self.variables = {
            "HOME": self._home.name,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_TMPDIR": self._home.name,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in reversed(self.nodes):
            kill_tree(node)
        with suppress(OSError):
            self._home.cleanup()

    def _start(self, arguments, prefix=(), variables=None, cwd=None):
        low = 20000 + 300 * len(self.nodes)
        ports = [f"--min-worker-port={low}", f"--max-worker-port={low + 299}"]
        ports.append(f"--dashboard-agent-listen-port={free_port()}")
        command = [
            *prefix,
            BIN / "ray",
            "start",
            "--block",
            "--object-store-memory=300000000",
            *ports,
        ]
        log = Path(self._home.name, f"node{len(self.nodes)}.log")
        environment = os.environ | self.variables | {"PYTHONUNBUFFERED": "1"} | (variables or {})
        with log.open("w") as out:
            node = subprocess.Popen(
                [*command, *arguments], env=environment, stdout=out, stderr=out, cwd=cwd
            )
        self.nodes.append(node)
        wait_until(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()
        return node

    def head(self, n_cpus=0, dashboard=False):
        return self._start(
            [
                "--head",
                f"--node-ip-address={self.host}",
                f"--port={self.port}",
                f"--num-cpus={n_cpus}",
                f"--include-dashboard={dashboard}",
                f"--dashboard-port={self.dashboard_port}",
                f"--ray-client-server-port={free_port()}",
                "--disable-usage-stats",
            ]
        )

    def worker(self, host=None, **options):
        arguments = [
            f"--address={self.address}",
            "--num-cpus=1",
            f"--node-ip-address={host or self.host}",
        ]
        return self._start(arguments, **options)
