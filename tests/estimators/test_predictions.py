import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score

from distcptd import Dataset, DataWarning, InputError, metrics, simulate
from tests.helpers import codes_of, cohort, frame_of, plain_log_likelihood, quick, small


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "gated"])
def fitted(request):
    X, Y = small()
    model = quick(rank=3, lam=0.005, gating=request.param).fit(X, Y)
    return model, X, Y, model.predict_tensor(X)


def test_the_attributes_have_the_stated_shapes_and_order(fitted):
    model = fitted[0]
    assert (model.coef_.shape, model.intercept_.shape) == ((6, 3, 8), (3, 8))
    assert (np.diff(model.delta_) <= 0).all()
    assert model.delta_.sum() == pytest.approx(1)
    assert [c.tolist() for c in model.classes_] == [[1, 2, 3], [0, 1], [1, 2, 3]]
    assert abs(np.add.reduceat(model.coef_, [0, 3, 5], axis=2)).max() < 1e-12


def test_every_method_agrees_with_the_full_tensor(fitted):
    model, X, Y, tensor = fitted
    assert tensor.sum(axis=(1, 2, 3)) == pytest.approx(1)
    np.testing.assert_allclose(
        np.exp(model.log_likelihood(X, Y)), tensor[np.arange(len(X)), *codes_of(model, Y).T]
    )
    np.testing.assert_allclose(model.predict_proba(X)[1], tensor.sum(axis=(1, 3)))
    modes = np.unravel_index(tensor.reshape(len(X), -1).argmax(axis=1), tensor.shape[1:])
    assert (codes_of(model, model.predict(X)) == np.column_stack(modes)).all()
    np.testing.assert_allclose(
        model.predict_tensor(X, responses=["y2", 0]), tensor.sum(axis=2).transpose(0, 2, 1)
    )
    pair = tensor.sum(axis=2)
    expected = pair[:, 2, 1] * pair[:, 0, 0] / (pair[:, 2, 0] * pair[:, 0, 1])
    np.testing.assert_allclose(model.odds_ratios(X, "y0", "y2")[:, 1, 0], expected)
    top = model.predict_top(X, 3)
    np.testing.assert_allclose(top.probabilities, -np.sort(-tensor.reshape(len(X), -1))[:, :3])


def test_responsibilities_are_each_components_part_of_the_likelihood(fitted):
    model, X, Y, _ = fitted
    codes = codes_of(model, Y)
    densities = [
        plain_log_likelihood(
            np.zeros(1), model.intercept_[[r]], model.coef_[:, [r]], X, codes, [3, 2, 3]
        )
        for r in range(3)
    ]
    joint = model.mixing_weights(X) * np.exp(densities).T
    np.testing.assert_allclose(joint.sum(axis=1), np.exp(model.log_likelihood(X, Y)))
    np.testing.assert_allclose(
        model.responsibilities(X, Y), joint / joint.sum(axis=1)[:, None], atol=1e-14
    )


def test_conditioning_is_bayes_rule_however_the_known_responses_are_passed(fitted):
    model, X, Y, tensor = fitted
    slab = tensor[np.arange(len(X)), :, Y[:, 1]]
    expected = slab / slab.sum(axis=(1, 2), keepdims=True)
    holed, frame = np.where([False, True, False], Y, np.nan), frame_of(X, Y)
    for data, given in (
        (X, holed),
        (X, frame[["y1"]]),
        (Dataset(frame.drop(columns="y0")), ["y1"]),
    ):
        np.testing.assert_allclose(
            model.predict_tensor(data, responses=[0, 2], given=given), expected
        )
    filled = model.impute(X, holed)
    assert (filled[:, 1] == Y[:, 1]).all()
    assert (
        3 * (filled[:, 0] - 1) + filled[:, 2] - 1 == expected.reshape(len(X), -1).argmax(axis=1)
    ).all()


def test_an_average_effect_is_the_mean_derivative(fitted):
    model, X, _, _ = fitted
    j = model.selected_features_[0]
    ahead, behind = (np.hstack(model.predict_proba(X + s * np.eye(6)[j])) for s in (1e-5, -1e-5))
    assert model.average_effects(X, j)["effect"] == pytest.approx(
        (ahead - behind).mean(axis=0) / 2e-5, abs=1e-7
    )


def test_a_categorys_effect_is_each_level_against_the_first():
    X, Y = cohort()[["age", "city"]], cohort()[["pain", "smoker"]]
    model = quick().fit(X, Y)
    effects = pd.DataFrame(model.average_effects(X, "city")).query("predictor == 'city=None'")
    there, first = (np.hstack(model.predict_proba(X.assign(city=c))) for c in ("None", "Genève"))
    assert effects["effect"].tolist() == pytest.approx((there - first).mean(axis=0))


def test_samples_follow_the_joint_distribution(fitted):
    model, X, _, tensor = fitted
    drawn = model.sample(X[[0] * 40_000], random_state=0)
    counts = np.zeros(tensor.shape[1:])
    np.add.at(counts, tuple(codes_of(model, drawn).T), 1 / 40_000)
    assert abs(counts - tensor[0]).max() < 0.008
    assert (model.sample(X, random_state=1) == model.sample(X, random_state=1)).all()


