"""Finding the files that an address names: a file, a folder, a glob, a table or members."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import fsspec.utils

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.files import lakes
from distcptd.data.files.file_names import (
    is_companion,
    is_hidden,
    natural_order,
    partition_of,
    tables_among,
)
from distcptd.data.formats.file import File
from distcptd.data.formats.lake.data_file import DataFile
from distcptd.errors import InputError, listing

_IN_ARCHIVE = re.compile(r"(zip|tar)://(.*?)::(.+)", re.DOTALL)
_OF_LAKES = re.compile(r"\.(parquet|orc|avro|lance|puffin)$|/metadata/|/[^./]*$")


@dataclass(frozen=True)
class Listed:
    """A file of the source. ``entry`` is what the log of its table says of it, if it has one."""

    file: File
    entry: DataFile | None = None


def _walk(folder: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield the files in a local folder. Links are followed, unless they lead in a circle."""
    if (real := os.path.realpath(folder)) in above:
        return
    for name in os.listdir(folder or "/"):
        if not is_hidden(name):
            path = f"{folder}/{name}"
            yield from _walk(path, (*above, real)) if os.path.isdir(path) else [path]


def _described(filesystem: Any, path: str) -> dict[str, Any]:
    if storage.is_local(filesystem) and os.path.islink(path) and not os.path.exists(path):
        raise InputError(f"{path} is a link to {os.readlink(path)}, which does not exist.")
    return dict(filesystem.info(path))


def _within(filesystem: Any, folder: str) -> dict[str, Any]:
    """Return the files in a folder, at any depth, with their details if they came along."""
    if storage.is_local(filesystem):
        return dict.fromkeys(_walk(folder))
    found = filesystem.find(folder, detail=True)
    return {path: info for path, info in found.items() if not is_hidden(path[len(folder) + 1 :])}


def is_glob(filesystem: Any, path: str) -> bool:
    if storage.is_web(filesystem):
        return bool(filesystem.is_glob(path))
    return glob.has_magic(path) and not filesystem.exists(path)


def _matches(filesystem: Any, pattern: str) -> dict[str, Any]:
    """Return what a glob matches, with at least the type of each."""
    if not storage.is_local(filesystem):
        return dict(filesystem.glob(pattern, detail=True))
    # fsspec's glob does not look into folders that are links, and Python's goes round in circles.
    start, deep, _ = pattern.partition("/**")
    paths = [path.replace(os.sep, "/") for path in glob.glob(start)]
    if deep:
        files = [file for path in paths if os.path.isdir(path) for file in _walk(path)]
        wanted = re.compile(fsspec.utils.glob_translate(pattern))
        ends = [(file, m.start()) for file in files for m in re.finditer("/|$", file)]
        paths = list(filter(wanted.match, {file[:end] for file, end in ends}))
    return {p.rstrip("/"): {"type": "directory" if os.path.isdir(p) else "file"} for p in paths}


def _file(filesystem: Any, path: str, info: Any, root: str) -> File:
    # A listing may lack the size, and describes a link itself instead of the file it leads to.
    if not info or info.get("size") is None or info.get("islink"):
        info = _described(filesystem, path)
    file = File.listed(filesystem, path, info)
    return replace(file, partition=partition_of(file.plain_path[len(root) + 1 :]))


def _of_lake(lake: lakes.Lake, snapshot: str | None, only: Collection[str] | None) -> list[Listed]:
    """Return the files of a table's snapshot, or those of them that are among ``only``."""
    found = lake.snapshot(snapshot)

    def listed(entry: DataFile) -> Listed:
        try:
            info = lake.filesystem.info(entry.address)
        except FileNotFoundError:
            raise InputError(
                f"{entry.address}, a file of {found.name}, does not exist. It may have been "
                "vacuumed or expired."
            ) from None
        return Listed(File.listed(lake.filesystem, entry.address, info), entry)

    entries = [entry for entry in found.files if only is None or entry.address in only]
    return storage.side_by_side(listed, entries, storage.is_local(lake.filesystem))


