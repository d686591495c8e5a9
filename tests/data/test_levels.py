"""A label comes out as it went in, and two spellings are one level only where that is plain."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcptd import Dataset, DataWarning, InputError, load
from distcptd.data.values.labels import by_value
from tests.helpers import assert_same_model, binary_table, in_process, plain, run_json

NO_X = np.empty((60, 0))
LONG = [2**62 + 1, 2**62 + 2, 2**62 + 3]
HUGE = [10**25 + 1, 10**25 + 2, 10**25 + 3]
UUIDS = [uuid.UUID(int=2**127 + k) for k in range(3)]


def levels(source, **options):
    return plain().fit(Dataset(source, "y", predictors=[], **options)).classes_[0].tolist()


@pytest.mark.filterwarnings("ignore:.*look alike")
@pytest.mark.parametrize(
    "codes",
    [
        ["0042", "042", "42"],
        ["250", "250.0", "250.00", "V10"],
        ["1000", "10E2", "1E3"],
        ["01", "02"],
        ["1", "1,2", "1,2,3"],
        ["Inf", "Sup"],
        ["0.1", "0.10000000000000000001"],
        ["AA", "Aa", "aa"],
        ["AABB", "AaBb", "aabb"],
        ["AAA", "Aaa", "aaa"],
        ["A", "a"],
        ["TP53", "Tp53"],
        ["type A", "type a"],
    ],
    ids=str,
)
def test_codes_keep_their_spelling_and_their_own_rows(saved, codes):
    shares = np.linspace(0.2, 0.8, len(codes)).round(1)
    y = np.concatenate([np.arange(10) < 10 * share - 0.5 for share in shares])
    table = {"code": np.repeat(codes, 10), "y": y}
    assert levels(saved({"y": table["code"], "other": 1})) == codes
    data = Dataset(saved(table), "y", categorical="code")
    np.testing.assert_allclose(plain().fit(data).predict_proba(data)[0][::10, 1], shares, 1e-3)


def test_plain_numbers_are_one_level_across_files_and_types(saved):
    files = [
        saved({"y": ["1", "2.0", "1e+05"] * 5, "z": "a"}),
        saved({"y": [1.0, 2.0]}, "parquet"),
        saved({"y": ["1", "100000"]}, "parquet"),
        saved({"y": [Decimal("2.00")]}, "parquet"),
    ]
    assert levels(files) == [1, 2, 100_000]


@settings(derandomize=True, deadline=None)
@given(st.integers(-(10**40), 10**40), st.integers(0, 25), st.integers(0, 10**25))
def test_two_numbers_are_one_label_only_if_they_are_equal(whole, n_zeros, fraction):
    assert by_value(f"{whole}.{'0' * n_zeros}") == whole
    spelled = f"{whole}.{'0' * n_zeros}{fraction}"
    assert Decimal(str(by_value(spelled))) == Decimal(spelled)
    assert by_value(f"0{abs(whole)}") == f"0{abs(whole)}"


def test_a_number_with_a_leading_zero_is_not_a_level_that_was_fitted_without(saved):
    model = plain().fit(Dataset(saved({"y": ["42", "7"] * 5, "z": "a"}), "y", predictors=[]))
    with pytest.warns(DataWarning, match="unseen at fit.*'042'"):
        model.evaluate(Dataset(saved({"y": ["042", "7.0", "42"], "z": "a"})))


def test_zip_codes_read_as_numbers_are_pointed_out(saved):
    with pytest.warns(DataWarning, match="leading zeros.*zip"):
        plain(lam=1).fit(Dataset(saved(binary_table().assign(zip=["02139", "94305"] * 100)), "y"))


@pytest.mark.parametrize(
    ("Y", "expected"),
    [
        (pd.Series([*LONG, None] * 15, dtype="Int64"), LONG),
        (pd.Series([*LONG, None] * 15, dtype=object).astype("category"), LONG),
        (pl.Series([*LONG, None] * 15), LONG),
        (pa.array([*LONG, None] * 15), LONG),
        ([*LONG, np.nan] * 15, LONG),
        (np.ma.masked_equal([*LONG, 0] * 15, 0), LONG),
        ([*HUGE, None] * 15, HUGE),
        ([-1, 2**63 + 1] * 30, [-1, 2**63 + 1]),
        (np.array([2**64 - 1, 2**64 - 2] * 30, np.uint64), [2**64 - 2, 2**64 - 1]),
        (pl.Series(HUGE * 20, dtype=pl.Int128), HUGE),
        (pd.Series(list(map(Decimal, HUGE)) * 20), HUGE),
        (pd.Series(UUIDS * 20), list(map(str, UUIDS))),
        (pd.Series(pd.cut(np.arange(60) % 2 + 1, [0, 1, 2])), ["(0, 1]", "(1, 2]"]),
        (pd.Series(pd.interval_range(0, 2).repeat(30)), ["(0, 1]", "(1, 2]"]),
        (pd.Series(pd.period_range("2020", periods=2, freq="Q").repeat(30)), ["2020Q1", "2020Q2"]),
        (pd.Series(pd.arrays.SparseArray([0, 1] * 30)), [0, 1]),
        (np.array([0, 1] * 30, np.float16), [0, 1]),
        (pl.Series(["b", "a"] * 30, dtype=pl.Enum(["b", "a"])), ["a", "b"]),
        (pl.Series(["b", "a"] * 30, dtype=pl.Categorical), ["a", "b"]),
        (pl.Series([datetime.time(1), datetime.time(2)] * 30), ["01:00:00", "02:00:00"]),
        (pl.Series([b"a", b"b"] * 30), ["a", "b"]),
    ],
    ids=range(21),
)
def test_labels_of_any_type_come_back_whole(tmp_path, Y, expected):
    plain().fit(NO_X, Y).save(tmp_path / "model.cptd")
    model = load(tmp_path / "model.cptd")
    assert model.classes_.tolist() == expected
    assert model.predict(NO_X).tolist()[0] in expected
    known = model.log_likelihood(NO_X, Y)[:3]
    assert known == pytest.approx(-np.log(len(expected)))


def test_long_labels_are_not_rounded_beside_a_response_of_floats():
    Y = pd.DataFrame({"id": LONG[:2] + LONG[:1] * 58, "half": [0.5] * 59 + [1.5]})
    assert plain().fit(NO_X, Y).predict(NO_X)[0].tolist() == [LONG[0], 0.5]


def test_periods_are_dates_and_intervals_are_levels_in_a_file_too(saved, tmp_path):
    frame = binary_table()
    months = pd.period_range("2000-01", periods=200, freq="M")
    typed = frame.assign(month=months, band=pd.IntervalIndex(pd.cut(frame.index % 2, [-1, 0, 1])))
    spelled = typed.assign(month=months.to_timestamp(), band=typed["band"].astype(str))
    expected = plain().fit(Dataset(spelled, "y"))
    assert_same_model(plain().fit(Dataset(typed, "y")), expected)
    typed.to_parquet(tmp_path / "typed.parquet")
    printed = run_json(
        "fit",
        tmp_path / "typed.parquet",
        "--responses",
        "y",
        "--rank",
        1,
        "--lam",
        0,
        "--smoothing",
        0,
    )
    assert printed["objective"] == pytest.approx(expected.objective_)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([[0.5]] * 60),
        pl.Series([{"a": 1}] * 60),
        pd.Series([1j] * 60),
        pd.Series([{0.5}] * 60),
    ],
    ids=range(4),
)
def test_a_type_that_cannot_be_read_is_refused_by_name(column):
    X = column.to_frame("odd")
    with pytest.raises(InputError, match="'odd' holds"):
        plain().fit(X, [0, 1] * 30)


KEPT = {
    "decimal": pa.array([Decimal(10**25 + k) / 100 for k in range(200)]),
    "int64": pa.array([None, *range(2**62, 2**62 + 199)]),
    "uint64": pa.array(range(2**64 - 200, 2**64), pa.uint64()),
    "uuid": pa.array([uuid.UUID(int=2**127 + k).bytes for k in range(200)], pa.uuid()),
    "bytes": pa.array([bytes([255, k]) for k in range(200)]),
    "text": pa.array(["", " 007 ", "#N/A", "1,5"] * 50),
    "nanoseconds": pa.array(range(200), pa.timestamp("ns", "Asia/Tokyo")),
    "float16": pa.array(np.arange(200, dtype=np.float16)),
    "levels": pa.array(["a", "b"] * 100).dictionary_encode(),
}


@pytest.fixture
def predicted(tmp_path):
    plain().fit(Dataset(binary_table(), "y")).save(tmp_path / "model.cptd")

    def predict(source, keep, suffix="parquet", *flags):
        out = tmp_path / "out" / f"predicted.{suffix}"
        out.parent.mkdir(exist_ok=True)
        in_process("predict", tmp_path / "model.cptd", source, "--keep", keep, "--out", out, *flags)
        return pq.read_table(out) if suffix == "parquet" else pd.read_csv(out, dtype=str)

    return predict


def test_kept_columns_are_copied_as_they_are(saved, predicted):
    source = saved({"x": binary_table()["x"], **KEPT}, "parquet")
    assert predicted(source, ",".join(KEPT)).select(list(KEPT)) == pq.read_table(
        source, columns=list(KEPT)
    )
    as_csv = predicted(source, ",".join(KEPT), "csv")
    for name in ("decimal", "uint64", "uuid"):
        assert as_csv[name].tolist() == list(map(str, KEPT[name].to_pylist()))


@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_kept_text_is_not_read_as_numbers_or_missing_codes(saved, predicted):
    source = saved("id;x\n007;1,5\n1,50;-99\nNA;0,25\n")
    table = predicted(source, "id,x", "parquet", "--na-values", "-99").to_pydict()
    assert (table["id"], table["x"]) == (["007", "1,50", "NA"], ["1,5", "-99", "0,25"])


def test_a_kept_column_of_different_types_is_rounded_in_none(saved, predicted, tmp_path):
    saved({"x": [0.0], "id": [LONG[0]], "n": pa.array([1], pa.int8())}, "parquet")
    saved({"x": [0.0], "id": [0.5], "n": [LONG[1]]}, "parquet")
    table = predicted(tmp_path / "part-*", "id,n").to_pydict()
    assert (table["id"], table["n"]) == ([str(LONG[0]), "0.5"], [1, LONG[1]])


@pytest.mark.parametrize("rows", ["{},0.5\n{},1", "{{0 {}}}\n{{0 {}, 1 1}}"])
def test_an_id_in_an_arff_file_is_not_rounded(saved, predicted, rows):
    header = "@relation r\n@attribute id numeric\n@attribute x numeric\n@data\n"
    assert predicted(saved(header + rows.format(*LONG), "arff"), "id")["id"].to_pylist() == LONG[:2]


@pytest.mark.parametrize(
    ("spellings", "clean"),
    [
        (["Yes", "YES", "yes", " yes", "No", "NO", "no", "no "], ["no", "yes"]),
        (["Y", "y", "Y", "Y", "N", "n", "N", "N"], ["N", "Y"]),
        (
            [
                "Not at all",
                "NOT AT ALL",
                "Not at all",
                "not at all",
                "Often",
                "often",
                "Often",
                "Often",
            ],
            ["Not at all", "Often"],
        ),
        (["Да", "да", "Да", "ДА", "Нет", "Нет", "нет", "Нет"], ["Да", "Нет"]),
    ],
    ids=range(4),
)
def test_one_answer_in_several_cases_is_one_level(saved, spellings, clean):
    frame = binary_table().assign(y=spellings * 25)
    tidy = frame.assign(
        y=[next(c for c in clean if c.lower() == s.strip().lower()) for s in frame["y"]]
    )
    expected = plain().fit(Dataset(tidy, "y"))
    for source in (frame, saved(frame)):
        with pytest.warns(DataWarning, match="only in case or spacing.*merge_case=False"):
            model = plain().fit(Dataset(source, "y"))
        assert model.classes_[0].tolist() == clean
        assert_same_model(model, expected)
    with pytest.warns(DataWarning, match="only in case or spacing"):
        assert expected.evaluate(Dataset(frame)) == expected.evaluate(Dataset(tidy))


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
def test_merge_case_decides_either_way_and_the_model_keeps_it(tmp_path):
    assert levels(pd.DataFrame({"y": ["AA", "Aa", "AA", "b"]}), merge_case=True) == ["AA", "b"]
    words = pd.DataFrame({"y": ["Yes", "yes", "no"] * 3})
    plain().fit(Dataset(words, "y", merge_case=False)).save(tmp_path / "model.cptd")
    model = load(tmp_path / "model.cptd")
    assert model.classes_[0].tolist() == ["Yes", "no", "yes"]
    with pytest.warns(DataWarning, match="unseen at fit.*'NO'"):
        model.evaluate(Dataset(words.replace("no", "NO")))


@pytest.mark.filterwarnings("ignore:Missing predictor")
def test_columns_with_the_same_levels_are_each_matched_as_if_alone():
    rng = np.random.default_rng(0)
    answers = np.array(["maybe", "no", "yes", None])
    X = pd.DataFrame(rng.choice(answers, (200, 4)), columns=list("abcd"))
    X["e"] = rng.choice(answers[:3], 200)
    y = (rng.random(200) < 0.3 + 0.3 * (X["b"] == "yes")).astype(int)
    apart = X.apply(lambda column: column + column.name)
    model, expected = (
        plain().fit(Dataset(t.assign(y=y, w=np.arange(200) % 5), "y", weight="w"))
        for t in (X, apart)
    )
    np.testing.assert_array_equal(model.coef_, expected.coef_)
    X.loc[:9, "b"], apart.loc[:9, "b"] = "YES", "yesb"
    X.loc[:4, "c"] = apart.loc[:4, "c"] = "never"
    with (
        pytest.warns(DataWarning, match=r"read as it: b \('YES' as 'yes'\)\."),
        pytest.warns(DataWarning, match=r"known ones: c \(5 rows: 'never'\)\."),
    ):
        np.testing.assert_array_equal(model.predict_proba(X), expected.predict_proba(apart))
