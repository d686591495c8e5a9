"""The waits that a person feels at the command line."""

import os
import subprocess
import sys
import tempfile

from benchmarks.cohorts import RELEASE_PYTHON
from benchmarks.measuring import case, medians, report, seconds
from distcptd import simulate


def command(*arguments, python=sys.executable, **variables):
    line = [python, "-I", "-m", "distcptd", *arguments]
    return lambda: subprocess.run(line, check=True, capture_output=True, env=os.environ | variables)


@case
def command_line():
    with tempfile.TemporaryDirectory() as folder:
        simulate(300, random_state=0, out=f"{folder}/rows")
        fit = ("fit", f"{folder}/rows", "--responses", "y*", "--lam", "0.06")
        first = seconds(command(*fit, NUMBA_CACHE_DIR=f"{folder}/cache"))
        helping, fitting = medians(
            command("--help"), command(*fit, NUMBA_CACHE_DIR=f"{folder}/cache"), repeats=5
        )
    report("distcptd --help, seconds", helping, "<= 0.5")
    report(
        "distcptd fit, 300 x 100, seconds", fitting, "<= 3", f"the first, compiling: {first:.0f} s"
    )


@case
def compilation():
    """The first run of a command, less the second."""
    if not RELEASE_PYTHON.exists():
        print("compilation: skipped, the release is not installed", flush=True)
        return
    taken = []
    for python in (sys.executable, RELEASE_PYTHON):
        with tempfile.TemporaryDirectory() as folder:
            simulate(300, random_state=0, out=f"{folder}/rows")
            fit = ("fit", f"{folder}/rows", "--responses", "y*", "--lam", "0.06")
            run = command(*fit, python=python, NUMBA_CACHE_DIR=f"{folder}/cache")
            taken.append(seconds(run) - seconds(run))
    ours, theirs = taken
    report("compiling, to the release", ours / theirs, "<= 1", f"{ours:.1f} s, {theirs:.1f} s")
