"""The files of all of a dataset's addresses: each once, with its partition and its own name."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace

from distcptd.data.dataset import Dataset
from distcptd.data.files.file_names import partition_of
from distcptd.data.files.listing import Listed, files_at
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.settings.names import caseless


def _with_outer_partitions(found: list[Listed], wanted: Collection[str]) -> list[Listed]:
    """Add the ``key=value`` folders that the addresses spell out, where all files have them.

    One that is the same for all tells nothing, and may be no column at all: it must be ``wanted``.
    """
    outer = [{} if item.entry else partition_of(item.file.plain_path) for item in found]
    asked = set(map(caseless, wanted))
    keys = [
        key
        for key in outer[0]
        if all(key in of_file for of_file in outer)
        and (caseless(key) in asked or len({of_file[key] for of_file in outer}) > 1)
    ]
    return [
        replace(
            item,
            file=replace(
                item.file, partition={k: of_file[k] for k in keys} | {**item.file.partition}
            ),
        )
        for item, of_file in zip(found, outer, strict=True)
    ]


def _each_once(found: list[Listed]) -> list[Listed]:
    """Keep one name of each file: that which says most of its partition, and else the shortest."""

    def merit(item: Listed) -> tuple[int, ...]:
        path = item.file.plain_path
        n_keys = len(partition_of(path))
        return item.entry is not None, n_keys, -path.count("/"), len(item.file.partition)

    names: dict[Hashable, list[Listed]] = {}
    places: dict[str, int] = {}
    for item in found:
        names.setdefault(item.file.identity, []).append(item)
        places.setdefault(item.file.path, len(places))
    paths = (dict.fromkeys(item.file.path for item in alike) for alike in names.values())
    if twice := [" and ".join(alike) for alike in paths if len(alike) > 1]:
        warn(f"Files that have several names were read once: {listing(twice, 3)}.", DataWarning)
    kept = [max(alike, key=merit) for alike in names.values()]
    return sorted(kept, key=lambda item: places[item.file.path]) if twice else kept


def _told_apart(found: list[Listed]) -> Iterator[Listed]:
    """Number the files whose addresses differ only in what must not be shown."""
    counts = Counter(item.file.name for item in found)
    for place, item in enumerate(found, 1):
        if counts[item.file.name] > 1:
            yield replace(item, file=replace(item.file, name=f"{item.file.name} (file {place})"))
        else:
            yield item


def find_files(dataset: Dataset, wanted: Collection[str]) -> list[Listed]:
    """Return the files of a dataset in order. ``wanted`` names the columns that will be read."""
    found = [item for address in dataset.addresses or () for item in files_at(address, dataset)]
    if not found:
        raise InputError("The list of files has no rows.")
    if dataset.snapshot is not None and not any(item.entry for item in found):
        raise InputError(
            f"snapshot is for Delta and Iceberg tables, and {found[0].file.name} is in none."
        )
    return list(_told_apart(_with_outer_partitions(_each_once(found), wanted)))
