"""Parquet and Arrow files."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distcptd.data.batch import Batch
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Metadata, between, index_columns, kinds_of

_BATCH_CELLS = 2**19
# Each column of a batch takes time, so many columns get more rows, as far as memory allows.
_BATCH_ROWS, _MOST_BATCH_CELLS, _LEAST_BATCH_ROWS = 4096, 2**23, 1024


def _register_pandas_types(schema: pa.Schema) -> bool:
    """Have Arrow know periods and intervals, if ``schema`` has some that it took for others."""
    names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if any(name.startswith(b"pandas.") for name in names):
        with suppress(ImportError):
            return bool(importlib.import_module("pandas.core.arrays.arrow.extension_types"))
    return False


def _parquet(stream: Any, **options: Any) -> pq.ParquetFile:
    # In nanoseconds, Arrow's default, a date outside the years 1677 to 2262 would wrap around.
    return pq.ParquetFile(
        stream, coerce_int96_timestamp_unit="us", page_checksum_verification=True, **options
    )


@dataclass(frozen=True)
class ParquetFragment:
    """A Parquet file, of which any row groups and columns can be read alone."""

    file: File
    metadata: Metadata

    @classmethod
    def of(cls, file: File) -> "ParquetFragment":
        with file.open() as stream:
            reader = _parquet(stream)
            schema = reader.schema_arrow
            schema = _parquet(stream).schema_arrow if _register_pandas_types(schema) else schema
            n_rows = reader.metadata.num_rows
        kinds = kinds_of(schema, file.name)
        labels = index_columns(schema)
        types = schema.remove_metadata()
        metadata = Metadata(
            file.name, kinds, n_rows, file.n_bytes, labels, seekable=file.is_direct, schema=types
        )
        return cls(file, metadata)

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        # A power of two, as a block's length is, so that few batches straddle two blocks.
        bits = len(columns).bit_length()
        size = min(_BATCH_ROWS, _MOST_BATCH_CELLS >> bits)
        size = max(size, _LEAST_BATCH_ROWS, _BATCH_CELLS >> bits)
        with self.file.open() as stream:
            # From a disk, read page by page; from afar, fetch a row group's columns at once.
            local = self.file.is_local or not self.file.is_direct
            reader = _parquet(stream, pre_buffer=not local, buffer_size=2**16 if local else 0)
            first = 0
            for group in range(reader.num_row_groups):
                n_rows = reader.metadata.row_group(group).num_rows
                if n_rows and first < stop and first + n_rows > start:
                    read = map(Batch.of, reader.iter_batches(size, [group], list(columns)))
                    batches = read if columns else iter([Batch(n_rows, {})])
                    yield from between(batches, first, start, stop)
                first += n_rows


def _arrow_reader(stream: Any, fields: list[int] | None = None) -> Any:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(0)
    options = pa.ipc.IpcReadOptions(included_fields=fields)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream, options=options)


@dataclass(frozen=True)
class ArrowFragment:
    """An Arrow IPC file (Feather) or stream."""

    file: File
    metadata: Metadata

    @classmethod
    def of(cls, file: File) -> "ArrowFragment":
        with file.open() as stream:
            schema = _arrow_reader(stream).schema
            stream.seek(0)
            schema = _arrow_reader(stream).schema if _register_pandas_types(schema) else schema
        kinds = kinds_of(schema, file.name)
        labels = index_columns(schema)
        types = schema.remove_metadata()
        return cls(file, Metadata(file.name, kinds, None, file.n_bytes, labels, schema=types))

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        wanted = set(columns)
        fields = [k for k, name in enumerate(self.metadata.kinds) if name in wanted] or [0]
        with self.file.open() as stream:
            reader = _arrow_reader(stream, fields)
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                reader = map(reader.get_batch, range(reader.num_record_batches))
            yield from between(map(_validated, reader), 0, start, stop)


def _validated(batch: pa.RecordBatch) -> Batch:
    batch.validate(full=True)  # the reader itself trusts the offsets in a file
    return Batch.of(batch)
