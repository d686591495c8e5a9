"""Opening a dataset whose source may be a Ray Dataset or a Dask data frame.

Either is computed once, since computing it again may give its rows in another order. On a cluster
its blocks stay there, and the driver holds only references to them.
"""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distcptd.data.batch import Batch
from distcptd.data.dataset import Dataset
from distcptd.data.formats import memory
from distcptd.data.formats.fragment import Fragment, Metadata
from distcptd.data.sources.opening import open_source
from distcptd.data.sources.source import Source


def _is_a(source: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))


def dask_client() -> Any:
    """Return the current client of Dask, or None, without importing Dask."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.default_client()
    except ValueError:
        return None


def owner(source: Any) -> str | None:
    """Return "ray" or "dask" if such a cluster holds the table ``source``, and else None."""
    if _is_a(source, "ray.data", "Dataset"):
        return "ray"
    return "dask" if _is_a(source, "dask.dataframe", "DataFrame") and dask_client() else None


def _in_memory(table: Any, name: str) -> memory.MemoryFragment:
    return memory.MemoryFragment.of(memory.table_batch(table, name), name)


def _metadata(table: Any, name: str) -> Metadata:
    return replace(_in_memory(table, name).metadata, seekable=False, in_memory=False)


@dataclass(frozen=True)
class _RemoteFragment:
    """A block of a Ray Dataset or a partition of a Dask frame, which ``fetch`` returns."""

    fetch: Callable[[], Any]
    metadata: Metadata

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        return _in_memory(self.fetch(), self.metadata.name).batches(columns, start, stop)


def _ray_block(reference: Any) -> Any:
    import ray

    return ray.get(reference)


def _ray_fragments(dataset: Any) -> list[Fragment]:
    import ray

    # Ray Data otherwise hands its blocks over as they are finished.
    options = dataset.context.execution_options
    before = options.preserve_order
    options.preserve_order = True
    try:
        references = dataset.to_arrow_refs()
    finally:
        options.preserve_order = before
    describe = ray.remote(num_cpus=0)(_metadata)
    names = [f"block {k + 1} of the Ray Dataset" for k in range(len(references))]
    metadata = ray.get(list(map(describe.remote, references, names)))
    return list(map(_RemoteFragment, (partial(_ray_block, r) for r in references), metadata))


def _dask_fragments(frame: Any) -> list[Fragment]:
    from distcptd.engine.backends import dask_partitions

    parts = frame.to_delayed()
    names = [f"partition {k + 1} of the Dask frame" for k in range(len(parts))]
    if client := dask_client():
        held = dask_partitions.on_cluster(client, parts, names, _metadata)
        return [_RemoteFragment(fetch, metadata) for fetch, metadata in held]
    return list(map(_in_memory, dask_partitions.on_this_machine(parts, names), names))


def open_dataset(dataset: Dataset, wanted: Collection[str]) -> Source:
    """Open any ``Dataset``. ``wanted`` has the names or globs of columns that will be read."""
    if _is_a(dataset.source, "ray.data", "Dataset"):
        return Source.of("The Ray table", _ray_fragments(dataset.source))
    if _is_a(dataset.source, "dask.dataframe", "DataFrame"):
        return Source.of("The Dask table", _dask_fragments(dataset.source))
    return open_source(dataset, wanted)
