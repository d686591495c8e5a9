"""Limits by control groups, in copies of the files that Linux shows for them."""

import os

import psutil
import pytest

from distcptd.engine.backends.machine import cores, machine_memory

V2 = "30 25 0:26 {top} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """31 25 0:27 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:5 - cgroup cgroup rw,cpu,cpuacct
32 25 0:28 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
33 25 0:29 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
34 25 0:30 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw"""
NO_LIMIT = 9223372036854771712


@pytest.mark.parametrize(
    ("mounts", "groups", "files", "expected"),
    [
        (V2.format(top="/"), "0::/", {"cpu.max": "250000 100000", "memory.max": 5000}, (3, 5000)),
        (V2.format(top="/"), "0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, None)),
        (
            V2.format(top="/"),
            "0::/slurm/job/step",
            {
                "slurm/job/cpu.max": "800000 100000",
                "slurm/job/memory.max": 7000,
                "slurm/job/step/memory.max": "max",
                "slurm/memory.high": 6000,
                "slurm/other/memory.max": 1,
            },
            (8, 6000),
        ),
        (
            V1.format(top="/docker/abc"),
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": 50000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 4000,
            },
            (1, 4000),
        ),
        (
            V1.format(top="/"),
            "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "memory/job/memory.limit_in_bytes": 3000,
                "memory/job/step/memory.limit_in_bytes": NO_LIMIT,
            },
            (64, 3000),
        ),
        (None, None, {}, (64, None)),
    ],
    ids=["container", "no limit", "Slurm", "container of version 1", "Slurm of version 1", "macOS"],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, mounts, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    contents |= {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups} if mounts else {}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores(tmp_path) == expected[0]
    assert machine_memory(tmp_path) == (expected[1] or psutil.virtual_memory().total)
