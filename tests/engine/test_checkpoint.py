import dataclasses
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distcptd import CPTDClassifierCV, Dataset, InputError
from distcptd.data.encoding.derived import Curve
from distcptd.engine.scheduling import transcript
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.checkpoint_format import STORED_CLASSES
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.rows.subset import Subset
from distcptd.rows.sums import LevelCounts
from tests.helpers import (
    YEAST,
    assert_same_model,
    command_line,
    fit_with_callback,
    frame_of,
    once_at,
    quick,
    run_json,
    searching,
    small,
)
from tests.servers import kill_tree, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
STORED = Path(__file__).parents[1] / "stored"
FRAME = frame_of(*small())


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("solver", ["gram", "rowwise"])
@pytest.mark.parametrize("most_numbers", [2**23, 300])
def test_a_fit_goes_on_from_where_ctrl_c_stopped_it_to_the_very_same_model(
    tmp_path, monkeypatch, solver, most_numbers
):
    """The seed is the one that was drawn. A transcript that was cut short only saves less."""
    monkeypatch.setattr(transcript, "_MOST_NUMBERS", most_numbers)
    tol = 1e-8 if solver == "gram" else 1e-4
    data, settings = Dataset(FRAME, "y*"), {"n_init": 1, "tol": tol, "solver": solver}
    stopped = searching(checkpoint=tmp_path / "c", random_state=None, **settings)
    with pytest.raises(KeyboardInterrupt):
        fit_with_callback(stopped, data, once_at("Fitting", interrupt, 8))
    whole = searching(random_state=Checkpoint(tmp_path / "c").seed, **settings).fit(data)
    monkeypatch.setattr("distcptd.jobs.fit.find_start", None)
    events, sums = [], ShardRunner.sums
    monkeypatch.setattr(ShardRunner, "sums", lambda *args: events.append("pass") or sums(*args))
    resumed = fit_with_callback(stopped, data, lambda progress: events.append(progress.stage))
    assert_same_model(resumed, whole, 0)
    assert np.array_equal(resumed.history_["objective"], whole.history_["objective"])
    replayed = events[events.index("Fitting") :][:9]
    assert (replayed == ["Fitting"] * 9) == (most_numbers > 300)


def test_a_transcript_of_other_requests_is_not_replayed():
    requests = [LevelCounts(Subset(), np.array([2])), LevelCounts(Subset(), np.array([1, 1]))]
    (recorded := transcript.Transcript()).record(requests[:1], [np.arange(6.0)])
    assert transcript.Transcript(recorded.numbers).replay(requests[1:]) is None
    (totals,) = transcript.Transcript(recorded.numbers).replay(requests[:1])
    assert totals.tolist() == list(range(6))


