"""Delta and Iceberg tables are read as a snapshot, and no table format as plain Parquet."""

import datetime
import json
import os
import re
import shutil
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.transforms import VoidTransform
from pyiceberg.types import DoubleType, LongType, NestedField, StructType, UUIDType

from distcptd import Dataset, DataWarning, InputError
from distcptd.jobs.arguments import inputs
from tests import lakes
from tests.helpers import assert_same_model, binary_table, in_process, plain, rows_of


def rows(n_rows, seed):
    sites = np.array(["a b", "01", "é/%", None], object)[np.arange(n_rows) % 4]
    day = [datetime.date(2020, 1, 1 + k % 2) for k in range(n_rows)]
    return binary_table(n_rows, seed).assign(site=sites, day=day)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def assert_has(source, expected, in_order=True, **options):
    frames = [arrow(frame).to_pandas() for frame in (rows_of(source, **options), expected)]
    if not in_order:
        frames = [frame.sort_values(["x", "y", "site"], ignore_index=True) for frame in frames]
    pd.testing.assert_frame_equal(*frames, check_dtype=False)


def now():
    time.sleep(0.005)
    moment = datetime.datetime.now(datetime.UTC)
    time.sleep(0.005)
    return moment


NAME_MAPPING = "schema.name-mapping.default"
FIRST, SECOND = rows(200, 0), rows(120, 1)
BOTH = pd.concat([FIRST, SECOND], ignore_index=True)


@pytest.fixture
def delta(tmp_path):
    write_deltalake(tmp_path / "a table", arrow(rows(50, 9)))
    write_deltalake(tmp_path / "a table", arrow(FIRST), mode="overwrite")
    return tmp_path / "a table"


@pytest.fixture
def iceberg(tmp_path):
    table = lakes.iceberg_table(tmp_path, arrow(FIRST).schema)
    table.append(arrow(rows(50, 9)))
    table.overwrite(arrow(FIRST))
    return table


def test_a_delta_table_is_read_as_it_is_now_or_as_it_was(delta):
    before = now()
    write_deltalake(delta, arrow(SECOND), mode="append")
    assert_has(delta, BOTH)
    assert_same_model(
        plain().fit(Dataset(delta, "y", predictors="x")), plain().fit(BOTH[["x"]], BOTH.y)
    )
    for snapshot in (1, "1", before, before.isoformat()):
        assert_has(delta, FIRST, snapshot=snapshot)
    assert in_process("inspect", delta, "--snapshot", 0)["n_rows"] == 50
    for snapshot in (3, "2001-01-01", "latest"):
        with pytest.raises(InputError, match=r"has no snapshot .* version up to 2"):
            rows_of(delta, snapshot=snapshot)
    DeltaTable(delta).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(InputError, match=r"a file of version 0 .* may have been vacuumed"):
        rows_of(delta, snapshot=0)


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_deltas_partitions_keep_their_types_and_its_deletes_are_honoured(tmp_path, mapping):
    settings = {"delta.columnMapping.mode": mapping}
    write_deltalake(tmp_path, arrow(FIRST), partition_by=["site", "day"], configuration=settings)
    DeltaTable(tmp_path).delete("x > 1")
    assert_has(tmp_path, FIRST.query("x <= 1"), in_order=False)


def test_a_column_that_a_delta_table_gained_is_missing_in_its_older_files(delta):
    write_deltalake(delta, arrow(SECOND.assign(z=1.5)), mode="append", schema_mode="merge")
    assert_has(delta, pd.concat([FIRST, SECOND.assign(z=1.5)]))


