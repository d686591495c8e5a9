"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorize sums. NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable folder for the cache
        return cast(Function, numba.njit(**options)(function))


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only, contiguous view.

    Arrays that came through Ray are read-only, and Numba would compile a kernel anew
    for each mix of writable and read-only arguments.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
