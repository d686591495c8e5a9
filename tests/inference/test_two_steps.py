import pickle
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from distcptd import Dataset, DataWarning, InputError, bootstrap, diagnose, infer, load, stability
from tests.helpers import in_process, plain, quick
from tests.inference.tables import ITEMS, classes, numbers, replicate_weights

pytestmark = pytest.mark.filterwarnings("ignore:As in the fit")
TABLE = classes(2400, sharpness=0.8, gate=1).assign(
    z=np.random.default_rng(5).standard_normal(2400)
)
Y, X = TABLE[ITEMS].to_numpy(), TABLE.x.to_numpy()
DATA = Dataset(TABLE, ITEMS, predictors=["x"])


def first_step(table=TABLE, predictors=(), weight=None, **settings):
    data = Dataset(table, ITEMS, predictors=list(predictors), weight=weight)
    return plain(**{"rank": 2, "n_init": 2, "tol": 1e-9} | settings).fit(data)


def second_step(model, data=DATA, **settings):
    return model.set_params(warm_start=True, fix_profiles=True, **settings).fit(data)


@cache
def model():
    return second_step(first_step())


def row_scores(theta, x):
    """θ is the log odds (6, 2) of the items, and then the gate's intercept and slope."""
    p, second = expit(theta[:12].reshape(6, 2)), expit(theta[12] + theta[13] * x)
    joint = np.where(Y[:, :, None], p, 1 - p).prod(axis=1) * np.column_stack([1 - second, second])
    resp = joint / joint.sum(axis=1, keepdims=True)
    of_gate = resp[:, 1] - second
    return np.column_stack(
        [((Y[:, :, None] - p) * resp[:, None]).reshape(-1, 12), of_gate, of_gate * x]
    )


def information(theta, x):
    steps = 1e-6 * np.eye(14)
    return (
        np.array([(row_scores(theta - s, x) - row_scores(theta + s, x)).sum(0) for s in steps])
        / 2e-6
    )


@pytest.mark.parametrize("covariance", ["observed", "sandwich"])
def test_the_errors_are_those_of_bakk_and_kuha(covariance):
    theta, errors = numbers(infer(model(), DATA, covariance=covariance)).T
    earlier = np.append(theta[:12], [np.log(first_step().delta_[1] / first_step().delta_[0]), 0])
    assert np.abs(row_scores(theta, X).sum(0)[12:]).max() < 1e-4
    of_first, second = np.linalg.inv(information(earlier, X)[:13, :13]), information(theta, X)
    naive = np.linalg.inv(second[12:, 12:])
    following = naive @ second[12:, :12]
    expected = naive + following @ of_first[:12, :12] @ following.T
    if covariance == "sandwich":
        parts = (
            row_scores(theta, X)[:, 12:] @ naive
            - row_scores(earlier, X)[:, :13] @ of_first[:, :12] @ following.T
        )
        expected = parts.T @ parts
    np.testing.assert_allclose(errors[12:] ** 2, expected.diagonal(), rtol=0.01)
    assert errors[12] ** 2 > 2 * naive[0, 0]
    if covariance == "observed":
        np.testing.assert_allclose(errors[:12] ** 2, of_first.diagonal()[:12], rtol=0.01)