def _in_folders(
    filesystem: Any, root: str, matches: dict[str, Any], dataset: Dataset
) -> list[Listed]:
    """Return the files of the folders and files that were matched from ``root``."""
    matches = {p: info for p, info in matches.items() if not is_hidden(p[len(root) + 1 :])}
    folders = {p: _within(filesystem, p) for p in matches if matches[p]["type"] == "directory"}
    infos = {path: info for path, info in matches.items() if path not in folders}
    infos |= {path: info for within in folders.values() for path, info in within.items()}
    of_lakes = [] if storage.is_web(filesystem) else list(filter(_OF_LAKES.search, infos))
    listed = []
    claimed: set[str] = set()
    for lake in lakes.lakes_around(filesystem, root, of_lakes):
        is_whole = any(f"{lake.root}/".startswith(f"{folder}/") for folder in folders)
        own = {p for p in (infos if is_whole else of_lakes) if p.startswith(f"{lake.root}/")}
        claimed |= own
        partition = partition_of(f"{lake.root[len(root) + 1 :]}/")
        for item in _of_lake(lake, dataset.snapshot, None if is_whole else own):
            listed.append(replace(item, file=replace(item.file, partition=partition)))
    if storage.is_local(filesystem):
        unclaimed = [path for path in of_lakes if path not in claimed]
        for lake, links in lakes.lakes_behind_links(filesystem, unclaimed):
            claimed.update(*links.values())
            for item in _of_lake(lake, dataset.snapshot, links):
                partition = partition_of(links[item.file.path][0][len(root) + 1 :])
                listed.append(replace(item, file=replace(item.file, partition=partition)))
    paths = {p for p in matches if p in infos and p not in claimed and not is_companion(p)}
    for folder, within in folders.items():
        paths.update(tables_among(within.keys() - claimed, storage.shown(folder)))
    files = (_file(filesystem, p, infos[p], root) for p in sorted(paths, key=natural_order))
    return listed + [Listed(file) for file in files if file.size != 0]


def _listed(filesystem: Any, path: str, shown: str, dataset: Dataset) -> list[Listed]:
    filesystem.invalidate_cache()
    if is_glob(filesystem, path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        return _in_folders(filesystem, root, _matches(filesystem, path), dataset)
    root = path.rstrip("/")
    info = _described(filesystem, path)
    if info["type"] == "directory":
        if lake := lakes.lake_at(filesystem, root):
            return _of_lake(lake, dataset.snapshot, None)
        return _in_folders(filesystem, root, {root: info}, dataset)
    if lakes.METADATA_FILE.search(path):
        lake = lakes.Lake(filesystem, path.rsplit("/", 2)[0], lakes.ICEBERG, path)
        return _of_lake(lake, dataset.snapshot, None)
    if info["size"] == 0:
        raise InputError(f"{shown} has no rows: it is empty, or is no regular file.")
    return [Listed(replace(File.listed(filesystem, path, info), name=shown))]


def members_of(archive: File, members: Sequence[File]) -> list[File]:
    """Return those of an archive's members that may hold data, in order, with their partitions."""
    by_name = {member.members[-1].name: member for member in members}
    lakes.refuse_in_archive(by_name, archive.name)
    return [
        replace(by_name[name], partition={**archive.partition, **partition_of(name)})
        for name in sorted(by_name, key=natural_order)
        if not (is_hidden(name) and len(by_name) > 1) and not is_companion(name)
    ]


def _in_archive(archive: File, pattern: str) -> list[Listed]:
    """Return the members that a name, a folder or a glob stands for."""
    archive, head = archive.with_head()
    if (contents := archive.contents(head)) is None:
        raise InputError(f"{archive.name} is no zip or tar archive.")
    members = {m.members[-1].name.removeprefix("./"): m for m in members_of(archive, contents)}
    for member in contents:
        if member.members[-1].name == pattern:  # named exactly, it may be hidden
            members.setdefault(pattern, member)
    wanted = re.compile(fsspec.utils.glob_translate(pattern or "*"))
    named = [pattern] if pattern in members else list(filter(wanted.match, members))
    inside = (n for n in members if any(wanted.match(n[: m.start()]) for m in re.finditer("/", n)))
    chosen = {*named, *tables_among(inside, archive.name)}
    if not chosen:
        raise InputError(
            f"{archive.name} has no member {pattern!r}. It has: {listing(members, 30)}."
        )
    return [Listed(member) for name, member in members.items() if name in chosen]


def files_at(address: str, dataset: Dataset) -> list[Listed]:
    """Return the files of one of a dataset's addresses, in natural order."""
    options = dataset.storage_options
    if chain := _IN_ARCHIVE.fullmatch(address):
        protocol, pattern, inner = chain.groups()
        others = {name: value for name, value in (options or {}).items() if name != protocol}
        archives = files_at(inner, replace(dataset, storage_options=others))
        with storage.explained("read", address, options):
            return [
                member
                for file in (archive.file for archive in archives)
                for member in storage.retried(
                    file.filesystem, partial(_in_archive, file, pattern.strip("/"))
                )
            ]
    filesystem, path = storage.locate(address, options)
    shown = storage.shown(address)
    with storage.explained("read", address, options):
        found = storage.retried(filesystem, lambda: _listed(filesystem, path, shown, dataset))
    if not found:
        raise InputError(f"There are no data files in {shown}.")
    return found
