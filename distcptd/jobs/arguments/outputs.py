"""Refusing an output that would replace one of a job's inputs, or another of its outputs."""

import os
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import fsspec.utils

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.files.file_names import is_companion, is_hidden
from distcptd.data.files.listing import files_at, is_glob
from distcptd.errors import DataWarning, InputError, holding_warnings, listing, warn

# Of the files in a folder of data, only these can be a job's own from an earlier run.
_OWN_SUFFIXES = (".cptd", ".html", ".htm")


@dataclass(frozen=True)
class _Place:
    """Where an address is in the end: within an archive or a cache, that of the file itself."""

    filesystem: Any
    path: str

    @classmethod
    def of(cls, address: storage.Address, options: storage.Options) -> "_Place":
        *outer, inner = re.split(r"::(?=[\w.~/])(?![^\[]*\])", text := os.fspath(address))
        if outer and "://" in text:
            protocol = inner.partition("://")[0]
            own = (options or {}).get(protocol, options) if "://" in inner else None
            text, options = inner, own
        filesystem, path = storage.locate(text, options)
        return cls(filesystem, storage.canonical(filesystem, path))

    @property
    def identity(self) -> Hashable:
        return storage.identity(self.filesystem, self.path)

    def path_of(self, other: "_Place") -> str | None:
        """Return the path of ``other`` below this folder or glob, if it is there."""
        if storage.server(self.filesystem) != storage.server(other.filesystem):
            return None
        if not is_glob(self.filesystem, self.path):
            below = other.path.removeprefix(f"{self.path}/")
            return None if below == other.path else below
        root = re.split(r"[*?\[]", self.path)[0].rpartition("/")[0]
        wanted = re.compile(fsspec.utils.glob_translate(self.path))
        above = (other.path[: found.start()] for found in re.finditer("/|$", other.path))
        return other.path[len(root) + 1 :] if any(map(wanted.match, above)) else None


def _datasets(inputs: Iterable[Any], options: storage.Options) -> Iterator[Dataset]:
    """Yield one for each address that is read."""
    for given in inputs:
        if isinstance(given, Dataset):
            maps = (given.code_map or {}).values()
            yield from _datasets([*(given.addresses or ()), *maps], given.storage_options)
        elif isinstance(given, str | os.PathLike) and os.fspath(given):
            yield Dataset(given, storage_options=options)


def _files_of(dataset: Dataset) -> set[Hashable]:
    """A link or a table's log may lead anywhere. What cannot be listed is refused later."""
    with suppress(InputError), holding_warnings():
        files = (item.file for item in files_at(os.fspath(dataset.source), dataset))
        return {storage.identity(file.filesystem, file.path) for file in files}
    return set()


def refuse_overwriting(
    outputs: Iterable[storage.Address | None], inputs: Iterable[Any], options: storage.Options
) -> None:
    """Refuse ``outputs`` that would replace a file that is read, or each other.

    ``inputs`` are datasets and addresses; anything else among them is in memory. A new file in a
    folder that is read replaces nothing, but would be data the next time, and gets a warning.
    """
    places: dict[Hashable, tuple[str, _Place, bool]] = {}
    for output in filter(None, outputs):
        name, place = storage.shown(output), _Place.of(output, options)
        if place.identity in places:
            raise InputError(f"Two outputs would be written to {name}. Name another file for one.")
        with storage.explained("write", output, options):
            places[place.identity] = name, place, place.filesystem.exists(place.path)
    for dataset in _datasets(inputs, options):
        source = _Place.of(dataset.source, dataset.storage_options)
        read = {source.identity}
        if any(exists for _, _, exists in places.values()):
            read |= _files_of(dataset)
        intruders = []
        for identity, (name, place, exists) in places.items():
            if identity in read:
                raise InputError(f"The output {name} is also an input. Name another file.")
            below = source.path_of(place)
            if not below or (is_hidden(below) and not below.startswith("_delta_log/")):
                continue
            if exists and not below.lower().endswith(_OWN_SUFFIXES):
                raise InputError(
                    f"The output {name} would replace a file of the input "
                    f"{storage.shown(dataset.source)}. Name a file outside it."
                )
            if not is_companion(below):
                intruders.append(name)
        if intruders:
            warn(
                f"{listing(intruders, 3)} will be in {storage.shown(dataset.source)}, and may "
                "count as data when that is next read. Move it elsewhere.",
                DataWarning,
            )
