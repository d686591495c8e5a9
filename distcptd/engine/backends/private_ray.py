"""A private Ray on this machine that listens on loopback only and calls no one.

A Ray head asks cloud metadata addresses who it runs on unless its home holds a launcher's
configuration, and it writes its token there. So it gets a temporary home, and its workers are
given the real one back, where cloud credentials live.
"""

import importlib
import logging
import os
import secrets
import site
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import ray
from ray._private import ray_constants

from distcptd.interrupts import uninterrupted

# Ray reads these when it is imported, which may have happened long before.
_CONSTANTS = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
_QUIET = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: use 127.0.0.1, on Linux too
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # uv's environment is already the right one
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
}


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


@contextmanager
def _constants() -> Iterator[None]:
    before = {name: getattr(ray_constants, name) for name in _CONSTANTS}
    vars(ray_constants).update(_CONSTANTS)
    try:
        yield
    finally:
        vars(ray_constants).update(before)


def _forget_token() -> None:
    importlib.import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def private_ray(n_cpus: int) -> Iterator[dict[str, str]]:
    """Run a private Ray, and yield the variables that its workers must set."""
    real_home = os.path.expanduser("~")
    settings = {**_QUIET, "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with (
        tempfile.TemporaryDirectory(prefix="distcptd-") as home,
        _constants(),
        _environment(settings),
    ):
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        _forget_token()
        try:
            with (
                uninterrupted(),
                _environment({"HOME": home, "PYTHONUSERBASE": site.getuserbase()}),
            ):
                ray.init(
                    address="local",
                    num_cpus=n_cpus,
                    include_dashboard=False,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                )
            yield {"HOME": real_home}
        finally:
            with uninterrupted():
                ray.shutdown(wait_for_processes=True)
                _forget_token()
