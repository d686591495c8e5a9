"""Dates and durations of SPSS, Stata and SAS, in any display format."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from distcptd import Dataset, InputError
from tests.helpers import binary_table, plain, rows_of

DAY, MOMENT = dt.date(2020, 4, 1), dt.datetime(2020, 4, 1, 13, 30, 15)
DAYS = (DAY - dt.date(1960, 1, 1)).days
SECONDS = (MOMENT - dt.datetime(1960, 1, 1)).total_seconds()
OF_SPSS = (MOMENT - dt.datetime(1582, 10, 14)).total_seconds()
STAY = dt.timedelta(hours=75, minutes=30)
CASES = [
    *(("sav", f, OF_SPSS, DAY) for f in ("DATE11", "ADATE8", "SDATE10", "MOYR8", "QYR8", "JDATE7")),
    *(("sav", f, OF_SPSS, MOMENT) for f in ("DATETIME20", "YMDHMS19", "TIME8")),
    *(("sav", f, STAY.total_seconds(), STAY) for f in ("TIME10", "DTIME12", "MTIME8")),
    ("sav", "TIME8", 3630, dt.time(1, 0, 30)),
    ("sav", "F8.2", 3630, 3630),
    *(("dta", f, DAYS, DAY) for f in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd", "%d", "%dCY-N-D")),
    *(("dta", f, 1000 * SECONDS, MOMENT) for f in ("%tc", "%tcCCYY.NN.DD_HH:MM", "%tcHH:MM")),
    ("dta", "%tC", 1000 * (SECONDS + 27), MOMENT),  # 27 leap seconds
    ("dta", "%tcHH:MM:SS", 1000 * STAY.total_seconds(), STAY),
    ("dta", "%tw", 60 * 52 + 13, DAY),
    ("dta", "%tmCCYY", 60 * 12 + 3, DAY),
    ("dta", "%tq", 60 * 4 + 1, DAY),
    ("dta", "%th", -1, dt.date(1959, 7, 1)),
    ("dta", "%ty", 2020, 2020),
    *(("xport", f, DAYS, DAY) for f in ("DATE9.", "DDMMYYP10.", "MONYY7.", "E8601DA.", "YEAR4.")),
    *(("xport", f, SECONDS, MOMENT) for f in ("DATETIME22.3", "DTDATE9.", "B8601DT.", "TOD8.")),
    *(("xport", f, STAY.total_seconds(), STAY) for f in ("TIME8.", "HHMM6.", "HOUR4.")),
    *(("xport", f, DAYS, DAYS) for f in ("BEST12.", "DAYSFMT.", "TIMEPT.")),
]


@pytest.fixture
def written(tmp_path):
    def write(frame, kind, display_format, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        formats = {"seen": display_format} if display_format else None
        getattr(pyreadstat, f"write_{kind}")(frame, path, variable_format=formats, **options)
        return path

    return write


@pytest.mark.parametrize(("kind", "display_format", "number", "expected"), CASES)
def test_the_family_of_a_format_tells_what_a_number_is(
    written, kind, display_format, number, expected
):
    frame = pd.DataFrame({"seen": [np.nan, number], "n": [1.0, 2.0]})
    missing, found = rows_of(written(frame, kind, display_format)).seen
    assert pd.isna(missing)
    assert found == expected


def test_a_model_takes_the_same_days_under_any_format_or_from_text(written):
    frame = binary_table()
    frame["seen"] = (DAYS + 300 * frame.pop("x")).round()
    model = plain().fit(Dataset(written(frame, "dta", "%td"), "y"))
    as_text = (pd.Timestamp("1960") + pd.to_timedelta(frame.seen, "D")).dt.strftime("%Y-%m-%d")
    expected = model.predict_proba(pd.DataFrame({"seen": as_text}))
    for kind, display_format in (("dta", "%tdDD/NN/CCYY"), ("xport", "MONYY7.")):
        found = model.predict_proba(Dataset(written(frame, kind, display_format)))
        np.testing.assert_allclose(found, expected)
    of_numbers = plain().fit(Dataset(written(frame, "dta", None), "y"))
    found = of_numbers.predict_proba(Dataset(written(frame, "dta", "%tdDD/NN/CCYY")))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_code_among_dates_is_missing_or_named_and_blocks_no_other_column(written):
    frame = pd.DataFrame({"seen": [DAYS, 9999999.0], "n": [1.0, 2.0]})
    path = written(frame, "dta", "%td")
    with pytest.raises(InputError, match=r"'seen' .* 9999999 is none. If it means missing"):
        rows_of(path)
    assert rows_of(path, exclude="seen").n.tolist() == [1, 2]
    labelled = written(frame, "dta", "%td", variable_value_labels={"seen": {9999999: "refused"}})
    for found in (rows_of(path, na_values={"seen": [9999999]}), rows_of(labelled)):
        assert found.seen.tolist() == [DAY, None]


def test_a_filter_on_a_duration_keeps_its_days(written):
    path = written(pd.DataFrame({"seen": [3600.0, 25 * 3600.0]}), "sav", "TIME10")
    assert rows_of(path, where="seen > '02:00'").seen.tolist() == [dt.timedelta(hours=25)]


def test_sparks_timestamps_keep_their_microseconds_and_their_centuries(tmp_path):
    moments = [MOMENT.replace(microsecond=123456), MOMENT, dt.datetime(9999, 12, 31)]
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"seen": moments}), path, use_deprecated_int96_timestamps=True)
    assert rows_of(path).seen.tolist() == moments
    assert len(rows_of(path, where="seen == '2020-04-01 13:30:15.123456'")) == 1
