"""What users stored with a release opens, whole. The files in ``stored/`` are never rewritten."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from distcptd import (
    CPTDClassifier,
    CPTDClassifierCV,
    DaskBackend,
    Dataset,
    DataWarning,
    LocalBackend,
    RayBackend,
    bootstrap,
    infer,
    load,
)
from distcptd.engine.scheduling import checkpoint_format
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.results import model_file

pytestmark = pytest.mark.filterwarnings(
    "ignore::distcptd.DataWarning", "ignore::distcptd.GridWarning"
)
STORED = Path(__file__).parent / "stored"
DATA = Dataset(STORED / "rows.csv", ["pain", "smoker"])


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_gives_its_answers(model, name):
    expected = pd.read_csv(STORED / f"{name}-answers.csv")
    np.testing.assert_allclose(model.log_likelihood(DATA), expected["log_likelihood"], rtol=1e-12)
    assert model.predict(DATA)[:, 0].tolist() == expected["pain"].tolist()
    assert "Converged" in model.summary()


@pytest.mark.parametrize("version", range(1, model_file.FORMAT_VERSION + 1))
def test_a_model_file_gives_its_answers_and_can_be_bootstrapped(version):
    model = load(STORED / f"model-{version}.cptd")
    assert_gives_its_answers(model, f"model-{version}")
    assert bootstrap(model, DATA, n_replicates=3).delta_.sum(axis=1) == pytest.approx(1)


def test_a_model_with_structured_effects_gives_its_answers_and_can_be_bootstrapped():
    model = load(STORED / "structured-2.cptd")
    assert_gives_its_answers(model, "structured-2")
    assert model.column_names_[-1] == "age:visits"
    assert "none < mild < severe" in model.summary()
    assert bootstrap(model, DATA, n_replicates=3).delta_.sum(axis=1) == pytest.approx(1)


def test_a_model_with_a_multi_valued_column_splits_it_as_it_did():
    rows = pd.read_csv(STORED / "multi-valued-2-answers.csv", keep_default_na=False)
    found = load(STORED / "multi-valued-2.cptd").log_likelihood(Dataset(rows))
    np.testing.assert_allclose(found, rows["log_likelihood"], rtol=1e-12)


def test_a_model_of_many_labels_keeps_their_shares_among_its_members():
    model = load(STORED / "claims-3.cptd")
    loss = -model.log_likelihood(Dataset(STORED / "claims.parquet")).mean()
    assert loss == pytest.approx(13.953630567821264, rel=1e-12)
    assert model._sections()[-1].rows[0] == ["1", "dx.A06", "0.336", "0.226", "1.5"]


def test_a_model_of_two_steps_keeps_its_names_its_first_step_and_its_ranges():
    model, data = load(STORED / "two-steps-3.cptd"), Dataset(STORED / "classes.csv")
    assert model.component_names_ == ["common", "other"]
    chance = model.predict_event({"age": 50, "sex": "f"}, "item1 == 1 and item6 == 2")
    assert chance == pytest.approx([0.19357400037601075], rel=1e-12)
    errors = infer(model, data)["std_error"]
    assert errors[-3:] == pytest.approx([0.6429066, 0.01233317, 0.2164312], rel=1e-4)
    with pytest.warns(DataWarning, match=r"age \(570; they had \d+ to \d+\)"):
        model.predict_proba({"age": 570, "sex": "f"})


@pytest.mark.filterwarnings("ignore:The forecast goes beyond")
def test_a_model_of_people_keeps_its_times_and_its_transitions():
    model, data = load(STORED / "people-3.cptd"), Dataset(STORED / "people.csv")
    assert (model.times_, model.n_people_) == ([10, 12, 14, 16], 78)
    assert model.transition_matrix_[1, 0] == pytest.approx([0.849058026, 0.03440925, 0.116532724])
    assert model.log_likelihood(data).sum() == pytest.approx(-579.6268766270554, rel=1e-12)
    assert model.forecast(data)["P(died)"].mean() == pytest.approx(0.44445257504316854, rel=1e-12)


def test_a_model_without_ranges_warns_of_far_values_too():
    person = pd.read_csv(STORED / "rows.csv").iloc[0].to_dict() | {"age": 570}
    with pytest.warns(DataWarning, match=r"age \(570; they had a mean of"):
        load(STORED / "model-1.cptd").predict_proba(person)


def test_a_checkpoint_of_many_labels_knows_them_by_their_codes(tmp_path):
    path = shutil.copy(STORED / "claims-1.checkpoint", tmp_path)
    model = CPTDClassifier(2, 0.05, n_init=1, backend="local", checkpoint=path)
    model.fit(Dataset(STORED / "claims.parquet", "dx", where="age > 0"))
    assert model.objective_ == 14.369456351916815


def test_a_model_keeps_the_matching_that_it_was_fitted_with(tmp_path):
    """In format 1, "042" and "42" were one level, and "Yes" and "YES" were two."""
    data = Dataset(STORED / "spellings.csv")
    expected = pd.read_csv(STORED / "spellings-1-answers.csv")["log_likelihood"]
    model = load(STORED / "spellings-1.cptd")
    model.save(tmp_path / "again.cptd")
    for opened in (model, load(tmp_path / "again.cptd"), pickle.loads(pickle.dumps(model))):
        assert [levels.tolist() for levels in opened.classes_] == [[42, 250], ["NO", "No", "yes"]]
        np.testing.assert_allclose(opened.log_likelihood(data), expected, rtol=1e-12)
    assert bootstrap(model, data, n_replicates=3).delta_.tolist() == [[1.0]] * 3


@pytest.mark.filterwarnings("ignore:Separation.*age on smoker")
@pytest.mark.filterwarnings("ignore:Separation")
def test_a_pickled_classifier_gives_its_answers_and_can_be_fitted_again():
    """The unpenalized age separates a level at some optima, which are lower than the stored one."""
    model = unpickled("classifier-1")
    assert_gives_its_answers(model, "classifier-1")
    settings = {"gating": True, "penalty": "local", "penalty_factor": {"age": 0}, "n_init": 2}
    made = CPTDClassifier(2, 0.02, random_state=0, backend=LocalBackend(memory="1GB"), **settings)
    assert model.get_params() == made.get_params()
    assert clone(model).fit(DATA).objective_ <= model.objective_ + 1e-6
    assert bootstrap(model, DATA, n_replicates=3).delta_.sum(axis=1) == pytest.approx(1)


def test_a_pickled_classifier_with_structured_effects_gives_its_answers_and_goes_on():
    model = unpickled("classifier-structured-2")
    assert_gives_its_answers(model, "classifier-structured-2")
    assert model.gate_coef_.shape == (len(model.column_names_), 2)
    assert model.shapes_.keys() == {"age"}
    objective = model.objective_
    assert model.set_params(warm_start=True).fit(DATA).objective_ == pytest.approx(objective)


def test_a_pickled_sweep_keeps_its_table_and_its_best_estimator():
    search = unpickled("classifier-cv-1")
    assert search.backend == RayBackend(threads=1)
    search.set_params(backend="local")
    for model in (search, search.best_estimator_, pickle.loads(pickle.dumps(search))):
        assert_gives_its_answers(model, "classifier-cv-1")
    expected = pd.read_csv(STORED / "classifier-cv-1-results.csv")
    np.testing.assert_allclose(search.results_.validation_loss, expected["validation_loss"])
    chosen = expected[expected["chosen"]].iloc[0]
    assert (search.rank_, search.lam_) == pytest.approx((chosen["rank"], chosen["lam"]))
    assert "judged by 2 folds" in search.summary()


def test_pickled_datasets_backends_and_answers_open():
    stored = unpickled("others-1")
    model = unpickled("classifier-1")
    assert stored["dataset"].responses == ("pain", "smoker")
    assert stored["dask"] == DaskBackend(retries=1)
    assert type(stored["scores"]) is type(model.evaluate(DATA))
    assert stored["scores"].loss == pytest.approx(model.evaluate(DATA).loss)
    assert (stored["top"].outcomes == model.predict_top(DATA, 2).outcomes).all()


@pytest.mark.parametrize(
    "name",
    ["sweep-1-interrupted", *(f"sweep-{k + 1}" for k in range(checkpoint_format.FORMAT_VERSION))],
)
def test_a_sweep_is_finished_from_its_checkpoint(tmp_path, name):
    """The seed is the checkpoint's. A search may redo the stored work, but must not do worse."""
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    search = CPTDClassifierCV([1, 2], 4, cv=2, checkpoint=path).fit(DATA)
    expected = pd.read_csv(STORED / "results-1.csv")
    assert search.best_estimator_.random_state == 0
    assert search.converged_
    assert search.results_.validation_loss.min() <= expected["validation_loss"].min() + 1e-4


