"""Finding the files that an address names."""

import glob
import re
from typing import Any
from urllib.parse import unquote

from distcptd import storage
from distcptd.data.formats.file import File, is_hidden, stamp_of
from distcptd.errors import DataWarning, InputError, listing, warn

_DATA_SUFFIX = re.compile(
    r"\.(parquet|parq|pq|feather|arrows?|ipc|csv|tsv|arff)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE
)
_COMPANION_SUFFIX = re.compile(r"\.(cptd|xml|md|json|crc|ya?ml|html|pdf)$", re.IGNORECASE)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _natural_order(path: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path))]


def _partition(relative_path: str) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in relative_path.split("/")[:-1] if "=" in part)
    return {unquote(key): None if raw == _NULL_PARTITION else unquote(raw) for key, raw in pairs}


def _tables_among(paths: list[str], address: str) -> list[str]:
    """Return the files of a folder that hold data."""
    paths = [path for path in paths if not _COMPANION_SUFFIX.search(path)]
    tables = [path for path in paths if _DATA_SUFFIX.search(path)] or paths
    if others := sorted(set(paths) - set(tables)):
        names = listing(path.rpartition("/")[2] for path in others)
        warn(f"In {address}, files without a table's suffix were not read: {names}.", DataWarning)
    return tables


def _listed(filesystem: Any, path: str, shown: str) -> tuple[str, dict[str, Any]]:
    """Return the folder that ``path`` starts from, and the details of each file that it names."""
    filesystem.invalidate_cache()
    if glob.has_magic(path) and not filesystem.exists(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        matches = filesystem.glob(path, detail=True)
    else:
        root = path.rstrip("/")
        matches = {path: filesystem.info(path)}
        if matches[path]["type"] != "directory":
            if not matches[path]["size"]:
                raise InputError(f"{shown} has no rows: it is empty, or is no regular file.")
            return root, matches
    found: dict[str, Any] = {}
    for match, info in matches.items():
        if info["type"] == "directory":
            within = filesystem.find(match, detail=True)
            visible = [name for name in within if not is_hidden(name[len(root) + 1 :])]
            found |= {name: within[name] for name in _tables_among(visible, shown)}
        elif not is_hidden(match[len(root) + 1 :]) and not _COMPANION_SUFFIX.search(match):
            found[match] = info
    # A listing describes a link itself, and not the file that it leads to.
    return root, {n: filesystem.info(n) if i.get("islink") else i for n, i in found.items()}


def find_files(address: str, options: storage.Options) -> list[File]:
    """Return the files of a file, folder or glob, in natural order: part-2 before part-10."""
    filesystem, path = storage.locate(address, options)
    shown = storage.shown(address)
    files = []
    with storage.explained("read", address, options):
        root, found = storage.retried(filesystem, lambda: _listed(filesystem, path, shown))
    for name in sorted(found, key=_natural_order):
        full = name if storage.is_local(filesystem) else filesystem.unstrip_protocol(name)
        label = shown if name == path else storage.shown(full)
        partition = _partition(name[len(root) + 1 :])
        if size := found[name]["size"]:
            files.append(File(filesystem, name, label, size, stamp_of(found[name]), partition))
    if not files:
        raise InputError(f"There are no data files in {shown}.")
    return files
