"""Real servers for tests, on loopback: S3, GCS, Azure, HTTP, and a Ray cluster of several nodes."""

import base64
import gzip
import http.server
import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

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


class _Emulator:
    """A store that ``command`` serves on a port. ``options`` are those for fsspec."""

    host = "127.0.0.1"

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory()
        self._process = subprocess.Popen(
            self.command,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=self._folder.name,
        )
        wait_until(lambda: listens(self.port, self.host) or self._process.poll() is not None)
        self.files = fsspec.filesystem(self.protocol, use_listings_cache=False, **self.options)
        return self

    def __exit__(self, *_):
        kill_tree(self._process)
        self._folder.cleanup()

    def bucket(self):
        self.files.mkdir(name := f"b{secrets.token_hex(6)}")
        return f"{self.protocol}://{name}"


class S3Server(_Emulator):
    protocol = "s3"

    def __init__(self, host="127.0.0.1"):
        self.host, self.port = host, free_port()
        self.command = [sys.executable, "-m", "moto.server", "-H", host, "-p", str(self.port)]
        endpoint = f"http://{host}:{self.port}"
        self.options = {"key": "tester", "secret": SECRET, "endpoint_url": endpoint}


class GcsServer(_Emulator):
    protocol = "gs"

    def __init__(self):
        self.port = free_port()
        address = ["--host", "127.0.0.1", "--port", str(self.port)]
        self.command = [BIN / "gcp-storage-emulator", "start", *address, "--in-memory"]
        endpoint = f"http://127.0.0.1:{self.port}"
        self.options = {"endpoint_url": endpoint, "token": "anon", "project": "test"}


class AzureServer(_Emulator):
    """Microsoft's Azurite, from npm."""

    protocol = "az"
    PROGRAM = Path(__file__).parents[1] / ".azurite" / "node_modules" / ".bin" / "azurite-blob"

    def __init__(self):
        self.port = free_port()
        key = base64.b64encode(SECRET.encode()).decode()
        self.command = [
            *("env", f"AZURITE_ACCOUNTS=tester:{key}", self.PROGRAM),
            *("--blobHost", "127.0.0.1", "--blobPort", str(self.port)),
            *("--inMemoryPersistence", "--skipApiVersionCheck", "--disableTelemetry", "--silent"),
        ]
        self.options = {
            "connection_string": "DefaultEndpointsProtocol=http;AccountName=tester;"
            f"AccountKey={key};BlobEndpoint=http://127.0.0.1:{self.port}/tester;"
        }


class _WebHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        self.send_header("ETag", f'"replica-{len(self.server.requests) % 2}"')
        self.send_header("Last-Modified", "Mon, 05 Jan 2026 10:00:00 GMT")
        for name, value in (headers | {"Connection": "close"}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(body[: len(body) // 2] if self.fault == "break off" else body)

    def do_GET(self):
        web = self.server
        web.requests.append(self.headers)
        web.paths.append(self.path)
        self.fault = web.faults.pop(0) if web.faults else None
        body = web.files.get(unquote(self.path))
        if isinstance(self.fault, int) or body is None:
            return self.reply(self.fault or 404, Content_Length=0, Retry_After=web.retry_after)
        if web.manner == "ranges" and (asked := self.headers["Range"]):
            first, last = map(int, re.findall(r"\d+", asked))
            part = body[first : last + 1]
            span = f"bytes {first}-{first + len(part) - 1}/{len(body)}"
            return self.reply(
                206 if part else 416, part, Content_Length=len(part), Content_Range=span
            )
        if web.manner == "chunked":
            parts = [*(body[k : k + 999] for k in range(0, len(body), 999)), b""]
            chunks = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in parts)
            return self.reply(200, chunks, Transfer_Encoding="chunked")
        if web.manner == "gzip":
            body = gzip.compress(body)
            return self.reply(200, body, Content_Encoding="gzip", Content_Length=len(body))
        length = {} if web.manner == "until closed" else {"Content_Length": len(body)}
        return self.reply(200, body, **length)


class WebServer(http.server.ThreadingHTTPServer):
    """It answers GET alone, as a signed address does, from two replicas whose ETags differ.

    ``manner`` is how it sends a file. Each of ``faults`` meets one request: a status, "break off",
    or None for no fault.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _WebHandler)
        self.files, self.requests, self.paths, self.faults = {}, [], [], []
        self.manner, self.retry_after = "ranges", "0"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def put(self, path, content):
        self.files[unquote(path)] = content
        return f"http://127.0.0.1:{self.server_port}{path}"


class RayNodes:
    """Nodes started with ``ray start``, which ask for a token.

    Such nodes listen on every interface, so they need a network of their own.
    """

    def __init__(self, host="127.0.0.1"):
        assert is_isolated(), "run this under .ci/isolated"
        self._home = tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp")
        Path(self._home.name, "ray_bootstrap_config.yaml").write_text("{}")
        self.host, self.port, self.dashboard_port, self.nodes = host, free_port(), free_port(), []
        self.address, self.client_port = f"{host}:{self.port}", free_port()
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
        low = 20000 + 300 * (len(self.nodes) and 1 + len(self.nodes) % 40)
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
                f"--ray-client-server-port={self.client_port}",
                "--disable-usage-stats",
            ],
            # Else gRPC kills one in ten of Ray Client's servers as they are forked.
            variables={"GRPC_ENABLE_FORK_SUPPORT": "0"},
        )

    def worker(self, host=None, **options):
        arguments = [
            f"--address={self.address}",
            "--num-cpus=1",
            f"--node-ip-address={host or self.host}",
        ]
        return self._start(arguments, **options)

    @contextmanager
    def driving(self, command, log):
        """Yield a driver with this cluster's variables, whose messages go to the file ``log``."""
        with log.open("w") as stream:
            driver = subprocess.Popen(
                command,
                env=os.environ | self.variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stream,
                text=True,
            )
        try:
            yield driver
        finally:
            kill_tree(driver)
