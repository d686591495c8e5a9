"""Without an extra, and without the calls that Windows or macOS lacks. Neither system is run."""

import re
import subprocess
import sys

import pyreadstat
import pytest

from distcptd import Dataset, InputError
from distcptd.engine.backends.placement import Placement
from tests.helpers import ROOT, binary_table, plain

_NOT_EVERYWHERE = (
    r"os\.(pwrite|pread|fork|killpg|setsid|get[eu]*[ug]id|fchmod|chown|uname|statvfs|fdatasync)\b"
    r"|os\.(posix_\w+|sendfile|mkfifo|memfd_create|O_DIRECT\w*|O_TMPFILE|O_NOFOLLOW|O_CLOEXEC)\b"
    r"|signal\.(SIGKILL|SIGHUP|SIGALRM|SIGPIPE|SIGUSR\d|alarm|pthread_\w+|setitimer)\b"
    r"|import (fcntl|resource|pwd|grp|termios)\b|NamedTemporaryFile|\.(read|write)_text\(\)"
)
WITHOUT_POSIX = """
import os, sys
import numpy, scipy.sparse, sklearn.base, fsspec, psutil
for name in "pwrite pread sched_getaffinity fork killpg getuid fchmod statvfs".split():
    delattr(os, name)
sys.modules["ray"] = None
from distcptd import *
simulate(20_000, n_predictors=20, random_state=0, out="rows")
small = LocalBackend(memory="1MB")
model = CPTDClassifier(1, 0.01, backend=small, checkpoint="c").fit(Dataset("rows", "y*"))
for address in ("m.cptd", "memory://m.cptd"):
    model.save(address)
    print(load(address).objective_ == model.objective_)
"""


def test_the_source_names_no_call_that_some_system_lacks():
    for path in (ROOT / "distcptd").rglob("*.py"):
        assert not re.search(_NOT_EVERYWHERE, path.read_text("utf-8")), path


@pytest.mark.slow
def test_reading_spilling_and_saving_need_none_of_them(tmp_path):
    command = [sys.executable, "-c", WITHOUT_POSIX]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.split() == ["True", "True"], result.stderr


def uninstall(monkeypatch, package, *dependents):
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setitem(sys.modules, package, None)
    for name in dependents:
        monkeypatch.delitem(sys.modules, name, raising=False)


@pytest.mark.parametrize(
    ("extra", "package", "source"),
    [
        ("delta", "deltalake", "delta"),
        ("iceberg", "pyiceberg", "iceberg"),
        ("stats", "pyreadstat", "rows.sav"),
        ("excel", "python_calamine", "rows.xlsx"),
        ("http", "aiohttp", "http://127.0.0.1:9/rows.csv"),
        ("azure", "adlfs", "abfss://container/rows.csv"),
    ],
)
def test_a_missing_extra_is_named_in_one_line(tmp_path, monkeypatch, extra, package, source):
    monkeypatch.chdir(tmp_path)
    for name in ("delta/_delta_log/0.json", "iceberg/metadata/v1.metadata.json"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    pyreadstat.write_sav(binary_table(), "rows.sav")
    binary_table().to_excel("rows.xlsx")
    uninstall(monkeypatch, package, "distcptd.web", "distcptd.data.formats.lake.iceberg")
    line = rf"^[^\n]* needs: pip install {package.replace('_', '-')} \(the extra distcptd\[{extra}"
    with pytest.raises(InputError, match=line) as caught:
        plain().fit(Dataset(source, "y"))
    assert isinstance(caught.value, ImportError)


def test_without_ray_a_long_sweep_stays_in_this_process(monkeypatch):
    uninstall(monkeypatch, "ray", "distcptd.engine.backends.on_ray")
    assert Placement(n_workers=4).choose(1e5, serial_seconds=60) == Placement("local").choose(1)
    with pytest.raises(InputError, match="needs: pip install ray"):
        plain(backend="ray").fit(Dataset(binary_table(), "y"))
