"""SPSS, Stata and SAS files."""

import datetime
import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from distcptd import Dataset, DataWarning, InputError, load
from distcptd.data.formats import statistical
from tests.helpers import assert_same_model, cohort, in_process, plain, quick, rows_of

SAS = Path(__file__).parent / "sas"
PAIN = {1: "none", 2: "mild", 3: "severe"}
CITY = {1: "Malmö", 2: "Genève", 5: "None"}
FRAME = cohort()
CODED = FRAME.assign(
    pain=FRAME.pain.map({label: code for code, label in PAIN.items()}),
    city=FRAME.city.map({label: code for code, label in CITY.items()}),
)
LABELS = {"pain": PAIN, "city": CITY}
RESPONSES = ["pain", "smoker"]


@pytest.fixture
def written(tmp_path):
    def write(frame=CODED, kind="sav", labels=LABELS, name="rows", **options):
        options |= {} if kind in ("xport", "por") else {"variable_value_labels": labels}
        getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / name, **options)
        return tmp_path / name

    return write


def read_as(path, *flags):
    found = in_process("inspect", path, *flags)["columns"]
    return {column["name"]: column["levels"] or column["kind"] for column in found}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compress": True},
        {"row_compress": True},
        {"kind": "dta"},
        {"kind": "dta", "version": 10},
    ],
)
def test_value_labels_are_levels_in_their_order(written, tmp_path, monkeypatch, options):
    monkeypatch.setattr(statistical, "_CELLS_IN_A_READ", 170)
    old = options.get("version") == 10
    path = written(labels=LABELS | {"city": {1: "M", 2: "G", 5: "N"}} if old else LABELS, **options)
    model = quick().fit(Dataset(path, RESPONSES))
    assert_same_model(model, quick().fit(Dataset(FRAME, RESPONSES)))
    assert read_as(path)["pain"] == ["none", "mild", "severe"]
    assert "none < mild < severe" in quick(ordinal="pain").fit(Dataset(path, RESPONSES)).summary()
    model.save(tmp_path / "m.cptd")
    assert (load(tmp_path / "m.cptd").predict(Dataset(path)) == model.predict(Dataset(path))).all()


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file(written, monkeypatch, version):
    monkeypatch.setattr(statistical, "_CELLS_IN_A_READ", 200)
    model = quick().fit(Dataset(written(kind="xport", file_format_version=version), RESPONSES))
    assert_same_model(model, quick().fit(Dataset(CODED, RESPONSES)))


def test_a_portable_file_of_spss(written, monkeypatch):
    """It has its names in capitals, and numbers in base 30."""
    monkeypatch.setattr(statistical, "_CELLS_IN_A_READ", 200)
    found = rows_of(written(kind="por"))
    pd.testing.assert_frame_equal(found, CODED.rename(columns=str.upper), check_dtype=False)


@pytest.mark.parametrize("catalog", ["visits", "formats", "study_formats"])
def test_a_sas_file_has_the_labels_of_the_catalog_beside_it(tmp_path, catalog):
    """ReadStat wrote both files. The fourth row's pain is .A."""
    folder = tmp_path / "study"
    folder.mkdir()

    def unpack(name, under):
        (folder / under).write_bytes(gzip.decompress((SAS / f"{name}.gz").read_bytes()))

    unpack("visits.sas7bdat", "visits.sas7bdat")
    assert rows_of(folder).pain.fillna(0).tolist() == [3, 1, 2, 0, 1]
    unpack("study_formats.sas7bcat", f"{catalog}.sas7bcat")
    for source in (folder, shutil.make_archive(folder, "zip", folder)):
        assert rows_of(source).pain.fillna("").tolist() == ["severe", "none", "mild", "", "none"]
        assert read_as(source)["pain"] == ["none", "mild", "severe"]
    (folder / f"{catalog}.sas7bcat").write_bytes(b"damaged")
    with pytest.warns(DataWarning, match="are read without their labels"):
        assert read_as(folder)["pain"] == "number"


def test_user_defined_and_tagged_missing_values_are_missing(written):
    spss = pd.DataFrame({"a": [1, 2, 8, 9, -1], "b": list("xyZxy")})
    ranges = {"a": [{"lo": 8, "hi": 9}, -1], "b": ["Z"]}
    found = rows_of(
        written(spss, labels={"a": {1: "yes", 2: "no", 9: "refused"}}, missing_ranges=ranges)
    )
    assert found.fillna("").to_dict("list") == {
        "a": ["yes", "no", "", "", ""],
        "b": ["x", "y", "", "x", "y"],
    }
    stata = pd.DataFrame({"a": pd.Series([1, "a", 2, "z"], dtype=object)})
    labels = {"a": {1: "yes", 2: "no", "a": "refused"}}
    found = rows_of(written(stata, "dta", labels, missing_user_values={"a": ["a", "z"]}))
    assert found.a.fillna("").tolist() == ["yes", "", "no", ""]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"where": "pain == 'mild'"}, ["mild"]),
        ({"where": "pain >= 2"}, ["mild", "severe"]),
        ({"where": "pain not in [1, 'severe']"}, ["mild"]),
        ({"na_values": {"pain": [3]}}, ["mild", "none"]),
        ({"na_values": {"pain": ["none"]}}, ["mild", "severe"]),
        ({"value_labels": False, "where": "pain != 'none'"}, [2, 3]),
    ],
)
def test_filters_and_missing_codes_take_a_code_or_a_label(written, options, kept):
    assert sorted(rows_of(written(), **options).pain.dropna().unique()) == kept


