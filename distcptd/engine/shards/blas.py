"""Keeping BLAS to one thread, since each of our threads calls it and more would only contend."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  Numba calls SciPy's BLAS, which must be loaded to be limited
import threadpoolctl

_lock = threading.Lock()
_limits: list[Any] = []


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS. Uses may overlap in any order, and the last restores the user's setting."""
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()
