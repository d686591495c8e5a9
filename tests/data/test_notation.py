"""A column with one reading gives the clean column's model. One with two is refused by name."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcptd import Dataset, DataWarning, InputError, load
from distcptd.data.formats.text import delimited
from distcptd.data.values import dates
from distcptd.data.values.notation import Notation
from tests.helpers import assert_same_model, binary_table, plain

FRAME = binary_table(1500)
AMOUNTS = np.random.default_rng(1).lognormal(9, 2, 1500).round(2)
DAYS = pd.Series(pd.Timestamp("1990-01-01") + pd.to_timedelta(AMOUNTS % 9000 // 1, "D"))
FULL_WIDTH = str.maketrans("0123456789.-/", "０１２３４５６７８９．－／")


def fit(source, **options):
    return plain().fit(Dataset(source, "y", **options))


def separated(number, thousands, decimal, places=2):
    return f"{number:,.{places}f}".translate({ord(","): thousands, ord("."): decimal})


@pytest.mark.parametrize("places", [0, 2])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("signs", [",.", ".,", " .", " ,", "\u202f,", "'."])
def test_thousands_separators(saved, signs, delimiter, places):
    written = FRAME.assign(cost=[separated(a, *signs, places) for a in AMOUNTS])
    clean = FRAME.assign(cost=[float(separated(a, "", ".", places)) for a in AMOUNTS])
    path = saved(written, sep=delimiter)
    expected = fit(clean)
    assert_same_model(fit(path), expected)
    assert expected.evaluate(Dataset(path)).loss == pytest.approx(expected.objective_)


@settings(derandomize=True, deadline=None)
@given(st.integers(-(10**14), 10**14), st.sampled_from([",.", ".,", " ,", "'."]), st.integers(0, 4))
def test_any_number_reads_as_itself_in_a_known_notation(whole, signs, places):
    number = whole / 10**places
    written = pa.array([separated(number, *signs, places)])
    assert Notation(signs[1], is_certain=True).numbers(written)[0] == number
    guessed = Notation(signs[1]).numbers(written)[0]
    assert guessed == number or np.isnan(guessed)


@pytest.mark.parametrize("written", ["{:,}", "{:,}".replace(",", "_")], ids=["comma", "point"])
@pytest.mark.parametrize("first", [0, 1000], ids=["plain at first", "ambiguous at first"])
def test_the_last_row_may_show_a_columns_notation(saved, monkeypatch, written, first):
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 5000)
    cost = np.r_[first + np.arange(1400) % 900, np.arange(1000, 1099), 1_234_567]
    path = saved(FRAME.assign(cost=[written.format(c).replace("_", ".") for c in cost]))
    assert_same_model(
        plain(lam=0.001).fit(Dataset(path, "y")),
        plain(lam=0.001).fit(Dataset(FRAME.assign(cost=cost), "y")),
    )


def test_a_separator_with_two_readings_is_refused_until_decimal_is_given(saved):
    clean = FRAME.assign(cost=np.arange(1000, 2500))
    path = saved(clean.assign(cost=clean["cost"].map("{:,}".format)))
    with pytest.raises(InputError, match=r"'cost' holds numbers such as '1,000'.*Set decimal"):
        fit(path)
    assert_same_model(fit(path, decimal="."), fit(clean))
    european = saved(
        clean.assign(cost=[separated(c, ".", ",", 0) for c in clean["cost"]]), sep=";", decimal=","
    )
    with pytest.raises(InputError, match=r"'cost' holds numbers such as '1.000'.*Set decimal"):
        fit(european)
    assert_same_model(fit(european, decimal=","), fit(clean))


@pytest.mark.parametrize(
    "cost", [["1.5", "2,5"], ["1,2", "2,3"]], ids=["both signs", "ticked boxes"]
)
def test_other_doubtful_commas_are_refused(saved, cost):
    with pytest.raises(InputError, match="'cost' holds numbers"):
        fit(saved(FRAME.assign(cost=cost * 750)))


def test_files_of_different_conventions_make_one_table(saved):
    files = [saved(FRAME[:700]), saved(FRAME[700:], sep=";", decimal=",")]
    assert_same_model(fit(files), fit(FRAME))


def test_weights_and_filters_read_separators_too(saved):
    clean = FRAME.assign(w=AMOUNTS)
    path = saved(FRAME.assign(w=[separated(a, ".", ",") for a in AMOUNTS]))
    options = {"weight": "w", "where": "w > 1000.5"}
    assert_same_model(fit(path, **options), fit(clean, **options))


def test_full_width_digits(saved):
    clean = FRAME.assign(day=DAYS)
    model = fit(saved(clean.astype(str).map(lambda value: value.translate(FULL_WIDTH))))
    assert model.classes_[0].tolist() == [0, 1]
    assert_same_model(model, fit(clean))


FORMATS = [
    "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y", "%-d/%-m/%Y", "%d. %m. %Y", "%d %b %Y",
    "%d-%b-%Y", "%d%^b%Y", "%B %-d, %Y", "%b %d %Y", "%Y.%m.%d", "%Y/%-m/%-d",
    "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%A, %d %B %Y", "%a %b %-d, %Y",
]  # fmt: skip


@pytest.mark.parametrize("date_format", FORMATS)
def test_dates(saved, date_format):
    written = FRAME.assign(day=[day.to_pydatetime().strftime(date_format) for day in DAYS])
    expected = fit(FRAME.assign(day=DAYS))
    for source in (written, saved(written)):
        assert_same_model(fit(source), expected)
        assert expected.evaluate(Dataset(source)).loss == pytest.approx(expected.objective_)


@settings(derandomize=True, deadline=None)
@given(st.datetimes(pd.Timestamp("1700"), pd.Timestamp("2250")), st.sampled_from(FORMATS))
def test_a_date_is_read_as_itself_or_not_at_all(at, date_format):
    written = at.strftime(date_format)
    order = dates.MONTH_FIRST if date_format.startswith("%m") else dates.DAY_FIRST
    assert dates.moment(written, None, order).strftime(date_format) == written
    guessed = dates.moment(written, None, None)
    assert guessed is None or guessed.date() == at.date()


def test_the_order_may_show_in_the_last_file_and_the_model_keeps_it(saved, tmp_path):
    clean = FRAME.assign(day=DAYS).sort_values("day", key=lambda day: day.dt.day > 12)
    written = clean.assign(day=clean["day"].dt.strftime("%d/%m/%Y"))
    early = saved(written[:500])
    with pytest.raises(InputError, match=r"'day' holds dates such as .*Set date_format"):
        fit(early)
    with pytest.raises(InputError, match=r"'day' must be a date.*set date_format"):
        fit(clean).predict(Dataset(early))
    assert_same_model(fit(early, date_format="%d/%m/%Y"), fit(clean[:500]))
    fit([early, saved(written[500:])]).save(tmp_path / "model.cptd")
    model = load(tmp_path / "model.cptd")
    assert_same_model(model, fit(clean))
    expected = model.log_likelihood(Dataset(clean))
    np.testing.assert_allclose(model.log_likelihood(Dataset(early)), expected[:500])
    american = saved(clean.assign(day=clean["day"].dt.strftime("%m/%d/%Y")))
    np.testing.assert_allclose(model.log_likelihood(Dataset(american)), expected)


@pytest.mark.parametrize("days", [["13/01/2020", "01/13/2020"], ["13/01/20", "14/01/20"]], ids=str)
def test_dates_in_two_orders_or_without_a_century_are_refused(saved, days):
    with pytest.raises(InputError, match="'day' holds dates"):
        fit(saved(FRAME.assign(day=days * 750)))


def test_levels_may_first_show_after_many_numbers(saved, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 5000)
    stage = FRAME.assign(stage=["1", "2"] * 700 + ["2b"] * 100)
    assert fit(saved(stage)).column_names_ == ["x", "stage=1", "stage=2", "stage=2b"]


def test_a_wide_file_is_read_as_a_narrow_one_is(saved):
    X = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 3000)).round(3)).add_prefix("g")
    frame = X.mask(X > 3).assign(y=X["g7"] > 0)
    with pytest.warns(DataWarning, match="imputed"):
        models = [plain(lam=0.2).fit(Dataset(s, "y")) for s in (frame, saved(frame, na_rep="NA"))]
    assert_same_model(*models)
