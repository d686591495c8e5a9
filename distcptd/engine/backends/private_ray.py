"""A private Ray on this machine that listens on loopback only and calls no one.

A Ray head asks cloud metadata addresses who it runs on unless its home holds a launcher's
configuration, and it writes its token there. So it gets a temporary home, and its workers are
given the real one back, where cloud credentials live.
"""

import logging
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import ray

from distcptd.engine.backends.ray_internals import internal, overriding
from distcptd.errors import ClusterError
from distcptd.interrupts import uninterrupted

# Ray reads these when it is imported, which may have happened long before.
_CONSTANTS = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
_QUIET = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: use 127.0.0.1, on Linux too
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # uv's environment is already the right one
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
}
# A socket's path may have 103 bytes on macOS and 107 on Linux, of which Ray's own part takes 68.
_LONGEST_FOLDER = 35


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _forget_token() -> None:
    loader = internal("ray._raylet:AuthenticationTokenLoader.instance")()
    internal("ray._raylet:AuthenticationTokenLoader.reset_cache")(loader)


def _folder_for_sockets() -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder whose path is short enough, in the first place that has one."""
    asked = os.environ.get("RAY_TMPDIR")
    for parent in filter(None, (asked, tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm")):
        with suppress(OSError):
            folder = tempfile.TemporaryDirectory("", "ray", parent, ignore_cleanup_errors=True)
            if len(os.fsencode(folder.name)) <= _LONGEST_FOLDER or sys.platform == "win32":
                return folder
            folder.cleanup()
    raise ClusterError(
        "Ray needs a folder with a short path for its sockets. "
        "Set RAY_TMPDIR to one of at most 23 characters."
    )


def _start(n_cpus: int, spill_folder: str) -> None:
    try:
        ray.init(
            address="local",
            num_cpus=n_cpus,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            object_spilling_directory=spill_folder,
        )
    except Exception as error:  # a head that starts too slowly raises a bare Exception
        cause = str(error).strip().partition("\n")[0][:300].rstrip(".")
        raise ClusterError(
            f"Ray did not start on this machine: {cause}. backend='local' does without it."
        ) from error


@contextmanager
def private_ray(n_cpus: int) -> Iterator[dict[str, str]]:
    """Run a private Ray, and yield the variables that its workers must set."""
    real_home = os.path.expanduser("~")
    home_variable = "USERPROFILE" if sys.platform == "win32" else "HOME"
    settings = {**_QUIET, "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with (
        tempfile.TemporaryDirectory(prefix="distcptd-", ignore_cleanup_errors=True) as home,
        _folder_for_sockets() as sockets,
        overriding("ray._private.ray_constants", _CONSTANTS),
        _environment(settings),
    ):
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        _forget_token()
        folders = {home_variable: home, "PYTHONUSERBASE": site.getuserbase(), "RAY_TMPDIR": sockets}
        try:
            with uninterrupted(), _environment(folders):
                _start(n_cpus, spill_folder=home)
            yield {home_variable: real_home}
        finally:
            with uninterrupted():
                ray.shutdown(wait_for_processes=True)
                _forget_token()
