import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import assert_same_model, cohort, quick

FRAME, RESPONSES = cohort(), ["pain", "smoker"]
TABLE = pa.Table.from_pandas(FRAME).replace_schema_metadata()


def fit(source, responses=RESPONSES, **options):
    return quick().fit(Dataset(source, responses, **options))


@pytest.fixture(scope="module")
def clean():
    return fit(FRAME)


def test_tables_in_memory_agree(clean):
    categories = FRAME.astype({"city": "category", "pain": "category", "visits": "Int64"})
    for table in (TABLE, pl.from_arrow(TABLE), categories, pl.from_pandas(categories)):
        assert_same_model(fit(table), clean)
        assert (clean.predict(table) == clean.predict(FRAME)).all()


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
def test_feather_agrees(tmp_path, clean, compression):
    pyarrow.feather.write_feather(TABLE, tmp_path / "rows", compression=compression, chunksize=70)
    assert_same_model(fit(tmp_path / "rows"), clean)


def test_a_folder_as_spark_leaves_it_is_read_in_natural_order(tmp_path, clean):
    for k in range(12):
        pq.write_table(
            TABLE[20 * k : 20 * k + 20], tmp_path / f"part-{k}.parquet", row_group_size=7
        )
    pq.write_table(TABLE[:0], tmp_path / "part-none.parquet")
    (tmp_path / "_temporary").mkdir()
    pq.write_table(TABLE, tmp_path / "_temporary" / "part-0.parquet")
    for name, content in {
        "_SUCCESS": "",
        "_metadata": "x",
        ".part-0.crc": "x",
        "empty.parquet": "",
    }.items():
        (tmp_path / name).write_text(content)
    for source in (tmp_path, f"{tmp_path}/*", f"{tmp_path}/part-*.parquet"):
        assert_same_model(fit(source), clean)
        assert np.array_equal(
            clean.log_likelihood(Dataset(source)), clean.log_likelihood(Dataset(FRAME))
        )


@pytest.mark.parametrize("also_stored", [False, True])
def test_a_hive_key_is_one_column(tmp_path, also_stored):
    for city, rows in FRAME.groupby("city"):
        (folder := tmp_path / f"city={city.replace('è', '%C3%A8')}").mkdir()
        rows.drop(columns=[] if also_stored else "city").to_parquet(folder / "rows.parquet")
    assert_same_model(fit(tmp_path), fit(FRAME.sort_values("city", kind="stable")))


@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_types_and_dictionaries_that_differ_between_files_are_unified_by_value(tmp_path):
    frame = FRAME.assign(age=FRAME["age"].where(FRAME.index >= 80))
    first, second, third = (frame[k : k + 80] for k in (0, 80, 160))
    first.assign(age=None).astype({"city": "category"}).to_parquet(tmp_path / "a.parquet")
    reversed_levels = pd.CategoricalDtype(["None", "Malmö", "Genève"])
    second.astype({"visits": float, "smoker": float, "city": reversed_levels}).to_parquet(
        tmp_path / "b.parquet"
    )
    third.astype({"smoker": str}).to_parquet(tmp_path / "c.parquet")
    model = fit(tmp_path)
    assert model.classes_[1].tolist() == [0, 1]
    assert_same_model(model, fit(frame))


