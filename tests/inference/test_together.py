"""The tables of a paper, with each feature of a fit, and for a hundred labels."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from distcptd import (
    Dataset,
    DataWarning,
    InputError,
    describe,
    diagnose,
    distal,
    marginal_effects,
    metrics,
    report,
    stability,
)
from tests.helpers import quick
from tests.solver.features import FEATURES, with_feature
from tests.wide.claims import as_lists, claims, fitted, wide

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")


def assert_has_intervals(table):
    table = table.to_pandas().dropna(subset="low")
    assert len(table)
    assert ((table.low <= table.estimate) & (table.estimate <= table.high)).all()


@pytest.mark.parametrize("name", FEATURES)
def test_with_any_feature_the_classes_add_up_to_all_rows(name, tmp_path):
    settings, data = with_feature(name, 3000)
    model = quick(n_init=2, **settings).fit(data)
    if name == "nuclear norm":
        for analysis in (describe, marginal_effects, stability):
            with pytest.raises(InputError, match="profile_lam"):
                analysis(model, data)
        return
    members = describe(model, data, variables="x0", n_replicates=3)
    shares = members.tables["components"]["estimate"]
    assert shares @ members["estimate"] == pytest.approx(members.tables["overall"]["estimate"][0])
    profiles = members.tables["profiles"].to_pandas().groupby(["response", "level"])
    np.testing.assert_allclose(profiles["exclusivity"].sum(), 1)
    effects = marginal_effects(model, data)
    np.testing.assert_allclose(
        effects.to_pandas().groupby(["predictor", "response"])["estimate"].sum(), 0, atol=1e-9
    )
    for table in (
        members,
        effects,
        distal(model, data, outcomes="w", adjust="region", n_replicates=3),
    ):
        assert_has_intervals(table)
    options = {"outcomes": "w", "n_replicates": 3, "n_resamples": 2, "events": "y0 == 1 or y1 == 1"}
    report.write_report(model, tmp_path / "r.html", data, **options, tables=tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "components.csv")["estimate"], shares, 1e-6)
    assert pd.read_csv(tmp_path / "stability.csv")["overlap"].between(0, 1).all()


def test_replicates_give_the_errors_of_the_sandwich(monkeypatch):
    X, Y, _ = claims()
    model = fitted(gating=True, gate_only="*", lam=0, smoothing=0.01)

    def tables():
        return [
            describe(model, X, Y, n_replicates=100),
            marginal_effects(model, X, Y, of="components", n_replicates=100),
            marginal_effects(model, X, Y, of="n_present() >= 5", n_replicates=100),
        ]

    exact = tables()
    monkeypatch.setattr("distcptd.jobs.analyses.variation.MOST_PARAMETERS_OF_MANY_LEVELS", 100)
    monkeypatch.setattr(
        "distcptd.jobs.analyses.marginal_effects._MOST_PARAMETERS_OF_MANY_LEVELS", 100
    )
    for found, expected in zip(tables(), exact, strict=True):
        assert "perturbed weights" in found.summary()
        assert "perturbed weights" not in expected.summary()
        np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=5e-3)
        np.testing.assert_allclose(found["std_error"], expected["std_error"], 0.25)


def test_counts_and_events_of_many_labels_follow_from_their_probabilities():
    X, Y, _ = claims()
    model = fitted(gating=True, shared="*")
    counts = model.predict_count(scipy.sparse.csr_array(X))
    marginals = np.column_stack([p[:, 1] for p in model.predict_proba(X)])
    np.testing.assert_allclose(counts @ np.arange(121), marginals.sum(axis=1))
    np.testing.assert_allclose(np.log(counts[:, 0]), model.log_likelihood(X, 0 * Y))
    np.testing.assert_allclose(
        model.predict_event(X, "n_present() >= 5"), counts[:, 5:].sum(axis=1)
    )
    found = metrics.calibration(model, X, scipy.sparse.csr_array(Y), events="n_present() >= 5")
    np.testing.assert_allclose(found["observed"], [(Y.sum(axis=1) >= 5).mean(), *Y.mean(axis=0)])
    np.testing.assert_allclose(found["predicted"][1:], marginals.mean(axis=0), 1e-6)


def test_among_many_labels_the_one_that_a_predictor_acts_on_comes_first():
    X, Y, _ = claims()
    Y = Y.copy()
    Y[np.flatnonzero(X[:, 1])[::12], 100] = 1
    data = Dataset(as_lists(X, Y), "dx", predictors="sex")
    found = diagnose(
        wide(gating=True, gate_only="*", lam=0, smoothing=0.01).fit(data), data
    ).tables["invariance"]
    assert found["response"][0] == "dx.F00"
    assert (found["p_adjusted"] < 0.05).sum() == 1


def test_too_many_parameters_for_the_rows_are_warned_of():
    X, Y, _ = claims()
    assert (
        "too sure"
        not in describe(
            fitted(gating=True, gate_only="*", lam=0, smoothing=0.01), X, Y, n_replicates=2
        ).summary()
    )
    with pytest.warns(DataWarning, match="parameters for 500 rows, the model may be too sure"):
        found = distal(
            wide(n_init=1).fit(X[:500], Y[:500]),
            X[:500],
            Y[:500],
            outcomes=np.arange(500),
            n_replicates=2,
        )
    assert "too sure" in " ".join(found.notes)