SWEEP = ("sweep", YEAST, "--responses", "Class*", "--ranks", "1,2", "--cv", 2, "--backend", "local")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run_json(*SWEEP, "--out", tmp_path_factory.mktemp("whole"))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_same_command_resumes_a_sweep_whose_driver_was_killed(tmp_path, number, undisturbed):
    checkpoint = tmp_path / "c"
    resumable = (*SWEEP, "--out", tmp_path / "resumed", "--checkpoint", checkpoint)
    driver = subprocess.Popen(
        command_line(*resumable), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        wait_until(checkpoint.exists)
        driver.send_signal(number)
        assert driver.wait(60) != 0
    finally:
        kill_tree(driver)
    before = Checkpoint(checkpoint)._results
    resumed, whole = run_json(*resumable), dict(undisturbed)
    after = Checkpoint(checkpoint)._results
    assert 0 < len(before) < len(after)
    assert all(after[key].seconds == result.seconds for key, result in before.items())
    tables = [
        pd.DataFrame(result.pop("results")).drop(columns="seconds") for result in (resumed, whole)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert resumed == whole


@pytest.mark.parametrize("others", ["numbers", "categories", "sparse"])
def test_a_checkpoint_with_splines_resumes_on_a_processor_that_rounds_otherwise(
    tmp_path, monkeypatch, others
):
    rows = np.arange(len(FRAME))
    frame = {
        "numbers": FRAME,
        "categories": FRAME.assign(site=[f"site {k}" for k in rows % 30]),
        "sparse": FRAME.assign(dx=[[f"code {k}"] for k in rows % 150]),
    }[others]
    model = quick(rank=1, splines="x0", checkpoint=tmp_path / "run.checkpoint")
    expected = model.fit(Dataset(frame, "y*")).objective_
    columns = Curve.columns
    monkeypatch.setattr(Curve, "columns", lambda *arguments: columns(*arguments) * (1 + 1e-15))
    assert model.fit(Dataset(frame, "y*")).objective_ == pytest.approx(expected, abs=1e-12)
    for name in ("x0", "y0"):
        swapped = frame.assign(**{name: frame[name].to_numpy()[::-1]})
        with pytest.raises(InputError, match="other data"):
            model.fit(Dataset(swapped, "y*"))


def test_a_checkpoint_of_other_settings_or_data_is_refused_and_kept(s3):
    address, options = f"{s3.bucket()}/run.checkpoint", {"storage_options": s3.options}
    first = searching(checkpoint=address).fit(Dataset(FRAME, "y*", **options))
    with pytest.raises(InputError, match=r"lam=0\.02, not 0\.03"):
        searching(lam=0.03, checkpoint=address).fit(Dataset(FRAME, "y*", **options))
    other = FRAME.copy()
    other.loc[17, "x3"] += 0.001
    with pytest.raises(InputError, match="other data"):
        searching(checkpoint=address).fit(Dataset(other, "y*", **options))
    again = searching(checkpoint=address, n_workers=1).fit(Dataset(FRAME, "y*", **options))
    assert np.array_equal(again.history_, first.history_)


def test_a_file_that_is_no_checkpoint_is_never_overwritten(tmp_path):
    searching().fit(*small()).save(tmp_path / "model.cptd")
    with pytest.raises(InputError, match="is a distcptd model, not a checkpoint"):
        searching(checkpoint=tmp_path / "model.cptd").fit(*small())


def test_a_source_that_changes_during_the_run_is_refused(tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet")
    with pytest.raises(InputError, match=r"rows\.parquet changed during the run"):
        fit_with_callback(
            searching(),
            Dataset(path, "y*"),
            once_at("Loading", lambda: FRAME[::-1].to_parquet(path)),
        )


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("name", ["sweep-1", "sweep-1-interrupted"])
def test_the_work_in_a_released_checkpoint_is_not_done_again(tmp_path, monkeypatch, name):
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    stored, started, start = set(Checkpoint(path)._results), [], ShardRunner.start
    monkeypatch.setattr(
        ShardRunner, "start", lambda *args: started.append(args[1].key) or start(*args)
    )
    search = CPTDClassifierCV([1, 2], 4, cv=2, random_state=0, checkpoint=path)
    search.fit(Dataset(STORED / "rows.csv", ["pain", "smoker"]))
    assert not stored & set(started)
    table, expected = pd.DataFrame(search.results_), pd.read_csv(STORED / "results-1.csv")
    if name == "sweep-1-interrupted":  # it holds rank 1
        table, expected = table.query("rank == 1"), expected.query("rank == 1")
    else:
        assert not any(started)
    for column in ("rank", "lam", "validation_loss", "passes", "chosen"):
        assert table[column].tolist() == pytest.approx(expected[column].tolist(), rel=1e-12)


def test_the_format_names_every_field_of_what_it_stores():
    for kind, attributes in STORED_CLASSES.values():
        names = [field.name for field in dataclasses.fields(kind)]
        # A shared part is added to the components' slopes before they are stored.
        assert list(attributes.values()) == [name for name in names if name != "n_shared"]