@pytest.mark.parametrize("prefix", ["", "ab"])
def test_deletion_vectors_are_honoured_from_any_row_on_here_and_on_s3(tmp_path, s3, prefix):
    root, gone = tmp_path / "t", [0, 1, 5, 64, 65, 66, 150]
    write_deltalake(root, arrow(SECOND), configuration={"delta.enableDeletionVectors": "true"})
    DeltaTable(root).create_checkpoint()
    write_deltalake(root, arrow(FIRST), mode="overwrite")
    lakes.delete_from_delta(root, gone, prefix)
    live = FIRST.drop(gone)
    assert_has(root, live)
    source = inputs.for_inspecting(Dataset(root)).source
    for start in (0, 2, 3, 60, 61, 62, 192):
        (span,) = source.between(start, start + 3)
        assert [x for b in span.batches(["x"]) for x in b.column("x").to_pylist()] == list(
            live.x[start : start + 3]
        )
    s3.files.put(str(root), address := f"{s3.bucket()}/t", recursive=True)
    assert_has(address, live, storage_options=s3.options)
    assert_has(address, SECOND, storage_options=s3.options, snapshot=0)


def test_any_way_into_a_table_reads_only_its_live_files(tmp_path):
    root = tmp_path / "lake" / "t"
    for frame in (SECOND, FIRST):
        write_deltalake(root, arrow(frame), partition_by=["day"], mode="overwrite")
    for source in (
        root.parent,
        f"{root.parent}/*",
        f"{root}/*",
        f"{root}/**/*.parquet",
        [root, root],
    ):
        assert_has(source, FIRST, in_order=False)
    for source in (root / "day=2020-01-02", f"{root}/day=2020-01-02/*.parquet"):
        assert_has(source, FIRST[1::2], in_order=False)
    shutil.make_archive(tmp_path / "lake", "zip", tmp_path / "lake")
    with pytest.raises(InputError, match="holds a table in the Delta format"):
        rows_of(f"zip://**/*.parquet::{tmp_path}/lake.zip")


def test_links_into_a_table_lead_only_to_its_live_rows(tmp_path):
    root = tmp_path / "lake" / "t"
    for frame in (SECOND, FIRST):
        write_deltalake(root, arrow(frame), partition_by=["day"], mode="overwrite")
    for folder in ("to_a_day", "to_files"):
        (tmp_path / folder).mkdir()
    day = tmp_path / "to_a_day" / "wave=A"
    day.symlink_to(root / "day=2020-01-02")
    for k, file in enumerate(root.glob("*/*.parquet")):
        (tmp_path / "to_files" / f"{k}.parquet").symlink_to(file)
    for source in (day, f"{day}/*.parquet"):
        assert_has(source, FIRST[1::2], in_order=False)
    assert_has(day.parent, FIRST[1::2].assign(wave="A"), in_order=False)
    assert_has(tmp_path / "to_files", FIRST, in_order=False)


def test_a_delta_feature_that_is_not_known_is_refused(delta):
    protocol = '"minReaderVersion": 3, "minWriterVersion": 7'
    features = '"readerFeatures": ["novel"], "writerFeatures": ["novel"]'
    (delta / "_delta_log" / f"{2:020}.json").write_text(
        f'{{"protocol": {{{protocol}, {features}}}}}'
    )
    with pytest.raises(InputError, match="novel"):
        rows_of(delta)


def test_an_iceberg_table_is_read_as_it_is_now_or_as_it_was(iceberg, tmp_path):
    before, number, metadata = (
        now(),
        iceberg.current_snapshot().snapshot_id,
        iceberg.metadata_location,
    )
    iceberg.manage_snapshots().create_tag(number, "baseline").commit()
    iceberg.append(arrow(SECOND))
    assert_has(iceberg.location(), BOTH)
    assert_has(metadata, FIRST)
    for snapshot in (number, "baseline", before):
        assert_has(iceberg.location(), FIRST, snapshot=snapshot)
    with pytest.raises(InputError, match=f"no snapshot '7'.*baseline.*{number}"):
        rows_of(iceberg.location(), snapshot=7)
    moved = shutil.move(iceberg.location().removeprefix("file://"), tmp_path / "moved")
    for source in (moved, f"{moved}/data", f"{moved}/**/*.parquet"):
        assert_has(source, BOTH)


