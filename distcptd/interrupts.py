"""Ctrl-C and SIGTERM, at the moments when they would be lost or do harm."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = {KeyboardInterrupt: signal.SIGINT, SystemExit: signal.SIGTERM}


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _send(number: int) -> None:
    if os.name == "nt":  # where os.kill ends the process without running its handlers
        signal.raise_signal(number)
    else:
        os.kill(os.getpid(), number)


@contextmanager
def redelivering() -> Iterator[None]:
    """Signal again if Python drops an interrupt.

    It drops one that lands in a callback from C, of which Numba's compiler makes many. Uses may
    overlap in any order, as those of two generators do.
    """
    before = sys.unraisablehook
    if not in_main_thread() or getattr(before, "__module__", None) == __name__:
        yield
        return

    def hook(lost: Any) -> None:
        if lost.exc_type in _SIGNALS and in_main_thread():
            threading.Timer(0.05, _send, (_SIGNALS[lost.exc_type],)).start()
        else:
            before(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM, which would orphan processes while Ray starts or stops.

    The handlers are restored afterwards, which also undoes the one that Ray installs.
    """
    if not in_main_thread():
        yield
        return
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, lambda n, _: caught.append(n)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        for late in caught[:1]:
            signal.raise_signal(late)
