import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone

from distcptd import CPTDClassifierCV, Dataset, InputError, fit_separately, load, simulate
from distcptd.sweep import prediction
from tests.helpers import assert_same_model, frame_of, in_process, quick, weak
from tests.solver.features import FEATURES, with_feature

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")


def preset(**settings):
    return CPTDClassifierCV(**{"preset": "prediction", "random_state": 0} | settings)


@cache
def traits(n_responses=12, base=0.0):
    """Rows to fit and rows to score, whose responses follow three traits that x bends."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (6000, 2)).round(1 if n_responses < 100 else 0)
    latent = rng.standard_normal((6000, 3)) + np.column_stack([X**2 - 1.3, X[:, 0]])
    scores = base + latent @ rng.normal(0, 1, (3, n_responses))
    Y = (scores + rng.logistic(size=scores.shape) > 0).astype(int)
    return (X[:2000], Y[:2000]), (X[2000:], Y[2000:])


@pytest.mark.parametrize("n_predictors", [0, 2])
def test_it_predicts_better_than_a_sweep_of_low_ranks(n_predictors):
    rows, held_out = ((X[:, :n_predictors], Y) for X, Y in traits())
    search = preset().fit(*rows)
    plain = CPTDClassifierCV([1, 2, 4], cv=0.2, n_init=1, random_state=0).fit(*rows)
    assert search.evaluate(*held_out).loss < plain.evaluate(*held_out).loss - 0.1
    assert search.converged_
    assert search.rank_ >= 16
    assert len(search.results_) < 30
    best, (chosen,) = search.best_estimator_, search.results_[search.results_.chosen]
    assert chosen.validation_loss == search.results_.validation_loss.min()
    assert search.profile_lam_ == chosen.profile_lam == best.profile_lam > 0
    assert (best.gating, bool(best.shared), bool(search.shapes_)) == (bool(n_predictors),) * 3
    again = clone(best).set_params(tol=1e-3).fit(*rows)
    assert again.evaluate(*held_out).loss == pytest.approx(
        search.evaluate(*held_out).loss, abs=0.05
    )


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
def test_with_hundreds_of_rare_outcomes_too():
    rows, held_out = traits(300, -6.5)
    search = preset(max_rank=32).fit(*rows)
    plain = quick(rank=8, gating=True, shared="*", lam=1e-3).fit(*rows)
    losses = [-model.log_likelihood(*held_out).mean() for model in (search, plain)]
    assert losses[0] < losses[1] - 0.3


def test_components_get_slopes_of_their_own_where_those_predict_better():
    X, Y, truth = simulate(4000, rank=2, n_predictors=10, sigma=2, random_state=0)
    search = preset(max_rank=16).fit(X[:2000], Y[:2000])
    assert search.deviation_factor_
    assert len(search.varying_features_) >= 5
    assert search.evaluate(X[2000:], Y[2000:]).loss < truth.evaluate(X[2000:], Y[2000:]).loss + 0.15


@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "no penalty"])
def test_it_works_with_each_feature_and_leaves_it_as_it_was_set(feature):
    settings, data = with_feature(feature, 1500)
    del settings["lam"]
    search = preset(max_rank=4, **settings).fit(data)
    assert not any(search.results_.error)
    assert search.rank_ > 1
    for name in settings.keys() - {"shared", "ordinal"}:
        assert getattr(search.best_estimator_, name) == settings[name]
    assert settings.get("shared") != ["x0"] or search.best_estimator_.shared == ["x0"]


@pytest.mark.parametrize("judge", ["groups", "validation", "folds", "sparse"])
def test_it_takes_any_judge(judge):
    (X, Y), held_out = traits()
    arguments = {"groups": {"groups": np.arange(2000) // 5}, "validation": {"validation": held_out}}
    given = scipy.sparse.csr_array(X) if judge == "sparse" else X
    search = preset(max_rank=8, cv=3 if judge == "folds" else None)
    search.fit(given, Y, **arguments.get(judge, {}))
    assert (search.rank_, search.converged_) == (8, True)


def test_what_the_user_sets_wins_even_if_it_is_the_default():
    settings = {"gating": False, "smoothing": 1.0, "splines": [], "profile_lam": 0, "tol": 1e-5}
    search = preset(ranks=[3, 5], lams=[0.01, 0.002], **settings)
    later = preset(ranks=[3, 5], lams=[0.01, 0.002]).set_params(**settings)
    for estimator in (search, clone(search), pickle.loads(pickle.dumps(search)), later):
        best = estimator.fit(*weak(1200)).best_estimator_
        assert (best.gating, best.smoothing, best.splines, best.tol) == (False, 1, None, 1e-5)
        table = estimator.results_
        assert (set(table["rank"]), set(table.lam)) == ({1, 3, 5}, {0.01, 0.002})
        assert best.rank in (3, 5)
        assert not table.profile_lam.any()


def test_independent_responses_get_rank_one_unless_the_ranks_are_given():
    Y = np.random.default_rng(0).integers(2, size=(1500, 6))
    search = preset().fit(Y[:, :0], Y)
    assert search.rank_ == 1
    assert search.set_params(ranks=[40]).fit(Y[:, :0], Y).rank_ == 40


def test_a_copy_of_all_parameters_leaves_the_choices_to_the_preset():
    search = preset(max_rank=4)
    copy = CPTDClassifierCV(**search.get_params())
    assert_same_model(search.fit(*weak(1200)), copy.fit(*weak(1200)), 0)
    assert copy.best_estimator_.gating


def test_the_command_does_the_same(tmp_path):
    frame_of(*weak(1200)).to_parquet(rows := tmp_path / "rows.parquet")
    flags = [
        rows,
        "--responses",
        "y*",
        "--preset",
        "prediction",
        "--max-rank",
        4,
        "--out",
        tmp_path,
    ]
    printed = in_process("sweep", *flags)
    search = preset(max_rank=4).fit(Dataset(rows, "y*"))
    assert_same_model(load(tmp_path / "best.cptd"), search, 0)
    assert printed["profile_directions"] == search.profile_directions_
    assert list(pd.read_csv(tmp_path / "results.csv").profile_lam) == list(
        search.results_.profile_lam
    )
    settings = in_process("sweep", *flags, "--smoothing", 1, "--no-gating")["settings"]
    assert (settings["smoothing"], settings["gating"]) == (1, False)


def test_it_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    search = preset(max_rank=8, checkpoint=tmp_path / "checkpoint")
    first = clone(search).fit(*weak(1200))
    monkeypatch.setattr(prediction, "point_of_high_rank", None)
    assert_same_model(search.fit(*weak(1200)), first, 0)
    assert not any(search.results_.error)
    with pytest.raises(InputError, match="is of a run with settings given"):
        search.set_params(splines=[]).fit(*weak(1200))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preset": "best"}, "preset must be"),
        ({"cv": "bic"}, "preset='prediction' judges by held-out rows"),
        ({"solver": "rowwise"}, "has no preset"),
        ({"gating": False, "gate_lam": 0.1}, "gate_lam has no effect without gating"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        preset(**settings).fit(*weak(50))
    with pytest.raises(InputError, match="no preset"):
        fit_separately(*weak(50), preset="prediction")


def test_any_sweep_can_try_some_values_of_profile_lam():
    (X, Y), _ = traits()
    search = CPTDClassifierCV([40], profile_lam=[0, 3e-3, 1], n_init=1, cv=0.2, random_state=0)
    search.fit(X[:, :0], Y)
    assert list(search.results_.profile_lam) == [1, 3e-3, 0]
    assert search.profile_lam_ == 3e-3
