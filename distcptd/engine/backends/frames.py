"""Opening a dataset whose source may be a Ray Dataset or a Dask data frame.

Their blocks stay on the cluster; the driver holds only references to them.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from distcptd.data.batch import Batch
from distcptd.data.dataset import Dataset
from distcptd.data.formats import memory
from distcptd.data.formats.fragment import Metadata
from distcptd.data.sources.opening import open_source
from distcptd.data.sources.source import Source


def owner(source: Any) -> str | None:
    """Return "ray" for a Ray Dataset, "dask" for a Dask data frame, and else None."""
    for backend, module, name in (
        ("ray", "ray.data", "Dataset"),
        ("dask", "dask.dataframe", "DataFrame"),
    ):
        if module in sys.modules and isinstance(source, getattr(sys.modules[module], name)):
            return backend
    return None


def _metadata(table: Any, name: str) -> Metadata:
    metadata = memory.MemoryFragment.of(memory.table_batch(table, name), name).metadata
    return replace(metadata, seekable=False, in_memory=False)


@dataclass(frozen=True)
class _RemoteFragment:
    """A block of a Ray Dataset, by its object reference, or a delayed partition of a Dask frame."""

    reference: Any
    metadata: Metadata

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        if hasattr(self.reference, "compute"):
            table = self.reference.compute(scheduler="synchronous")
        else:
            import ray

            table = ray.get(self.reference)
        whole = memory.MemoryFragment.of(
            memory.table_batch(table, self.metadata.name), self.metadata.name
        )
        return whole.batches(columns, start, stop)


def _ray_fragments(dataset: Any) -> list[_RemoteFragment]:
    import ray

    references = dataset.to_arrow_refs()
    describe = ray.remote(num_cpus=0)(_metadata)
    names = [f"block {k + 1} of the Ray Dataset" for k in range(len(references))]
    metadata = ray.get(list(map(describe.remote, references, names)))
    return list(map(_RemoteFragment, references, metadata))


def _dask_fragments(frame: Any) -> list[_RemoteFragment]:
    import dask

    parts = frame.to_delayed()
    names = [f"partition {k + 1} of the Dask frame" for k in range(len(parts))]
    metadata = dask.compute(*map(dask.delayed(_metadata), parts, names))
    return list(map(_RemoteFragment, parts, metadata))


def open_dataset(dataset: Dataset) -> Source:
    """Open any ``Dataset``, and read none of its rows onto the driver."""
    backend = owner(dataset.source)
    if backend is None:
        return open_source(dataset)
    fragments = (_ray_fragments if backend == "ray" else _dask_fragments)(dataset.source)
    return Source.of(f"The {backend.title()} table", fragments)
