"""Opening a dataset whose source may be a Ray Dataset or a Dask data frame.

Their blocks stay on the cluster; the driver holds only references to them.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from distcptd.data import memory
from distcptd.data.dataset import Dataset
from distcptd.data.piece import Batch, Facts
from distcptd.data.source import Source, open_source


def owner(source: Any) -> str | None:
    """Return the backend whose own kind of table ``source`` is, if any."""
    for backend, module, name in (
        ("ray", "ray.data", "Dataset"),
        ("dask", "dask.dataframe", "DataFrame"),
    ):
        if module in sys.modules and isinstance(source, getattr(sys.modules[module], name)):
            return backend
    return None


def _facts(table: Any, name: str) -> Facts:
    facts = memory.MemoryPiece.of(memory.table_batch(table, name), name).facts
    return replace(facts, seekable=False, in_memory=False)


@dataclass(frozen=True)
class _RemotePiece:
    """``reference`` is a Ray object reference, or one partition of a Dask frame as a recipe."""

    reference: Any
    facts: Facts

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        if hasattr(self.reference, "compute"):
            table = self.reference.compute(scheduler="synchronous")
        else:
            import ray

            table = ray.get(self.reference)
        whole = memory.MemoryPiece.of(memory.table_batch(table, self.facts.name), self.facts.name)
        return whole.batches(columns, start, stop)


def _ray_pieces(dataset: Any) -> list[_RemotePiece]:
    import ray

    references, describe = dataset.to_arrow_refs(), ray.remote(num_cpus=0)(_facts)
    names = [f"block {k + 1} of the Ray Dataset" for k in range(len(references))]
    facts = ray.get(list(map(describe.remote, references, names)))
    return list(map(_RemotePiece, references, facts))


def _dask_pieces(frame: Any) -> list[_RemotePiece]:
    import dask

    parts = frame.to_delayed()
    names = [f"partition {k + 1} of the Dask frame" for k in range(len(parts))]
    facts = dask.compute(*map(dask.delayed(_facts), parts, names))
    return list(map(_RemotePiece, parts, facts))


def open_dataset(dataset: Dataset) -> Source:
    backend = owner(dataset.source)
    if backend is None:
        return open_source(dataset)
    pieces = (_ray_pieces if backend == "ray" else _dask_pieces)(dataset.source)
    return Source.of(f"The {backend.title()} table", pieces, dataset.na_values)
