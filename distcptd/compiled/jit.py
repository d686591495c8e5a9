"""The one way in which this package compiles a function."""

import functools
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.core import caching, codegen, config, event, types
from numba.extending import overload_method, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorize sums. NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@functools.cache
def _processor() -> str:
    """Return a short name for the kind of processor that code is compiled for."""
    chosen = [vars(config)[name] for name in ("CPU_NAME", "CPU_FEATURES")]
    kind = chosen, get_host_cpu_name(), codegen.get_host_cpu_features()
    return f"{zlib.crc32(repr(kind).encode()):08x}"


class _CacheFiles(caching.CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{super().get_filename_base(fullname, abiflags)}-{_processor()}"


class _Cache(caching.FunctionCache):
    """Numba's cache, with files for each kind of processor, and without failing on a full disk.

    Numba saves without a lock. Two kinds of processor that share a file could swap their kernels.
    """

    _impl_class = _CacheFiles

    def _guard_against_spurious_io_errors(self) -> Any:
        return suppress(OSError)


def _cached(function: Function, **options: Any) -> Function:
    options = _OPTIONS | {"nogil": True} | options
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no writable folder for the cache
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where that is possible.

    The function cannot allocate arrays, which saves much of the time to compile it.
    """
    return _cached(function, fastmath=FAST_MATH)


def compiled_with_arrays(function: Function) -> Function:
    """As :func:`compiled`, for a function that allocates arrays or that others call."""
    # Each caller optimizes its own copy of a function anew, which can reorder a sum. Which copy
    # runs would depend on whether this process compiled or read the cache, unless all are inlined.
    return _cached(function, fastmath=FAST_MATH, forceinline=True, _nrt=True)


def compiled_as_written(function: Function) -> Function:
    """As :func:`compiled`, but keep the order of the arithmetic."""
    return _cached(function)


def inlined(function: Function) -> Function:
    """Make a function that is :func:`compiled_as_written` callable from compiled code alone."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def in_line(function: Function) -> Function:
    """As :func:`inlined`, for a short function in an inner loop: no call of it is left."""
    return cast(Function, register_jitable(**_OPTIONS, forceinline=True)(function))


_method_names: set[str] = set()


def method(function: Function) -> Function:
    """As :func:`inlined`, for a method of a ``NamedTuple``.

    A compiled caller is specialized for the tuple's class, so the call costs nothing. Methods of
    one name must have the same parameters.
    """
    name = function.__name__
    if name not in _method_names:
        _method_names.add(name)

        @overload_method(types.BaseNamedTuple, name, jit_options=_OPTIONS, strict=False)  # type: ignore[call-arg]
        @functools.wraps(function)
        def _of_its_class(kind: Any, *_: Any) -> Any:
            return getattr(kind.instance_class, name, None)

    return function


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger("distcptd").info("Compiling for this machine; later runs skip this.")

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Log one line if anything has to be compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only, contiguous view.

    Arrays that came through Ray are read-only, and Numba would compile a kernel anew
    for each mix of writable and read-only arguments.
    """
    flags = array.flags
    if flags.c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
