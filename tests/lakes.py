"""Delta and Iceberg tables for tests.

Their Python libraries delete by rewriting files. The deletes that Spark and Flink leave beside the
files are written here, as the two specifications lay them out.
"""

import base64
import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _FastAppendFiles
from pyiceberg.typedef import Record
from pyroaring import BitMap

_ALPHABET = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def z85(raw):
    return base64.b85encode(raw).translate(bytes.maketrans(base64._b85alphabet, _ALPHABET)).decode()


def bitmap(positions):
    """Both formats keep deleted positions as this framed 64-bit Roaring bitmap."""
    data = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(positions).serialize()
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


def delete_from_delta(root, positions, prefix=""):
    """Commit a deletion vector for the first file that the last commit added."""
    commits = sorted((root / "_delta_log").glob("*.json"))
    actions = map(json.loads, commits[-1].read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    name, framed = uuid.uuid4(), bitmap(positions)
    (root / prefix).mkdir(exist_ok=True)
    (root / prefix / f"deletion_vector_{name}.bin").write_bytes(b"\1" + framed)
    vector = {
        "storageType": "u",
        "pathOrInlineDv": prefix + z85(name.bytes),
        "offset": 1,
        "sizeInBytes": len(framed) - 8,
        "cardinality": len(positions),
    }
    commit = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    path = commits[-1].with_name(f"{int(commits[-1].stem) + 1:020}.json")
    path.write_text("\n".join(map(json.dumps, commit)))


def iceberg_table(folder, schema, warehouse=None, **properties):
    catalog = SqlCatalog(
        "test",
        uri=f"sqlite:///{folder}/catalog.db",
        warehouse=warehouse or f"file://{folder}",
        **properties,
    )
    catalog.create_namespace("study")
    return catalog.create_table("study.rows", schema)


class _DeleteManifestWriter(manifest.ManifestWriterV2):
    def content(self):
        return manifest.ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


class _AppendDeletes(_FastAppendFiles):
    def _manifests(self):
        table = self._transaction.table_metadata
        arguments = table.spec(), table.schema(), self.new_manifest_output(), self._snapshot_id
        with _DeleteManifestWriter(*arguments, "null") as writer:
            for file in self._added_data_files:
                entry = manifest.ManifestEntry.from_args(
                    status=manifest.ManifestEntryStatus.ADDED,
                    snapshot_id=self._snapshot_id,
                    data_file=file,
                )
                writer.add(entry)
        return [writer.to_manifest_file(), *self._existing_manifests()]


def _commit_deletes(table, raw, count, partition=(), **details):
    path = f"{table.location()}/data/deletes-{uuid.uuid4()}.parquet"
    with table.io.new_output(path).create() as stream:
        stream.write(raw)
    file = manifest.DataFile.from_args(
        file_path=path,
        partition=Record(*partition),
        record_count=count,
        file_size_in_bytes=len(raw),
        **{"file_format": manifest.FileFormat.PARQUET} | details,
    )
    file.spec_id = table.spec().spec_id
    with (
        table.transaction() as transaction,
        _AppendDeletes(Operation.APPEND, transaction, table.io) as commit,
    ):
        commit.append_data_file(file)


def _parquet(columns, ids):
    rows = pa.table(columns)
    fields = [
        f.with_metadata({"PARQUET:field_id": str(k)}) for f, k in zip(rows.schema, ids, strict=True)
    ]
    pq.write_table(rows.cast(pa.schema(fields)), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def delete_positions(table, path, positions):
    raw = _parquet(
        {"file_path": [path] * len(positions), "pos": positions}, (2147483546, 2147483545)
    )
    _commit_deletes(table, raw, len(positions), content=manifest.DataFileContent.POSITION_DELETES)


def delete_by_vector(table, path, positions):
    blob = {
        "type": "deletion-vector-v1",
        "fields": [2147483645],
        "snapshot-id": -1,
        "sequence-number": -1,
        "offset": 4,
        "length": len(framed := bitmap(positions)),
        "properties": {"referenced-data-file": path, "cardinality": str(len(positions))},
    }
    footer = json.dumps({"blobs": [blob]}).encode()
    raw = b"PFA1" + framed + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"
    content, kind = manifest.DataFileContent.POSITION_DELETES, manifest.FileFormat.PUFFIN
    _commit_deletes(table, raw, len(positions), content=content, file_format=kind)


def delete_keys(table, keys, partition=()):
    ids = [table.schema().find_field(name).field_id for name in keys]
    content = manifest.DataFileContent.EQUALITY_DELETES
    _commit_deletes(table, _parquet(keys, ids), 1, partition, content=content, equality_ids=ids)
