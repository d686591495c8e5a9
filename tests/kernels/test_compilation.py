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
