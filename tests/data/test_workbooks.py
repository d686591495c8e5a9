import datetime

import openpyxl
import pandas as pd
import pytest
import xlwt
from msoffcrypto.format.ooxml import OOXMLFile

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import assert_same_model, cohort, in_process, quick, rows_of

FRAME, RESPONSES = cohort(), ["pain", "smoker"]
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]


@pytest.fixture
def workbook(tmp_path):
    def save(change=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if change:
            change(book)
        book.save(tmp_path / "study.xlsx")
        return tmp_path / "study.xlsx"

    return save


def assert_is_the_cohort(path, **options):
    pd.testing.assert_frame_equal(rows_of(path, **options), FRAME, check_dtype=False)


@pytest.mark.filterwarnings("error::distcptd.DataWarning")
@pytest.mark.parametrize(
    "above",
    [
        [],
        [[], []],
        [["Table 1. Pain by city"], []],
        [[None, None, "Pain"], ["Exported", datetime.date(2026, 1, 5), "by the registry"]],
        [["Person", None, "Place", "Outcome", None]],
    ],
)
@pytest.mark.parametrize("margin", [0, 2])
def test_the_header_is_found_below_any_title(workbook, above, margin):
    assert_is_the_cohort(workbook(data=[*above, *([None] * margin + row for row in ROWS)]))


def test_a_sheet_gives_the_model_of_its_table(tmp_path):
    FRAME.to_excel(tmp_path / "indexed.xlsx", startrow=2)
    FRAME.to_excel(tmp_path / "open.ods", engine="odf", startrow=1, index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("old")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(tmp_path / "old.xls")
    for name in ("indexed.xlsx", "open.ods", "old.xls"):
        fitted = quick().fit(Dataset(tmp_path / name, RESPONSES))
        assert_same_model(fitted, quick().fit(Dataset(FRAME, RESPONSES)))


def test_notes_below_are_left_out_and_the_header_can_be_stated(workbook):
    path = workbook(data=[list("abcde"), *ROWS, [], ["Source: the registry"]])
    with pytest.warns(DataWarning, match="notes below .*'Source: the registry'"):
        assert_is_the_cohort(path, skip_lines=1)
    assert list(rows_of(path, skip_lines=2, header=False))[:2] == ["column1", "column2"]


def test_the_sheet_is_the_one_named_or_the_one_with_the_columns(workbook):
    def hide(book):
        book["old"].sheet_state = "hidden"

    path = workbook(
        hide, notes=[["name", "meaning"], ["age", "years"]], old=ROWS[:9], Visit=ROWS, empty=[]
    )
    assert_is_the_cohort(path, responses=RESPONSES)
    for sheet in ("Visit", "visit", 2, "V*"):
        assert_is_the_cohort(path, sheet=sheet)
    assert in_process("inspect", path, "--sheet", "old")["n_rows"] == 8
    with pytest.raises(InputError, match=r"no sheet '0'.* from 1, are: notes, Visit, empty"):
        rows_of(path, sheet=0)
    path = workbook(wave1=ROWS[:101], wave2=[ROWS[0], *ROWS[101:]])
    with pytest.raises(InputError, match=r"several have .*: wave1, wave2\. Set sheet"):
        rows_of(path, responses=RESPONSES)
    assert_is_the_cohort(path, sheet="wave*")


def test_cells_keep_their_types_and_text_is_read_as_in_a_text_file(workbook):
    day, noon = datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 3, 12)
    rows = [
        ["site", "code", "dose", "seen", "flag"],
        ["A", "042", 1.234, day, True],
        [None, "V10", "NA", noon, False],
        ["B", 42, "#DIV/0!", None, None],
        ["B", 42.5, " 2.5 ", day, True],
    ]
    found = rows_of(workbook(lambda book: book["data"].merge_cells("A2:A3"), data=rows))
    assert found.site.tolist() == list("AABB")
    assert found.code.tolist() == ["042", "V10", "42", "42.5"]
    assert found.dose.fillna(0).tolist() == [1.234, 0, 0, 2.5]
    assert found.seen[1] - found.seen[0] == datetime.timedelta(1.5)
    assert found.flag.tolist() == [True, False, None, True]


def test_a_damaged_workbook_is_named(workbook):
    path = workbook(data=ROWS)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"Cannot read .*study\.xlsx"):
        rows_of(path)


def test_a_workbook_with_a_password_is_refused_with_what_to_do(workbook, tmp_path):
    with workbook(data=ROWS).open("rb") as clear, (tmp_path / "locked.xlsx").open("wb") as locked:
        OOXMLFile(clear).encrypt("sesame", locked)
    with pytest.raises(InputError, match=r"locked\.xlsx .* password, save a copy without one"):
        rows_of(tmp_path / "locked.xlsx")


def test_names_that_repeat_get_the_headings_above_them(workbook):
    def merge(book):
        for cells in ("A1:A2", "B1:C1", "D1:E1"):
            book.active.merge_cells(cells)

    top = [["age", "Baseline", None, "Later", None], [None, "pain", "mood", "pain", "sleep"]]
    found = rows_of(workbook(merge, data=[*top, *([k, 1, 2, 3, 4] for k in range(20))]))
    assert list(found) == ["age", "Baseline pain", "mood", "Later pain", "sleep"]


def test_a_column_that_is_not_found_points_to_skip_lines(workbook):
    path = workbook(data=[["Prepared by", "the audit team", "Status", "draft", "v2"], *ROWS])
    with pytest.raises(InputError, match=r"no column 'pain'.*set skip_lines"):
        rows_of(path, "pain", header=True, skip_lines=0)


def test_a_stray_space_far_from_the_table_changes_nothing(workbook):
    assert_is_the_cohort(workbook(lambda book: book.active.cell(900, 300, " "), data=ROWS))


def test_merged_cells_that_cannot_be_filled_are_pointed_out(tmp_path, recwarn):
    FRAME.to_excel(tmp_path / "plain.ods", engine="odf", index=False)
    rows_of(tmp_path / "plain.ods")
    assert DataWarning not in [each.category for each in recwarn]
    FRAME.sort_values("city").set_index(["city", "age"]).to_excel(
        tmp_path / "merged.ods", engine="odf"
    )
    with pytest.warns(DataWarning, match="merged.ods has merged cells"):
        rows_of(tmp_path / "merged.ods")
