"""The cores and the memory that this process may use.

Containers, Slurm and systemd set limits by control groups, of either version, and on any group
between the process's own and the root.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


@cache
def _groups(controller: str, root: Path) -> list[Path]:
    """Return the folders of this process's control group and of all those above it."""
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(name)
    found = []
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, about = (part.split() for part in line.partition(" - "))
        kind = about[0] if about else ""
        if kind == "cgroup2" or (kind == "cgroup" and controller in about[-1].split(",")):
            top, folder = (Path(_unescaped(field)) for field in mount[3:5])
            # A container is often shown its own group as the top, under whatever path.
            path = own.get(kind, top)
            below = path.relative_to(top) if path.is_relative_to(top) else Path()
            found += [root / folder.relative_to("/") / part for part in (below, *below.parents)]
    return found


def _numbers(group: Path, *names: str) -> list[int]:
    """Return the numbers in some of a group's files, or none if one of them means no limit."""
    words = [word for name in names for line in _lines(group / name) for word in line.split()]
    return list(map(int, words)) if all(word.isdecimal() for word in words) else []


def _core_limits(root: Path) -> Iterator[int]:
    for group in _groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(quota := _numbers(group, *names)) == 2 and all(quota):
                yield math.ceil(quota[0] / quota[1])


def cores(root: Path = Path("/")) -> int:
    """Return the cores that this process may use. ``root`` is that of the file system."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *_core_limits(root)])


def machine_memory(root: Path = Path("/")) -> int:
    """Return the bytes that this process may use. ``root`` is that of the file system."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (n for g in _groups("memory", root) for name in names for n in _numbers(g, name))
    return min([int(psutil.virtual_memory().total), *limits])
