"""Ctrl-C is dropped if it lands in a callback from C, as it can while Numba compiles."""

import ctypes
import signal
import sys
import time

import pytest

from distcptd import Dataset, metrics
from distcptd.jobs.running import chunks
from tests.helpers import fit_with_callback, frame_of, once_at, quick, small

DATA = Dataset(frame_of(*small()), "y*")


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def lose_an_interrupt(*_):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    for _ in range(100):
        time.sleep(0.1)


def test_it_stops_a_fit():
    with pytest.raises(KeyboardInterrupt):
        fit_with_callback(quick(), DATA, once_at("Loading", lose_an_interrupt))


@pytest.mark.parametrize("method", ["predict", "predict_proba", "evaluate", "log_likelihood"])
def test_it_stops_a_prediction_in_this_process(method, monkeypatch):
    model = quick(n_workers=1).fit(DATA)
    monkeypatch.setattr(chunks._ChunkMapper, "_answer", lose_an_interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(DATA)


def test_predictions_that_overlap_leave_the_users_hook_in_place():
    model = quick().fit(DATA)
    before = sys.unraisablehook
    metrics.kl_divergence(model, model, DATA)
    assert sys.unraisablehook is before
