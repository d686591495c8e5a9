"""Forecasts, draws and imputations for people."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from distcptd import DataWarning
from distcptd.jobs.running import chunks, histories
from tests.people.panels import RESPONSES, chain, data_of, of_kind, panel


@cache
def fitted(name):
    model, frame, data = of_kind(name)
    return model.fit(data), frame


@pytest.mark.parametrize("name", ["one class, gated", "predictors", "all at once"])
def test_a_forecast_is_the_prediction_of_a_row_to_come(name):
    model, frame = fitted(name)
    past = frame[(frame["wave"] <= 12) & ~frame["id"].isin(frame.query("died == 1")["id"])]
    found = model.forecast(past, steps=2).to_pandas()
    last = (past.sort_values("wave") if model.time else past).groupby("id").tail(1)
    coming = last.assign(wave=last["wave"] + 4, died=np.nan, **dict.fromkeys(RESPONSES, np.nan))
    both = pd.concat([past, coming], ignore_index=True)
    second = found[found["step"] == 2].set_index("id").loc[coming["id"]]
    assert len(found) == 2 * len(last)
    states = second.filter(regex=r"component_|died").to_numpy()
    np.testing.assert_allclose(states, model.responsibilities(both)[len(past) :], atol=1e-12)
    expected = model.predict_proba(both)[0][len(past) :]
    np.testing.assert_allclose(second.filter(like="P(y0="), expected, atol=1e-12)


def test_the_absorbed_stay_so_and_a_forecast_beyond_the_last_matrix_says_so():
    model, frame = fitted("all at once")
    with pytest.warns(DataWarning, match="beyond the model's last time"):
        found = model.forecast(frame, responses="y1").to_pandas().set_index("id")
    assert (
        model.forecast(frame.drop(columns="sex").astype(float).query("wave < 14"))["id"].dtype
        == float
    )
    absorbed = found.loc[frame.query("died == 1")["id"]]
    assert list(found) == ["step", "component_1", "component_2", "P(died)", "P(y1=0)", "P(y1=1)"]
    np.testing.assert_allclose(absorbed["P(died)"], 1)
    assert absorbed["P(y1=1)"].isna().all()


@pytest.mark.parametrize("name", ["one class", "constant"])
def test_a_person_is_drawn_along_one_path(name):
    model, _ = fitted(name)
    frame = panel(15_000)
    frame[RESPONSES] = model.sample(frame, random_state=0)
    again = chain(time=model.time).fit(data_of(frame))
    np.testing.assert_allclose(again.delta_, model.delta_, atol=0.02)
    np.testing.assert_allclose(again.intercept_, model.intercept_, atol=0.08)
    if model.time:
        np.testing.assert_allclose(again.transition_matrix_, model.transition_matrix_, atol=0.02)


def test_imputations_are_given_all_of_a_persons_rows():
    model, frame = fitted("constant")
    frame = frame.sort_values(["id", "wave"]).reset_index(drop=True)
    is_first = ~frame["id"].duplicated().to_numpy()
    frame.loc[is_first, RESPONSES] = np.nan
    data = data_of(frame)
    of_components = np.exp(model.intercept_[:, -1]) / np.exp(model.intercept_[:, -2:]).sum(axis=1)
    expected = (model.responsibilities(data) @ of_components)[is_first]
    draws = np.array(model.impute(data, n_draws=400, random_state=0))
    np.testing.assert_allclose(draws[:, is_first, 3].mean(axis=0), expected, atol=0.1)
    assert (draws[:, ~is_first, 3] == frame["y3"][~is_first].to_numpy()).all()
    assert np.ptp(expected) > 0.3
    assert np.corrcoef(model.impute(data)[is_first, 3], expected)[0, 1] > 0.7


def test_histories_do_not_depend_on_chunks_pages_or_files(monkeypatch, tmp_path):
    model, frame = fitted("one class, gated")
    expected = model.responsibilities(frame), model.sample(frame, 0)
    for k in range(0, len(frame), 300):
        frame[k : k + 300].to_parquet(tmp_path / f"{k:04}.parquet")
    monkeypatch.setattr(histories, "_ROWS_IN_A_PAGE", 70)
    monkeypatch.setattr(histories, "_CELLS_IN_A_PATH", 200)
    monkeypatch.setattr(chunks, "_CELLS_IN_A_CHUNK", 2000)
    np.testing.assert_allclose(model.responsibilities(data_of(tmp_path)), expected[0], atol=1e-13)
    np.testing.assert_array_equal(model.sample(data_of(tmp_path), 0), expected[1])
