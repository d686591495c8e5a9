import pickle

import numpy as np
import pytest
from sklearn.base import clone

from distcptd import Dataset, InputError, load
from tests.helpers import assert_same_model, cohort, run, run_json, searching, small

X, Y = small(1200)
RESPONSES = ["pain", "smoker"]


@pytest.mark.parametrize(
    "settings", [{}, {"gating": True}, {"fit_intercept": False}, {"standardize": False}], ids=str
)
def test_a_model_is_already_the_optimum_of_its_own_data(settings):
    model = searching(warm_start=True, tol=1e-7, **settings).fit(X, Y)
    cold = pickle.loads(pickle.dumps(model))
    assert model.set_params(tol=1e-5).fit(X, Y).n_iter_ <= 2 < cold.n_iter_
    assert_same_model(model, cold, 1e-6)


def test_new_rows_and_another_lam_reach_the_optimum_of_a_search():
    model = searching(n_init=8, warm_start=True, tol=1e-7).fit(X[:600], Y[:600])
    model.set_params(lam=0.01).fit(X, Y)
    assert_same_model(model, searching(n_init=8, lam=0.01, tol=1e-7).fit(X, Y), 1e-4)
    assert model.n_best_starts_ == 0
    assert clone(model).fit(X, Y).n_best_starts_ > 0


@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 2), (2, 1)])
def test_the_rank_may_change(before, after):
    model = searching(rank=before, warm_start=True).fit(X, Y)
    first = model.objective_
    model.set_params(rank=after).fit(X, Y)
    assert len(model.delta_) == after
    assert model.converged_
    assert (model.objective_ < first) == (after > before)


def test_columns_and_levels_are_matched_by_name():
    frame = cohort(600)
    model = searching(warm_start=True, tol=1e-7).fit(Dataset(frame, RESPONSES))
    objective = model.objective_
    model.set_params(tol=1e-5).fit(Dataset(frame[frame.columns[::-1]], RESPONSES[::-1]))
    assert (model.n_iter_ <= 2, model.objective_) == (True, pytest.approx(objective))

    later = frame.drop(columns="visits").assign(dose=np.arange(600) % 7)
    later.loc[::20, ["pain", "city"]] = ["acute", "Bern"]
    model.fit(Dataset(later, RESPONSES))
    assert model.converged_
    assert "acute" in model.classes_[0]


def test_a_model_of_other_responses_is_refused_and_kept():
    model = searching(warm_start=True).fit(Dataset(cohort(), RESPONSES))
    objective = model.objective_
    with pytest.raises(InputError, match=r"has the responses pain, smoker.*none of them"):
        model.fit(Dataset(cohort(), ["city"]))
    assert model.objective_ == objective


def test_a_checkpoint_belongs_to_one_start(tmp_path):
    model = searching(warm_start=True, checkpoint=tmp_path / "fit.checkpoint").fit(X, Y)
    with pytest.raises(InputError, match="start"):
        model.fit(X, Y)


def test_the_command_starts_from_a_model_file(tmp_path):
    cohort(600).to_csv(rows := tmp_path / "rows.csv", index=False)
    earlier = searching(tol=1e-7).fit(Dataset(rows, RESPONSES))
    earlier.save(start := tmp_path / "earlier.cptd")
    command = (
        "fit",
        rows,
        "--responses",
        "pain,smoker",
        "--lam",
        0.02,
        "--out",
        tmp_path / "new.cptd",
    )
    run_json(*command, "--start", start)
    assert load(tmp_path / "new.cptd").n_iter_ <= 2
    assert_same_model(load(tmp_path / "new.cptd"), earlier, 1e-6)
    refused = run(*command[:-1], tmp_path / "other.cptd", "--start", rows)
    assert refused.returncode != 0
    assert "rows.csv" in refused.stderr
    assert "Traceback" not in refused.stderr
