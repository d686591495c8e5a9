"""Filters and missing codes compare in a column's own type, precision and time zone."""

import datetime
import operator
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcptd import Dataset, DataWarning, InputError, load
from distcptd.data.batch import Batch
from distcptd.data.sources.condition import Condition
from distcptd.jobs.arguments import inputs
from tests.helpers import assert_same_model, binary_table, in_process, plain

DAYS = ["2020-01-01", "2020-01-02", "2020-01-03"]
MOMENTS = pd.to_datetime(DAYS)
DOSES = [0.1, 0.2, 0.3]
# Each has three ascending values, and a constant that is the middle one.
ORDERED = {
    "float32": (np.array(DOSES, np.float32), "0.2"),
    "float16": (np.array(DOSES, np.float16), "0.2"),
    "float64": (DOSES, "0.2"),
    "int64": ([2**62, 2**62 + 1, 2**62 + 2], str(2**62 + 1)),
    "uint64": (np.array([2**64 - 3, 2**64 - 2, 2**64 - 1], np.uint64), str(2**64 - 2)),
    "decimal": ([Decimal(f"0.1{'0' * 20}{k}") for k in (1, 2, 3)], f"0.1{'0' * 20}2"),
    "date": (MOMENTS.date, "'2020-01-02'"),
    "timestamp": (MOMENTS, "'2020-01-02'"),
    "nanoseconds": (
        pd.to_datetime([10**18 + k for k in (0, 1, 2)]),
        "'2001-09-09 01:46:40.000000001'",
    ),
    "zone": (MOMENTS.tz_localize("Asia/Tokyo"), "'2020-01-02'"),
    "instant": (MOMENTS.tz_localize("Asia/Tokyo"), "'2020-01-01T15:00Z'"),
    "time": ([datetime.time(12, k) for k in range(3)], "'12:01'"),
    "period": (pd.period_range("2020-01-01", periods=3), "'2020-01-02'"),
}
OPERATORS = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    ">=": operator.ge,
}


def read(dataset):
    """Return the one batch of a small table, and which of its rows count."""
    data = inputs.for_fitting(dataset)
    (batch,) = data.source.spans[0].batches(data.roles.columns)
    return batch, data.roles.row_filter.apply(batch).kept.tolist()


def sources(saved, kind):
    frame = pd.DataFrame({"v": ORDERED[kind][0], "y": [0.0, 1.0, 0.0]})
    as_text = [saved(frame)] if kind not in ("time", "nanoseconds") else []
    return [frame, saved(frame, "parquet"), *as_text]


@pytest.mark.parametrize("kind", ORDERED)
def test_a_filter_finds_the_value_that_was_written(saved, kind):
    for source in sources(saved, kind):
        for sign, compare in OPERATORS.items():
            _, kept = read(Dataset(source, "y", where=f"v {sign} {ORDERED[kind][1]}"))
            assert kept == [compare(k, 1) for k in range(3)], (source, sign)


@pytest.mark.parametrize("kind", ORDERED)
def test_a_missing_code_finds_the_value_that_was_written(saved, kind):
    code = ORDERED[kind][1].strip("'")
    for source in sources(saved, kind):
        for na_values in (code, {"v": code}):
            batch, _ = read(Dataset(source, "y", na_values=na_values))
            assert [v is None for v in batch.column("v").to_pylist()] == [False, True, False]


@settings(derandomize=True, deadline=None)
@given(
    st.integers(-(2**63) + 9, 2**63 - 9),
    st.integers(-4, 4),
    st.sampled_from(list(OPERATORS)),
    st.sampled_from(["", ".0", ".5"]),
)
def test_whole_numbers_compare_as_they_do_in_python(middle, shift, sign, fraction):
    values = [middle + k for k in range(-3, 4)]
    constant = f"{middle + shift}{fraction}"
    expected = [OPERATORS[sign](value, Decimal(constant)) for value in values]
    for kind in (pa.int64(), pa.string(), pa.decimal128(30, 2)):
        batch = Batch(7, {"v": pa.array(values).cast(kind)})
        assert Condition.parse(f"v {sign} {constant}").test(batch).to_pylist() == expected


@pytest.mark.parametrize(
    ("values", "where", "kept"),
    [
        (["042", "0042", "42"], "v == '042'", [True, False, False]),
        (["042", "0042", "42"], "v in ['42']", [False, False, True]),
        (["250.0", "250.00", "V10"], "v != '250.0'", [False, True, True]),
        (["01", "02", "1"], "v == 1", [True, False, True]),
        (["YES", "yes", "no"], "v == 'Yes'", [True, True, False]),
        (["AA", "Aa", "aa"], "v == 'Aa'", [False, True, False]),
        (["TRUE", "false", "1"], "V == True", [True, False, True]),
        (["13/01/2020", "02/01/2020", "01/02/2020"], "v < '2020-01-13'", [False, True, False]),
        ([uuid.UUID(int=k) for k in range(3)], f"v == '{uuid.UUID(int=1)}'", [False, True, False]),
    ],
)
def test_text_compares_by_its_spelling(saved, values, where, kept):
    frame = pd.DataFrame({"v": values, "y": [0, 1, 0]})
    for source in (frame, saved(frame)):
        assert read(Dataset(source, "y", where=where))[1] == kept


