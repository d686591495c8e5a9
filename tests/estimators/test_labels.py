"""Columns and their settings are matched by label, and rows by position."""

import numpy as np
import pandas as pd
import pytest

from distcptd import CPTDClassifierCV, Dataset, DataWarning, InputError, load
from tests.helpers import assert_same_model, quick, small

X, Y = small(200, n_predictors=3)
LABELS = {
    "strings": ["a", "b", "c"],
    "numbered": [0, 1, 2],
    "shuffled numbers": [2, 0, 1],
    "years": [2019, 2020, 2021],
    "mixed": ["age", 2020, 1.5],
    "tuples": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "dates": pd.date_range("2020", periods=3),
}
pytestmark = pytest.mark.filterwarnings("error::distcptd.DataWarning")


@pytest.fixture(params=LABELS)
def labels(request):
    return LABELS[request.param]


def test_columns_are_matched_by_label(labels, tmp_path):
    x, y = (pd.DataFrame(values, columns=labels) for values in (X, Y))
    y = y.add_prefix("y") if labels is LABELS["strings"] else y
    quick().fit(x, y).save(tmp_path / "model.cptd")
    model = load(tmp_path / "model.cptd")
    expected = model.log_likelihood(X, Y)
    reversed_x, reversed_y = x.iloc[:, ::-1], y.iloc[:, ::-1]
    np.testing.assert_allclose(model.log_likelihood(reversed_x, reversed_y), expected)
    np.testing.assert_allclose(
        model.predict_proba(Dataset(reversed_x))[0], model.predict_proba(X)[0]
    )
    known = model.predict_proba(X, given=np.where([False, False, True], Y, np.nan))[0]
    for given in (y.iloc[:, 2:], y.iloc[:, 2]):
        np.testing.assert_allclose(model.predict_proba(x, given=given)[0], known)


def test_settings_are_matched_by_label(labels):
    x = pd.DataFrame(X, columns=labels)
    factors = pd.Series([0, 1, 50], x.columns)
    marked = pd.Series([False, False, True], x.columns)
    expected = quick(penalty_factor=[0, 1, 50], gating=True, gate_only=[2]).fit(X, Y)
    for make in (pd.Series, dict):
        settings = {
            "penalty_factor": make(factors.iloc[::-1]),
            "gate_only": make(marked.iloc[::-1]),
        }
        assert_same_model(quick(gating=True, **settings).fit(x, Y), expected)


def test_a_dataset_takes_labels_that_are_no_strings():
    frame = pd.DataFrame({2019: X[:, 0], 2020: Y[:, 1], 2021: Y[:, 0], 7: 2.0})
    marked = pd.Series({2020: True, 2019: False})
    model = quick(rank=1).fit(Dataset(frame, 2021, weight=7, categorical=marked))
    assert (model.response_names_, model.column_names_) == (["2021"], ["2019", "2020=1"])
    with pytest.warns(DataWarning, match="weight='7'"):
        assert model.score(frame.iloc[:, ::-1], frame[[2021]]) > 0.4


def test_other_labels_are_refused_or_pointed_out():
    model = quick().fit(pd.DataFrame(X, columns=LABELS["years"]), Y)
    with pytest.raises(InputError, match="no column '2019'"):
        model.predict(pd.DataFrame(X, columns=[2020, 2021, 2022]))
    with pytest.warns(DataWarning, match="matched by position"):
        model.predict(pd.DataFrame(X, columns=[7, 8, 9]))
    with pytest.raises(InputError, match="no predictor 'd'"):
        quick(penalty_factor=pd.Series(1, list("abd"))).fit(pd.DataFrame(X, columns=list("abc")), Y)


@pytest.mark.parametrize("shuffled", ["Y", "sample_weight", "counts"])
def test_an_index_in_another_order_is_pointed_out_and_not_followed(shuffled):
    ones = pd.Series(np.ones(200))
    arguments = {"X": pd.DataFrame(X), "Y": pd.DataFrame(Y), "sample_weight": ones, "counts": ones}
    arguments[shuffled] = arguments[shuffled].set_axis(range(199, -1, -1))
    with pytest.warns(DataWarning, match=f"X and {shuffled} have the same index in different"):
        assert_same_model(quick().fit(**arguments), quick().fit(X, Y))


def test_an_index_that_was_reset_on_one_side_is_no_cause_for_warning():
    assert quick().fit(pd.DataFrame(X, index=range(50, 250)), pd.DataFrame(Y)).converged_


def test_two_arguments_for_one_thing_are_refused():
    for call in (quick().fit, CPTDClassifierCV().fit, quick().fit(X, Y).score):
        with pytest.raises(InputError, match="y and Y are two names"):
            call(X, Y, Y=Y)
    frame = pd.DataFrame({"y": Y[:, 0], "n": 1})
    with pytest.raises(InputError, match="counts must be left out"):
        quick().fit(Dataset(frame, "y", count="n"), counts=frame["n"])
    with pytest.raises(InputError, match="both the weight and the count"):
        quick().fit(Dataset(frame, "y", count="n", weight="n"))
