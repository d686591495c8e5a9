import numpy as np
import pandas as pd
import pytest

from distcptd import CPTDClassifier, Dataset, InputError, RayBackend, simulate
from tests.helpers import frame_of, quick, small

X, Y = small(60)


def changed(array, value):
    array = array.astype(float)
    array[7, ...] = value
    return array


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 0}, "rank must be a whole number"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"lam": -1}, "lam must be a finite number"),
        ({"lam": np.nan}, "lam must be a finite number"),
        ({"penalty": "globl"}, "Did you mean 'global'"),
        ({"backend": "spark"}, "backend must be one of"),
        ({"n_workers": 0}, "n_workers must be"),
        ({"random_state": "a"}, "random_state must be"),
        ({"gate_lam": 0.1}, "without gating"),
        ({"gate_only": ["x1"]}, "without gating"),
        ({"gating": True, "solver": "rowwise"}, "no gating"),
        ({"penalty_factor": [1, 2]}, "each of the 6 predictors"),
        ({"penalty_factor": {"x11": 0}}, "no predictor 'x11'. Did you mean 'x1'"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        CPTDClassifier(**settings).fit(X, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:0], Y[:0]), "no rows"),
        ((X, Y[:-1]), "60 rows, but Y has 59"),
        ((X[:, 0], Y), "Reshape"),
        ((changed(X, np.inf), Y), "'x0' is infinite in row 8"),
        ((changed(X, -1e200), Y), "'x0' is too large"),
        ((X, changed(Y, np.inf)), "'y0' has infinite values"),
        ((X, X[:, :2]), "response 'y0' has 60 distinct values"),
        ((np.zeros((3000, 1)), np.arange(3000)), "has 3,000 distinct values"),
        ((np.zeros((33_000, 1)), np.arange(33_000) // 3), "over 10,000 distinct values"),
        ((X, np.full(60, np.nan)), "missing in every row"),
        ((X, Y, changed(np.ones(60), -2)), "row 8 .* negative weight"),
        ((X, Y, changed(np.ones(60), np.nan)), "row 8 .* missing weight"),
        ((X, Y, np.zeros(60)), "all weights are zero"),
        (("rows.csv", Y), "pass Dataset"),
        ((Dataset(frame_of(X, Y), "y*"), Y), "Y must be left out"),
        ((Dataset(frame_of(X, Y), "y1_"),), "no column 'y1_' .* Did you mean 'y1'"),
        ((Dataset(frame_of(X, Y)),), "Name the responses"),
        ((Dataset(frame_of(X, Y), "y0", predictors="y0"),), "both a response and a predictor"),
        ((pd.DataFrame(X[:, :2], columns=["a", "a"]), Y), "two columns named 'a'"),
        ((pd.DataFrame({"a": [[0.5]] * 60}), Y), "'a' holds lists"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        quick().fit(*arguments)


def test_a_model_too_large_is_refused_with_the_size_that_it_would_need():
    with pytest.raises(InputError, match="240,008,000 parameters, which would need about 23 GB"):
        quick(rank=1000).fit(np.zeros((60, 30_000)), Y)


def test_a_failed_fit_leaves_the_previous_model():
    model = quick().fit(X, Y)
    before = model.predict(X)
    with pytest.raises(InputError):
        model.fit(changed(X, np.inf), Y)
    assert (model.predict(X) == before).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RayBackend(memory="lots"), "memory must be"),
        (lambda: Dataset("a.csv", "y", missing="ignore"), "missing must be one of"),
        (lambda: simulate(10, delta=[0.5, 0.2]), "summing to 1"),
        (lambda: simulate(10, n_predictors=3), "n_relevant must be"),
    ],
)
def test_other_objects_check_their_settings(make, message):
    with pytest.raises(InputError, match=message):
        make()
