import ctypes
import signal
import time

import pytest

from distcptd import Dataset
from tests.helpers import fit_watched, frame_of, once_at, quick, small


def test_ctrl_c_that_lands_in_a_callback_from_c_stops_a_fit():
    def lose_an_interrupt():
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        for _ in range(300):
            time.sleep(0.1)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit_watched(
                quick(), Dataset(frame_of(*small()), "y*"), once_at("Loading", lose_an_interrupt)
            )
    finally:
        signal.signal(signal.SIGINT, before)