def test_icebergs_columns_are_found_by_their_ids(iceberg):
    with iceberg.update_schema() as update:
        update.rename_column("x", "old")
    with iceberg.update_schema() as update:
        update.add_column("x", DoubleType())
    later = SECOND.rename(columns={"x": "old"}).assign(x=2.5)
    iceberg.append(arrow(later))
    assert_has(iceberg.location(), pd.concat([FIRST.rename(columns={"x": "old"}), later]))


@pytest.mark.parametrize("delete", [lakes.delete_positions, lakes.delete_by_vector])
def test_icebergs_deleted_positions_are_honoured(iceberg, delete):
    (task,) = iceberg.scan().plan_files()
    delete(iceberg, task.file.file_path, [0, 7, 8, 199])
    iceberg.append(arrow(SECOND))
    assert_has(iceberg.location(), BOTH.drop([0, 7, 8, 199]))
    assert iceberg.scan().to_arrow().num_rows == 316, "pyiceberg reads these deletes alike"


def test_icebergs_deleted_keys_take_only_earlier_rows(iceberg):
    lakes.delete_keys(iceberg, {"site": ["01", None], "y": [1, 0]})
    iceberg.append(arrow(SECOND))
    gone = ((FIRST.site == "01") & (FIRST.y == 1)) | (FIRST.site.isna() & (FIRST.y == 0))
    live = pd.concat([FIRST[~gone], SECOND])
    assert_has(iceberg.location(), live)
    fitted = plain().fit(Dataset(iceberg.location(), "y", predictors="x"))
    assert_same_model(fitted, plain().fit(live[["x"]], live.y))


def test_icebergs_deleted_keys_stay_in_their_partition(tmp_path):
    table = lakes.iceberg_table(tmp_path, arrow(FIRST).schema)
    with table.update_spec() as update:
        update.add_identity("site")
    table.append(arrow(FIRST))
    lakes.delete_keys(table, {"y": [1]}, partition=["01"])
    assert_has(table.location(), FIRST[(FIRST.site != "01") | (FIRST.y != 1)], in_order=False)


def test_an_iceberg_table_of_version_1_that_adopted_a_file_without_ids(tmp_path):
    catalog = lakes.iceberg_table(tmp_path, arrow(FIRST).schema).catalog
    table = catalog.create_table(
        "study.old", arrow(FIRST).schema, properties={"format-version": "1"}
    )
    pq.write_table(arrow(FIRST), tmp_path / "outside.parquet")
    table.add_files([f"file://{tmp_path}/outside.parquet"])
    table.append(arrow(SECOND))
    with table.update_schema() as update:
        update.rename_column("x", "z")
    assert_has(table.location(), BOTH.rename(columns={"x": "z"}))


def test_an_iceberg_table_on_s3(tmp_path, s3):
    keys = {"access-key-id": "key", "secret-access-key": "secret", "endpoint": "endpoint_url"}
    properties = {f"s3.{name}": s3.options[key] for name, key in keys.items()}
    properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    table = lakes.iceberg_table(tmp_path, arrow(FIRST).schema, s3.bucket(), **properties)
    table.append(arrow(FIRST))
    table.delete("x > 1")
    assert_has(table.location(), FIRST.query("x <= 1"), storage_options=s3.options)


def test_an_iceberg_folder_that_two_tables_share_is_refused(iceberg):
    iceberg.catalog.drop_table("study.rows")
    again = iceberg.catalog.create_table("study.rows", arrow(SECOND).schema)
    again.append(arrow(SECOND))
    with pytest.raises(InputError, match="Only its catalog knows"):
        rows_of(again.location())
    assert_has(again.metadata_location, SECOND)