def test_a_date_column_is_not_compared_with_what_is_no_date():
    with pytest.raises(InputError, match=r"compares 'v', a timestamp.* with '02/01/2020'"):
        read(Dataset(pd.DataFrame({"v": MOMENTS, "y": 1}), "y", where="v == '02/01/2020'"))


def missing_in(source, **options):
    batch, _ = read(Dataset(source, "y", **options))
    return {n: [k for k, v in enumerate(batch.column(n).to_pylist()) if v is None] for n in "aby"}


CODED = pd.DataFrame({"a": ["7", "9", "NA", "1"], "b": ["7", "9", "NA", "1"], "y": [7, 9, 0, 1]})


@pytest.mark.parametrize(
    ("na_values", "expected"),
    [
        ({"a": [7, 9]}, {"a": [0, 1], "b": [2], "y": []}),
        ({"A": 7, "*": ["NA"]}, {"a": [0, 2], "b": [2], "y": []}),
        ({"[ay]": 9, "y": 7}, {"a": [1], "b": [2], "y": [0, 1]}),
        ({"a": [], "*": ["NA"]}, {"a": [], "b": [2], "y": []}),
        (pd.Series({"y": [9], "b": [7]}), {"a": [2], "b": [0], "y": [1]}),
    ],
    ids=range(5),
)
def test_missing_codes_by_column(saved, na_values, expected):
    assert missing_in(saved(CODED), na_values=na_values) == expected


@pytest.mark.parametrize("sparse", [False, True])
def test_missing_codes_by_column_in_a_matrix_of_floats(sparse):
    frame = pd.DataFrame({"a": [7, 9, 0], "b": [9, 7, 0], "y": [7, 0, 9]}, dtype=float)
    if sparse:
        frame = frame.astype(pd.SparseDtype(float, 0))
    assert missing_in(frame, na_values={"a": 9, "b": 9}) == {"a": [1], "b": [0], "y": []}


def test_a_code_among_codes_is_found_by_its_spelling(saved):
    frame = pd.DataFrame({"a": ["099", "99", "V10", "99.0"], "b": ["09", "99", "01", "02"], "y": 1})
    assert missing_in(saved(frame), na_values=["99", 9]) == {"a": [1, 3], "b": [0, 1], "y": []}
    assert missing_in(saved(frame), na_values="099") == {"a": [0], "b": [], "y": []}


def test_codes_for_a_column_that_is_not_there_are_refused():
    with pytest.raises(InputError, match=r"no column 'smokr' \(in na_values\)"):
        missing_in(CODED, na_values={"smokr": 9})


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
def test_the_flag_takes_codes_by_column_and_the_model_keeps_them(saved, tmp_path):
    frame = binary_table().assign(age=[7, 9, 30, 50] * 50, note=["a", "b", "k=1", "a"] * 50)
    frame.loc[:19, "y"] = [7, 9] * 10
    path = saved(frame)
    flags = [
        "--na-values",
        "y=7,9",
        "--na-values",
        "k=1",
        "--rank",
        1,
        "--lam",
        0,
        "--smoothing",
        0,
    ]
    in_process("fit", path, "--responses", "y", *flags, "--out", tmp_path / "model.cptd")
    model = load(tmp_path / "model.cptd")
    clean = frame.assign(y=frame["y"].where(frame["y"] < 7), note=frame["note"].replace("k=1", ""))
    assert_same_model(model, plain().fit(Dataset(clean, "y")))
    assert model.evaluate(Dataset(path)) == model.evaluate(Dataset(clean))


@pytest.mark.parametrize(
    "token", ["#NULL!", "#DIV/0!", "#VALUE!", "#N/A", "Err:502", ".a", ".Z", "._"]
)
def test_errors_and_tagged_missing_values_are_neither_classes_nor_numbers(saved, token):
    holed = binary_table().astype(object)
    holed.loc[:9, "x"] = holed.loc[20:29, "y"] = None
    with pytest.warns(DataWarning, match=r"x \(10\)"):
        models = [plain().fit(Dataset(s, "y")) for s in (holed, saved(holed, na_rep=token))]
    assert_same_model(*models)
    assert plain().fit(np.empty((6, 0)), ["a", "b", token] * 2).classes_.tolist() == ["a", "b"]


def test_a_spreadsheet_error_is_missing_whatever_the_codes_are(saved):
    path = saved({"a": ["#REF!", "-99", "1"], "b": 1, "y": 1})
    assert missing_in(path, na_values=-99)["a"] == [0, 1]


def test_a_level_of_the_fit_is_not_missing_in_a_text_file(saved):
    frame = binary_table().assign(country=["NA", "ZA"] * 100)
    model = plain().fit(Dataset(frame, "y"))
    assert model.evaluate(Dataset(saved(frame))) == model.evaluate(Dataset(frame))


def test_a_usual_code_that_became_a_level_is_pointed_out(saved):
    with pytest.warns(DataWarning, match="'y' has the level 'NA' among numbers"):
        plain().fit(
            Dataset(saved({"y": ["0", "1", "NA", "9"] * 5, "z": 1}), "y", na_values={"y": 9})
        )
