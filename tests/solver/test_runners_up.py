import numpy as np
import pandas as pd
import pytest

from benchmarks.probes import problem_of
from distcptd import CPTDClassifier, Dataset, load
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.workflows import run_workflow
from distcptd.jobs.fits.solving import search_and_solve
from distcptd.solver.search.stages import Start, find_start
from tests.helpers import run_json


def two_traits(second=0.85):
    """Every pattern of eight items with its expected count. Each trait bears on four of them."""
    patterns = (np.arange(256)[:, None] >> np.arange(8)) & 1
    chances = np.ones(256)
    for items, p in ((patterns[:, :4], 0.85), (patterns[:, 4:], second)):
        k = items.sum(axis=1)
        chances *= (p**k * (1 - p) ** (4 - k) + (1 - p) ** k * p ** (4 - k)) / 2
    return pd.DataFrame(patterns).add_prefix("y").assign(n=np.rint(1e6 * chances).astype(int))


def counted(frame):
    return Dataset(frame, "y*", predictors=[], count="n")


def two_classes(**settings):
    return CPTDClassifier(2, 0, random_state=0, **settings)


def test_two_classes_can_be_those_of_either_trait(tmp_path, monkeypatch):
    data = counted(two_traits(0.8495))
    model = two_classes(checkpoint=tmp_path / "c").fit(data)
    (other,) = model.runners_up_
    assert other["rows_moved"] == pytest.approx(0.5, abs=0.02)
    gain = CPTDClassifier(1, 0).fit(data).objective_ - model.objective_
    assert other["gain_lost"] == pytest.approx((other["objective"] - model.objective_) / gain, 0.01)
    assert 0 < other["gain_lost"] < 0.01
    assert "% of the rows in other classes" in model.summary()
    model.save(tmp_path / "m.cptd")
    assert load(tmp_path / "m.cptd").runners_up_.tolist() == [other.tolist()]
    monkeypatch.setattr("distcptd.jobs.fit.find_start", None)
    assert model.fit(data).runners_up_.tolist() == [other.tolist()]


def test_a_clearly_weaker_trait_is_no_runner_up():
    model = two_classes().fit(counted(two_traits(0.8)))
    assert not len(model.runners_up_)
    assert "other classes" not in model.summary()


def test_the_command_line_lists_them(tmp_path):
    two_traits(0.8495).to_csv(path := tmp_path / "rows.csv", index=False)
    told = run_json("fit", path, "--responses", "y*", "--count", "n", "--rank", 2, "--seed", 0)
    (other,) = told["runners_up"]
    assert other["log_likelihood"] < told["log_likelihood"]


def test_a_runner_up_that_proves_better_takes_the_lead():
    def in_the_wrong_order(problem):
        found = yield from find_start(problem)
        return Start(found.contenders[0], 3, None, (found.params,), found.gain)

    with problem_of(two_classes(), counted(two_traits(0.8495))) as (runner, problem):
        right, mended = (
            run_workflow(search_and_solve(problem, search), runner, Checkpoint(None))
            for search in (find_start, in_the_wrong_order)
        )
    assert mended.result.objective == pytest.approx(right.result.objective, abs=1e-8)
    assert mended.runners_up[0].lacks == pytest.approx(right.runners_up[0].lacks, rel=0.01)
    assert mended.n_best_starts == 0
