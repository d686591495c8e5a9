"""A sweep with a gate and splines also searches how far to shrink the components together."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from distcptd import CPTDClassifierCV, load
from distcptd.results.sweep_table import parse_csv
from tests.helpers import assert_same_model, fit_with_callback, in_process, once_at, small

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")


def alike_in_all_components(n_rows=2500):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 5))
    lift = rng.choice([-1.5, 1.5], (3, 10))[rng.integers(3, size=n_rows)]
    logits = lift + np.c_[X, X[:, 0] ** 2 - 1] @ rng.normal(0, 0.4, (6, 10))
    return X, (rng.logistic(size=logits.shape) < logits).astype(int)


def search(**settings):
    defaults = {"gating": True, "splines": [0], "cv": 0.3, "n_init": 1, "random_state": 0}
    return CPTDClassifierCV(**{"ranks": [1, 2, 3]} | defaults | settings)


def test_effects_that_are_alike_are_shrunk_together_and_predict_better():
    X, Y = alike_in_all_components()
    shrunk, free = search().fit(X, Y), search(deviation_factor=0).fit(X, Y)
    table = shrunk.results_
    assert np.isnan(table.deviation_factor[table["rank"] == 1]).all()
    assert len(set(table.deviation_factor[table["rank"] == 3])) > 1
    assert shrunk.deviation_factor_ == table.deviation_factor[table.chosen] > 1
    assert shrunk.best_estimator_.deviation_factor == shrunk.deviation_factor_
    assert table.validation_loss.min() < free.results_.validation_loss.min() - 0.02
    assert "deviation" in shrunk.summary()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"splines": None}, np.nan),
        ({"gating": False}, np.nan),
        ({"shared": "*"}, np.nan),
        ({"deviation_factor": 0}, np.nan),
        ({"deviation_factor": 3}, 3),
    ],
)
def test_nothing_else_starts_that_search(settings, expected):
    table = search(ranks=[2], lams=[0.03, 0.02], **settings).fit(*small()).results_
    np.testing.assert_array_equal(table.deviation_factor, expected)


@pytest.mark.parametrize("lams", [[0.04, 0.02, 0.01, 0], 1])
def test_given_values_are_all_fitted_and_no_others(lams):
    table = search(ranks=[2], lams=lams, gate_lam=[0.03], tol=1e-3).fit(*small()).results_
    assert set(table.gate_lam) == {0.03}
    assert len(set(table.lam)) == 1 if lams == 1 else set(table.lam) == set(lams)


def test_an_interrupted_search_resumes_to_the_same_model(tmp_path):
    X, Y = small()
    expected = search().fit(X, Y)
    resumed = clone(expected).set_params(checkpoint=tmp_path / "sweep.checkpoint")

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_with_callback(resumed, X, once_at("Sweeping", interrupt, after=22), Y)
    assert_same_model(resumed.fit(X, Y), expected, 0)
    assert len(resumed.results_) == len(expected.results_)


def test_the_command_stores_the_factor(tmp_path):
    X, Y = small()
    pd.DataFrame(X).add_prefix("x").assign(a=Y[:, 0], b=Y[:, 2]).to_csv(tmp_path / "rows.csv")
    flags = "--responses a,b --gating --splines * --ranks 2 --cv 0.3 --n-init 1"
    in_process("sweep", tmp_path / "rows.csv", *flags.split(), "--out", tmp_path)
    table = parse_csv((tmp_path / "results.csv").read_bytes(), "results.csv")
    (chosen,) = table["deviation_factor"][table["chosen"]]
    assert load(tmp_path / "best.cptd").deviation_factor == chosen
