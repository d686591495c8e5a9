"""Clocks, memory gauges and the floor pass. Memory is read from Linux's /proc."""

import re
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.probes import reporting_to, shard_actors
from distcptd.engine.backends.machine import cores

YEAST = Path(__file__).parents[1] / "examples" / "data" / "yeast.parquet"


def case(function):
    function.is_case = True
    return function


def report(what, value, goal, detail="", sound=True):
    """``goal`` is such as "<= 8" or ">= 1.7". A result that is not ``sound`` never meets it."""
    sign, limit = goal.split()
    met = sound and (value <= float(limit) if sign == "<=" else value >= float(limit))
    print(
        f"{what:<62} {value:8.2f}  goal {goal:<7} {'met' if met else 'MISSED':<7} {detail}",
        flush=True,
    )


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def medians(*functions, repeats=3):
    """Time the functions in turn, so that a slow spell of the machine hits them all."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def _status(field, pid="self"):
    match = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(match[1]) if match else 0


def resident():
    return _status("VmRSS")


def peak_of(function):
    """Return this process's largest resident size while ``function`` runs."""
    Path("/proc/self/clear_refs").write_text("5")
    function()
    return _status("VmHWM")


@contextmanager
def actor_peaks():
    """Yield a dictionary that fills with the largest resident size of each new Ray shard actor."""
    peaks, done, leaving = {}, threading.Event(), {actor.pid for actor in shard_actors()}

    def watch():
        while not done.wait(0.05):
            for pid in {actor.pid for actor in shard_actors()} - leaving:
                with suppress(OSError):
                    peaks[pid] = max(peaks.get(pid, 0), _status("VmHWM", pid))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def megabytes(n_bytes):
    return f"{n_bytes / 1e6:,.0f} MB"


def floor_pass(X, n_columns):
    """Return a function that makes the float64 products X·B and X'·S alone, on all cores.

    Of several sizes of tile, it uses the fastest.
    """
    B, n_threads = np.random.default_rng(0).standard_normal((X.shape[1], n_columns)), cores()

    def run(rows, tile):
        def share(thread):
            S, gradient = np.empty((tile, n_columns)), np.zeros_like(B)
            for start in range(thread * tile, len(rows), n_threads * tile):
                x = rows[start : start + tile]
                gradient += x.T @ np.matmul(x, B, out=S[: len(x)])

        with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(share, range(n_threads)))

    tiles = (128, 256, 512, 1024, 2048, 4096)
    times = medians(*(lambda tile=tile: run(X[:500_000], tile) for tile in tiles))
    return lambda: run(X, tiles[int(np.argmin(times))])


def time_from(stage, estimator, data):
    """Return the seconds of a fit from its first report of ``stage`` to its last report.

    From "Scanning", that leaves out the workers' start; from "Measuring", loading as well.
    """
    marks = []

    def watch(progress):
        marks.append((progress.stage, time.perf_counter()))

    with reporting_to(watch):
        estimator.fit(data)
    return marks[-1][1] - next(moment for name, moment in marks if name == stage)