def test_a_measurement_with_a_few_labels_stays_a_number(written):
    frame = CODED.assign(age=CODED.age.clip(upper=65), scale=np.arange(240) % 5 + 1)
    labels = LABELS | {"age": {65: "65 or older"}, "scale": {1: "never", 5: "always"}}
    path = written(frame, labels=labels)
    with pytest.warns(DataWarning, match=r"Read as numbers.* age \(65 is '65 or older'\)"):
        found = read_as(path, "--responses", "scale")
    assert (found["age"], found["scale"]) == ("number", ["never", "2", "3", "4", "always"])


def test_new_files_are_read_as_the_training_data_was(written):
    path = written()
    few = written(CODED[:6].assign(age=65.0), labels=LABELS | {"age": {65: "old"}}, name="few")
    with_labels = plain().fit(Dataset(path, "smoker"))
    expected = with_labels.predict_proba(FRAME[:6].assign(age=65.0))
    np.testing.assert_array_equal(with_labels.predict_proba(Dataset(few)), expected)
    with_codes = plain().fit(Dataset(path, "smoker", value_labels=False))
    np.testing.assert_array_equal(
        with_codes.predict_proba(Dataset(path)), with_codes.predict_proba(CODED)
    )


def test_codes_that_share_a_label_stay_apart(written):
    path = written(labels={"pain": {1: "low", 2: "other", 3: "other"}})
    assert read_as(path)["pain"] == ["low", "other (2)", "other (3)"]


def test_labels_that_some_files_lack_are_not_used(written):
    with pytest.warns(DataWarning, match="which some files lack: city, pain"):
        assert (
            read_as(f"{written(name='a').parent}/[{written(labels={}, name='b').name}a]")["pain"]
            == "number"
        )


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_dates_are_dates_though_the_first_are_missing(written, kind):
    days = [None] * 9 + [datetime.date(2020, 1, 1 + k) for k in range(9)]
    path = written(pd.DataFrame({"n": range(18), "day": days}), kind, None)
    assert read_as(path)["day"] == "date"
    assert len(rows_of(path, where="day >= '2020-01-05'")) == 5


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_a_file_that_is_cut_short_is_refused(written, kind):
    path = written(kind=kind)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"Cannot read .*rows|ends at row"):
        rows_of(path)


@pytest.mark.parametrize(
    ("start", "what"),
    [
        (b"**COMPRESSED** **COMP", "CPORT"),
        (b"X\n\0\0\0\3", "R's"),
        (b"<!DOCTYPE html>", "web page"),
    ],
)
def test_what_is_often_taken_for_a_table_is_named(tmp_path, start, what):
    (tmp_path / "rows").write_bytes(gzip.compress(start + bytes(100)))
    with pytest.raises(InputError, match=what):
        rows_of(tmp_path / "rows")


@pytest.mark.parametrize("name", ["cp1252", "latin_1", "Windows-1252", "iso8859_15", "L1"])
@pytest.mark.parametrize("kind", ["sav", "xport"])
def test_an_encoding_goes_by_any_of_pythons_names(written, kind, name):
    path = written(pd.DataFrame({"city": ["MalmX", "Bern"]}), kind, {})
    path.write_bytes(path.read_bytes().replace(b"MalmX", b"Malm\xf6"))
    assert rows_of(path, encoding=name).city.tolist() == ["Malmö", "Bern"]
    with pytest.raises(InputError, match="encoding 'klingon' is not known"):
        rows_of(path, encoding="klingon")


def test_a_transport_file_names_no_encoding_and_is_read_as_text_would_be(written):
    frame = pd.DataFrame({"city": ["MalmX", "Genève"]})
    path = written(frame, "xport", column_labels=["PersonXs home"])
    path.write_bytes(path.read_bytes().replace(b"nXs", b"n\x92s").replace(b"lmX", b"lm\xf6"))
    assert rows_of(path).city.tolist() == ["Malmö", "Genève"]


def test_labels_that_spell_their_codes_leave_a_number_and_other_numbers_are_warned_of(written):
    frame = CODED.assign(age=CODED.age.round().clip(upper=65), dose=np.arange(240) % 3 + 1)
    ages = {k: f"{k} years" for k in range(65)} | {65: "65+"}
    path = written(frame, labels={"age": ages, "dose": {1: "5", 2: "10", 3: "50"}})
    with pytest.warns(DataWarning, match="labels of 'dose' are numbers other than its codes"):
        found = read_as(path)
    assert (found["age"], len(found["dose"])) == ("number", 3)


def test_a_code_that_files_label_differently_is_pointed_out(written, recwarn):
    first = written(name="a")
    renumbered = (
        CODED.assign(pain=4 - CODED.pain),
        "sav",
        LABELS | {"pain": {4 - k: v for k, v in PAIN.items()}},
    )
    assert rows_of([first, written(*renumbered, name="b")]).pain.tolist() == [*FRAME.pain] * 2
    assert not recwarn
    reworded = written(labels=LABELS | {"pain": PAIN | {2: "2. mild"}}, name="c")
    with pytest.warns(DataWarning, match=r"pain \(2 is 'mild' and '2. mild'\)"):
        rows_of([first, reworded])