def test_a_sweep_with_a_gate_and_splines_is_finished_from_its_checkpoint(tmp_path, monkeypatch):
    def as_if_written_here(checkpoint, fingerprints, require=Checkpoint.require_data):
        """Its checksum counts the splines' last bits, which were those of another processor."""
        without, with_splines = fingerprints
        assert without != with_splines
        checkpoint._identity["data"][1] = with_splines[1]
        require(checkpoint, [without, with_splines])

    monkeypatch.setattr(Checkpoint, "require_data", as_if_written_here)
    path = shutil.copy(STORED / "sweep-1-gated-interrupted.checkpoint", tmp_path)
    stored = Checkpoint(path).results()
    settings = {"cv": 2, "gating": True, "splines": "age", "n_init": 2}
    search = CPTDClassifierCV([1, 2], 4, checkpoint=path, **settings).fit(DATA)
    expected = pd.read_csv(STORED / "results-gated-1.csv")
    assert search.converged_
    assert search.results_.validation_loss.min() <= expected["validation_loss"].min() + 1e-4
    finished = Checkpoint(path).results()
    assert len(finished) > len(stored) > 10
    assert all(finished[key].seconds == stored[key].seconds for key in stored), "none was redone"


@pytest.mark.parametrize("name", ["fit-1-interrupted", "fit-1-transcript"])
def test_a_fit_is_finished_from_its_checkpoint(tmp_path, name):
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    resumed = CPTDClassifier(2, 0.02, n_init=1, checkpoint=path).fit(DATA)
    assert resumed.converged_
    assert resumed.objective_ <= 1.419233, "the release reached this without the interruption"


def test_a_pickled_inference_keeps_its_tables_and_its_covariance():
    expected = pd.read_csv(STORED / "inference-2-covariance.csv", header=None)
    opened = unpickled("inference-2")
    for result in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(result.covariance(), expected, rtol=1e-9, atol=1e-12)
        errors = pd.DataFrame(result).std_error[2:]
        assert errors.notna().any()
        np.testing.assert_allclose(errors**2, np.diag(expected)[2:], rtol=1e-9)
        assert "age" in pd.DataFrame(result.tables["wald"]).predictor.tolist()
        assert "Standard errors from" in str(result)


def test_a_retired_module_is_found_by_a_process_that_has_imported_nothing_yet():
    program = r"import pickle; print(pickle.loads(b'cdistcptd.workflow.scoring\nScores\n.'))"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == "<class 'distcptd.Scores'>"