def test_scores_are_scikit_learns():
    X, Y = small()
    Y, weight = (Y > 1) ^ (X[:, :3] > 1), np.arange(len(X)) % 3
    model = quick().fit(X, Y)
    assert model.score(X, Y, weight) == pytest.approx(
        accuracy_score(Y, model.predict(X), sample_weight=weight)
    )
    assert metrics.subset_accuracy(model, X, Y) == model.score(X, Y)
    assert metrics.hamming_loss(model, X, Y) == pytest.approx((model.predict(X) != Y).mean())
    assert metrics.deviance(model, X, Y) == pytest.approx(-2 * model.log_likelihood(X, Y).sum())


def test_distances_between_models_are_their_definitions():
    X, Y, truth = simulate(300, n_predictors=5, random_state=0)
    model = quick().fit(X, Y)
    p, q = (m.predict_tensor(X).reshape(300, -1) for m in (truth, model))
    np.testing.assert_allclose(
        metrics.kl_divergence(truth, model, X), (p * np.log(p / q)).sum(axis=1)
    )
    np.testing.assert_allclose(
        metrics.hellinger_distance(truth, model, X), np.sqrt(1 - np.sqrt(p * q).sum(axis=1))
    )
    with pytest.raises(InputError, match="same responses"):
        metrics.kl_divergence(truth, quick().fit(X, Y[:, :2]), X)


def test_labels_come_back_as_the_users_and_columns_are_matched_by_name():
    frame = cohort()
    X, Y = frame[["age", "visits", "city"]], frame[["pain", "smoker"]]
    model = quick().fit(X, Y)
    assert set(map(type, model.predict(X)[0])) == {str, int}
    assert np.array_equal(
        model.log_likelihood(frame.iloc[:, ::-1], Y.iloc[:, ::-1]), model.log_likelihood(X, Y)
    )
    with pytest.raises(InputError, match=r"no column 'age'\. Did you mean 'ages'"):
        model.predict(X.rename(columns={"age": "ages"}))


def test_unseen_levels_and_missing_values_are_treated_as_stated():
    frame = cohort()
    X, Y = frame[["age", "city"]], frame[["pain", "smoker"]]
    model = quick(rank=1, lam=0.001).fit(X, Y)
    shares = X["city"].value_counts(normalize=True)
    odds = sum(
        share * np.log(model.predict_proba(X.assign(city=c))[1]) @ [-1, 1]
        for c, share in shares.items()
    )
    with pytest.warns(DataWarning, match=r"average effect.*city \(240 rows: 'Oslo'\)"):
        assert np.log(model.predict_proba(X.assign(city="Oslo"))[1]) @ [-1, 1] == pytest.approx(
            odds
        )
    with pytest.warns(DataWarning, match=r"training mean: age \(240\)"):
        holed = model.predict_proba(X.assign(age=np.nan))[0]
    np.testing.assert_allclose(holed, model.predict_proba(X.assign(age=X["age"].mean()))[0])
    with pytest.warns(DataWarning, match="treated as missing: pain"):
        assert model.score(X[:3], Y[:3].assign(pain="unbearable")) == 0
    with pytest.raises(InputError, match="No label of a response was seen"):
        model.score(X, Y.assign(smoker="yes"))


def test_a_tensor_too_large_to_hold_is_refused_with_its_size():
    X, _, truth = simulate(10, n_predictors=5, n_responses=20, random_state=0)
    with pytest.raises(InputError, match="too large to hold: 1,099,511,627,776 cells"):
        truth.predict_tensor(X)
    assert truth.predict_tensor(X, responses=["y1", "y20"]).shape == (10, 4, 4)


def test_a_text_files_tensor_is_refused_once_its_rows_make_it_too_large(tmp_path, monkeypatch):
    X, _, truth = simulate(100, n_predictors=5, random_state=0)
    pd.DataFrame(X, columns=truth.feature_names_in_).to_csv(tmp_path / "rows.csv", index=False)
    np.testing.assert_allclose(truth.predict_tensor(Dataset(tmp_path)), truth.predict_tensor(X))
    monkeypatch.setattr("distcptd.model.distribution.LARGEST_TENSOR_BYTES", 99 * 256 * 8)
    with pytest.raises(InputError, match="for 100 rows"):
        truth.predict_tensor(Dataset(tmp_path))


def test_the_coefficient_table_and_the_notebook_display_use_the_users_names():
    frame = cohort().rename(columns={"age": "<b>age</b>"})
    model = quick(lam=0.001).fit(Dataset(frame, ["pain", "smoker"]))
    table = pd.DataFrame(model.coef_table()).set_index(
        ["component", "predictor", "response", "level"]
    )
    assert table.loc[(2, "city=Malmö", "pain", "severe"), "coefficient"] == model.coef_[3, 1, 2]
    page = model._repr_mimebundle_()["text/html"]
    assert "&lt;b&gt;age" in page
    assert "<b>age" not in page
