"""How people and times may be given, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import distcptd
from distcptd import CPTDClassifierCV, Dataset, DataWarning, InputError, compare_ranks
from distcptd.report import write_report
from tests.people.panels import RESPONSES, chain, data_of, panel

FRAME = panel(120)
DYING = panel(200, hazard=0.1)


def fitted(frame=FRAME, **settings):
    return chain(n_init=1, **settings).fit(data_of(frame))


def assert_same(first, second, tolerance=0):
    for name in ("transition_matrix_", "intercept_", "delta_"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=tolerance)


def changed(frame, person, time, **values):
    frame = frame.copy()
    row = frame.index[(frame["id"] == person) & (frame["wave"] == time)].item()
    for name, value in values.items():
        frame[name] = frame[name].astype(object if isinstance(value, str) else float)
        frame.loc[row, name] = value
    return frame


COMPLETE = panel(60, gaps=0)


def test_the_order_of_the_rows_and_their_files_do_not_matter(tmp_path):
    FRAME[:100].to_csv(tmp_path / "a.csv", index=False)
    FRAME[100:200].astype({"id": float}).to_csv(tmp_path / "b.csv", index=False)
    FRAME[200:].astype({"id": float, "wave": float}).to_parquet(tmp_path / "c.parquet")
    assert_same(fitted(tmp_path), fitted(FRAME.sort_values(["id", "wave"])))


def test_frames_serve_as_well_as_a_dataset():
    X, Y = FRAME[["id", "wave"]], FRAME[RESPONSES]
    model = chain(n_init=1).fit(X, Y)
    assert_same(model, fitted())
    assert model.n_features_in_ == 0
    expected = model.log_likelihood(data_of(FRAME))
    np.testing.assert_array_equal(model.log_likelihood(X, Y), expected)
    np.testing.assert_array_equal(model.log_likelihood(FRAME), expected)
    with pytest.warns(DataWarning, match="nothing is known of a person's earlier rows"):
        unseen = model.mixing_weights(X)
    is_first = FRAME["wave"] == FRAME.groupby("id")["wave"].transform("min")
    np.testing.assert_allclose(unseen[is_first] - model.delta_, 0, atol=1e-12)


def test_by_default_the_three_columns_are_no_predictors_but_the_time_may_be_one():
    frame = DYING[["id", "wave", "died", "x", *RESPONSES]]
    model = chain(absorbing="DIED", n_init=1).fit(Dataset(frame, ["y*", "d*"]))
    assert (model.column_names_, model.response_names_) == (["x"], RESPONSES)
    growth = chain(time=None, n_init=1).fit(data_of(FRAME, ["wave"]))
    aging = chain(transition_predictors="wave", n_init=1).fit(
        FRAME[["id", "wave"]], FRAME[RESPONSES]
    )
    assert growth.column_names_ == aging.column_names_ == ["wave"]


@pytest.mark.parametrize(
    "times",
    [
        [-1.5, 0, 1.5, 3],
        list(pd.date_range("2020-01-01", periods=4, freq="YS")),
        ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"],
        ["wave 8", "wave 9", "wave 10", "wave 11"],
        pd.Categorical(*[["screening", "baseline", "follow-up", "end"]] * 2, ordered=True),
    ],
)
def test_times_may_be_numbers_dates_or_levels_in_an_order(times, tmp_path):
    frame = FRAME.assign(wave=pd.Series(times)[(FRAME["wave"] - 10) // 2].array)
    model = fitted(frame)
    assert_same(model, fitted())
    assert list(map(str, model.times_))[-1] in (str(times[-1]), str(times[-1])[:10], "3")
    model.save(tmp_path / "model")
    np.testing.assert_allclose(
        distcptd.load(tmp_path / "model").log_likelihood(frame), fitted().log_likelihood(FRAME)
    )


@pytest.mark.parametrize(
    "ids",
    [
        lambda id: "p" + id.astype(str),
        lambda id: id + 2**60,
        lambda id: id * 1e12,
        lambda id: id / 7,
    ],
)
def test_ids_may_be_of_any_type(ids):
    assert_same(fitted(FRAME.assign(id=ids(FRAME["id"]))), fitted(), 1e-6)


@pytest.mark.parametrize("values", [(False, True), ("No", "Yes"), (np.nan, 1)])
def test_the_absorbing_column_may_be_spelled_in_several_ways(values):
    frame = DYING.assign(died=DYING["died"].map(dict(enumerate(values))))
    assert_same(fitted(frame, absorbing="died"), fitted(DYING, absorbing="died"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed(COMPLETE, 107, 12, wave=14), {}, "person 107 of 'id' has two rows at the time 14"),
        (changed(COMPLETE, 107, 12, id=np.nan), {}, r"subject \('id'\) is missing in row \d+"),
        (changed(COMPLETE, 107, 12, wave=np.nan), {}, r"time \('wave'\) is missing in row \d+"),
        (changed(COMPLETE, 107, 12, w=9), {"weight": "w"}, "weight varies within the person 107"),
        (changed(COMPLETE, 107, 12, n=9), {"count": "n"}, "count varies within the person 107"),
        (COMPLETE.assign(wave=COMPLETE["x"]), {}, "240 distinct times.*need binning"),
        (COMPLETE.assign(wave=COMPLETE["sex"]), {}, "times in 'wave' have no known order: f, m"),
        (
            COMPLETE.assign(wave=(COMPLETE["wave"] // 2).map("0{}/01/2020".format)),
            {},
            "date_format",
        ),
        (COMPLETE[COMPLETE["wave"] == 10], {}, "no transitions to learn"),
        (COMPLETE.drop(columns="id"), {}, r"no column 'id' \(in subject\)"),
    ],
)
def test_bad_rows_are_refused_by_their_cause(frame, options, message):
    with pytest.raises(InputError, match=message):
        chain().fit(data_of(frame, **options))
    with pytest.raises(InputError, match=message):
        CPTDClassifierCV([2], subject="id", time="wave").fit(data_of(frame, **options))


def test_very_many_times_are_refused():
    frame = panel(4000, gaps=0).assign(wave=lambda frame: frame["x"])
    with pytest.raises(InputError, match=r"over 10,000 distinct times\. They need binning"):
        fitted(frame)
    with pytest.raises(InputError, match="'by_step' takes at most 201"):
        fitted(panel(3, 300, gaps=0), transitions="by_step")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed(COMPLETE, 107, 12, died=1), "107 of 'id' has a row after the absorbing state, at"),
        (changed(COMPLETE, 107, 12, died=2), r"must be 0 or 1.*row \d+.* has 2"),
        (COMPLETE, "Nobody reaches the absorbing state"),
    ],
)
def test_a_bad_absorbing_column_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        fitted(frame, absorbing="died")


def test_responses_in_the_absorbing_state_are_ignored_with_a_warning():
    frame = DYING.assign(y2=DYING["y2"].fillna(1))
    with pytest.warns(DataWarning, match="in the absorbing state have responses"):
        model = fitted(frame, absorbing="died")
    assert_same(model, fitted(DYING, absorbing="died"))
    assert model.evaluate(frame) == model.evaluate(DYING)


def test_uneven_steps_under_one_matrix_are_pointed_out():
    with pytest.warns(DataWarning, match="from 2 to 16 apart"):
        fitted(FRAME.replace({"wave": {16: 30}}))


def test_new_rows_may_have_later_times_but_none_in_between():
    constant, by_step = fitted(), fitted(transitions="by_step")
    later = FRAME.assign(wave=FRAME["wave"] + 4)
    np.testing.assert_array_equal(constant.log_likelihood(later), constant.log_likelihood(FRAME))
    with pytest.raises(InputError, match="no place for the times 18, 20"):
        by_step.log_likelihood(later)
    with pytest.raises(InputError, match=r"no place for the times 11 .*lie between"):
        constant.log_likelihood(changed(COMPLETE, 107, 12, wave=11))
    with pytest.raises(InputError, match="has two rows at the time 14"):
        constant.predict(changed(COMPLETE, 107, 12, wave=14))
    with pytest.raises(InputError, match="'wave'"):
        constant.predict(FRAME.drop(columns="wave"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subject": None}, "time needs subject"),
        ({"time": None, "absorbing": "died"}, "absorbing has no effect without time"),
        ({"time": None, "transitions": "by_step"}, "by_step' has no effect without time"),
        ({"time": None, "transition_predictors": ["x"]}, "transition_predictors has no effect"),
        ({"transition_predictors": ["age"]}, "For transition_predictors, there is no predictor"),
        ({"transition_predictors": ["x"], "gate_only": "*"}, "z would act on nothing"),
        ({"solver": "rowwise"}, "rowwise.*has no subject"),
        ({"fix_profiles": True}, "fix_profiles does not apply to a model with subject"),
        ({"time": "id"}, "cannot be both subject and time"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        chain(**settings).fit(data_of(FRAME, ["x", "z"]))


def test_people_need_named_columns_and_must_lie_within_their_groups():
    with pytest.raises(InputError, match="X has no names"):
        chain().fit(FRAME[["id", "wave"]].to_numpy(), FRAME[RESPONSES])
    with pytest.raises(InputError, match="varies within the person"):
        distcptd.infer(fitted(), data_of(FRAME), clusters="state")
    with pytest.raises(InputError, match="group, or the fold, varies within the person"):
        CPTDClassifierCV([2], cv=2, subject="id").fit(data_of(FRAME), groups="state")
    with pytest.raises(InputError, match="missing='drop' cannot go with absorbing"):
        chain(absorbing="died").fit(data_of(DYING, missing="drop"))


@pytest.mark.parametrize("time", [None, "wave"])
def test_what_takes_rows_for_independent_is_refused_by_name(time, tmp_path):
    data = data_of(FRAME, ["x"])
    model = chain(time=time, n_init=1).fit(data)
    calls = {
        "diagnose": lambda: distcptd.diagnose(model, data),
        "distal": lambda: distcptd.distal(model, data, outcomes="z"),
        "stability": lambda: distcptd.stability(model, data),
        "marginal_effects": lambda: distcptd.marginal_effects(model, data),
        "An average effect": lambda: model.average_effects(data, "x"),
        "A curve": lambda: model.effect_curve("x", data),
        "An interval": lambda: distcptd.bootstrap(
            model, data, n_replicates=2
        ).predict_proba_interval(data),
        "fit_separately": lambda: distcptd.fit_separately(data, subject="id"),
        "preset": lambda: CPTDClassifierCV(preset="prediction", subject="id").fit(data),
        "outcomes": lambda: write_report(model, tmp_path / "page.html", data, outcomes="z"),
    }
    for name, call in calls.items():
        with pytest.raises(InputError, match=f"{name}.* does not apply to a model with subject"):
            call()
    with pytest.raises(InputError, match="test cannot go with absorbing"):
        compare_ranks(data_of(DYING), subject="id", time="wave", absorbing="died", n_replicates=3)
    with pytest.raises(InputError, match="forecast needs a model with subject"):
        chain(subject=None, time=None, n_init=1).fit(data).forecast(data)