def test_a_column_absent_from_one_file_names_both(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.drop(columns="age").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet lacks column 'age'"):
        fit(tmp_path)
    assert fit(tmp_path, exclude="age").n_features_in_ == 2


def test_a_stored_index_is_no_predictor(tmp_path, clean):
    for index in (pd.Index(np.arange(240) ** 2), pd.Index(np.arange(240) ** 2, name="case")):
        FRAME.set_index(index).to_parquet(tmp_path / "rows.parquet")
        assert_same_model(fit(tmp_path), clean)


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda v: pa.array(v.astype(np.float16)), {}),
        (lambda v: pa.array([decimal.Decimal(int(n)) for n in v], pa.decimal128(9, 2)), {}),
        (lambda v: pa.array(v, pa.int32()).cast(pa.date32()), {}),
        (
            lambda v: pa.array(
                [datetime.datetime(1970, 1, 1) + datetime.timedelta(int(n)) for n in v]
            ),
            {"use_deprecated_int96_timestamps": True},
        ),
        (lambda v: pa.array(v * 86400, pa.duration("s")), {}),
        (
            lambda v: pa.array(v, pa.float32()),
            {"use_dictionary": False, "use_byte_stream_split": ["visits"]},
        ),
        (pa.array, {"use_dictionary": False, "column_encoding": {"visits": "DELTA_BINARY_PACKED"}}),
    ],
    ids=["float16", "decimal", "date", "INT96", "duration", "byte stream split", "delta"],
)
def test_parquets_types_and_encodings_are_numbers(tmp_path, clean, convert, options):
    table = TABLE.set_column(1, "visits", convert(FRAME["visits"].to_numpy()))
    pq.write_table(table, tmp_path / "rows.parquet", **options)
    assert_same_model(fit(tmp_path), clean)


def test_only_the_needed_columns_are_read_and_damage_to_them_is_named(tmp_path):
    path = tmp_path / "rows.parquet"
    pq.write_table(TABLE, path, write_page_checksum=True, compression="none", use_dictionary=False)
    raw, place = (
        bytearray(path.read_bytes()),
        pq.read_metadata(path).row_group(0).column(0).data_page_offset,
    )
    raw[place + 500] ^= 0x10
    path.write_bytes(raw)
    assert_same_model(fit(path, exclude="age"), fit(FRAME, exclude="age"))
    with pytest.raises(InputError, match=r"Cannot read .*rows\.parquet"):
        fit(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent.csv", "no such file"), ("*.csv", "no data files"), ("", "no data files")],
)
def test_an_address_without_data_says_so(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        fit(tmp_path / name)


def test_files_of_a_folder_that_are_left_out_are_named(tmp_path):
    FRAME.to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "more.dat").write_text("1,2")
    with pytest.warns(DataWarning, match=r"not read: more\.dat"):
        fit(tmp_path)


HEADER = """% a comment
@RELATION 'study: -C {count}'
@attribute 'a b' {{0,1}}
@attribute c{{0, 1}}
@attribute kind {{'x, y',z}}
@attribute size numeric
@attribute word REAL
@data
"""
ROWS = pd.DataFrame(
    {
        "a b": FRAME["smoker"],
        "c": 1 * (FRAME["pain"] == "mild"),
        "kind": np.where(FRAME["visits"] > 5, "z", "x, y"),
        "size": FRAME["age"],
        "word": 1.0 * (FRAME["city"] == "None"),
    }
)


def arff(sparse, count=2):
    def line(row):
        fields = [repr(value) for value in row]
        if not sparse:
            return ",".join(fields)
        return (
            "{"
            + ", ".join(f"{k} {f}" for k, f in enumerate(fields) if row[k] not in (0, "x, y"))
            + "}"
        )

    return HEADER.format(count=count) + "\n".join(map(line, ROWS.itertuples(index=False)))


@pytest.mark.parametrize("sparse", [False, True])
def test_arff_names_its_responses_by_mekas_option_or_else_by_mulans_xml(tmp_path, sparse):
    path = tmp_path / "study-train.arff"
    path.write_text(arff(sparse))
    assert_same_model(fit(path, None), fit(ROWS, ["a b", "c"]), 1e-7)
    path.write_text(arff(sparse, count=4))
    labels = '<labels xmlns="urn:labels"><label name="c"/><label name="word"/></labels>'
    (tmp_path / "study.xml").write_text(labels)
    model = fit(path, None)
    assert model.response_names_ == ["c", "word"]
    assert_same_model(model, fit(ROWS, ["c", "word"]), 1e-7)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,1,z,2", "4 values for 5"),
        ("1,7,z,2,1", "'7' is not a declared level"),
        ("{9 1}", "no attribute 9"),
    ],
)
def test_a_bad_arff_row_is_named_by_its_line(tmp_path, row, message):
    (tmp_path / "study.arff").write_text(f"{arff(False)}\n{row}")
    with pytest.raises(InputError, match=f"line 249 .*{message}"):
        fit(tmp_path / "study.arff", None)