@pytest.mark.parametrize(
    ("kind", "mark"),
    [
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Paimon", "snapshot/snapshot-1"),
        ("Lance", "_versions/1.manifest"),
        ("Hive ACID", "delta_0000001_0000001_0000/bucket_00000"),
        ("DuckLake", "ducklake-0198c2f5-7a3e-7b41-9d52-6f0e8a1b2c3d.parquet"),
    ],
)
def test_a_table_of_another_format_is_refused_however_it_is_named(tmp_path, kind, mark):
    root = tmp_path / "lake" / "t"
    for path in (root / mark, root / "site=A" / "rows.parquet"):
        path.parent.mkdir(parents=True)
        FIRST.to_parquet(path)
    (link := tmp_path / "link").symlink_to(root / "site=A")
    for source in (root, root.parent, root / "site=A", f"{root}/*/*.parquet", link):
        with pytest.raises(InputError, match=f"/t is a table in the {kind} format"):
            rows_of(source)


def test_files_that_are_only_named_like_a_table_formats_are_plain(tmp_path):
    FIRST.to_parquet(tmp_path / "delta_20200101_20200131.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "study.json").write_text("{}")
    assert_has(tmp_path, FIRST)


def test_plain_files_have_no_snapshot_and_sparks_log_is_pointed_out(tmp_path):
    FIRST.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(InputError, match="snapshot is for Delta and Iceberg"):
        rows_of(tmp_path, snapshot=1)
    (tmp_path / "_spark_metadata").mkdir()
    with pytest.warns(DataWarning, match="log of Spark's commits"):
        assert_has(tmp_path, FIRST)


def rewrite_metadata(table, change):
    """Change a table's current metadata in place, as no Python library would."""
    path = Path(table.metadata_location.removeprefix("file://"))
    change(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))


def test_a_time_finds_its_delta_version_though_a_commit_has_no_info(delta):
    before = now()
    for _ in range(2):
        write_deltalake(delta, arrow(SECOND), mode="append")
    commit = delta / "_delta_log" / f"{2:020}.json"
    commit.write_text(re.sub(r'(?m)^\{"commitInfo".*\n?', "", commit.read_text()))
    os.utime(commit, (moment := before.timestamp() + 0.004, moment))
    assert_has(delta, FIRST, snapshot=before)
    os.utime(commit)  # as in a copy, which leaves it later than the next
    with pytest.raises(InputError, match="do not tell which version it had at that time"):
        rows_of(delta, snapshot=before)


@pytest.mark.parametrize("hint", ["", "{}", '{"version": 7, "size": 3}'])
def test_a_bad_hint_of_deltas_last_checkpoint_is_ignored(delta, hint):
    DeltaTable(delta).create_checkpoint()
    (delta / "_delta_log" / "_last_checkpoint").write_text(hint)
    assert_has(delta, FIRST)


@pytest.mark.parametrize("folder", ["a%20b", "a#b"])
def test_a_delta_tables_folder_may_have_any_name(delta, folder):
    assert_has(shutil.move(delta, delta.with_name(folder)), FIRST)


def test_deletion_vectors_at_absolute_paths_are_read_or_refused(tmp_path):
    write_deltalake(tmp_path, arrow(FIRST), configuration={"delta.enableDeletionVectors": "true"})
    lakes.delete_from_delta(tmp_path, [0, 5])
    commit, (vector,) = tmp_path / "_delta_log" / f"{1:020}.json", tmp_path.glob("*.bin")
    text = re.sub(
        r'"u", "pathOrInlineDv": "[^"]*"', '"p", "pathOrInlineDv": "@"', commit.read_text()
    )
    commit.write_text(text.replace("@", f"file://{vector}"))
    assert_has(tmp_path, FIRST.drop([0, 5]))
    for address in (f"file:{vector}", "s3://elsewhere/vector.bin"):
        commit.write_text(text.replace("@", address))
        with pytest.raises(InputError, match="as a shallow clone does"):
            rows_of(tmp_path)


def test_a_stale_hint_of_icebergs_version_is_ignored(iceberg):
    stale = Path(iceberg.metadata_location.removeprefix("file://"))
    iceberg.append(arrow(SECOND))
    for hint in (stale.name, stale.name.removesuffix(".metadata.json"), "1"):
        stale.with_name("version-hint.text").write_text(hint)
        assert_has(iceberg.location(), BOTH)


