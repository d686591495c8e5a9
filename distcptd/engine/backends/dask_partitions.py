"""The partitions of a Dask frame, computed together and then kept for reading one by one."""

import os
import tempfile
import uuid
import weakref
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
import pyarrow as pa

from distcptd.data.formats import memory
from distcptd.errors import ClusterError

_SECONDS_BEFORE_GIVING_WAY = 2.0
_SECONDS_TO_FIND = 60.0


def _as_arrow(partition: Any, name: str) -> pa.Table:
    batch = memory.table_batch(partition, name)
    return pa.table({column: batch.column(column) for column in memory.label_texts(partition)})


def _saved(partition: Any, name: str, path: str) -> str:
    table = _as_arrow(partition, name)
    with pa.OSFile(path, "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)
    return path


def on_this_machine(parts: Sequence[Any], names: Sequence[str]) -> list[pa.Table]:
    """Compute delayed partitions without a cluster. They are mapped from disk, so any size fits."""
    with tempfile.TemporaryDirectory(prefix="distcptd-", ignore_cleanup_errors=True) as folder:
        paths = [os.path.join(folder, str(k)) for k in range(len(parts))]
        tables = []
        for path in dask.compute(*map(dask.delayed(_saved), parts, names, paths)):
            with pa.memory_map(path) as file:
                tables.append(pa.ipc.open_file(file).read_all())
    return tables


def _with_checksum(partition: Any, name: str) -> tuple[pa.Table, int]:
    import pandas as pd

    checksum = 0
    for k in range(partition.shape[1]):
        column = partition.iloc[:, k]
        try:
            hashes = pd.util.hash_pandas_object(column, index=False)
        except (TypeError, ValueError, NotImplementedError):  # lists have no hash
            hashes = pd.util.hash_pandas_object(column.astype(object).map(str), index=False)
        checksum = zlib.crc32(hashes.to_numpy().tobytes(), checksum)
    return _as_arrow(partition, name), checksum


def _described(held: tuple[pa.Table, int], name: str, describe: Callable[..., Any]) -> Any:
    table, checksum = held
    return checksum, describe(table, name)


@dataclass(frozen=True)
class _HeldPartition:
    """Fetches a partition, in any process, by the Dask variable that holds its future."""

    scheduler: str
    variable: str
    name: str
    checksum: int

    def __call__(self) -> pa.Table:
        import distributed

        client = distributed.get_client(self.scheduler)
        future = distributed.Variable(self.variable, client).get(_SECONDS_TO_FIND)
        try:
            table, checksum = future.result(_SECONDS_BEFORE_GIVING_WAY)
        except TimeoutError:
            # It may be lost, and computing it again may take this worker's only thread.
            with suppress(ValueError, AttributeError, KeyError):  # this thread has none to give up
                distributed.secede()
            table, checksum = future.result()
        if checksum != self.checksum:
            raise ClusterError(
                f"Dask lost {self.name}, and computed it again with other rows or in another "
                "order. Start again, or write the frame to Parquet first."
            )
        return table


def _release(variable: Any) -> None:
    with suppress(Exception):  # the client may have been closed
        variable.delete()


def on_cluster(
    client: Any, parts: Sequence[Any], names: Sequence[str], describe: Callable[[Any, str], Any]
) -> list[tuple[Callable[[], pa.Table], Any]]:
    """Compute delayed partitions. Return for each what fetches it, and what ``describe`` says.

    The cluster keeps a partition for as long as this process keeps what fetches it.
    """
    import distributed

    futures = client.compute(list(map(dask.delayed(_with_checksum), parts, names)))
    found = client.gather(client.map(_described, futures, names, describe=describe))
    held: list[tuple[Callable[[], pa.Table], Any]] = []
    for future, name, (checksum, description) in zip(futures, names, found, strict=True):
        variable = distributed.Variable(f"distcptd-{uuid.uuid4().hex}", client)
        variable.set(future)
        fetch = _HeldPartition(client.scheduler.address, variable.name, name, checksum)
        weakref.finalize(fetch, _release, variable)
        held.append((fetch, description))
    return held
