"""What the name of a file says: its place in the order, its partition, and if it holds data."""

import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote

from distcptd.errors import DataWarning, listing, warn

_COMPRESSED = r"(\.(gz|bz2|xz|zst|zip))?$"
_DATA_SUFFIX = re.compile(
    rf"\.(parquet|parq|pq|feather|arrows?|ipc|csv|tsv|arff){_COMPRESSED}", re.IGNORECASE
)
# In a folder that has files of the kinds above, these are code books and originals.
_DESKTOP_SUFFIX = re.compile(
    rf"\.(z?sav|por|dta|sas7bdat|xpt|xls[xmb]?|ods){_COMPRESSED}", re.IGNORECASE
)
_COMPANION_SUFFIX = re.compile(r"\.(cptd|xml|md|json|crc|ya?ml|html|pdf|sas7bcat)$", re.IGNORECASE)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def natural_order(path: str) -> list[Any]:
    """Return a key by which part-2 comes before part-10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path))]


def partition_of(path: str) -> dict[str, str | None]:
    """Return the columns that the ``key=value`` folders of a file's path stand for."""
    pairs = (part.split("=", 1) for part in path.split("/")[:-1] if "=" in part[1:])
    return {unquote(key): None if raw == _NULL_PARTITION else unquote(raw) for key, raw in pairs}


def is_hidden(relative_path: str) -> bool:
    """Whether a path is one that Spark, Excel or an operating system leaves beside the data."""
    parts = (part for part in relative_path.split("/") if part != ".")
    return any(part.startswith(("_", ".", "~$")) and "=" not in part for part in parts)


def is_companion(path: str) -> bool:
    """Whether a file is of a kind that describes data, and holds none."""
    return bool(_COMPANION_SUFFIX.search(path))


def has_table_suffix(path: str) -> bool:
    return bool(_DATA_SUFFIX.search(path) or _DESKTOP_SUFFIX.search(path))


def tables_among(paths: Iterable[str], folder: str) -> list[str]:
    """Return the files of a folder that hold data, and warn of the others."""
    paths = [path for path in paths if not is_companion(path)]
    by_suffix = (list(filter(suffix.search, paths)) for suffix in (_DATA_SUFFIX, _DESKTOP_SUFFIX))
    tables = next(filter(None, by_suffix), paths)
    if others := sorted(set(paths) - set(tables)):
        names = listing(path.rpartition("/")[2] for path in others)
        warn(
            f"In {folder}, files of another kind than the tables were not read: {names}.",
            DataWarning,
        )
    return tables
