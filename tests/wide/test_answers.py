"""A wide model answers in parts, and as the dense statement of it does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, DataWarning, InputError, diagnose, distal, infer, load, report
from distcptd.model.e_step import indicators
from distcptd.model.mode import most_probable
from tests.helpers import codes_of, in_process, quick, small
from tests.wide.claims import N_CODES, as_lists, claims, fitted, wide, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
X, Y, CLASSES = claims()


@pytest.fixture(scope="module")
def model():
    return fitted(gating=True, shared="*")


@pytest.fixture(scope="module")
def rows(model):
    """Some rows share their x and others have their own. Also their dense distribution."""
    x, y = X[:600].copy(), with_gaps(Y[:600])
    x[::3] += np.random.default_rng(0).random((200, 2))
    return x, y, model._model.mixture.at(x), codes_of(model, y)


def test_probabilities_in_parts_are_those_of_all_rows_at_once(model, rows):
    x, y, dense, codes = rows
    given = dense.given(codes)
    np.testing.assert_allclose(model.log_likelihood(x, y), dense.log_likelihood(codes), atol=1e-11)
    np.testing.assert_allclose(model.responsibilities(x, y), np.exp(given.log_delta), atol=1e-12)
    np.testing.assert_allclose(model.mixing_weights(x), np.exp(dense.log_delta), atol=1e-12)
    np.testing.assert_allclose(np.hstack(model.predict_proba(x)), dense.marginals(), atol=1e-12)
    np.testing.assert_allclose(
        np.hstack(model.predict_proba(x, given=y)), given.marginals(), atol=1e-12
    )
    np.testing.assert_allclose(
        model.predict_tensor(x, responses=[3, 9]).reshape(-1, 4),
        dense.of([3, 9]).joint(),
        atol=1e-12,
    )


def test_modes_are_those_of_a_search_over_all_responses(model, rows, monkeypatch):
    x, y, dense, codes = rows
    found, imputed, scores = model.predict_top(x, 1), model.impute(x, y), model.evaluate(x, y)
    three = model.predict_top(x[:50], 3)
    monkeypatch.setattr("distcptd.model.mode.has_many_levels", lambda _: False)
    expected = most_probable(dense)
    assert expected.codes.any()
    np.testing.assert_array_equal(found.outcomes, expected.codes)
    np.testing.assert_allclose(found.probabilities, expected.probability, 1e-10)
    np.testing.assert_allclose(three.probabilities[:, :1], expected.probability[:50], 1e-10)
    np.testing.assert_array_equal(imputed, most_probable(dense.given(codes)).codes[:, 0])
    assert scores.hamming_loss == pytest.approx((expected.codes[:, 0] != codes)[codes >= 0].mean())


def test_an_average_effect_is_the_slope_of_the_mean_probability(model):
    def mean(step):
        return np.hstack(model.predict_proba(np.add(X, [step, 0]))).mean(axis=0)

    np.testing.assert_allclose(
        model.average_effects(X, 0)["effect"], (mean(1e-4) - mean(-1e-4)) / 2e-4, atol=1e-8
    )


def test_a_labels_probability_is_given_all_the_others(model, rows):
    x, y, dense, codes = rows
    expected = np.empty(codes.shape)
    for m in range(N_CODES):
        others = np.where(np.arange(N_CODES) == m, -1, codes)
        log_resp = dense.responsibilities(indicators(others, dense.n_levels)).log_resp
        expected[:, m] = replace(dense.of([m]), log_delta=log_resp).marginals()[:, 1]
    expected[codes == 1] = -1
    found = model.predict_labels(x, y, k=4)
    assert found.column_names == ["row", "place", "label", "probability"]
    assert found["row"].tolist() == np.arange(600).repeat(4).tolist()
    assert found["place"][:5].tolist() == [1, 2, 3, 4, 1]
    labels = [int(name[1:]) for name in found["label"]]
    np.testing.assert_allclose(found["probability"], expected[found["row"], labels], 1e-9)
    np.testing.assert_allclose(found["probability"], -np.sort(-expected)[:, :4].ravel(), 1e-9)


def test_a_row_gets_no_more_labels_than_it_lacks():
    x, y = small()
    found = quick().fit(x, y).predict_labels(x, y)
    assert found["row"].tolist() == np.flatnonzero(y[:, 1] == 0).tolist()
    assert set(found["label"]) == {"y1"}
    with pytest.raises(InputError, match="two levels"):
        quick().fit(x, y[:, ::2]).predict_labels(x, y[:, ::2])


def test_the_commands(tmp_path):
    data, path, out = tmp_path / "claims.parquet", tmp_path / "model.cptd", tmp_path / "out.parquet"
    as_lists(X, Y).assign(id=np.arange(len(Y)) + 7).to_parquet(data)
    model = wide().fit(Dataset(data, "dx", exclude="id"))
    model.save(path)
    in_process("predict", path, data, "--top-labels", "2", "--out", out)
    found = pd.read_parquet(out)
    assert (found.pop("id") == found["row"] + 7).all()
    pd.testing.assert_frame_equal(found, model.predict_labels(Dataset(data), k=2).to_pandas())
    in_process("predict", path, data, "--proba", "--responsibilities", "--out", out)
    found = pd.read_parquet(out)
    np.testing.assert_allclose(
        found["P(dx.B03=1)"], model.predict_proba(Dataset(data), responses="dx.B03")[0][:, 1]
    )
    np.testing.assert_allclose(found.filter(like="resp"), model.responsibilities(Dataset(data)))
    with pytest.raises(InputError, match="--proba must be left out"):
        in_process("predict", path, data, "--top-labels", "2", "--proba", "--out", out)


def test_the_summary_has_each_components_own_labels_with_their_shares(model, tmp_path):
    model.save(tmp_path / "model.cptd")
    section = load(tmp_path / "model.cptd")._sections()[-1]
    resp = model.responsibilities(X, Y)
    assert len(section.rows) == 18
    for k, (_, label, share, *_) in enumerate(section.rows):
        r, m = k // 6, int(label[1:])
        assert m // 8 == r
        assert share == f"{np.average(Y[:, m], weights=resp[:, r]):.3f}"


def test_diagnose_finds_one_pair_of_rare_labels_and_no_other(model):
    assert diagnose(model, X, Y)["p_adjusted"].min() > 0.05
    linked = Y.copy()
    linked[::100, [70, 101]] = 1
    found = diagnose(wide(gating=True, shared="*").fit(X, with_gaps(linked)), X, with_gaps(linked))
    assert (found["response_a"][0], found["response_b"][0]) == ("y70", "y101")
    assert (found["p_adjusted"] < 0.05).sum() == 1
    assert found.statistics["n_pairs"] == N_CODES * (N_CODES - 1) // 2


@pytest.mark.parametrize("clustered", [False, True])
def test_with_too_many_parameters_infer_gives_the_gates_errors(monkeypatch, clustered):
    model = fitted(gating=True, gate_only="*", lam=0, smoothing=0.01)
    options = {"clusters": np.arange(len(Y)) // 3} if clustered else {}
    whole = infer(model, X, Y, **options).to_pandas().query("kind == 'gate'")
    monkeypatch.setattr("distcptd.jobs.analyses.infer.infer_loaded.__defaults__", (100, False))
    with pytest.warns(DataWarning, match="were held fixed"):
        found = infer(model, X, Y, **options)
    gate = found.to_pandas().query("kind == 'gate'")
    assert set(found["kind"]) == {"delta", "gate"}
    assert found.statistics["fixed_profiles"]
    assert set(found.tables["profiles"]["reason"]) == {"held fixed"}
    np.testing.assert_allclose(gate["estimate"], whole["estimate"], atol=0.01)
    np.testing.assert_allclose(gate["std_error"], whole["std_error"], rtol=0.05)
    assert np.isfinite(found.covariance()[3:, 3:]).all()


def test_distal_means_are_those_of_the_planted_classes(model):
    cost = CLASSES + np.random.default_rng(0).normal(size=len(Y))
    found = distal(model, X, Y, outcomes=cost)
    assert (np.abs(found["estimate"] - np.arange(3)) < 3 * found["std_error"]).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"shared": "*", "splines": 0, "n_knots": 3},
        {"gating": True, "gate_only": "*", "lam": 0, "smoothing": 0.01},
    ],
    ids=str,
)
def test_the_report_shows_the_most_enriched_labels(tmp_path, monkeypatch, settings):
    monkeypatch.setattr("distcptd.report.findings.MOST_PARAMETERS_OF_MANY_LEVELS", 100)
    report.write_report(fitted(**settings), tmp_path / "report.html", X, Y)
    page = (tmp_path / "report.html").read_text()
    assert "The most enriched conditions" in page
    assert ("were held fixed" in page) == ("lam" in settings)
    assert page.count("<tr>") < 150
