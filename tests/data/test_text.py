"""CSV as people save it gives what the clean table gives."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from distcptd import Dataset, DataWarning, InputError
from distcptd.data.formats.text import delimited
from tests.helpers import assert_same_model, cohort, quick

FRAME, RESPONSES = cohort(), ["pain", "smoker"]
CSV = FRAME.to_csv(index=False, lineterminator="\n")
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("rows.csv", content)
    return buffer.getvalue()


SAVED = {
    "clean": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.encode("cp1252"),
    "decomposed accents in some rows": CSV.replace("è", "e\u0300", 9),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no final newline": CSV.rstrip(),
    "blank lines": "\n \n" + CSV.replace("\n", "\n\n  \n", 9) + ",,,,\n,,,,\n",
    "semicolons and decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", "  "),
    "title": "Cohort export, March 2020\n\n" + CSV,
    "padded title": "Cohort export;;;;\n;;;;\n" + EUROPEAN,
    "stray spaces": CSV.replace(",", " , ").replace("\n", " \n"),
    "spaces before quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "final delimiters": CSV.replace("\n", ",\n"),
    "unnamed first column": FRAME.to_csv(),
    "R's row names": FRAME.to_csv(index_label=False),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode("utf-16")),
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped(CSV),
}


@pytest.fixture(scope="module")
def clean():
    return quick().fit(Dataset(FRAME, RESPONSES))


@pytest.fixture
def fit(tmp_path):
    def fit(content, responses=RESPONSES, **options):
        path = tmp_path / "rows.data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return quick().fit(Dataset(path, responses, **options))

    return fit


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_it_reads_as_the_clean_table(how, fit, clean):
    model = fit(SAVED[how])
    assert model.column_names_ == ["age", "visits", "city=Genève", "city=Malmö", "city=None"]
    assert [c.tolist() for c in model.classes_] == [["mild", "none", "severe"], [0, 1]]
    assert_same_model(model, clean)


def test_a_file_without_a_header_keeps_its_first_row(fit, clean):
    with pytest.warns(DataWarning, match="no header"):
        assert_same_model(fit(CSV.partition("\n")[2], ["column4", "column5"]), clean)


def test_a_guessed_code_page_is_announced_and_another_can_be_named(fit):
    content = CSV.replace("Genève", "Москва").replace("ö", "o").encode("cp1251")
    with pytest.warns(DataWarning, match="Set encoding"):
        fit(content)
    assert "city=Москва" in fit(content, encoding="cp1251").column_names_


@pytest.mark.parametrize("line", ["", " ,, ", CSV.partition("\n")[0]])
def test_a_quoted_field_keeps_lines_that_look_like_a_blank_row_or_the_header(fit, line):
    level = f"Malmö\n{line}\nSkåne"
    model = fit(FRAME.replace("Malmö", level).to_csv(index=False) + line + "\n")
    assert f"city={level}" in model.column_names_


def test_chunks_never_end_inside_a_quoted_field(fit, clean, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 100)
    model = fit(FRAME.replace("Malmö", 'Malmö,\n"Skåne"').to_csv(index=False))
    assert 'city=Malmö,\n"Skåne"' in model.column_names_
    assert_same_model(model, clean)


def test_integers_that_later_turn_scientific_are_numbers(fit):
    frame = FRAME.assign(visits=[*FRAME["visits"][:-1], 100_000])
    assert_same_model(
        fit(frame.to_csv(index=False).replace("100000", "1E+05")),
        quick().fit(Dataset(frame, RESPONSES)),
    )


def test_what_may_be_a_slip_of_the_keyboard_is_pointed_out(fit):
    with pytest.warns(DataWarning, match="look alike but were kept apart: 'Mild.' and 'mild'"):
        fit(CSV.replace("mild", "Mild.", 1))
    with pytest.warns(DataWarning, match="'visits' was read as levels, since .* 'unknown'"):
        fit(CSV + "50,unknown,Malmö,mild,1\n")


@pytest.mark.filterwarnings("ignore:.*look alike")
def test_na_is_missing_none_is_a_level_and_markers_can_be_set(fit):
    content = CSV.replace("mild", "NA").replace("severe", "None")
    assert fit(content, merge_case=False).classes_[0].tolist() == ["None", "none"]
    assert fit(content, na_values=["none"]).classes_[0].tolist() == ["NA", "None"]
    coded = FRAME.assign(age=np.where(FRAME.index < 9, -99.0, FRAME["age"])).to_csv(index=False)
    with pytest.warns(DataWarning, match=r"age \(9\)"):
        fit(coded, na_values=-99)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CSV.partition("\n")[0], "no rows"),
        (CSV + "1,2\n", "does not fit its header.*got 2"),
        (CSV + '1,2,Malmö,mild,"1\n' + CSV.partition("\n")[2], "never closed"),
        (CSV + "<5,2,Malmö,mild,1\n", "'age' holds numbers, but also '<5' .* na_values"),
        (CSV + "Inf,2,Malmö,mild,1\n", "'age' is infinite in row 241"),
        (CSV.replace("visits", "age"), "two columns named 'age'"),
        (CSV.replace("age,visits", "2019,2020").replace("smoker", "2021"), "header=True"),
        (gzip.compress(CSV.encode())[:-200], "Cannot read"),
        (bytes(range(256)) * 9, "not a Parquet, Arrow, CSV, ARFF, SPSS"),
    ],
    ids=range(10),
)
def test_what_cannot_be_read_safely_is_refused_with_its_cause(fit, content, message):
    with pytest.raises(InputError, match=message):
        fit(content)
