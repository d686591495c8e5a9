import json
import pickle
import re
import zipfile

import numpy as np
import pytest

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    InputError,
    LocalBackend,
    RayBackend,
    load,
    simulate,
    storage,
)
from distcptd.results.model_file import FORMAT_VERSION
from tests.helpers import cohort, quick

DATA = Dataset(cohort(), ["pain", "smoker"])


@pytest.fixture
def saved(tmp_path):
    model = quick(gating=True, penalty_factor={"age": 0}).fit(DATA)
    model.save(tmp_path / "new" / "model.cptd")
    return model, tmp_path / "new" / "model.cptd"


def test_a_loaded_model_is_the_saved_one_and_can_repeat_its_fit(saved):
    model, path = saved
    copy = load(path)
    assert copy.get_params() == model.get_params()
    assert copy.summary() == model.summary()
    assert np.array_equal(copy.history_, model.history_)
    assert np.array_equal(copy.log_likelihood(DATA), model.log_likelihood(DATA))
    assert copy.fit(DATA).objective_ == model.objective_


def test_the_file_holds_no_pickle(saved):
    with zipfile.ZipFile(saved[1]) as archive:
        assert json.loads(archive.read("contents.json"))["format_version"] == FORMAT_VERSION
        for name in set(archive.namelist()) - {"contents.json"}:
            assert np.load(archive.open(name), allow_pickle=False).dtype != object


def test_a_damaged_file_is_refused_or_unharmed_wherever_the_damage_is(saved):
    model, path = saved
    raw, n_refused = path.read_bytes(), 0
    for place in range(0, len(raw), 23):
        path.write_bytes(raw[:place])
        with pytest.raises(InputError, match=r"model\.cptd is damaged"):
            load(path)
        path.write_bytes(raw[:place] + bytes([raw[place] ^ 0x55]) + raw[place + 1 :])
        try:
            assert np.array_equal(load(path).coef_, model.coef_)
        except InputError:
            n_refused += 1
    assert n_refused > 100


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    header = {"format": "distcptd model", "format_version": 99, "written_by": "9.0"}
    with zipfile.ZipFile(tmp_path / "m.cptd", "w") as archive:
        archive.writestr("contents.json", json.dumps(header))
    with pytest.raises(InputError, match=r"newer model format 99.*Upgrade"):
        load(tmp_path / "m.cptd")


@pytest.mark.parametrize("remote", [False, True])
def test_a_write_that_is_cut_off_leaves_the_old_file_and_nothing_else(tmp_path, remote):
    address = f"{'memory://' * remote}{tmp_path}/out.bin"
    storage.write_bytes(address, b"old")

    def write():
        with storage.replacing(address) as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert storage.read_bytes(address) == b"old"
    assert len(storage.locate(address, None)[0].ls(str(tmp_path))) == 1


def test_a_pickle_names_only_public_classes():
    search = CPTDClassifierCV([1], 2, cv=2, backend=LocalBackend()).fit(DATA)
    things = [
        CPTDClassifierCV(),
        search,
        RayBackend(),
        Dataset("a.csv"),
        search.evaluate(DATA),
        search.predict_top(DATA),
        simulate(5),
    ]
    raw = pickle.dumps(things)
    assert re.findall(rb"distcptd\.[\w.]+", raw) == []
    assert list(map(type, pickle.loads(raw))) == list(map(type, things))
