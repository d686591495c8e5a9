"""People whose rows lie in many files, on every backend."""

import numpy as np
import pytest

from distcptd import CPTDClassifierCV, InputError, infer
from distcptd.engine import people
from distcptd.engine.shards import layout
from tests.people.panels import chain, data_of, of_kind, panel

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")


@pytest.fixture
def in_many_parts(monkeypatch):
    """The driver decides on these."""
    monkeypatch.setattr(people, "_PART_BYTES", 2**17)
    monkeypatch.setattr(layout.Layout, "bucket_rows", lambda *_: 512)


def scattered(frame, folder):
    for k in range(5):
        frame[k::5].to_parquet(folder / f"{k}.parquet")
    return folder


def test_one_seed_gives_one_model_and_the_same_predictions(backend, tmp_path, in_many_parts):
    model, frame, _ = of_kind("all at once", 2000, n_workers=2)
    data = data_of(scattered(frame, tmp_path), ["x", "z"])
    local = model.set_params(backend="local").fit(data)
    expected = local.transition_coef_, local.responsibilities(data)
    model.set_params(backend=backend).fit(data)
    np.testing.assert_array_equal(model.transition_coef_, expected[0])
    np.testing.assert_allclose(model.responsibilities(data), expected[1], atol=1e-13)


@pytest.mark.slow_on_clusters
def test_a_sweep_and_its_errors_are_the_same_too(backend, tmp_path, in_many_parts):
    data = data_of(scattered(panel(2000), tmp_path))
    sweep = CPTDClassifierCV([1, 2], subject="id", time="wave", random_state=0, n_workers=2)
    found, errors = [], []
    for each in (backend, "local"):
        model = sweep.set_params(backend=each).fit(data)
        found.append([*model.results_.validation_loss, *model.transition_matrix_.ravel()])
        errors.append(infer(model, data)["std_error"])
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(*errors, 1e-8)  # differences magnify the driver's rounding


@pytest.mark.slow_on_clusters
def test_a_fault_that_a_worker_finds_names_the_person(backend, tmp_path):
    frame = panel(2000, gaps=0)
    frame.loc[frame["id"] == 1234, "wave"] = 12
    with pytest.raises(InputError, match="The person 1234 of 'id' has two rows at the time 12"):
        chain(backend=backend, n_workers=2).fit(data_of(scattered(frame, tmp_path)))