def test_iceberg_metadata_that_moved_is_followed_or_pointed_out(iceberg, tmp_path):
    def move_and_append(folder, frame):
        iceberg.transaction().set_properties({"write.metadata.path": folder}).commit_transaction()
        now()
        iceberg.append(arrow(frame))

    move_and_append(f"{iceberg.location()}/later", SECOND)
    assert_has(iceberg.location(), BOTH)
    move_and_append(f"file://{tmp_path}/elsewhere/metadata", FIRST)
    with pytest.warns(DataWarning, match="newer than the metadata in its folder"):
        rows_of(iceberg.location())
    assert_has(iceberg.metadata_location, pd.concat([BOTH, FIRST]))


def test_keys_that_are_deleted_under_a_void_spec_leave_all_partitions(tmp_path):
    table = lakes.iceberg_table(tmp_path, arrow(FIRST).schema)
    table.append(arrow(FIRST))
    with table.update_spec() as update:
        update.add_field("site", VoidTransform(), "nothing")
    lakes.delete_keys(table, {"y": [1]}, partition=[None])
    assert_has(table.location(), FIRST[FIRST.y != 1])


def test_a_column_that_the_name_mapping_omits_is_missing(tmp_path):
    table = lakes.iceberg_table(tmp_path, arrow(FIRST).schema)
    pq.write_table(arrow(FIRST), tmp_path / "outside.parquet")
    table.add_files([f"file://{tmp_path}/outside.parquet"])
    mapping = [m for m in json.loads(table.properties[NAME_MAPPING]) if m["names"] != ["x"]]
    table.transaction().set_properties({NAME_MAPPING: json.dumps(mapping)}).commit_transaction()
    assert_has(table.location(), FIRST.assign(x=np.nan))


def test_a_branch_has_the_current_schema_and_a_tag_its_own(iceberg):
    number = iceberg.current_snapshot().snapshot_id
    iceberg.manage_snapshots().create_branch(number, "b").create_tag(number, "t").commit()
    with iceberg.update_schema() as update:
        update.rename_column("x", "z")
    assert_has(iceberg.location(), FIRST.rename(columns={"x": "z"}), snapshot="b")
    assert_has(iceberg.location(), FIRST, snapshot="t")


def test_a_uuid_as_a_default_and_as_a_deleted_key(iceberg):
    default, other = uuid.UUID(int=7), uuid.UUID(int=2**100)
    with iceberg.update_schema() as update:
        update.add_column("id", UUIDType())
    ids = pa.array([other.bytes, default.bytes] * 60, pa.uuid())
    iceberg.append(arrow(SECOND).append_column("id", ids))
    lakes.delete_keys(iceberg, {"id": ids[:1]})
    rewrite_metadata(
        iceberg, lambda m: m["schemas"][-1]["fields"][-1].update({"initial-default": str(default)})
    )
    spans = inputs.for_inspecting(Dataset(iceberg.location())).source.spans
    found = [batch.column("id").to_pylist() for span in spans for batch in span.batches(["id"])]
    assert [value for values in found for value in values] == [default] * 260


def test_many_deletes_by_key_take_one_pass(iceberg):
    for x in FIRST.x[:6]:
        lakes.delete_keys(iceberg, {"x": [x]})
    assert_has(iceberg.location(), FIRST[~FIRST.x.isin(FIRST.x[:6])])
    (span,) = inputs.for_inspecting(Dataset(iceberg.location())).source.spans
    assert len(span.fragment.entry.deleted_keys) == 1


def test_nested_keys_and_variants_are_refused_by_name(iceberg):
    with iceberg.update_schema() as update:
        update.add_column("home", StructType(NestedField(9, "zip", LongType())))
    lakes.delete_keys(iceberg, {"home.zip": [1]})
    with pytest.raises(InputError, match="deletes rows by a nested key"):
        rows_of(iceberg.location())
    rewrite_metadata(iceberg, lambda m: m["schemas"][-1]["fields"][-1].update(type="variant"))
    with pytest.raises(InputError, match="a column of the type variant"):
        rows_of(iceberg.location())
