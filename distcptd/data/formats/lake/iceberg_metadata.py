"""Finding an Iceberg table's current metadata in its folder, without its catalog."""

import gzip
import re
from typing import Any

from pyiceberg.table.metadata import TableMetadataUtil

from distcptd.errors import InputError

_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")
_VERSION = re.compile(r"/v?(\d+)(-[^/]*|\.gz)?" + _METADATA.pattern)
_UNREADABLE_TYPE = re.compile(r'"(?:type|element|value)"\s*:\s*"(variant)"')


def without_protocol(location: str) -> str:
    return re.sub(r"^\w+:/+|^/+", "", location).rstrip("/")


def parsed(filesystem: Any, path: str, name: str) -> Any:
    """Return the content of a metadata file of the table ``name``."""
    raw = filesystem.cat_file(path)
    text = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode()
    if found := _UNREADABLE_TYPE.search(text):
        raise InputError(
            f"The Iceberg table {name} has a column of the type {found[1]}, so it cannot be read. "
            "Export its other columns as Parquet."
        )
    return TableMetadataUtil.parse_raw(text)


def _newest(filesystem: Any, root: str, paths: list[str], name: str) -> str | None:
    by_version: dict[int, list[str]] = {}
    for path in paths:
        if found := _VERSION.search(path):
            by_version.setdefault(int(found[1]), []).append(path)
    latest = by_version[max(by_version)] if by_version else paths
    if filesystem.exists(pointer := f"{root}/metadata/version-hint.text"):
        hint = filesystem.cat_file(pointer).decode().strip().removesuffix(".metadata.json")
        if (hinted := f"{root}/metadata/{hint}.metadata.json") in latest:
            return hinted
    # A table that was dropped and made again counts its versions anew.
    tied = [path for alike in by_version.values() if len(alike) > 1 for path in alike]
    is_one_table = len({parsed(filesystem, path, name).table_uuid for path in tied}) <= 1
    return latest[0] if len(latest) == 1 and by_version and is_one_table else None


def current(filesystem: Any, root: str, files: list[str], name: str) -> Any:
    """Return the metadata that is current, if the ``files`` in the table's folder can tell."""
    newest = _newest(filesystem, root, list(filter(_METADATA.search, files)), name)
    if newest is not None:
        table = parsed(filesystem, newest, name)
        # Later metadata would be in the folder that this property names.
        folder = without_protocol(table.properties.get("write.metadata.path", table.location))
        if f"{folder}/".startswith(f"{without_protocol(table.location)}/"):
            return table
    raise InputError(
        f"Only its catalog knows which metadata of the Iceberg table {name} is current. "
        "Name that .metadata.json file as the source."
    )
