import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

FIT = """
from tests.helpers import searching, small
print(searching().fit(*small(2000, n_predictors=90)).coef_.tobytes().hex())
"""
DOUBLING = """
from distcptd.compiled.jit import compiled_with_arrays

@compiled_with_arrays
def twice(x):
    return 2 * x
"""


@pytest.mark.slow
def test_the_run_that_compiles_and_one_that_reads_the_cache_agree_to_the_last_bit(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    info = Path("/proc/cpuinfo")
    if info.exists() and {"avx2", "fma"} <= set(info.read_text().split()):
        # Code for this common processor is known to change when it is optimized twice.
        variables |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    compiling, cached = (
        subprocess.check_output([sys.executable, "-c", FIT], cwd=ROOT, env=variables)
        for _ in range(2)
    )
    assert compiling == cached


def compiled_in(folder, prelude="", **variables):
    if not (module := folder / "doubling.py").exists():
        module.write_text(DOUBLING)
    variables |= {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    code = f"{prelude}import doubling; print(doubling.twice(21))"
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", code], cwd=folder, env=os.environ | variables
    )
    assert printed.strip() == b"42"
    return list((folder / "cache").rglob("*.nbi"))


def test_two_kinds_of_processor_share_no_file_of_the_cache(tmp_path):
    assert len(compiled_in(tmp_path)) == len(compiled_in(tmp_path)) == 1
    assert len(compiled_in(tmp_path, NUMBA_CPU_NAME="generic")) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64)); "
    assert not compiled_in(tmp_path, limit)
