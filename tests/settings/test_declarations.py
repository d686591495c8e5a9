"""One declaration reaches every face, and files from before a setting existed take its default."""

import inspect
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import typer

from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, InputError, bootstrap, cli, load
from distcptd.settings.declaration import declarations
from distcptd.settings.fit import FitSettings
from tests.helpers import cohort, quick

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
DATA = Dataset(cohort(), ["pain", "smoker"])


def rewrite(path, change):
    """Let ``change`` edit the contents of a model file or a checkpoint."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "contents.json":
                document = json.loads(member)
                change(document["contents"])
                member = json.dumps(document)
            new.writestr(name, member)


@pytest.mark.parametrize(
    ("estimator", "command"), [(CPTDClassifier, "fit"), (CPTDClassifierCV, "sweep")]
)
def test_each_setting_is_an_argument_and_a_flag_with_the_same_help(estimator, command):
    flags = {flag.name: flag for flag in typer.main.get_command(cli._app).commands[command].params}
    arguments = inspect.signature(estimator).parameters
    documentation = " ".join(estimator.__doc__.split())
    assert list(arguments) == list(declarations(estimator))
    for name, declared in declarations(estimator).items():
        assert arguments[name].default == declared.default
        assert declared.help in documentation
        if name not in ("verbose", "warm_start"):  # the commands have --quiet and --start
            assert flags[declared.flag.name or name].help == (declared.flag.help or declared.help)


def test_a_model_file_holds_every_setting(tmp_path):
    quick().fit(DATA).save(path := tmp_path / "model.cptd")
    stored = json.loads(zipfile.ZipFile(path).read("contents.json"))["contents"]["settings"]
    assert stored.keys() == declarations(FitSettings).keys()


def test_a_model_file_that_lacks_a_setting_takes_the_default_and_can_be_bootstrapped(tmp_path):
    model = quick().fit(DATA)
    model.save(path := tmp_path / "model.cptd")
    rewrite(
        path, lambda contents: [contents["settings"].pop(n) for n in ("smoothing", "gate_only")]
    )
    older = load(path)
    assert older.get_params() == model.get_params()
    theirs, ours = (bootstrap(m, DATA, n_replicates=3, random_state=0) for m in (older, model))
    assert np.array_equal(theirs.delta_, ours.delta_)


def test_a_model_file_with_an_unknown_setting_asks_for_an_upgrade(tmp_path):
    quick().fit(DATA).save(path := tmp_path / "model.cptd")
    rewrite(path, lambda contents: contents["settings"].update(from_the_future=3))
    with pytest.raises(InputError, match=r"does not know: from_the_future\. Upgrade"):
        load(path)


def test_a_pickle_that_lacks_a_setting_or_an_attribute_gets_it():
    model = quick().fit(DATA)
    parameters = model.get_params()
    del model.smoothing, model.effective_rank_
    older = pickle.loads(pickle.dumps(model))
    assert older.get_params() == parameters
    assert older.effective_rank_ == 2


def test_a_checkpoint_that_lacks_a_setting_is_of_a_run_with_its_default(tmp_path):
    search = CPTDClassifierCV([1], 2, cv=2, random_state=0, checkpoint=(path := tmp_path / "c"))
    expected = search.fit(DATA).results_.seconds.tolist()
    rewrite(path, lambda contents: [contents["identity"].pop(n) for n in ("smoothing", "rule")])
    assert search.fit(DATA).results_.seconds.tolist() == expected
    with pytest.raises(InputError, match=r"smoothing=1\.0, not 2\.0"):
        search.set_params(smoothing=2).fit(DATA)
    with pytest.raises(InputError, match="rule='min', not 'one_se'"):
        search.set_params(smoothing=1, rule="one_se").fit(DATA)


def test_a_subclass_that_fixes_a_setting_fits_with_it():
    class Sparse(CPTDClassifier):
        def __init__(self, rank=1):
            super().__init__(rank, lam=10.0)

    assert not Sparse().fit(DATA).coef_.any()