def test_replicates_repeat_both_steps():
    table = TABLE.assign(stratum=TABLE.index % 8, psu=TABLE.index % 3 + 1, w=1.0)
    data = Dataset(table.join(replicate_weights(table, "jkn")), ITEMS, predictors=["x"], weight="w")
    each = []
    for k in range(24):
        own = Dataset(data.source, ITEMS, predictors=["x"], weight=f"rw{k}")
        refit = second_step(first_step(data.source, weight=f"rw{k}"), own)
        each.append(np.diff([refit.gate_intercept_, refit.gate_coef_[0]]).ravel())
    found = infer(model(), data, replicate_weights="rw*", replicate_scales=2 / 3)
    np.testing.assert_allclose(numbers(found, ["gate"])[:, 1] ** 2, 16 * np.var(each, axis=0), 0.01)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"lam": 0.02}),
        ({"predictors": ["z"]}, {"splines": "x", "interactions": "x:z"}),
        ({"predictors": ["z"], "shared": "*", "splines": "z", "lam": 1e-3}, {}),
        ({"predictors": ["z"], "gating": True, "gate_only": "*"}, {"gate_only": None}),
    ],
    ids=str,
)
def test_the_responses_part_stays_to_the_last_digit_and_the_gate_is_the_best(before, after):
    earlier = first_step(smoothing=1, tol=1e-6, **before).name_components(["low", "high"])
    curves = earlier.effect_curve("z") if before.get("predictors") else None
    intercept = earlier.intercept_.copy()
    data = Dataset(TABLE, ITEMS[::-1], predictors=["x", "z"])
    later = pickle.loads(pickle.dumps(second_step(earlier, data, **after)))
    assert (later.intercept_ == intercept).all()
    assert (later.response_names_, later.component_names_) == (ITEMS, ["low", "high"])
    if curves is not None:
        own = curves["component"] != "(overall)"
        again = later.effect_curve("z", values=np.unique(curves["value"]))
        np.testing.assert_allclose(again["probability"][own], curves["probability"][own], 1e-12)
    assert later.evaluate(data).log_likelihood == pytest.approx(
        later._model.statistics.log_likelihood
    )
    lam = later._model.settings.gate_lam
    gradient = (later.responsibilities(data) - later.mixing_weights(data))[:, 1] @ X / len(X)
    if not (lam and "splines" in after):  # there the penalty is on the whole curve
        assert abs(gradient) == pytest.approx(lam * X.std() / 2**0.5, abs=2e-4)
    assert "x" in later.selected_features_
    with pytest.warns(DataWarning) if lam else nullcontext():
        assert "Bakk and Kuha" in infer(later, data).summary()
    assert len(diagnose(later, data).tables["invariance"])


def test_the_order_stays_although_another_component_is_now_the_largest():
    earlier = first_step()
    intercept = earlier.intercept_.copy()
    later = second_step(earlier, Dataset(TABLE[TABLE.x > 0.5], ITEMS, predictors=["x"]))
    assert later.delta_[0] < 0.45
    assert (later.intercept_ == intercept).all()
    found = infer(later, Dataset(TABLE[TABLE.x > 0.5]))
    np.testing.assert_allclose(found["estimate"][:2], later.delta_, 1e-5)


def test_what_cannot_keep_the_profiles_is_refused_by_name():
    for earlier, data, settings, message in (
        (plain(rank=2), DATA, {}, "needs a fitted model to start from"),
        (first_step(), DATA, {"rank": 3}, "of rank 2, but rank is 3"),
        (first_step(rank=1), DATA, {}, "one component"),
        (first_step(), Dataset(TABLE, ITEMS[1:], predictors=["x"]), {}, "only one of them has y0"),
        (first_step(predictors=["z"]), DATA, {}, "'z' acts on the responses"),
        (quick(profile_lam=1e-3).fit(DATA), DATA, {}, "with profile_lam"),
    ):
        with pytest.raises(InputError, match=message):
            second_step(earlier, data, **settings)
    with pytest.raises(InputError, match="stability does not apply to a model with fix_profiles"):
        stability(model(), DATA)
    with pytest.warns(DataWarning, match="The profiles stay fixed"):
        bootstrap(model(), DATA, n_replicates=2)


def test_the_command_takes_the_rank_of_its_start(tmp_path):
    three = first_step(rank=3, smoothing=1, tol=1e-5)
    three.save(tmp_path / "a.cptd")
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    flags = "--start", tmp_path / "a.cptd", "--fix-profiles", "--out", tmp_path / "b.cptd"
    in_process("fit", tmp_path / "t.csv", "--responses", "y*", "--predictors", "x", *flags)
    later = load(tmp_path / "b.cptd")
    assert (later.intercept_ == three.intercept_).all()
    assert pd.Series(later.gate_coef_[0]).abs().max() > 0.1
